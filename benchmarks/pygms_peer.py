"""pyGMs' weighted mini-buckets on the same problem."""

from collections.abc import Iterator
from time import perf_counter
from typing import Any

import numpy as np
import pygms
from pygms.wmb import WMB

# pyGMs returns NaN on zeros. This stands in for them, which can only raise its bound.
_TINY = 1e-30


class Peer:
    """pyGMs drops constants and variables that are in no factor, so they are kept here and added back."""

    def __init__(self, model: Any, evidence: dict[int, int], order: list[int] | None = None) -> None:
        self._constant, factors, variables = 0.0, [], {}
        for factor in model.cpds if hasattr(model, "cpds") else model.factors:
            values = np.maximum(factor.values[tuple(evidence.get(v, slice(None)) for v in factor.variables)], _TINY)
            free = [v for v in factor.variables if v not in evidence]
            if not free:
                self._constant += float(np.log(values))
                continue
            for name, card in zip(free, values.shape, strict=True):
                variables.setdefault(name, pygms.Var(len(variables), card))
            axes = np.argsort([variables[name].label for name in free])
            factors.append(pygms.Factor([variables[free[axis]] for axis in axes], values.transpose(axes)))
        self._model = pygms.GraphModel(factors)
        if order is None:
            self._order = pygms.eliminationOrder(self._model, orderMethod="minfill")[0]
        else:
            self._order = [variables[name].label for name in order]

    def buckets(self, max_states: int) -> WMB:
        return WMB(self._model, self._order, sBound=max_states, weights=1.0)

    def one_pass(self, buckets: WMB, steps: tuple[float, float] = (0.5, 0.1)) -> float:
        with np.errstate(all="ignore"):
            bound = buckets.msgForward(*steps)
            buckets.msgBackward(0.0, 0.0)
        return self._constant + float(bound)

    def after_ten_passes(self, max_states: int) -> float:
        """Return the best bound over two settings of the step sizes."""
        bounds = []
        for steps in ((0.5, 0.1), (1.0, 1.0)):
            buckets = self.buckets(max_states)
            bounds += [self.one_pass(buckets, steps) for _ in range(10)]
        return float(np.nanmin(bounds))

    def runs(self, time_limit: float) -> Iterator[tuple[float, float]]:
        """Yield seconds and bounds from runs over a ladder of sizes, each with the whole time to itself."""
        for bits in (10, 15, 20):
            started = perf_counter()
            buckets, passes = self.buckets(2**bits), 0
            while (
                passes < 15 and (bound := self.one_pass(buckets), seconds := perf_counter() - started)[1] <= time_limit
            ):
                passes += 1
                yield seconds, bound
            if passes < 4:
                return
