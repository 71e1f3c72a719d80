"""Lower a bound whose regions cannot grow: split the states of a variable, and add up the branches' bounds."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..model.arrays import TINY, FloatArray, IntArray, sum_by
from ..model.problem import Problem
from ..model.restriction import restrict_to_support
from ..runtime.anytime import Horizon, Status
from ..runtime.budget import Budget
from ..runtime.workers import Payload, current_workers
from .descent import Descent
from .runs import Run
from .schedule import SizeSchedule
from .sizing import fit_buckets
from .splitting import Heuristic
from .strengths import Strengths
from .tree import BucketTree

# A branch starts without shifts, so it gets as many passes as the root had, within this range.
_FEWEST_PASSES, _MOST_PASSES = 10, 40
# One branch gets a variable's likeliest states, up to this share of its belief or half of the states.
_LIKELY_MASS = 0.7
# Entropies are raised by this, since clamping even a nearly certain variable makes its regions smaller.
_LEAST_ENTROPY = 0.05
# Branching has converged when this many rounds together have gained less than the tolerance.
_PATIENCE = 8


class Branch(NamedTuple):
    """A bound on ln Z without the ``excluded`` states, and two sets of states to split it by, or none if exact."""

    bound: float
    excluded: IntArray
    halves: tuple[IntArray, ...]


class Bounder:
    """Bounds branches of one problem by one heuristic, each with the largest regions that fit."""

    def __init__(self, problem: Problem, heuristic: Heuristic, states: float, max_bytes: float, passes: int) -> None:
        self.problem, self.heuristic, self._states, self._max_bytes = problem, heuristic, states, max_bytes
        self._passes = passes
        self.payload = Payload(Bounder, problem, heuristic, states, max_bytes, passes)

    def bound(self, excluded: IntArray, budget: Budget) -> Branch:
        allowed = np.ones(len(self.problem.state_owner), dtype=bool)
        allowed[excluded] = False
        if (restriction := restrict_to_support(self.problem, allowed)) is None:
            return Branch(-math.inf, excluded, ())
        problem = restriction.problem
        if not problem.groups:
            return Branch(problem.constant + float(np.log(problem.cards).sum()), excluded, ())
        order = np.asarray(self.heuristic.order)
        heuristic = self.heuristic._replace(order=order[problem.cards[order] > 1])
        if heuristic.strengths is not None:
            beliefs = heuristic.strengths.beliefs[restriction.kept]
            heuristic = heuristic._replace(strengths=Strengths(problem, beliefs, budget))
        plan = fit_buckets(problem, heuristic, math.inf, self._max_bytes, math.inf, budget, self._states)
        run = Descent(problem, plan.tree, plan.price)
        for _ in range(1 if plan.tree.is_exact else self._passes):
            run.advance(budget)
        assert run.beliefs is not None
        halves = () if plan.tree.is_exact or run.bound == -math.inf else _halves(problem, plan.tree, run.beliefs)
        return Branch(run.bound, excluded, tuple(restriction.kept[half] for half in halves))


class Branching:
    """Best first. The branches cover all assignments at every moment, and none has a higher bound than its parent."""

    def __init__(self, schedule: SizeSchedule) -> None:
        """Branching waits until ``schedule`` has converged, and starts from its bound."""
        self._schedule = schedule
        self._branches: list[Branch] = []
        self._trajectory = [math.inf]

    @property
    def upper_bound(self) -> float:
        return self._trajectory[-1]

    def _begin(self, root: Run, passes: int) -> None:
        assert root.beliefs is not None
        problem, plan = root.problem, root.plan
        self._bounder = Bounder(problem, plan.heuristic, plan.max_states, self._schedule.room, passes)
        self._branches = [Branch(root.bound, np.zeros(0, dtype=np.intp), _halves(problem, root.tree, root.beliefs))]
        self._trajectory = [root.bound]

    def step(self, horizon: Horizon, tol: float) -> Status:
        """Split the heaviest branch, or as many as keep the workers busy."""
        budget, root = horizon.budget, self._schedule.best
        if root is None or root.tree.is_exact or not self._schedule.has_converged:
            return Status.WAITING
        passes = min(max(len(root.trajectory), _FEWEST_PASSES), _MOST_PASSES)
        price = root.price.setup_seconds + passes * root.price.pass_seconds
        if self._schedule.pace.seconds(2 * price, budget) > horizon.remaining:
            return Status.WAITING
        if not self._branches:
            self._begin(root, passes)
        self._schedule.release()
        workers, heaviest_first = current_workers(), sorted(self._branches, key=lambda branch: -branch.bound)
        parents = [branch for branch in heaviest_first if branch.halves][: math.ceil(workers.planned(budget) / 2)]
        parts = [np.concatenate([parent.excluded, half]) for parent in parents for half in parent.halves]
        children = workers.run(self._bounder, Bounder.bound, parts, budget, price * len(parts))
        for parent in parents:
            own = [child._replace(bound=min(child.bound, parent.bound)) for child in (next(children), next(children))]
            self._branches = [*(branch for branch in self._branches if branch is not parent), *own]
            total = float(np.logaddexp.reduce([branch.bound for branch in self._branches]))
            self._trajectory.append(min(total, self.upper_bound))
        is_spent = len(self._trajectory) > _PATIENCE and self._trajectory[-1 - _PATIENCE] - self.upper_bound < tol
        return Status.CONVERGED if is_spent or not parents else Status.GAINING


def _halves(problem: Problem, tree: BucketTree, beliefs: FloatArray) -> tuple[IntArray, IntArray]:
    """Choose an uncertain variable whose own bucket is much split, or which takes much room in split buckets."""
    count = len(problem.cards)
    regions, (starts, variables) = np.bincount(tree.variable_of, minlength=count), tree.members
    room = sum_by(variables, np.repeat(tree.sizes * (regions[tree.variable_of] > 1), np.diff(starts)), count)
    entropies = np.bincount(problem.state_owner, -beliefs * np.log(np.maximum(beliefs, TINY))) + _LEAST_ENTROPY
    gains = np.array([np.maximum(regions - 1, 0), room]) * entropies
    variable = int((gains / gains.max(axis=1, keepdims=True)).sum(axis=0).argmax())
    own = beliefs[problem.states_of(variable)]
    ranked = np.argsort(-own, kind="stable")
    likely = min(int(np.searchsorted(np.cumsum(own[ranked]), _LIKELY_MASS)) + 1, len(own) // 2)
    states = problem.state_starts[variable] + ranked
    return states[:likely], states[likely:]
