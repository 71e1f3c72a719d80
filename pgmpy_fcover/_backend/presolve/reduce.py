"""Simplify a problem before anything is split, and map its answers back."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..model.arrays import BoolArray, FloatArray, IntArray, Scope
from ..model.problem import Problem, assemble
from ..runtime.budget import Budget
from .conditionals import Conditionals
from .editing import joint_entries
from .slack import Slack
from .steps import PartialReduction, PresolveStep, is_smaller
from .summing import Reach


@dataclass(frozen=True, eq=False)
class Reduction:
    """``ln Z(problem) - slack <= ln Z(source) <= ln Z(problem)``.

    ``problem`` keeps the source's numbers. A variable that is gone has one state, and auxiliary ones come last.
    """

    source: Problem
    problem: Problem
    slack: float = 0.0
    suggested_order: list[int] | None = None
    _stages: tuple[PresolveStep, ...] = ()

    @cached_property
    def surviving(self) -> BoolArray:
        """Which of the source's variables are the same in ``problem``, and have the same joint distribution."""
        return self.problem.cards[: len(self.source.cards)] == self.source.cards

    @property
    def eliminated_regions(self) -> list[Scope]:
        """For each source variable that is gone, the source variables that it was summed out with, itself first."""
        count = len(self.source.cards)
        regions = (region for stage in self._stages for region in stage.regions if region[0] < count)
        return [tuple(variable for variable in region if variable < count) for region in regions]

    def postsolve_samples(self, states: IntArray, rng: np.random.Generator) -> IntArray:
        """Turn ``(variables, samples)`` of ``problem`` into those of ``source``, by exact conditional draws."""
        return self._extended(states, rng)

    def postsolve_assignment(self, assignment: IntArray) -> IntArray:
        """Complete an assignment of ``problem`` by the likeliest choice at each step."""
        return self._extended(assignment[:, None], None)[:, 0]

    def postsolve_all_beliefs(self, beliefs: FloatArray) -> FloatArray:
        """Fill in a vector over the source's states where variables are gone. None may have been added."""
        extended = beliefs.copy()
        for stage in reversed(self._stages):
            assert isinstance(stage, Conditionals)
            stage.fill_beliefs(self.source.tables_of(extended, range(len(self.source.cards))))
        return extended

    def _extended(self, states: IntArray, rng: np.random.Generator | None) -> IntArray:
        # The caller's type may be too narrow for the states of a variable that is gone.
        needed = np.min_scalar_type(-int(self.source.cards.max(initial=1)))
        states = states.astype(np.promote_types(states.dtype, needed) if states.itemsize < 8 else np.intp)
        for stage in reversed(self._stages):
            stage.fill(states, rng)
        return states[: len(self.source.cards)]


def reduce_sum(
    problem: Problem, budget: Budget, kept: Collection[int] = (), max_slack: float = 1e-6, adds_variables: bool = True
) -> Reduction:
    """Simplify ``problem`` as far as ``budget`` allows, leaving the ``kept`` variables as they are.

    With a ``max_slack`` of 0, only what matches a pattern to rounding is replaced, and ``slack`` is 0. Noisy ORs
    are rewritten only if it ``adds_variables``.
    """
    start = assemble(problem.cards, problem.groups, problem.constant) if problem.keeps_scopes else problem
    # Noisy ORs are recognised before the general steps blur their tables.
    pruned = PartialReduction(start, frozenset(kept), Slack(max_slack), budget).factored().summed(Reach.LONE)
    shrunk = pruned.forked().shrunk()
    rechained = pruned.rechained(shrunk.problem) if adds_variables and joint_entries(shrunk.problem) else None
    if rechained is None and not is_smaller(shrunk.problem, problem):
        return Reduction(problem, problem)
    best = rechained or shrunk
    return Reduction(problem, best.problem, best.slack.total, best.suggested_order, best.stages)
