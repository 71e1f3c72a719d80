"""ln Z, or an upper bound on it, as a function of a model's tables."""

import threading
from typing import Any

from .._adapter.array_model import ArrayModel, read_arrays
from .._adapter.new_tables import NewTables
from .._backend.conditional.solver import ConditionalMethod
from .._backend.model.arrays import FloatArray
from .._limits import TABLE_SIZE
from .._queries.function import PlannedFunction
from . import options
from .results import Evaluation


class LogPartition:
    """Plan for a model's scopes once, and then evaluate ln Z and its gradient for any tables.

    The value is exact where elimination takes under about half a second. Elsewhere it is a guaranteed upper bound
    by weighted mini-buckets, which each call tightens from where the last one left off.

    Parameters
    ----------
    model : ArrayModel, or any pgmpy model that the inference classes take
        Only its scopes are used. A pgmpy model has the groups of ``ArrayModel.from_pgmpy(model)``.
    max_region_states : int, optional
        The largest region, unless a factor is larger. By default a bound's regions have up to 1,024 states.
    max_memory : int
        Bytes that tables may take, beyond what is in proportion to the model and the batch.

    Examples
    --------
    >>> import numpy as np
    >>> from pgmpy_fcover import ArrayModel, LogPartition
    >>> function = LogPartition(ArrayModel([2, 2], [([[0, 1]], np.zeros((1, 2, 2)))]))
    >>> found = function([np.log([[[1.0, 2.0], [3.0, 4.0]]])])
    >>> round(float(np.exp(found.upper_bound)), 6), found.exact, found.gradients[0].round(6).tolist()
    (10.0, True, [[[0.1, 0.2], [0.3, 0.4]]])
    """

    def __init__(self, model: Any, *, max_region_states: int | None = None, max_memory: float = 2 * 2**30) -> None:
        method = ConditionalMethod(options.region_states(max_region_states), options.memory(max_memory), None, 0)
        model = model if isinstance(model, ArrayModel) else ArrayModel.from_pgmpy(model)
        self._arguments = {"model": model, "max_region_states": max_region_states, "max_memory": max_memory}
        indexed = read_arrays(model)
        TABLE_SIZE.check(sum(tables.size for _, tables in indexed.groups), "The gradient of this model")
        # The groups after the user's hold flat tables, for the variables that are in no factor.
        count = len(model._groups)
        self._groups, self._flat = indexed.groups[:count], [tables for _, tables in indexed.groups[count:]]
        self._function = PlannedFunction(model.cardinalities, indexed.groups, method.limits)
        self._lock = threading.Lock()

    def __call__(self, log_tables: Any, *, max_iter: int | None = None) -> Evaluation:
        """Return ln Z or its bound, with the gradient of that very value.

        Parameters
        ----------
        log_tables : list of arrays
            One for each of the model's groups, as ``(factors, *shape)``, with ``-inf`` for a zero. One more axis in
            front makes a batch, and an array without it serves the whole batch. For a group that shares a table,
            that table alone will do, and is multiplied by the model's scales.
        max_iter : int, optional
            Passes that tighten a bound, at most: by default eight from a cold start, and otherwise one.
            With 0 the bound's parameters stay as they are, so it is one smooth function of the tables.

        Returns
        -------
        Evaluation
            The values, whether they are exact, and the gradients.

        Examples
        --------
        >>> from pgmpy_fcover import LogPartition, spin_glass
        >>> model = spin_glass(2, as_arrays=True)
        >>> fields, couplings = (tables for _, tables in model.groups)
        >>> LogPartition(model)([[fields, 0 * fields], couplings]).upper_bound.round(3).tolist()
        [3.427, 3.423]
        """
        tables, bound, gradients = self._evaluated(log_tables, max_iter)
        pairs = zip(gradients, tables.shapes, strict=True)
        return Evaluation(
            bound, self._function.exact, [own if own.shape == shape else own.sum(axis=0) for own, shape in pairs]
        )

    def _evaluated(self, log_tables: Any, max_iter: int | None) -> tuple[NewTables, Any, list[FloatArray]]:
        """Return the checked tables, the bound, and the gradients of each problem by each array."""
        passes = None if max_iter is None else options.count("max_iter", max_iter, 0)
        tables = NewTables(self._groups, log_tables)
        with self._lock:
            bounds, gradients = self._function.at([own + self._flat for own in tables.problems], passes)
        return tables, bounds if tables.batch else float(bounds[0]), tables.gradients(gradients[: len(self._groups)])

    def __repr__(self) -> str:
        kind = "exact" if self._function.exact else "an upper bound"
        return f"LogPartition({kind}, for log tables of the shapes {[tables.shape for _, tables in self._groups]})"

    def __getstate__(self) -> dict[str, Any]:
        # The plan is made of classes that may change, so a copy plans anew.
        return self._arguments

    def __setstate__(self, state: dict[str, Any]) -> None:
        LogPartition.__init__(self, **state)
