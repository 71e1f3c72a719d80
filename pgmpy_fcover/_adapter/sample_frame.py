"""Samples as a DataFrame of state names."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._backend.model.arrays import IntArray
from .array_model import are_own_numbers
from .indexed import IndexedModel
from .state_names import States, category_orders


def sample_frame(model: Any, indexed: IndexedModel, states: IntArray) -> pd.DataFrame:
    """Name the ``(variables, rows)`` states."""
    orders = category_orders(model)
    if not orders and all(map(are_own_numbers, indexed.states)):
        rows = pd.DataFrame(states.T.astype(np.int64))
    else:
        columns = map(_column, indexed.states, (orders.get(name, ()) for name in indexed.variables), states)
        rows = pd.DataFrame(dict(enumerate(columns)), index=pd.RangeIndex(states.shape[1]))
    rows.columns = pd.Index(indexed.variables, tupleize_cols=False)
    return rows


def _column(states: States, order: Sequence[Hashable], numbers: IntArray) -> Any:
    names = pd.Index(list(states), tupleize_cols=False)
    if names.hasnans:
        # In any other type, pandas turns the state None into NaN.
        return pd.Series(np.fromiter(states, object)[numbers], dtype=object)
    if set(states) <= set(order):
        categories = pd.Index(order, tupleize_cols=False)
        # Ascending numbers keep their order as they are, and a categorical would forbid arithmetic on them.
        if not (categories.dtype.kind in "biuf" and categories.is_monotonic_increasing):
            return pd.Categorical.from_codes(categories.get_indexer(names)[numbers], categories, ordered=True)
    return names.array.take(numbers)
