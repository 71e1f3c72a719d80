"""The interface of an anytime upper bound, and the scheduler that shares time among several."""

import enum
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from .budget import Budget, OutOfTimeError


class Horizon(NamedTuple):
    """The seconds that a schedule may plan for: those that remain, and the total with those that it has spent."""

    budget: Budget
    remaining: float
    total: float


class Status(enum.Enum):
    GAINING = enum.auto()
    # Nothing was done, since no step would pay in the time that is left.
    WAITING = enum.auto()
    CONVERGED = enum.auto()


class AnytimeBound(Protocol):
    """An upper bound on ln Z or on a maximum. It is valid after every step, also after one that raised."""

    @property
    def upper_bound(self) -> float:
        """The best value so far, which is infinite before the first."""

    def step(self, horizon: Horizon, tol: float) -> Status:
        """Do a short piece of work. It has converged if no amount of time would gain ``tol``."""


class _Account:
    """A bound, with the record of what it has gained for its time."""

    def __init__(self, bound: AnytimeBound) -> None:
        self.bound = bound
        # The seconds spent and the value reached, after each step.
        self.history: list[tuple[float, float]] = []
        self.converged_at = math.inf

    def forecast(self, seconds: float) -> float:
        """Return the value after so many more seconds, at the rate of the later half of its time.

        A bound without a value or a rate goes first, so that it gets one.
        """
        value = self.bound.upper_bound
        if value == math.inf or len(self.history) == 1:
            return -math.inf
        if not self.history:
            return value
        now = self.history[-1][0]
        then, earlier = next((each for each in self.history[-2::-1] if each[0] <= now / 2), self.history[0])
        return value - seconds * (earlier - value) / (now - then) if now > then else value

    def step(self, horizon: Horizon, tol: float) -> Status:
        before = horizon.budget.spent
        if (status := self.bound.step(horizon, tol)) is not Status.WAITING:
            spent = (self.history[-1][0] if self.history else 0.0) + horizon.budget.spent - before
            self.history.append((spent, self.bound.upper_bound))
        self.converged_at = tol if status is Status.CONVERGED else math.inf
        return status


class Scheduler:
    """Gives each step to the bound that promises to end lowest, and keeps the least value."""

    def __init__(
        self, bounds: Sequence[AnytimeBound], default_work: float = math.inf, *, gives_up: bool = True
    ) -> None:
        """If it ``gives_up``, a bound that will not catch up at its present rate gets no time."""
        self._gives_up = gives_up
        self._accounts, self._default_work = list(map(_Account, bounds)), default_work
        self.spent = self._spent_on_bounds = 0.0

    def add(self, bound: AnytimeBound) -> None:
        self._accounts.insert(0, _Account(bound))

    @property
    def upper_bound(self) -> float:
        return min(account.bound.upper_bound for account in self._accounts)

    def step(
        self, budget: Budget, tol: float, seek_exact: Callable[[Horizon, float], Horizon | None] | None = None
    ) -> bool:
        """Make one iteration, and return whether nothing worth ``tol`` is left to gain.

        ``seek_exact`` is asked first, with the seconds that the bounds have had. It either works toward an exact answer
        and returns ``None``, or returns the time that the bounds may plan for.
        """
        # Under a limit on iterations alone, the horizon moves out as time is spent.
        remaining = budget.remaining if budget.remaining < math.inf else max(self._default_work, self.spent)
        before, horizon = budget.spent, Horizon(budget, remaining, self.spent + remaining)
        try:
            share = horizon if seek_exact is None else seek_exact(horizon, self._spent_on_bounds)
            if share is None:
                return False
            searched, status = budget.spent, self._step_bounds(share, tol)
            self._spent_on_bounds += budget.spent - searched if status is Status.GAINING else share.remaining
            if share is horizon and status is Status.WAITING:
                self._use_up(horizon, tol)
            return share is horizon and status is Status.CONVERGED
        finally:
            self.spent += budget.spent - before

    def _step_bounds(self, horizon: Horizon, tol: float) -> Status:
        """Step the most promising bound that can use the time."""
        least, outcome = self.upper_bound, Status.CONVERGED
        for account in sorted(self._accounts, key=lambda account: account.forecast(horizon.remaining)):
            is_hopeless = len(account.history) > 1 and account.forecast(horizon.remaining) > least
            if tol >= account.converged_at or (is_hopeless and self._gives_up):
                continue
            if (status := account.step(horizon, tol)) is not Status.WAITING:
                # Another bound may have been waiting for this one to converge.
                return status if status is Status.GAINING else self._step_bounds(horizon, tol)
            outcome = Status.WAITING
        return outcome

    def _use_up(self, horizon: Horizon, tol: float) -> None:
        """Deal with time that the best bound cannot use. Counted work is given up, and a time limit goes to another."""
        if horizon.budget.is_counted:
            horizon.budget.charge(horizon.remaining)
        elif all(account.step(horizon, tol) is not Status.GAINING for account in self._accounts):
            raise OutOfTimeError
