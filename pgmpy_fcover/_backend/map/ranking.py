"""The k most probable assignments, by beam search on mini-buckets and by moves from the best that are known.

Without a split bucket, the bound under a partial assignment is the score of its best completion, so a beam of width k
finds the k best. With splits, what a beam drops still bounds every assignment that it did not reach.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np

from ..exact.cutsets import greedy_cutset
from ..minibucket.beam import beam_width, run_beam
from ..minibucket.proposal import Proposal
from ..model.arrays import LOWEST, FloatArray, IntArray, sum_by
from ..model.draws import state_type
from ..model.flat import python_seconds
from ..model.objective import BoundUpdate, Objective, is_tight, scores_of
from ..model.problem import Problem
from ..model.restriction import clamping, restrict
from ..runtime import prices
from ..runtime.allowances import MAIN_SHARE, SIDE_MEMORY
from ..runtime.budget import Budget
from ..session.session import Session
from .relaxation import Relaxation

# Where sums are only bounded, this many assignments are considered for each that is wanted.
_SPARES = 16
# A cutset leaves buckets of this many bits.
_BLOCK_BITS = 8
# Ranking around one cutset takes about as long as this many visits to each variable and factor.
_ROUND_STEPS = 10
# No more cutsets are tried once so many in a row have changed nothing.
_PATIENCE = 12

# It bounds the sum under one assignment from both sides.
SumBounds = Callable[[IntArray, Budget], tuple[float, float]]


@dataclass
class _Contender:
    """An assignment, with bounds on its score."""

    assignment: IntArray
    lower: float
    upper: float
    is_expanded: bool = False
    is_summed: bool = False


class Ranking:
    """The assignments found so far, which differ in the maximised variables, and a bound on all others."""

    def __init__(self, session: Session, objective: Objective, count: int) -> None:
        self._session, self._objective, self._count = session, objective, count
        self._rng = np.random.default_rng(session.method.seed)
        self._relaxation = Relaxation(objective, session.method.max_bytes, self._rng)
        self._has_sums = bool(objective.summed.any())
        self._found: dict[bytes, _Contender] = {}
        self._ceiling = self._others = objective.crude_bound

    def best(self) -> list[BoundUpdate]:
        """Return the possible assignments that lead, each with a bound on itself and all that are not before it."""
        ranked = self._ranked()
        bounds = np.maximum.accumulate([self._others, *(each.upper for each in reversed(ranked))])[::-1].tolist()
        return [
            BoundUpdate(max(min(bound, self._ceiling), each.lower), each.assignment, each.lower)
            for each, bound in zip(ranked[: self._count], bounds, strict=False)
            if each.lower > -math.inf
        ]

    @property
    def is_complete(self) -> bool:
        """Whether enough assignments are listed, or provably all."""
        is_all = self._others == -math.inf and all(
            each.lower > -math.inf or each.upper == -math.inf for each in self._found.values()
        )
        return is_all or len(self.best()) == self._count

    @property
    def is_proved(self) -> bool:
        return self.is_complete and all(is_tight(score, bound) for bound, _, score in self.best())

    def note(self, update: BoundUpdate) -> None:
        """Take a bound on the best score, and an assignment with a lower bound on its own."""
        self._ceiling = min(self._ceiling, update.upper_bound)
        if update.assignment is not None:
            self._add(update.assignment, update.score, math.inf if self._has_sums else update.score)

    def solve(self, budget: Budget) -> None:
        """Rank exactly, if elimination fits."""
        if (proposal := self._relaxation.exact_proposal(budget)) is not None:
            self._search(proposal, self._count, True, budget)

    def search(self, budget: Budget) -> None:
        """Spend half of the time on a bound, and the rest on ever wider beams."""
        if (cooled := self._relaxation.cooled_proposal(budget.fraction(MAIN_SHARE))) is None:
            return
        (proposal, tree), objective, width = cooled, self._objective, self._count
        are_sums_exact = not objective.summed[tree.order][np.diff(tree.buckets) > 1].any()
        while not self.is_proved and self._others > -math.inf:
            widest = beam_width(
                objective, proposal, MAIN_SHARE * budget.remaining, SIDE_MEMORY * self._session.method.max_bytes
            )
            if widest <= width and width > self._count:
                return
            width = max(min(_SPARES * width, widest), self._count + 1)
            self._search(proposal, width, are_sums_exact, budget)

    def search_nearby(self, budget: Budget) -> None:
        """Clamp a random cutset to its states in the best assignment, and rank the rest exactly, again and again."""
        problem, rng, idle = self._objective.problem, self._rng, 0
        while not self._has_sums and not self.is_proved and idle < _PATIENCE and (before := self.best()):
            if _ROUND_STEPS * python_seconds(problem) > budget.remaining:
                return
            cutset = greedy_cutset(problem, _BLOCK_BITS, rng.lognormal(size=len(problem.cards)), budget)[0]
            states = cast(IntArray, before[0].assignment)
            part = restrict(problem, clamping(problem, zip(cutset, states[cutset].tolist(), strict=True)))
            inner = Ranking(self._session, Objective(part.problem, self._objective.summed), self._count)
            inner.solve(budget)
            for _, assignment, _ in inner.best():
                self._offer(part.postsolve_assignment(cast(IntArray, assignment)))
            idle = 0 if sum(each.score for each in self.best()) != sum(each.score for each in before) else idle + 1

    def move(self, budget: Budget) -> None:
        """Change one variable of each leading assignment in turn, for as long as that gives new leaders."""
        problem = self._objective.problem
        while not self.is_proved and not (budget.expired and self.is_complete):
            fresh = [each for each in self._ranked()[: self._count] if not each.is_expanded and each.lower > -math.inf]
            if not fresh:
                return
            fresh[0].is_expanded = True
            budget.charge(
                prices.GROUP * len(problem.groups) + prices.COPIED * problem.factor_count + prices.CALLS * self._count
            )
            self._add_neighbours(fresh[0])

    def sum_up(self, sum_bounds: SumBounds, budget: Budget) -> None:
        """Bound the sums of the assignments that could lead, the most promising first."""
        while self._has_sums and not self.is_proved and not budget.expired:
            floor = self._last_score()
            open_ = [
                each for each in self._found.values()
                if not each.is_summed and not is_tight(each.lower, each.upper) and each.upper > floor
            ]  # fmt: skip
            if not open_:
                return
            chosen = max(open_, key=lambda each: (min(each.upper, self._others), each.lower))
            share = budget.within(1 / min(len(open_), self._count))
            budget.charge(prices.SETUP)
            self._add(chosen.assignment, *sum_bounds(chosen.assignment, share))
            chosen.is_summed = True

    def _ranked(self) -> list[_Contender]:
        return sorted(self._found.values(), key=lambda each: (-each.lower, -each.upper))

    def _last_score(self) -> float:
        """Return the score that it takes to be listed."""
        return listed[-1].score if len(listed := self.best()) == self._count else -math.inf

    def _search(self, proposal: Proposal, width: int, are_sums_exact: bool, budget: Budget) -> None:
        problem, beam = self._objective.problem, run_beam(self._objective, proposal, width, budget, ranks=True)
        places = np.argsort(-beam.values, kind="stable")
        places, rest = np.split(places, [self._count * (1 if are_sums_exact else _SPARES)])
        assignments, values = beam.assignments(places, len(problem.cards)), beam.values[places]
        if not self._has_sums:
            lower = upper = scores_of(problem, assignments)
        else:
            lower, upper = values - (problem.rounding if are_sums_exact else np.inf), values + problem.rounding
        for found in zip(assignments.T, lower.tolist(), upper.tolist(), strict=True):
            self._add(*found)
        self._others = min(self._others, beam.values[rest].max(initial=beam.dropped) + problem.rounding)

    def _offer(self, assignment: IntArray, score: float | None = None) -> None:
        score = self._objective.problem.score(assignment) if score is None else score
        self._add(assignment, score, math.inf if self._has_sums else score)

    def _add(self, assignment: IntArray, lower: float, upper: float) -> None:
        assignment = assignment.astype(state_type(self._objective.problem))
        key = assignment[self._objective.maximised].tobytes()
        known = self._found.setdefault(key, _Contender(assignment, lower, upper))
        if lower > known.lower and self._objective.problem.score(assignment) > -math.inf:
            known.assignment = assignment
        known.lower, known.upper = max(known.lower, lower), min(known.upper, upper)

    def _add_neighbours(self, start: _Contender) -> None:
        problem, owner = self._objective.problem, self._objective.problem.state_owner
        changes = _score_changes(problem, start.assignment)
        # Summed variables may have other states that suit a change better.
        is_promising = self._has_sums or start.lower + changes > self._last_score()
        states = np.flatnonzero(self._objective.maximised[owner] & ~problem.indicator(start.assignment) & is_promising)
        for state in states[np.argsort(-changes[states], kind="stable")[: self._count + 1]].tolist():
            moved = start.assignment.copy()
            moved[owner[state]] = state - problem.state_starts[owner[state]]
            # Among large logs, a sum of changes would lose digits.
            self._offer(moved, None if self._has_sums or problem.rounding else start.lower + float(changes[state]))
        if not self._has_sums:
            kept = set(map(id, self._ranked()[: self._count]))
            self._found = {key: each for key, each in self._found.items() if id(each) in kept}


def _score_changes(problem: Problem, assignment: IntArray) -> FloatArray:
    """Return what each state would add to the score, or ``-inf`` if it is impossible with the other variables."""
    changes = np.zeros(len(problem.state_owner))
    for scopes, tables in problem.groups:
        rows, states = np.arange(len(scopes))[:, None], list(assignment[scopes.T][:, :, None])
        present = np.maximum(tables[(rows, *states)], LOWEST)
        for axis, card in enumerate(tables.shape[1:]):
            moved = tables[(rows, *states[:axis], np.arange(card), *states[axis + 1 :])] - present
            places = problem.state_starts[scopes[:, axis, None]] + np.arange(card)
            changes += sum_by(places.ravel(), moved.ravel(), len(changes))
    return changes
