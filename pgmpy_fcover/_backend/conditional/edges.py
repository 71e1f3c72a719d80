"""The conditional cover by single edges, which comes before mini-buckets on a large model with many states."""

import math
from collections.abc import Callable

import numpy as np

from ..minibucket.runs import SETTLED_GAIN, Run
from ..minibucket.schedule import SizeSchedule
from ..model.arrays import FloatArray, IntArray
from ..model.problem import Problem
from ..pairwise.fusion import expand
from ..pairwise.links import Links, can_link, is_large, triple_seconds
from ..pairwise.messages import SequentialMessages
from ..runtime.allowances import SHORT_WORK
from ..runtime.anytime import Horizon, Status
from ..runtime.budget import Budget
from ..solver import WeightedRegion

# With no more states than this for each variable, even the first mini-buckets hold several edges.
_FEW_STATES = 2.5


def suits_edges(problem: Problem, max_bytes: float) -> bool:
    return can_link(problem, max_bytes) and is_large(problem) and problem.cards[problem.cards > 1].mean() > _FEW_STATES


class EdgesFirst:
    """An `AnytimeBound`: tree-reweighted messages at temperature 1, and then the mini-buckets of ``schedule``."""

    def __init__(self, problem: Problem, schedule: SizeSchedule) -> None:
        self._problem, self._schedule = problem, schedule
        self._messages: SequentialMessages | None = None

    @property
    def upper_bound(self) -> float:
        return min(self._edge_bound, self._schedule.upper_bound)

    @property
    def leads(self) -> bool:
        """Whether the edges give the lower of the two bounds."""
        return self._edge_bound < self._schedule.upper_bound

    @property
    def _edge_bound(self) -> float:
        return self._trajectory[-1] if self._trajectory else math.inf

    @property
    def _trajectory(self) -> list[float]:
        return [] if self._messages is None else self._messages.trajectory

    @property
    def _has_settled(self) -> bool:
        gain = self._recent_gain
        return gain < math.inf and gain <= SETTLED_GAIN * (self._trajectory[0] - self._edge_bound)

    @property
    def _recent_gain(self) -> float:
        trajectory = self._trajectory
        return trajectory[-1 - Run.trial_passes] - trajectory[-1] if len(trajectory) > Run.trial_passes else math.inf

    def open(self, budget: Budget) -> None:
        """Compute a first bound."""
        messages, share = self._opened(budget), budget.counted(SHORT_WORK)
        while not messages.trajectory or (len(messages.trajectory) < Run.trial_passes and not share.expired):
            messages.advance(share)

    def settle(self, budget: Budget) -> None:
        while not (self._has_settled or budget.expired):
            self._opened(budget).advance(budget)

    def step(self, horizon: Horizon, tol: float) -> Status:
        """Once the edges have settled, mini-buckets get the time, if regions larger than an edge fit it."""
        problem, status = self._problem, Status.WAITING
        if not self._trajectory:
            self.open(horizon.budget)
            return Status.GAINING
        has_room = Run.final_passes * triple_seconds(problem, problem.cards) < horizon.remaining
        if self._schedule.best is not None or (self._has_settled and has_room):
            status = self._schedule.step(horizon, tol)
        if status is Status.GAINING or not self.leads or self._recent_gain <= tol:
            return status
        self._opened(horizon.budget).advance(horizon.budget)
        return Status.GAINING

    def beliefs(self) -> FloatArray:
        assert self._messages is not None
        weights, problem = np.exp(self._messages.beliefs), self._problem
        return weights / np.repeat(np.add.reduceat(weights, problem.state_starts[:-1]), problem.cards)

    def likely_assignment(self, budget: Budget) -> IntArray:
        messages = self._opened(budget)
        expand(messages.links, assignment := messages.decode(budget), messages.beliefs, budget)
        return assignment

    def cover(self) -> Callable[[], list[WeightedRegion]]:
        """Return a function that lists each edge from its earlier end, and each variable with the weight left."""
        assert self._messages is not None
        links, weights, is_free = self._messages.links, self._messages.weights, self._problem.cards > 1

        def listed() -> list[WeightedRegion]:
            onward = np.flatnonzero(np.arange(len(weights)) >= links.arrays.middles[links.owners])
            own, others = links.arrays.order[links.owners[onward]], links.arrays.neighbours[onward].tolist()
            rest = np.maximum(1 - np.bincount(own, weights[onward], len(is_free)), 0.0).tolist()
            edges = zip(own.tolist(), others, weights[onward].tolist(), strict=True)
            singles = [WeightedRegion((v,), rest[v], ()) for v in np.flatnonzero(is_free).tolist()]
            return [WeightedRegion((one, other), weight, (other,)) for one, other, weight in edges] + singles

        return listed

    def _opened(self, budget: Budget) -> SequentialMessages:
        self._messages = self._messages or SequentialMessages(Links(self._problem, budget), 1.0)
        return self._messages
