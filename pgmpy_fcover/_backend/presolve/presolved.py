"""The presolved model, and the postsolve that maps its answers back."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..model.arrays import BoolArray, FloatArray, IntArray, Scope, equal_rows
from ..model.problem import Problem
from ..model.restriction import Restriction, restrict
from .conditionals import Conditionals
from .steps import PartialReduction, PresolveStep

# A presolved model is used only if it has this share fewer variables, or shorter scopes in all.
_LEAST_GAIN = 0.05


@dataclass(frozen=True, eq=False)
class PresolvedModel:
    """``ln Z(problem) - slack <= ln Z(source) <= ln Z(problem)``.

    The ``restriction`` removes impossible states, and the ``stages`` then remove variables. ``problem`` keeps the
    source's numbers: a variable that is gone has one state, and auxiliary ones come last.
    """

    restriction: Restriction
    problem: Problem
    slack: float = 0.0
    suggested_order: list[int] | None = None
    stages: tuple[PresolveStep, ...] = ()
    # Whether the restriction also removes negligible states, whose mass is in the slack.
    drops_states: bool = False

    @staticmethod
    def trivial(problem: Problem) -> "PresolvedModel":
        return PresolvedModel(restrict(problem, np.ones(problem.state_starts[-1], dtype=bool)), problem)

    @staticmethod
    def of(source: Problem, done: PartialReduction) -> "PresolvedModel":
        restriction = PresolvedModel.trivial(source).restriction
        return PresolvedModel(restriction, done.problem, done.slack.total, done.suggested_order, done.stages)

    @property
    def source(self) -> Problem:
        return self.restriction.source

    @cached_property
    def surviving(self) -> BoolArray:
        """The source's variables whose joint distribution can be read off ``problem``."""
        return self.problem.cards[: len(self.source.cards)] == self.restriction.problem.cards

    @property
    def adds_variables(self) -> bool:
        return len(self.problem.cards) > len(self.source.cards)

    @property
    def is_worthwhile(self) -> bool:
        """Whether it gains enough to pay for solving the whole again when all its marginals are wanted."""
        sizes = [
            (p.free_count, sum(g.scopes.size for g in p.groups if g.scopes.shape[1] > 1))
            for p in (self.problem, self.source)
        ]
        is_smaller = any(own < (1 - _LEAST_GAIN) * whole for own, whole in zip(*sizes, strict=True))
        return is_smaller or self.drops_states or self.adds_variables or self.suggested_order is not None

    @cached_property
    def eliminated_blocks(self) -> list[IntArray]:
        """A row for each source variable that is gone, in the order of summing, in blocks of equally long rows.

        The row has the variable and then the source variables that it was summed out with.
        """
        count, blocks = len(self.source.cards), [block for stage in self.stages for block in stage.blocks]
        if not self.adds_variables:
            return blocks
        alike = (block[rows] for block in blocks for rows in equal_rows(block < count))
        return [block[:, block[0] < count] for block in alike if block[0, 0] < count]

    @property
    def eliminated_regions(self) -> list[Scope]:
        """The rows of `eliminated_blocks`."""
        return [tuple(region) for block in self.eliminated_blocks for region in block.tolist()]

    @cached_property
    def largest_region(self) -> float:
        """The states of the largest table in which a variable was summed out."""
        cards = self.restriction.problem.cards.astype(float)
        return max((cards[block.T].prod(axis=0).max() for block in self.eliminated_blocks), default=1.0)

    def postsolve_beliefs(self, beliefs: FloatArray, *, fills: bool = False) -> FloatArray:
        """Return a vector over the source's states, with the beliefs of the surviving variables.

        The others get 0 or, if it ``fills`` them, approximate beliefs. That needs a model without auxiliary variables.
        """
        middle, owner = self.restriction.problem, self.problem.state_owner
        wide = np.zeros(len(middle.state_owner))
        wide[self.surviving[middle.state_owner]] = beliefs[np.isin(owner, np.flatnonzero(self.surviving))]
        for stage in reversed(self.stages) if fills else ():
            assert isinstance(stage, Conditionals)
            stage.fill_beliefs(wide, middle.state_starts)
        return self.restriction.postsolve_beliefs(wide)

    def postsolve_samples(self, states: IntArray, rng: np.random.Generator) -> IntArray:
        """Complete ``(variables, samples)`` of ``problem`` by exact conditional draws."""
        return self.restriction.postsolve_samples(self._completed(states, rng))

    def _completed(self, states: IntArray, rng: np.random.Generator | None) -> IntArray:
        # The caller's type may be too narrow for the states of a variable that is gone.
        needed = np.min_scalar_type(-int(self.source.cards.max(initial=1)))
        states = states.astype(np.promote_types(states.dtype, needed) if states.itemsize < 8 else np.intp)
        for stage in reversed(self.stages):
            stage.fill(states, rng)
        return states[: len(self.source.cards)]

    def postsolve_assignment(self, assignment: IntArray) -> IntArray:
        """Complete an assignment of ``problem`` by the likeliest choice at each step."""
        return self.restriction.postsolve_assignment(self._completed(assignment[:, None], None)[:, 0])

    def presolve_assignment(self, assignment: IntArray) -> IntArray | None:
        """Return the part of a possible assignment that ``problem`` has, unless that has auxiliary variables."""
        own = np.where(self.surviving, self.restriction.presolve_assignment(assignment), 0)
        return None if self.adds_variables else own
