"""Share one time limit out among evidence sets."""

import time

# Sets that get more than their share, and are still not solved, may lose this part of the limit in all.
_STAKE = 0.15
# One set may use this part of what is left of that. A solved set adds the same part of its share back.
_LOAN = 0.25


class Shares:
    """Equal parts of the time left, and more for as long as that gets sets solved exactly.

    Equal parts alone solve no set at all when they are a little too short.
    """

    def __init__(self, seconds: float, sets: int) -> None:
        self._deadline, self._sets_left = time.monotonic() + seconds, sets
        self._stake = self._full_stake = _STAKE * seconds
        self._started = self._share = 0.0

    def begin(self) -> float:
        """Return the next set's deadline."""
        self._started = time.monotonic()
        self._share = max(self._deadline - self._started, 0.0) / self._sets_left
        return min(self._started + max(self._share, _LOAN * self._stake), self._deadline)

    def end(self, solved: bool) -> None:
        self._sets_left -= 1
        if solved:
            self._stake = min(self._stake + _LOAN * self._share, self._full_stake)
        else:
            self._stake -= max(time.monotonic() - self._started - self._share, 0.0)
