"""A factor whose entries do not fit a float."""

import functools
import importlib
from collections.abc import Hashable, Sequence
from operator import attrgetter, itemgetter, methodcaller
from typing import Any

import numpy as np
from pgmpy.factors.discrete import DiscreteFactor

from .._backend.model.arrays import FloatArray
from .._backend.model.softmax import exponentiated


class _Call:
    """Unpickles as ``function(argument)``."""

    def __init__(self, function: Any, argument: Any) -> None:
        self._reduced = function, (argument,)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._reduced


# Pickles name only public classes. This unpickles as `LogFactor`, the class of a converted array model's huge factor.
_LOG_FACTOR_CLASS = functools.reduce(
    lambda value, function: _Call(function, value),
    [
        methodcaller("ArrayModel", [1], [([[0]], [[1000]])]),
        methodcaller("to_pgmpy"),
        attrgetter("factors"),
        itemgetter(0),
        type,
    ],
    _Call(importlib.import_module, "pgmpy_fcover"),
)


class LogFactor(DiscreteFactor):
    """Keeps its logs beside ``values``, in which pgmpy sees 0 or infinity where they are out of range."""

    def __init__(self, variables: Sequence[Hashable], logs: FloatArray, state_names: Any = None) -> None:
        super().__init__(variables, logs.shape, np.zeros(logs.shape), state_names or {})
        self.values = exponentiated(logs)
        self._origin = (list(variables), logs.copy())

    def __reduce__(self) -> tuple[Any, ...]:
        return object.__new__, (_LOG_FACTOR_CLASS,), vars(self)

    def __copy__(self) -> "LogFactor":
        twin = object.__new__(LogFactor)
        twin.__dict__.update(vars(self))
        return twin

    def copy(self) -> "LogFactor":
        twin = super().copy()
        twin._origin = self._origin
        return twin

    def current_logs(self) -> FloatArray | None:
        """Return the logs, unless the factor was changed since it was made."""
        variables, logs = self._origin
        if self.variables != variables or self.values.shape != logs.shape:
            return None
        # Another machine's exp may differ in the last digit.
        return logs if np.allclose(self.values, exponentiated(logs), rtol=1e-15, atol=1e-322) else None
