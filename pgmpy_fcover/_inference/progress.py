"""Progress bars, and the history of a tightening."""

from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np
from pgmpy import config
from tqdm import tqdm

from .._backend.kernels.compiling import on_compiling
from .results import Progress

_TIMED = "{l_bar}{bar}| {elapsed}<{remaining}{postfix}"
# Seconds before the bar of a question that is often answered at once.
_BAR_DELAY = 0.5


class _Bar(tqdm):
    """While it is open, it also shows that kernels are being compiled."""

    def __enter__(self) -> "_Bar":
        self._title, self._token = getattr(self, "desc", ""), on_compiling.set(self._show_compiling)
        return self

    def __exit__(self, *exception: Any) -> None:
        on_compiling.reset(self._token)
        super().__exit__(*exception)

    def _show_compiling(self, is_compiling: bool) -> None:
        self.delay = 0
        self.set_description_str("Compiling, once for each install" if is_compiling else self._title)


def progress_bar(description: str, total: float | None, show_progress: bool, **style: Any) -> tqdm:
    """Return a bar on standard error, shown only if pgmpy's own switch is on as well."""
    return _Bar(desc=description, total=total, disable=not (show_progress and config.SHOW_PROGRESS), **style)


class Recorder:
    """Notes each iteration, moves the bar and asks the user's callback."""

    def __init__(
        self,
        callback: Callable[[Progress], Any] | None,
        time_limit: float | None,
        max_iter: int | None,
        show_progress: bool,
    ) -> None:
        self._started, self._callback, self._time_limit = perf_counter(), callback, time_limit
        self.history: list[Progress] = []
        style = {"bar_format": _TIMED} if time_limit else {}
        self.bar = progress_bar("Tightening", time_limit or max_iter, show_progress, **style)

    def record(self, iteration: int, upper_bound: float) -> bool:
        """Add an entry, and return whether the callback asks to stop."""
        progress = self.note(iteration, upper_bound)
        if self._callback is None or iteration == 0:
            return False
        answer = self._callback(progress)
        return isinstance(answer, bool | np.bool_) and bool(answer)

    def note(self, iteration: int, upper_bound: float) -> Progress:
        self.history.append(progress := Progress(iteration, perf_counter() - self._started, upper_bound))
        self.bar.set_postfix_str(f"bound {upper_bound:.6f}", refresh=False)
        self.bar.update((min(progress.seconds, self._time_limit) if self._time_limit else iteration) - self.bar.n)
        return progress


class Ticker:
    """A bar over the time limit or, without one, over steps. It appears only once the work proves long."""

    def __init__(self, description: str, time_limit: float | None, show_progress: bool) -> None:
        self._started, self._time_limit = perf_counter(), time_limit
        style = {"bar_format": _TIMED} if time_limit else {"unit": "step"}
        self.bar = progress_bar(description, time_limit or None, show_progress, delay=_BAR_DELAY, **style)

    def tick(self) -> None:
        self.bar.update(min(perf_counter() - self._started, self._time_limit) - self.bar.n if self._time_limit else 1)
