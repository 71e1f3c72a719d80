"""Rows of a DataFrame as evidence, in which an empty cell is an unobserved variable."""

from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd

from .cells import is_empty, matched, variables_of
from .indexed import IndexedModel
from .observations import WEIGHT_COLUMN


def filled_cells(indexed: IndexedModel | None, row: Mapping[Any, Any] | pd.Series, role: str) -> dict[Hashable, Any]:
    """Return ``{variable: state}`` for the cells that are not empty."""
    index, filled = {} if indexed is None else indexed.index, {}
    seen: set[Hashable] = set()
    for name, (_, cell) in zip(variables_of(list(row.keys()), index), row.items(), strict=True):
        states = indexed.states[index[name]] if indexed is not None and name in index else ()
        if (not states and is_empty(cell)) or (name == WEIGHT_COLUMN and name not in index):
            continue
        if name in seen:
            raise ValueError(f"{role} variable {name!r} appears twice; keep one.")
        seen.add(name)
        if not is_empty(cell, states):
            filled[name] = matched([cell], states)[0]
    return filled
