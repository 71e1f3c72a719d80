"""Share one time limit out among evidence sets."""

import time

# Sets that take more than their share, and are still not solved, may waste this part of the limit in all.
_RESERVE = 0.15
# One set may use this part of the reserve that is left. A solved set puts the same part of its share back.
_RESERVE_PER_SET = 0.25


class Shares:
    """Each set gets an equal share of the time left, or more from a reserve while that gets sets solved exactly.

    Without the reserve, no set at all would be solved when the equal shares are a little too short.
    """

    def __init__(self, seconds: float, sets: int) -> None:
        self._deadline, self._sets_left = time.monotonic() + seconds, sets
        self._reserve = self._full_reserve = _RESERVE * seconds
        self._started = self._share = 0.0

    def begin(self) -> float:
        """Return the next set's deadline."""
        self._started = time.monotonic()
        self._share = max(self._deadline - self._started, 0.0) / self._sets_left
        return min(self._started + max(self._share, _RESERVE_PER_SET * self._reserve), self._deadline)

    def end(self, solved: bool) -> None:
        self._sets_left -= 1
        if solved:
            self._reserve = min(self._reserve + _RESERVE_PER_SET * self._share, self._full_reserve)
        else:
            self._reserve -= max(time.monotonic() - self._started - self._share, 0.0)
