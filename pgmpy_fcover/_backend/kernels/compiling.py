"""Run a kernel compiled by Numba, or as plain Python where that is quicker than loading Numba.

A kernel allocates nothing, and does a bounded range of work, since it cannot be interrupted. It may call the plain
functions of its own file and no others, since Numba's cache misses changes elsewhere.
"""

import contextlib
import functools
import inspect
import math
import sys
import threading
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np

from ..._messages import warn
from ..runtime import prices
from ..runtime.allowances import PREPARATION_SHARE
from ..runtime.budget import Budget, clock_stopped

# Even under a short time limit, Numba is loaded only to save this share of the time that loading takes.
_LEAST_GAIN = 0.4
# It is told when compiling starts and ends, so that a progress bar can show that.
on_compiling: ContextVar[Callable[[bool], None]] = ContextVar("on_compiling", default=lambda _: None)
_lock = threading.RLock()
_loaded: dict[Callable[..., Any], Callable[..., Any]] = {}


def is_worth_compiling(saved_seconds: float, budget: Budget) -> bool:
    """Whether to use compiled code for work on which it would save so many priced seconds.

    Without a time limit that depends on sizes alone, so that results are repeatable.
    """
    if (seconds := budget.seconds_to_deadline) == math.inf:
        return saved_seconds > prices.NUMBA
    # Loading stops the clock, so a short limit has more use for it.
    price = min(max(PREPARATION_SHARE * seconds, _LEAST_GAIN * prices.NUMBA), prices.NUMBA)
    return saved_seconds > (min(prices.SETUP, price) if _loaded else price)


class Runner(NamedTuple):
    """A kernel that is ready to run, and the ratio of its price to that of plain Python."""

    run: Callable[..., Any]
    price_ratio: float


def runner(kernel: Callable[..., Any], python_seconds: float, budget: Budget) -> Runner:
    """Return the quicker form of a kernel, for work of that price in plain Python. Both give the same results."""
    if is_worth_compiling(python_seconds, budget):
        return Runner(compiled(kernel, budget), prices.COMPILED_RATIO)
    return Runner(lambda *arguments: kernel(*map(_viewed, arguments)), 1.0)


def compiled(kernel: Callable[..., Any], budget: Budget) -> Callable[..., Any]:
    """Return the compiled kernel. The first call loads it, with the clock stopped."""
    return _loaded.get(kernel) or functools.partial(_load_and_run, kernel, budget)


def _viewed(argument: Any) -> Any:
    """Replace arrays by memory views, whose items Python reads several times faster."""
    if isinstance(argument, tuple):
        return type(argument)(*map(_viewed, argument))
    return argument.data if isinstance(argument, np.ndarray) else argument


def _load_and_run(kernel: Callable[..., Any], budget: Budget, *arguments: Any) -> Any:
    with _lock:
        if kernel not in _loaded:
            with clock_stopped():
                _loaded[kernel] = _load(kernel, arguments, budget)
    return _loaded[kernel](*arguments)


def _load(kernel: Callable[..., Any], arguments: tuple[Any, ...], budget: Budget) -> Callable[..., Any]:
    import numba
    from numba.core import event

    class Announcer(event.Listener):
        has_compiled = False

        def on_start(self, _: Any) -> None:
            self.has_compiled = True
            on_compiling.get()(True)

        def on_end(self, _: Any) -> None:
            pass

    _register_helpers(kernel.__module__)
    signature, announcer = tuple(map(numba.typeof, arguments)), Announcer()
    try:
        with event.install_listener("numba:compile", announcer):
            return _compile(numba.njit, kernel, signature)
    finally:
        if announcer.has_compiled:
            on_compiling.get()(False)
            if budget.seconds_to_deadline < math.inf:
                warn("Numba had to compile code for this model, which the time limit does not count. That is cached.")


def _compile(njit: Any, kernel: Callable[..., Any], signature: tuple[Any, ...]) -> Callable[..., Any]:
    """Compile through the cache, or after emptying one that cannot be read, or else without one."""
    for is_emptied in (False, True):
        # A damaged cache, or one from another version, can raise any error.
        with contextlib.suppress(Exception):
            dispatcher = njit(cache=True, nogil=True, **_OPTIONS)(kernel)
            if is_emptied:
                dispatcher.recompile()
            dispatcher.compile(signature)
            return dispatcher
    (dispatcher := njit(nogil=True, **_OPTIONS)(kernel)).compile(signature)
    return dispatcher


# Kernels allocate nothing, so they need no reference counts, which would dominate their calls to each other.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy"}


@functools.cache
def _register_helpers(module: str) -> None:
    from numba.extending import register_jitable

    for name, function in vars(sys.modules[module]).items():
        if name.startswith("_") and inspect.isfunction(function):
            register_jitable(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
