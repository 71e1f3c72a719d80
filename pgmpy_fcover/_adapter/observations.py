"""The columns of a DataFrame as numbered states, and the weights of its rows."""

import itertools
import math
import re
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._backend.learning.rows import Rows
from .._backend.model.arrays import FloatArray, IntArray
from .._backend.planned.rows import EMPTY
from .._messages import listed, warn
from .cells import is_empty, matched, parsed, plain, variables_of
from .state_names import States

# Fractions look continuous past this many distinct values, and anything else past this many, if few of them repeat.
_MOST_FRACTIONS, _MOST_UNREPEATED = 20, 50
# pgmpy's weighted samplers put the rows' weights in this column.
WEIGHT_COLUMN = "_weight"
# By default, pandas reads these names of states as empty cells.
_READ_AS_EMPTY = frozenset(["None", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null"])


class Column(NamedTuple):
    """A column's distinct ``values``, and which of them each cell has, or `EMPTY`."""

    name: Hashable
    values: list[Hashable]
    codes: IntArray
    # The states that its type declares, as a categorical's does.
    declared: list[Hashable] | None
    is_ordered: bool
    # Whether its rows have weights, so that one row may stand for many.
    is_weighted: bool

    def states(self) -> list[Hashable]:
        """Return the states that the column shows, sorted, unless it does not look discrete."""
        if self.declared is not None:
            return self.declared
        self._check_discrete()
        return in_order(self.values)

    def numbered(self, states: States, dtype: np.dtype) -> IntArray:
        number = {state: position for position, state in enumerate(states)}
        values = matched(self.values, number)
        if unknown := [value for value in values if value not in number]:
            if len(unknown) > len(states):
                self._check_discrete()
            raise ValueError(
                f"Column {self.name!r} has the unknown state {unknown[0]!r}; the states of {self.name!r} are "
                f"{listed(states)}. Correct the data, or fit with all of them in state_names."
            )
        return np.array([*map(number.__getitem__, values), EMPTY], dtype=dtype)[self.codes]

    def _check_discrete(self) -> None:
        if any(isinstance(value, float) and math.isinf(value) for value in self.values):
            raise ValueError(f"Column {self.name!r} has infinite values; use NaN for a cell that is unknown.")
        count, cells = len(self.values), np.count_nonzero(self.codes != EMPTY)
        has_fractions = any(isinstance(value, float) for value in self.values)
        is_unrepeated = count > max(cells / 2, 2 if has_fractions else _MOST_UNREPEATED)
        message = (
            f"Column {self.name!r} looks continuous: it has {count:,} distinct values in {cells:,} cells. Bin it, "
            "as with pandas.cut, or list its states in state_names if it is discrete."
        )
        if (is_unrepeated and not self.is_weighted) or (has_fractions and count > _MOST_FRACTIONS):
            raise ValueError(message)
        if is_unrepeated and not has_fractions:
            warn(message)


def in_order(values: Collection[Any]) -> list[Hashable]:
    try:
        return sorted(values)
    except TypeError:
        return sorted(values, key=lambda value: (type(value).__name__, repr(value)))


def read_data(
    data: Any, sample_weight: Any, names: Sequence[Hashable], known: Mapping[Hashable, States]
) -> tuple[dict[Hashable, Column], FloatArray]:
    """Return the named columns, whose states may be ``known``, and the weights of the rows."""
    if not isinstance(data, pd.DataFrame):
        raise TypeError(f"data must be a pandas DataFrame, not a {type(data).__name__}.")
    if not len(data):
        raise ValueError("data has no rows.")
    wanted, series = set(names), {}
    for name, cells in zip(variables_of(data.columns.tolist(), wanted), cells_of(data), strict=True):
        if name in series:
            raise ValueError(f"Column {name!r} appears twice in data; keep one.")
        if name in wanted:
            series[name] = cells
    if missing := [name for name in names if name not in series]:
        advice = "A variable that is never observed belongs in the model's latents."
        if not series:
            advice = "If it comes from a file, check the separator and the row of the header."
        raise ValueError(
            f"data is missing a column for {listed(missing)}; its columns are {listed(data.columns.tolist())}. {advice}"
        )
    if sample_weight is None and WEIGHT_COLUMN in data.columns and WEIGHT_COLUMN not in wanted:
        warn(f"The column {WEIGHT_COLUMN!r} is ignored; pass it as sample_weight, or drop it.")
    weights = _read_weights(sample_weight, data)
    is_weighted = bool((weights != 1).any())
    return {name: read_column(name, series[name], known.get(name, ()), is_weighted) for name in names}, weights


def cells_of(data: pd.DataFrame) -> Iterable[Any]:
    """Return each column's cells. Plain arrays are far quicker than Series on an image's many short columns."""
    kinds = set(data.dtypes)
    if len(kinds) == 1 and isinstance(kind := kinds.pop(), np.dtype) and kind.kind in "biuf":
        return data.to_numpy().T
    return (cells for _, cells in data.items())


def read_column(name: Hashable, cells: Any, states: States, is_weighted: bool = False) -> Column:
    """Clean a column: find its empty cells, and undo what pandas did to its numbers. Known ``states`` stay."""
    if getattr(getattr(cells.dtype, "pyarrow_dtype", None), "ordered", False):
        cells = cells.array.__arrow_array__().to_pandas()
    try:
        codes, distinct = pd.factorize(cells)
    except (TypeError, NotImplementedError) as error:
        raise TypeError(f"Column {name!r} has cells that cannot be states: {error}.") from None
    values = [plain(value) for value in distinct.tolist()]
    codes = codes.astype(np.min_scalar_type(-len(values) - 2))
    if cells.dtype == object and None in states and (is_none := np.array([cell is None for cell in cells])).any():
        codes[is_none] = len(values)
        values.append(None)
    is_categorical = isinstance(cells.dtype, pd.CategoricalDtype)
    values = values if is_categorical else _numbers_restored(values, states)
    is_kept = [not is_empty(value, states) for value in values]
    number = {value: place for place, value in enumerate(dict.fromkeys(itertools.compress(values, is_kept)))}
    if len(number) < len(values):
        places = [number[value] if kept else EMPTY for value, kept in zip(values, is_kept, strict=True)]
        codes, values = np.array([*places, EMPTY], dtype=codes.dtype)[codes], list(number)
    if EMPTY in codes and (lost := [s for s in states if (s in _READ_AS_EMPTY or is_empty(s)) and s not in number]):
        warn(
            f"Column {name!r} has empty cells and never its state {lost[0]!r}, which pandas turns into an empty cell. "
            "If they mean that state, fill them in, or read the file with keep_default_na=False."
        )
    declared: list[Hashable] | None = None
    if is_categorical:
        declared = [plain(value) for value in cells.dtype.categories.tolist() if not is_empty(value)]
    elif values and all(isinstance(value, bool) for value in values):
        declared = [False, True]
    return Column(name, values, codes, declared, is_categorical and bool(cells.dtype.ordered), is_weighted)


def _numbers_restored(values: list[Any], states: States) -> list[Any]:
    """Undo the effect of one stray cell, for which pandas keeps a column of numbers, or a part of it, as text."""
    texts = {value: parsed(value) for value in values if isinstance(value, str) and value not in states}
    numbers = {text: number for text, number in texts.items() if not isinstance(number, str)}
    has_twins = not set(numbers.values()).isdisjoint(value for value in values if not is_empty(value))
    is_text_for_a_space = any(map(str.isspace, texts)) and all(text in numbers or not text.strip() for text in texts)
    # Codes such as "01" and "1" may be distinct states.
    if has_twins or (is_text_for_a_space and not any(re.match(r"0\d", text) for text in numbers)):
        return [numbers.get(value, value) for value in values]
    return values


def _read_weights(sample_weight: Any, data: pd.DataFrame) -> FloatArray:
    if sample_weight is None:
        return np.ones(len(data))
    try:
        weights = np.asarray(sample_weight, dtype=float).ravel()
    except (TypeError, ValueError):
        raise TypeError("sample_weight must hold one number for each row of data.") from None
    if len(weights) != len(data):
        raise ValueError(f"sample_weight has length {len(weights):,}, but data has {len(data):,} rows.")
    if (wrong := np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))).size:
        raise ValueError(
            f"sample_weight is {weights[wrong[0]]} for row {data.index[wrong[:1]].tolist()[0]!r}; "
            "weights must be finite and not negative."
        )
    with np.errstate(over="ignore"):
        if not 0 < weights.sum() < np.inf:
            raise ValueError(f"sample_weight adds up to {weights.sum()}; the sum must be positive and finite.")
    own = sample_weight.index if isinstance(sample_weight, pd.Series | pd.DataFrame) else data.index
    if not own.equals(data.index) and set(own) == set(data.index):
        warn(
            "sample_weight has the labels of data's rows in another order, and is taken by position. Pass "
            "sample_weight.loc[data.index] to go by label, or sample_weight.to_numpy() to go by position."
        )
    return weights


def read_rows(columns: Mapping[Hashable, Column], states: Mapping[Hashable, States], weights: FloatArray) -> Rows:
    """Return the rows that have a weight and tell something. A variable with no column is empty in all."""
    cards = np.array([len(own) for own in states.values()])
    numbers = np.full((len(states), len(weights)), EMPTY, dtype=np.min_scalar_type(-cards.max() - 1))
    for row, (name, own) in zip(numbers, states.items(), strict=True):
        if name in columns:
            row[:] = columns[name].numbered(own, numbers.dtype)
    numbers[cards == 1] = EMPTY
    shares = weights / weights.sum()
    tells = (numbers.max(axis=0) != EMPTY) & (shares > 0)
    numbers[cards == 1] = 0
    return Rows(numbers, shares) if tells.all() else Rows(numbers, shares).chosen(tells)
