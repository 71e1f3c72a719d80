"""Many evidence sets, from a list of dicts or rows, or a DataFrame."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._backend.model.arrays import IntArray, Scope
from .._backend.planned.rows import EMPTY, RowEvidence
from .cells import is_several, variables_of
from .indexed import IndexedModel
from .observations import WEIGHT_COLUMN, cells_of, read_column
from .questions import filled_cells, read_states


def read_evidence_sets(indexed: IndexedModel, given: Any, name: str) -> tuple[pd.Index, RowEvidence]:
    """Return a label and the evidence for each row. An empty cell is an unobserved variable."""
    if isinstance(given, pd.DataFrame):
        table = _Codes(indexed, given.index)
        for column, cells in _columns_of(indexed, given).items():
            table.read_column(column, cells)
    elif isinstance(given, Iterable) and not isinstance(given, Mapping | str) and not _is_bare(given):
        table = _Codes(indexed, pd.RangeIndex(len(rows := list(given))))
        for number, row in enumerate(rows):
            for variable, code in table.read_cells({} if row is None else row, number):
                table.codes[variable, number] = code
    else:
        raise TypeError(f"{name} must be a list of dicts or a DataFrame, not a {type(given).__name__}.")
    return table.labels, table.evidence()


def _is_bare(given: Any) -> bool:
    """Whether it is an array or a Series of single states, with no names of variables."""
    return isinstance(given, np.ndarray | pd.Series) and not all(
        isinstance(row, Mapping | pd.Series | None) for row in given
    )


def _columns_of(indexed: IndexedModel, data: pd.DataFrame) -> dict[Hashable, Any]:
    """Match the columns as a fit does. One that is no variable must be empty, since it may be a misspelt one."""
    columns = {}
    for name, cells in zip(variables_of(data.columns.tolist(), indexed.index), cells_of(data), strict=True):
        if name not in indexed.index and (name == WEIGHT_COLUMN or not read_column(name, cells, ()).values):
            continue
        if name in columns:
            raise ValueError(f"Column {name!r} appears twice; keep one.")
        indexed.variable_index(name, "Column")
        columns[name] = cells
    return columns


class _Codes:
    """The codes of a `RowEvidence`, as they are read."""

    def __init__(self, indexed: IndexedModel, labels: pd.Index) -> None:
        self._indexed, self.labels, self._width = indexed, labels, int(indexed.network.cards.max(initial=1)) + 1
        self.codes: IntArray = np.full((len(indexed.variables), len(labels)), EMPTY, np.min_scalar_type(-self._width))
        self._subsets: dict[Scope, int] = {}

    def read_cells(self, row: Any, number: int) -> list[tuple[int, int]]:
        """Return variables with their codes. An error names the row with that ``number``."""
        try:
            row = filled_cells(self._indexed, row, "Evidence") if isinstance(row, Mapping) else row
            allowed = read_states(self._indexed, row, "Evidence")
        except (TypeError, ValueError) as error:
            raise type(error)(f"Row {self.labels[number : number + 1].tolist()[0]!r}: {error}") from None
        return [
            (variable, states[0] if len(states) == 1 else self._subset_code(states)) for variable, states in allowed
        ]

    def read_column(self, name: Hashable, cells: Any) -> None:
        variable = self._indexed.index[name]
        states, several = self._indexed.states[variable], {}
        if cells.dtype == object and any(not issubclass(kind, Hashable) for kind in set(map(type, cells))):
            # Lists cannot be hashed, so they are read one by one.
            is_list = np.array([is_several(cell, states) for cell in cells])
            several = dict(zip(np.flatnonzero(is_list).tolist(), cells[is_list], strict=True))
            cells = pd.Series(
                [states[0] if own else cell for own, cell in zip(is_list, cells, strict=True)], dtype=object
            )
        column = read_column(name, cells, states)
        codes = [
            states.index(value) if value in states else self._code(name, value, int((column.codes == number).argmax()))
            for number, value in enumerate(column.values)
        ]
        self.codes[variable] = np.array([*codes, EMPTY])[column.codes]
        for row, cell in several.items():
            code = self._code(name, cell, row)
            self.codes[variable, row] = code

    def evidence(self) -> RowEvidence:
        """Number the subsets in sorted order, so that no code depends on the order of the rows."""
        subsets = np.zeros((1 + len(self._subsets), self._width), dtype=bool)
        subsets[0], renumbered = True, np.full(len(subsets), EMPTY)
        for number, states in enumerate(sorted(self._subsets), start=1):
            subsets[number, list(states)], renumbered[-1 - self._subsets[states]] = True, -1 - number
        if self._subsets:
            self.codes[self.codes < 0] = renumbered[-1 - self.codes[self.codes < 0]]
        return RowEvidence(self.codes, subsets)

    def _code(self, name: Hashable, cell: Any, row: int) -> int:
        return self.read_cells({name: cell}, row)[0][1]

    def _subset_code(self, states: Scope) -> int:
        code = self._subsets.setdefault(states, EMPTY - 1 - len(self._subsets))
        if code < np.iinfo(self.codes.dtype).min:
            self.codes = self.codes.astype(np.int32)
        return code
