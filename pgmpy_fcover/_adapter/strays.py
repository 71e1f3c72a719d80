"""Warn of cells that become states of their own and look like mistakes."""

import re
from collections import Counter
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._backend.model.arrays import IntArray
from .._messages import listed, warn
from .cells import parsed
from .observations import Column

# Spreadsheets' errors, and common marks for a missing value.
_NO_VALUE = re.compile(r"#.+[!?]|#{3,}|err:\d+|#?n/a|nan|null|<na>|\\n|\?+", re.IGNORECASE)
# In a single cell: the label of a total, or a control character or a tag that an export left.
_ODD = re.compile(r"^((grand |sub)?totals?|sum):?$|[\x00-\x1f]|</\w+>", re.IGNORECASE)
# Text among numbers is suspect in up to this share of the cells.
_RARE_SHARE = 0.05
# In a shorter column, a value that occurs once is no surprise.
_FEWEST_CELLS = 10
_MOST_COLUMNS_NAMED = 10


def warn_of_strays(columns: Mapping[Hashable, Column], labels: pd.Index) -> None:
    """Give one warning for all the columns that supply their own states."""
    found, lone = {}, {}
    for name, column in columns.items():
        if len(column.values) <= 2 and not any(isinstance(value, str) for value in column.values):
            continue
        counts = np.bincount(column.codes + 1)[1:]
        if suspects := _suspects(column, counts):
            found[name] = suspects
        if len(counts) > 2 and counts.sum() >= _FEWEST_CELLS and len(once := np.flatnonzero(counts == 1)) == 1:
            lone[name] = int(np.argmax(column.codes == once[0]))
    # A row of totals or units holds the only unrepeated value of most columns.
    sharing = Counter(lone.values())
    for name, row in lone.items():
        if sharing[row] >= max(2, len(columns) / 2):
            found.setdefault(name, [columns[name].values[columns[name].codes[row]]])
    if found:
        named = [_described(columns[name], found[name], labels) for name in list(found)[:_MOST_COLUMNS_NAMED]]
        warn(
            f"Cells in {len(found):,} column(s) look like other spellings, errors, totals or units, and are fitted as "
            f"states of their own. {' '.join(named)} Correct or empty them, or list the states in state_names."
        )


def _suspects(column: Column, counts: IntArray) -> list[Hashable]:
    values, is_suspect = [parsed(value) for value in column.values], np.zeros(len(counts), dtype=bool)
    is_number = np.array([isinstance(value, int | float) for value in values], dtype=bool)
    is_among_numbers = is_number.any() and counts[~is_number].sum() <= max(1, _RARE_SHARE * counts.sum())
    total = sum(value * int(count) for value, count in zip(values, counts, strict=True) if type(value) is int)
    spellings: set[Any] = set()
    for place in np.argsort(-counts, kind="stable").tolist():
        value, is_single = values[place], counts[place] == 1
        if isinstance(value, str):
            is_odd = is_single and (value == column.name or _ODD.search(value))
            is_suspect[place] = bool(is_among_numbers or is_odd or _NO_VALUE.fullmatch(value))
            value = " ".join(value.casefold().split())
        elif is_single and type(value) is int and 2 * value == total:
            # Small states can equal the sum of the others by chance.
            is_suspect[place] = counts.sum() > 4 and value > len(values) and value - 1 not in values
        # The most frequent spelling is taken for the right one.
        is_suspect[place] |= value in spellings
        spellings.add(value)
    return [column.values[place] for place in np.flatnonzero(is_suspect)]


def _described(column: Column, values: list[Hashable], labels: pd.Index) -> str:
    row = int(np.argmax(column.codes == column.values.index(values[0])))
    return f"Column {column.name!r} has {listed(values)} (see row {labels[row : row + 1].tolist()[0]!r})."
