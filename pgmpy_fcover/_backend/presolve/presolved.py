"""What is left of a problem once its constraints and its structure have been used, and the way back."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..model.arrays import BoolArray, FloatArray, IntArray
from ..model.problem import Problem
from ..model.restriction import Restriction, restrict, restrict_to_support
from ..model.sat import InfeasibleError
from ..model.ties import simplified
from ..runtime.budget import Budget
from .implications import implied
from .reduce import Reduction, reduce_sum

# Priced seconds for the SAT solver's proofs, and the share of the time to the deadline that they may take.
_PROVING_WORK, _PROVING_SHARE = 1.0, 0.25
# Proved ties can widen a good order, so they are used only if they remove this share of the variables.
_TIED_SHARE = 0.25
# A presolved must have this share fewer variables, or places in tables.
_LEAST_GAIN = 0.05


@dataclass(frozen=True, eq=False)
class PresolvedModel:
    """``ln Z(problem) - slack <= ln Z(source) <= ln Z(problem)``."""

    restriction: Restriction
    reduction: Reduction

    @staticmethod
    def trivial(problem: Problem) -> "PresolvedModel":
        return PresolvedModel(
            restrict(problem, np.ones(len(problem.state_owner), dtype=bool)), Reduction(problem, problem)
        )

    @property
    def source(self) -> Problem:
        return self.restriction.source

    @property
    def problem(self) -> Problem:
        return self.reduction.problem

    @property
    def slack(self) -> float:
        return self.reduction.slack

    @property
    def surviving(self) -> BoolArray:
        """The source's variables whose joint distribution can be read off ``problem``."""
        return self.reduction.surviving

    @property
    def is_worthwhile(self) -> bool:
        """Whether it gains enough to pay for solving the whole again when all its marginals are wanted."""
        sizes = [
            (p.free_count, sum(g.scopes.size for g in p.groups if g.scopes.shape[1] > 1))
            for p in (self.problem, self.source)
        ]
        is_smaller = any(own < (1 - _LEAST_GAIN) * whole for own, whole in zip(*sizes, strict=True))
        return (
            is_smaller or len(self.problem.cards) > len(self.source.cards) or self.reduction.suggested_order is not None
        )

    @property
    def largest_region(self) -> float:
        """The states of the largest table in which a variable was summed out."""
        cards = self.restriction.problem.cards.astype(float)
        return max((cards[list(scope)].prod() for scope in self.reduction.eliminated_regions), default=1.0)

    def postsolve_beliefs(self, beliefs: FloatArray) -> FloatArray:
        """Return a vector over the source's states: the beliefs of the surviving variables, and 0 for the others."""
        middle, owner = self.restriction.problem, self.problem.state_owner
        wide = np.zeros(len(middle.state_owner))
        wide[self.surviving[middle.state_owner]] = beliefs[np.isin(owner, np.flatnonzero(self.surviving))]
        return self.restriction.postsolve_beliefs(wide)

    def postsolve_all_beliefs(self, beliefs: FloatArray) -> FloatArray:
        """As `postsolve_beliefs`, with approximate ones for the variables that were summed out."""
        middle = self.postsolve_beliefs(beliefs)[self.restriction.kept]
        return self.restriction.postsolve_beliefs(self.reduction.postsolve_all_beliefs(middle))

    def postsolve_samples(self, states: IntArray, rng: np.random.Generator) -> IntArray:
        """Complete ``(variables, samples)`` of ``problem`` by exact conditional draws."""
        return self.restriction.postsolve_samples(self.reduction.postsolve_samples(states, rng))

    def postsolve_assignment(self, assignment: IntArray) -> IntArray:
        """Complete an assignment of ``problem`` by the likeliest choice at each step."""
        return self.restriction.postsolve_assignment(self.reduction.postsolve_assignment(assignment))

    def presolve_assignment(self, assignment: IntArray) -> IntArray | None:
        """Return the part of a possible assignment that ``problem`` has, unless that has auxiliary variables."""
        if len(self.problem.cards) > len(self.source.cards):
            return None
        return np.where(self.surviving, self.restriction.presolve_assignment(assignment), 0)


def presolve_sum(
    problem: Problem, budget: Budget, *, allows_slack: bool, adds_variables: bool = True
) -> PresolvedModel:
    """Simplify ``problem``, and raise `InfeasibleError` on a proof that Z is 0."""
    slack = {} if allows_slack else {"max_slack": 0.0}
    return presolve_by(
        lambda part: reduce_sum(part, budget, (), adds_variables=adds_variables, **slack), problem, budget
    )


def presolve_by(reduce: Callable[[Problem], Reduction], problem: Problem, budget: Budget) -> PresolvedModel:
    """Apply ``reduce`` to the problem, or to what the SAT solver's proofs leave of it."""
    plain = PresolvedModel(PresolvedModel.trivial(problem).restriction, reduce(problem))
    if not plain.problem.free_count:
        return plain
    found = implied(problem, budget.counted(min(_PROVING_WORK, _PROVING_SHARE * budget.seconds_to_deadline)))
    options = [found.applied()] if found.ties else []
    options += [] if found.allowed.all() else [(problem, found.allowed)]
    for facts in options:
        if (restriction := restrict_to_support(*facts)) is None:
            raise InfeasibleError
        presolved = PresolvedModel(restriction, reduce(simplified(restriction.problem)))
        if facts[0] is problem or presolved.problem.free_count <= (1 - _TIED_SHARE) * plain.problem.free_count:
            return presolved
    return plain
