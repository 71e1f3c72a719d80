"""Keep the garbage collector and the allocator out of the way of hot loops."""

import contextlib
import functools
import gc
from collections.abc import Iterator

import numpy as np


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Pause cycle collection. Use it only around code that makes no cycles and runs none of the user's."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@functools.cache
def keep_freed_memory() -> None:
    """Free one untouched block of almost 32 MiB, after which glibc reuses smaller ones instead of mapping new pages."""
    np.empty(2**22 - 2**10)
