"""Broadcast work on large tables over the threads that BLAS is allowed."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")

# Memory bandwidth runs out before more threads would pay.
_MOST_THREADS = 4
_FEWEST_ENTRIES = 2**18
_THREAD_VARIABLES = ("VECLIB_MAXIMUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS")


@functools.cache
def blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _thread_limits() -> list[int]:
    """Return the limits of BLAS, or those of the environment if threadpoolctl sees none, as with Apple's Accelerate."""
    if limits := [library.num_threads for library in blas().lib_controllers]:
        return limits
    # OpenMP allows a list, whose first number is for the outermost level.
    settings = (os.environ.get(name, "").partition(",")[0].strip() for name in _THREAD_VARIABLES)
    return [os.cpu_count() or 1, *(int(setting) for setting in settings if setting.isdecimal() and int(setting))]


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Return this process's pool; a forked child cannot use its parent's."""
    return ThreadPoolExecutor(_MOST_THREADS - 1, thread_name_prefix="fcover")


def worth_threads(entries: int) -> bool:
    return entries >= _FEWEST_ENTRIES


def for_each(action: Callable[[Item], object], items: Sequence[Item], entries: int) -> None:
    """Call ``action`` on separate parts of a table of ``entries``. NumPy releases the GIL while it works."""
    if not worth_threads(entries):
        for item in items:
            action(item)
        return
    threads = min(_MOST_THREADS, len(items), *_thread_limits())
    cuts = [len(items) * share // threads for share in range(threads + 1)]

    def run(share: int) -> None:
        for item in items[cuts[share] : cuts[share + 1]]:
            action(item)

    helpers = [_pool(os.getpid()).submit(run, share) for share in range(1, threads)]
    try:
        run(0)
    finally:
        wait(helpers)
    for helper in helpers:
        helper.result()
