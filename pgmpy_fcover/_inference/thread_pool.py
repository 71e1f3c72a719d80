"""The threads of a fit and of its scores."""

import contextlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from numbers import Integral
from typing import Any

from joblib.parallel import cpu_count, get_active_backend

from .._backend.learning.rows import Mapper


def thread_count(n_jobs: Any) -> int:
    if n_jobs is not None and (isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be a whole number other than 0, such as 1 or -1, not {n_jobs!r}.")
    # Threads run on this machine, whatever the size of a backend's cluster.
    wanted = int(n_jobs or get_active_backend()[1] or 1)
    return wanted if wanted > 0 else max(cpu_count() + 1 + wanted, 1)


@contextlib.contextmanager
def thread_map(n_jobs: Any) -> Iterator[Mapper]:
    """Yield a ``map`` on threads. A task is a few milliseconds of NumPy, too short for joblib or for processes."""
    with ThreadPoolExecutor(threads := thread_count(n_jobs), thread_name_prefix="fcover") as pool:
        yield pool.map if threads > 1 else map
