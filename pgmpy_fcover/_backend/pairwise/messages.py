"""One set of messages, and the passes that improve it."""

import math

import numpy as np

from ..kernels import messages as kernels
from ..kernels.compiling import compiled
from ..model.arrays import FloatArray, IntArray
from ..runtime.budget import POLL_SECONDS, Budget
from .links import Links


class SequentialMessages:
    """Passes run along the order and back in turn. One that a deadline interrupts is resumed by the next call.

    ``beliefs`` holds logs, with a peak of 0 for each variable. ``trajectory`` has the least bound after each pass.
    """

    def __init__(self, links: Links, temperature: float) -> None:
        self.links, self.temperature, self.weights = links, temperature, links.weights(temperature)
        self.pass_seconds, count = links.pass_seconds(temperature), len(links.arrays.order)
        self._stride = max(int(count * POLL_SECONDS / self.pass_seconds), 1)
        self._vectors, self.beliefs = np.zeros(links.message_count), np.zeros(len(links.unary))
        # Each variable's term of the bound, in the latest pass of each direction.
        self._terms = np.full((2, count), math.inf)
        # The kernel itself counts the steps of the present pass, so that Ctrl-C cannot put them out of step.
        self._state: tuple[list[float], IntArray] = [], np.zeros(1, dtype=np.intp)

    @property
    def trajectory(self) -> list[float]:
        return self._state[0]

    @property
    def upper_bound(self) -> float:
        return self.trajectory[-1] if self.trajectory else math.inf

    @property
    def has_finished_two_passes(self) -> bool:
        """Whether it has made two or more, and has not begun another."""
        return len(self.trajectory) > 1 and not self._state[1][0]

    def advance(self, budget: Budget) -> None:
        """Finish a pass."""
        links, (trajectory, progress), count = self.links, self._state, len(self.links.arrays.order)
        terms = self._terms[int(self._is_backward)]
        fixed = links.arrays, links.unary, self.weights, self.temperature, self._is_backward, self._vectors
        while (done := int(progress[0])) < count:
            budget.check()
            compiled(kernels.sweep, budget)(*fixed, self.beliefs, terms, progress, min(done + self._stride, count))
        budget.charge(self.pass_seconds)
        self._state = [*trajectory, min(self._constant + float(terms.sum()), self.upper_bound)], np.zeros_like(progress)

    def decode(self, budget: Budget) -> IntArray:
        """Return an assignment that the last pass favours."""
        links, run = self.links, compiled(kernels.decode, budget)
        states = np.zeros_like(links.arrays.order)
        for first in range(0, len(states), self._stride):
            budget.check()
            last = min(first + self._stride, len(states))
            run(links.arrays, self._vectors, self._is_backward, links.unary, states, first, last)
        budget.charge(links.pass_seconds(0.0) / 2)
        return states

    def max_marginal_bounds(self) -> FloatArray:
        """Return a bound on the best score with each state. This needs temperature 0.

        The last pass bounds the variables that it met before the state's own, and the pass before bounds the rest.
        """
        assert not self.temperature and self.has_finished_two_passes
        if self.upper_bound == -math.inf:
            return np.full(len(self.beliefs), -math.inf)
        (forward, backward), order = self._terms, self.links.arrays.order
        # Extended precision keeps these long running sums as accurate as the bound itself.
        earlier, later = np.cumsum(forward, dtype=np.longdouble), np.cumsum(backward[::-1], dtype=np.longdouble)[::-1]
        bounds = np.empty(len(order))
        bounds[order] = earlier + later - (backward if self._is_backward else forward)
        return np.repeat(self._constant + bounds, self.links.problem.cards) + self.beliefs

    @property
    def _is_backward(self) -> bool:
        return len(self.trajectory) % 2 == 1

    @property
    def _constant(self) -> float:
        # Each table's large logs are added and taken off again once for each link of its variables.
        return self.links.problem.constant + self.links.most_links * self.links.problem.rounding
