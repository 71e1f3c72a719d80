"""The history of a fit, and the user's own rules for stopping it."""

from collections.abc import Callable
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from .._backend.learning.schedule import Fit, StoppedError
from .progress import Ticker


class Iteration(NamedTuple):
    """A row of the history."""

    iteration: int
    seconds: float
    log_likelihood: float
    method: str


class FitRecorder:
    """Notes each iteration, moves the bar, and applies the user's own stopping rules."""

    def __init__(self, ticker: Ticker, callback: Callable[[Iteration], Any] | None, max_iter: int | None) -> None:
        self._started, self._ticker, self._callback, self._max_iter = perf_counter(), ticker, callback, max_iter
        self.history: list[Iteration] = []

    def note(self, fit: Fit) -> None:
        seconds = perf_counter() - self._started
        self.history.append(Iteration(len(self.history), seconds, fit.log_likelihood, fit.method))
        self._ticker.bar.set_postfix_str(f"log likelihood at least {fit.log_likelihood:.6f}", refresh=False)
        self._ticker.tick()

    def record(self, fit: Fit) -> None:
        self.note(fit)
        answer = self._callback is not None and self._callback(self.history[-1])
        if isinstance(answer, bool | np.bool_) and answer:
            raise StoppedError("callback")
        if self._max_iter is not None and len(self.history) > self._max_iter:
            raise StoppedError("max_iter")

    def closed(self, fit: Fit, reason: str | None) -> list[Iteration]:
        """Return the history, ending in ``fit``. A stop by the user's rule adds no iteration."""
        if reason in ("callback", "max_iter"):
            self.history[-1] = self.history[-1]._replace(log_likelihood=fit.log_likelihood)
        elif not self.history or fit.log_likelihood != self.history[-1].log_likelihood:
            self.note(fit)
        return self.history
