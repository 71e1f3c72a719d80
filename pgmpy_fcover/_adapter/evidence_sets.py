"""Many evidence sets, from a list of dicts or rows, or a DataFrame."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import pandas as pd

from .._backend.learning.rows import EMPTY
from .._queries.network import Evidence
from .cells import variables_of
from .indexed import IndexedModel
from .observations import WEIGHT_COLUMN, read_column
from .questions import filled_cells, read_states


def read_evidence_sets(indexed: IndexedModel, evidence_sets: Any) -> tuple[pd.Index, list[Evidence]]:
    """Return a label and the evidence for each row. An empty cell is an unobserved variable."""
    if isinstance(evidence_sets, pd.DataFrame):
        labels, rows = evidence_sets.index, _rows_of(indexed, evidence_sets)
    elif isinstance(evidence_sets, Iterable) and not isinstance(evidence_sets, Mapping | str):
        rows = list(evidence_sets)
        labels = pd.RangeIndex(len(rows))
    else:
        raise TypeError(f"evidence_sets must be a list of dicts or a DataFrame, not a {type(evidence_sets).__name__}.")
    evidence = []
    for label, row in zip(labels, rows, strict=True):
        try:
            evidence.append(Evidence(read_states(indexed, _observed(indexed, row), "Evidence")))
        except (TypeError, ValueError) as error:
            raise type(error)(f"Row {label!r}: {error}") from None
    return labels, evidence


def _rows_of(indexed: IndexedModel, data: pd.DataFrame) -> list[dict[Hashable, Any]]:
    """Read the columns as a fit does. One that is no variable must be empty, since it may be a misspelt one."""
    columns = {}
    for name, (_, cells) in zip(variables_of(data.columns.tolist(), indexed.index), data.items(), strict=True):
        if name not in indexed.index and (name == WEIGHT_COLUMN or not read_column(name, cells, ()).values):
            continue
        if name in columns:
            raise ValueError(f"Column {name!r} appears twice; keep one.")
        columns[name] = read_column(name, cells, indexed.states[indexed.variable_index(name, "Column")])
    rows: list[dict[Hashable, Any]] = [{} for _ in range(len(data))]
    for name, column in columns.items():
        for row, code in zip(rows, column.codes.tolist(), strict=True):
            if code != EMPTY:
                row[name] = column.values[code]
    return rows


def _observed(indexed: IndexedModel, row: Any) -> Any:
    if not isinstance(row, Mapping):
        return {} if row is None else row
    return filled_cells(indexed, row, "Evidence")
