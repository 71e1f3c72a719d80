"""What both bounding methods offer to the layers above."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from .exact.orders import OrderFinder
from .exact.search import OrderCache, order_forecast
from .model.arrays import BoolArray, FloatArray, Scope
from .model.problem import Problem
from .runtime.allowances import SHORT_WORK, TRIAL_SHARE
from .runtime.budget import Budget


class Limits(NamedTuple):
    """An object's settings, and the cache of orders that its solvers share."""

    max_states: float
    max_bytes: float
    order: list[int] | None
    seed: int
    default_work: float
    order_cache: OrderCache


class WeightedRegion(NamedTuple):
    """A region with the variable that it sums out in front, that variable's weight, and who gets its message."""

    scope: Scope
    weight: float
    receiver: Scope


class Outlook(NamedTuple):
    """The estimated seconds and bytes of an exact answer, and whether more time would help."""

    exact_seconds: float
    exact_bytes: float
    exact_is_allowed: bool = False
    regions_can_grow: bool = True
    has_wide_regions: bool = False


class Solver(ABC):
    """An anytime upper bound on one problem's ln Z. An exception at any point leaves it valid."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @property
    @abstractmethod
    def upper_bound(self) -> float:
        """The best bound so far."""

    @property
    @abstractmethod
    def exact(self) -> bool:
        """Whether the bound is known to equal ln Z."""

    @property
    @abstractmethod
    def largest_region(self) -> int:
        """The states of the largest region or table behind the best bound."""

    @abstractmethod
    def start(self, budget: Budget) -> None:
        """Compute the first bound, unless that is done."""

    @abstractmethod
    def step(self, budget: Budget, tol: float) -> bool:
        """Make one iteration of tightening; return whether nothing worth ``tol`` is left to gain."""

    @abstractmethod
    def settle(self, budget: Budget) -> None:
        """Prepare to answer queries, unless that is done."""

    @abstractmethod
    def beliefs(self, budget: Budget) -> FloatArray:
        """Return every variable's belief as a vector over states, as well as the deadline allows."""

    @abstractmethod
    def local_joint(self, variables: Sequence[int]) -> FloatArray | None:
        """Return the joint belief of ``variables`` if it can be had without solving again."""

    @property
    def estimate(self) -> float:
        """The method's value for ln Z, also where that is no bound."""
        return self.upper_bound

    @property
    def lower_bound(self) -> float:
        """A lower bound on ln Z that came as a by-product."""
        return -math.inf

    def outlook(self) -> Outlook:
        """Forecast the cost of an exact answer. A solver that plans no elimination prices the plain orders."""
        finder, budget = OrderFinder(self.problem, 0), Budget(work=TRIAL_SHARE * SHORT_WORK)
        orders = [finder.sweep(budget)]
        if finder.min_fill_seconds(budget) < budget.remaining:
            orders.append(finder.min_fill(budget))
        return Outlook(*min(map(order_forecast, orders)))

    def known_marginals(self, budget: Budget) -> tuple[FloatArray, BoolArray]:
        """Return the marginals that can be had exactly and in time, as a vector over states, and whose they are."""
        is_fixed = self.problem.cards == 1
        return is_fixed[self.problem.state_owner].astype(float), is_fixed

    def shared_conditional(self) -> "Solver | None":
        """Return the conditional method's solver on this problem, if this one has it to presolve and eliminate."""
        return None

    def exact_joint(self, variables: Sequence[int], budget: Budget) -> FloatArray | None:
        """Return the true joint of ``variables``, up to a factor, if the solver is exact and has it in time."""
        return self.local_joint(variables) if self.exact else None

    def clamped_log_partition(self, allowed: BoolArray, budget: Budget) -> float | None:
        """Return the log of the sum over ``allowed`` states, if work already done makes that cheap."""
        return None

    @property
    def retained_bytes(self) -> float:
        """Memory that is held between calls and counts against the memory limit."""
        return 0.0

    def rest(self) -> None:  # noqa: B027
        """Free large tables at the end of a call."""


class Method(Protocol):
    """The settings of an inference object, which make a solver for each problem."""

    max_bytes: float
    seed: int
    # Whether its solver looks for an exact answer by itself.
    seeks_exact: bool
    # The estimated seconds, and the iterations, of a tightening that was given no limit.
    default_work: float
    default_iterations: int | None

    @property
    def max_region_states(self) -> float: ...

    @property
    def has_fixed_regions(self) -> bool: ...

    @property
    def conditional(self) -> "Method":
        """The conditional method with these limits, which gives the lower bounds, estimates and samples."""

    @property
    def limits(self) -> Limits: ...

    def solver_for(self, problem: Problem) -> Solver: ...


def marginal_of(table: FloatArray, scope: Sequence[int], variables: Sequence[int]) -> FloatArray:
    """Sum a table over ``scope`` down to ``variables``, with its axes in their order."""
    kept = [variable for variable in scope if variable in variables]
    summed = table.sum(axis=tuple(axis for axis, variable in enumerate(scope) if variable not in variables))
    return np.transpose(summed, [kept.index(variable) for variable in variables])
