"""The paper's method on a problem so large that choosing and wiring its regions must mind the time limit too."""

import math
from collections.abc import Callable, Sequence

from ...model.arrays import FloatArray
from ...model.problem import FactorGroup, Problem, assemble
from ...runtime.budget import Budget
from ...solver import Outlook
from ..regions import RegionDag
from .interface import CoverSolver, Listing, singleton_cover


class UnwiredSolver(CoverSolver):
    """It gives the crude bound until a call has had the time to make the ``wired`` solver, and then that one's answers.

    A call that ends between choosing the regions and wiring them keeps the regions for the next.
    """

    def __init__(
        self,
        problem: Problem,
        choose: Callable[[Problem, Budget], RegionDag],
        wire: Callable[[Problem, RegionDag, Budget], CoverSolver],
    ) -> None:
        super().__init__(assemble(problem.cards, problem.groups, problem.constant) if problem.keeps_scopes else problem)
        self._scoped, self._choose, self._wire = problem, choose, wire
        self._dag: RegionDag | None = None
        self.wired: CoverSolver | None = None

    def wire(self, budget: Budget) -> CoverSolver:
        if self.wired is None:
            self._dag = self._dag or self._choose(self._scoped, budget)
            self.wired = self._wire(self._scoped, self._dag, budget)
        return self.wired

    @property
    def upper_bound(self) -> float:
        return self.problem.crude_bound if self.wired is None else min(self.problem.crude_bound, self.wired.upper_bound)

    @property
    def estimate(self) -> float:
        return self.upper_bound if self.wired is None else self.wired.estimate

    @property
    def exact(self) -> bool:
        return self.wired is not None and self.wired.exact

    @property
    def largest_region(self) -> int:
        return 1 if self.wired is None else self.wired.largest_region

    @property
    def retained_bytes(self) -> float:
        return 0.0 if self.wired is None else self.wired.retained_bytes

    @property
    def optimality_gap(self) -> float:
        return math.inf if self.wired is None else self.wired.optimality_gap

    def listing(self, factors: Sequence[FactorGroup]) -> Callable[[], Listing]:
        return (lambda: singleton_cover(self.problem)) if self.wired is None else self.wired.listing(factors)

    def choose_regions(self) -> None:
        self.wire(Budget())

    def outlook(self) -> Outlook:
        return Outlook(math.inf, math.inf)

    def start(self, budget: Budget) -> None:
        self.wire(budget).start(budget)

    def step(self, budget: Budget, tol: float) -> bool:
        return self.wire(budget).step(budget, tol)

    def settle(self, budget: Budget) -> None:
        self.wire(budget).settle(budget)

    def beliefs(self, budget: Budget) -> FloatArray:
        return self.problem.unary_beliefs if self.wired is None else self.wired.beliefs(budget)

    def local_joint(self, variables: Sequence[int]) -> FloatArray | None:
        return None if self.wired is None else self.wired.local_joint(variables)
