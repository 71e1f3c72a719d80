"""Time allowances, counted on the wall clock or, for repeatable results, in estimated work."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from time import perf_counter

# While this process waits for another, it checks the deadline and Ctrl-C this often.
POLL_SECONDS = 0.1
_stopped_seconds = 0.0


def _now() -> float:
    return perf_counter() - _stopped_seconds


@contextlib.contextmanager
def clock_stopped() -> Iterator[None]:
    """Keep work that a process does only once out of all time limits, and out of the measured pace."""
    global _stopped_seconds
    started = perf_counter()
    try:
        yield
    finally:
        _stopped_seconds += perf_counter() - started


class OutOfTimeError(Exception):
    """The deadline passed during a step that is worth nothing unfinished."""


class Budget:
    """Seconds left to spend.

    ``work`` is counted in the estimates that engines pass to `charge`. They depend on sizes alone, so a
    run that is limited by work makes the same choices on every machine.
    """

    def __init__(self, *, seconds: float | None = None, work: float | None = None) -> None:
        self._started = _now()
        self._deadline = math.inf if seconds is None else self._started + seconds
        self._soft_deadline = self._deadline
        self._work = math.inf if work is None else work
        self._on_clock = seconds is not None and work is None
        self._charged = 0.0
        self._parent: Budget | None = None

    @property
    def spent(self) -> float:
        """The seconds used so far: on the clock under a time limit, and else in priced work."""
        return self.elapsed if self._on_clock else self._charged

    @property
    def elapsed(self) -> float:
        """Seconds on the clock so far."""
        return _now() - self._started

    @property
    def charged(self) -> float:
        """Estimated work so far."""
        return self._charged

    @property
    def remaining(self) -> float:
        """Seconds that plans may count on."""
        if self._on_clock:
            return self._soft_deadline - _now()
        return 0.0 if self.past_deadline else self._work - self._charged

    @property
    def is_counted(self) -> bool:
        """Whether it counts priced work, and not the clock."""
        return not self._on_clock

    @property
    def expired(self) -> bool:
        return self.remaining <= 0

    @property
    def seconds_to_deadline(self) -> float:
        return self._deadline - _now()

    @property
    def past_deadline(self) -> bool:
        return _now() >= self._deadline

    def charge(self, seconds: float) -> None:
        """Record estimated work."""
        self._charged += seconds
        if self._parent is not None:
            self._parent.charge(seconds)

    def check(self) -> None:
        """Raise `OutOfTimeError` once the wall-clock deadline has passed."""
        if self.past_deadline:
            raise OutOfTimeError

    def part(self, seconds: float) -> Budget:
        """Return so many seconds of this budget, with the same measure and the same hard deadline."""
        share = self.counted(min(seconds, self.remaining))
        if self._on_clock:
            share._on_clock = True
            share._soft_deadline = share._started + share._work
        return share

    def fraction(self, share: float) -> Budget:
        """Return a `part` with that share of what is left."""
        return self.part(share * self.remaining)

    def within(self, share: float) -> Budget:
        """As `fraction`, but on the clock its end is a hard deadline."""
        part = self.fraction(share)
        if self._on_clock:
            part._deadline = part._soft_deadline
        return part

    def counted(self, work: float) -> Budget:
        """Return an allowance of estimated work that ends at this budget's hard deadline at the latest."""
        share = Budget(work=work)
        share._deadline, share._parent = self._deadline, self
        return share

    def uncharged(self) -> Budget:
        """Return a budget with the same hard deadline, whose charges do not reach this one."""
        share = Budget(work=math.inf)
        share._deadline = self._deadline
        return share

    def halved(self) -> Budget:
        """Return this budget with its hard deadline half as far away, if it runs on the clock."""
        share = self.counted(self.remaining)
        if self._on_clock:
            share._deadline = _now() + self.seconds_to_deadline / 2
        return share
