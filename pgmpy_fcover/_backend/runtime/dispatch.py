"""Run calls on the active joblib backend, on no more workers than were asked for.

Dask is driven through its client, since joblib's backend for it ignores ``n_jobs``, blocks while the cluster is empty,
and never returns if a task kills its workers.
"""

import contextlib
import math
import queue
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from .budget import POLL_SECONDS, Budget

# Fetching a result would block for ever if the last worker died just after making it.
_FETCH_SECONDS = 60.0


class ClusterError(Exception):
    """Dask, which repeats lost tasks by itself, has given up a task or has no worker."""


class _Task(NamedTuple):
    """A call on a Dask cluster, with its place among the ``n_jobs`` that run at once, and its preferred worker."""

    number: int
    slot: int
    address: str | None


def worker_count(n_jobs: int | None) -> int:
    """Return how many workers ``n_jobs`` means, without waiting for any."""
    if n_jobs == 1:
        return 1
    from joblib.parallel import get_active_backend

    backend, configured = get_active_backend()
    wanted = configured if n_jobs is None else n_jobs
    if not _is_dask(backend):
        available = backend.effective_n_jobs(wanted)
        return min(available, wanted) if wanted and wanted > 0 else available
    # An empty cluster counts as two workers, so that it gets tasks, on which an adaptive one grows.
    available, wanted = sum(backend.client.nthreads().values()) or 2, wanted or -1
    return min(available, wanted) if wanted > 0 else max(available + 1 + wanted, 1)


def completed(
    calls: Sequence[Callable[[], Any]], n_jobs: int | None, seconds: float, patience: float, salt: str, **options: Any
) -> Iterator[tuple[int, Any]]:
    """Yield the number and the result of each call, in any order. Raise if a call is lost or the ``seconds`` pass.

    An empty cluster is given up after ``patience`` seconds at most. Calls with one ``salt`` prefer the same workers.
    """
    from joblib import Parallel, delayed
    from joblib.parallel import get_active_backend

    backend, _ = get_active_backend()
    if _is_dask(backend):
        # Inside a Dask task, this frees the task's thread for the calls.
        with backend.retrieval_context():
            yield from _on_dask(backend, calls, n_jobs, Budget(seconds=seconds), patience, salt)
        return
    options |= {"n_jobs": worker_count(n_jobs), "timeout": None if seconds == math.inf else seconds}
    try:
        parallel = Parallel(return_as="generator", **options)
    except ValueError:
        # Some backends only return all results at once.
        parallel = Parallel(**options)
    yield from enumerate(parallel(delayed(call)() for call in calls))


def _is_dask(backend: object) -> bool:
    return any(kind.__name__ == "DaskDistributedBackend" for kind in type(backend).__mro__)


def _on_dask(
    backend: Any, calls: Sequence[Callable[[], Any]], n_jobs: int | None, clock: Budget, patience: float, salt: str
) -> Iterator[tuple[int, Any]]:
    client, patience = backend.client, min(patience, backend.wait_for_workers_timeout or 0)
    # Options that the user gave the backend may choose the workers, so then no call is placed here.
    waiting = [(number, not backend.submit_kwargs) for number in reversed(range(len(calls)))]
    idle = Budget(seconds=patience)
    running: dict[Any, _Task] = {}
    ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
    try:
        while waiting or running:
            if threads := [address for address, count in client.nthreads().items() for _ in range(count)]:
                idle = Budget(seconds=patience)
            elif idle.past_deadline:
                raise ClusterError(f"the Dask cluster had no worker for {patience:.3g} s")
            if clock.past_deadline:
                raise TimeoutError
            # Dask never gives a newly joined worker a task that prefers a lost one, so such a task is sent again.
            for future, task in list(running.items()):
                if task.address and task.address not in threads and not future.done():
                    future.cancel()
                    waiting.append((running.pop(future).number, False))
            # A slot keeps to one worker, which holds the model already. The salt spreads callers over the cluster.
            threads.sort(key=lambda address: hash((salt, address)))
            free = set(range(worker_count(n_jobs) if waiting else 0)) - {task.slot for task in running.values()}
            for slot in sorted(free)[: len(waiting)]:
                number, is_placed = waiting.pop()
                address = threads[slot] if is_placed and slot < len(threads) else None
                options = {"workers": [address], "allow_other_workers": True} if address else backend.submit_kwargs
                future = client.submit(calls[number], **{"pure": False, **options})
                running[future] = _Task(number, slot, address)
                future.add_done_callback(ended.put)
            with contextlib.suppress(queue.Empty):
                if (future := ended.get(timeout=POLL_SECONDS)) in running:
                    try:
                        result = future.result(timeout=_FETCH_SECONDS)
                    except Exception as error:
                        raise ClusterError(repr(error)) from error
                    yield running.pop(future).number, result
    finally:
        if running:
            client.cancel(list(running))
