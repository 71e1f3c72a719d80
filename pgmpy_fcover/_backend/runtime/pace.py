"""How this machine compares with the prices, measured while it works."""

import contextlib
from collections.abc import Iterator

from .allowances import TRIAL_SHARE
from .budget import Budget, OutOfTimeError

# Older measurements count as at most this many priced seconds, so that a change of load is soon followed.
_MEMORY = 0.3
# A first guess counts as this many priced seconds, so that one stalled millisecond does not overturn it.
_PRIOR = 0.02
# A job is given up only if it is late by this factor, since its later steps may be quicker.
_TOLERATED_LATENESS = 1.15


class FallingBehindError(OutOfTimeError):
    """At its measured pace, a job would miss the deadline. There is still time for something else."""


class Pace:
    """The ratio of real to priced seconds for one kind of work. It starts at ``hope`` times the ratio of ``like``."""

    def __init__(self, like: "Pace | None" = None, hope: float = 1.0) -> None:
        self._like, self._hope = like, hope
        self._sums: tuple[float, float] | None = None

    @property
    def ratio(self) -> float:
        if self._sums is not None:
            return self._sums[0] / self._sums[1]
        return 1.0 if self._like is None else self._hope * self._like.ratio

    def seconds(self, price: float, budget: Budget) -> float:
        """Return what work of that price takes, in the budget's measure."""
        return price if budget.is_counted else price * self.ratio

    def price(self, seconds: float, budget: Budget) -> float:
        """Return the price of the work that fits in ``seconds`` of the budget's measure."""
        return seconds / self.seconds(1.0, budget)

    @contextlib.contextmanager
    def measuring(self, budget: Budget, speedup: float = 1.0) -> Iterator[None]:
        """Time the work that is charged to ``budget`` meanwhile, also if it is cut short. The pace is one worker's."""
        elapsed, charged = budget.elapsed, budget.charged
        try:
            yield
        finally:
            if budget.charged > charged:
                weight = _PRIOR if self._sums is None else min(self._sums[1], _MEMORY)
                seconds = speedup * (budget.elapsed - elapsed)
                self._sums = weight * self.ratio + seconds, weight + budget.charged - charged


class PacedBudget(Budget):
    """The budget of one job of a known price, whose `check` fails as soon as the job is seen to be too slow."""

    def __init__(self, parent: Budget, price: float) -> None:
        super().__init__(work=price)
        self._deadline, self._parent = parent._deadline, parent
        # A job is not judged by its first steps, which include its setup.
        self._trial = TRIAL_SHARE * self.seconds_to_deadline

    def check(self) -> None:
        super().check()
        elapsed = self.elapsed
        if self.charged > 0 and elapsed > self._trial * (1 if self.charged > TRIAL_SHARE**2 * self._work else 2):
            needed = (self._work - self.charged) * elapsed / self.charged
            if needed > _TOLERATED_LATENESS * self.seconds_to_deadline:
                raise FallingBehindError
