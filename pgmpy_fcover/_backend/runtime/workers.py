"""Share independent tasks out over joblib's workers, in rounds. A lost worker costs a round, and changes no result."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
import pickle
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, Protocol, TypeVar

from ..._messages import warn
from . import prices
from .allowances import PREPARATION_SHARE
from .budget import Budget, OutOfTimeError
from .dispatch import ClusterError, completed, worker_count

# A round costs some hundredths of a second, so each worker should get about this many seconds in it.
ROUND_SECONDS = 0.3
# Work stays in this process if less time than this is left, since starting workers would not pay.
_COLD_SECONDS = 4 * prices.WORKER
# A round that is priced under this stays in this process too.
_SMALLEST_ROUND = 0.05
# A delivery keeps its worker this long, so that the next one goes to another.
_DELIVERY_SECONDS = 0.05
# A round is given up this long after its deadline.
_GRACE_SECONDS = 0.5
# The workers are given up after this many lost rounds.
_MOST_LOSSES = 4
# A worker frees what it was sent when no task has used it for this long.
_IDLE_SECONDS = 20.0


class Payload:
    """The call with which a worker builds its own copy of an object. It is sent to each worker once.

    A worker keeps one object of each ``kind``.
    """

    def __init__(self, build: Callable[..., object], *arguments: object) -> None:
        self.build, self.kind, self.key = functools.partial(build, *arguments), build.__name__, uuid.uuid4().hex


class Portable(Protocol):
    @property
    def payload(self) -> Payload: ...


Holder = TypeVar("Holder", bound=Portable)
Item = TypeVar("Item")
Result = TypeVar("Result")
# For each finished item, its result and the work that it charged; None if the worker lacked the payload.
Outcome = list[tuple[Any, float]] | None


class Workers:
    """The workers of one call. With a ``count`` of 1, all work is done in this process."""

    # When a round last ended in this process. joblib keeps its workers for a while.
    _last_round = -math.inf

    def __init__(self, n_jobs: int | None = 1) -> None:
        self.count, self.has_started = worker_count(n_jobs), False
        self._n_jobs, self._salt = n_jobs, uuid.uuid4().hex
        self._delivered: set[str] = set()
        self._losses = 0

    def planned(self, budget: Budget) -> int:
        """Return how many a plan may count on. Counted work is planned for one, so that no result depends on them."""
        return self.count if not budget.is_counted and self.would_share(budget) else 1

    def would_share(self, budget: Budget, price: float = math.inf) -> bool:
        needed = 2 * ROUND_SECONDS if time.monotonic() < Workers._last_round + _IDLE_SECONDS else _COLD_SECONDS
        has_time = self.has_started or budget.seconds_to_deadline > needed
        return self.count > 1 and price >= _SMALLEST_ROUND and has_time

    def deliver(self, holder: Portable, budget: Budget) -> None:
        """Start the workers and let them build their copies, so that this does not count against any pace."""
        if self.would_share(budget) and holder.payload.key not in self._delivered:
            seconds = budget.seconds_to_deadline
            share = Budget(seconds=seconds if self.has_started else PREPARATION_SHARE * seconds)
            self._round(holder.payload, _wait, [[_DELIVERY_SECONDS]] * self.count, share, sends=True)
            self._delivered.add(holder.payload.key)
            if share.past_deadline and not self.has_started:
                self.count = 1
            budget.check()

    def run(
        self,
        holder: Holder,
        task: Callable[[Holder, Item, Budget], Result],
        items: Sequence[Item],
        budget: Budget,
        price: float = math.inf,
    ) -> Iterator[Result]:
        """Yield ``task(holder, item, budget)`` for each item in order, up to the first that the deadline cuts short.

        ``price`` is that of all the items. A task may check its budget and charge it, but not plan by it.
        """
        shared = self._shared(holder, task, items, budget) if self.would_share(budget, price) else []
        for result, charged in shared:
            budget.charge(charged)
            yield result
        for item in items[len(shared) :]:
            budget.check()
            result, charged = _perform(holder, task, item, budget.seconds_to_deadline)
            budget.charge(charged)
            yield result

    def _shared(self, holder: Portable, task: Any, items: Sequence[Any], budget: Budget) -> list[tuple[Any, float]]:
        """Return the outcomes of the first items: of all, unless the time or the workers give out."""
        self.deliver(holder, budget)
        cuts = [-(-len(items) * share // self.count) for share in range(self.count + 1)]
        chunks = [items[start:stop] for start, stop in itertools.pairwise(cuts) if start < stop]
        outcomes: list[Outcome] = [None] * len(chunks)
        sends = False
        while (missing := [n for n, outcome in enumerate(outcomes) if outcome is None]) and self.count > 1:
            if budget.past_deadline:
                break
            if sends:
                # Some worker is new, so the next round begins with a delivery to all.
                self._delivered.clear()
            found = self._round(holder.payload, task, [chunks[n] for n in missing], budget, sends)
            for number, outcome in zip(missing, found, strict=True):
                outcomes[number] = outcome
            sends = True
        finished = []
        for chunk, outcome in zip(chunks, outcomes, strict=True):
            finished += outcome or []
            if outcome is None or len(outcome) < len(chunk):
                break
        return finished

    def _round(self, payload: Payload, task: Any, chunks: list[Any], budget: Budget, sends: bool) -> list[Outcome]:
        content = pickle.dumps(payload.build, pickle.HIGHEST_PROTOCOL) if sends else None
        seconds = budget.seconds_to_deadline
        calls = [
            functools.partial(_serve, payload.kind, payload.key, content, task, chunk, seconds) for chunk in chunks
        ]
        outcomes = dict(self._attempt(calls, max(seconds, 0) + _GRACE_SECONDS, batch_size=1, max_nbytes=None))
        if len(outcomes) == len(calls):
            if not self.has_started:
                # A cluster that was empty shows its size only now.
                self.count = worker_count(self._n_jobs)
            self.has_started, Workers._last_round = True, time.monotonic()
        return [outcomes.get(number) for number in range(len(calls))]

    def each(self, calls: Sequence[Callable[[], Result]], seconds_alone: float) -> Iterator[tuple[int, Result]]:
        """Yield the number and the result of every call, in any order. ``seconds_alone`` is the most that all take."""
        pending = dict(enumerate(calls))
        while pending and self.count > 1:
            numbers = list(pending)
            for place, result in self._attempt(list(pending.values()), patience=PREPARATION_SHARE * seconds_alone):
                del pending[numbers[place]]
                yield numbers[place], result
        for number, call in pending.items():
            yield number, call()

    def _attempt(
        self, calls: Sequence[Callable[[], Any]], seconds: float = math.inf, patience: float = math.inf, **options: Any
    ) -> Iterator[tuple[int, Any]]:
        """Yield what the workers finish before one of them is lost."""
        try:
            yield from completed(calls, self._n_jobs, seconds, patience, self._salt, **options)
        # Each backend has errors of its own for a lost worker. A fault of the task shows again in this process.
        except Exception as error:
            self._losses += 1
            if self._losses >= _MOST_LOSSES or isinstance(error, ClusterError):
                warn(f"The workers keep failing, so this process goes on alone: {error!r}")
                self.count = 1


_ALONE = Workers()
_CURRENT = ContextVar("workers", default=_ALONE)


def current_workers() -> Workers:
    return _CURRENT.get()


@contextlib.contextmanager
def using_workers(n_jobs: int | None) -> Iterator[None]:
    """Let the work that is done meanwhile, in this thread, use so many workers."""
    token = _CURRENT.set(Workers(n_jobs))
    try:
        yield
    finally:
        _CURRENT.reset(token)


def _perform(holder: Any, task: Any, item: Any, seconds: float) -> tuple[Any, float]:
    # A budget of its own, so that the charges add up to the same bits wherever the task is run.
    budget = Budget(seconds=None if seconds == math.inf else seconds, work=math.inf)
    return task(holder, item, budget), budget.charged


# What this worker has built, by thread and kind, with its payload's key and the timer that frees it.
_held: dict[tuple[int, str], tuple[str, object, threading.Timer]] = {}


def _serve(kind: str, key: str, content: bytes | None, task: Any, chunk: Sequence[Any], seconds: float) -> Outcome:
    """Run in a worker: perform as many of the items as the time allows."""
    clock, place = Budget(seconds=seconds), (threading.get_ident(), kind)
    held_key, holder, timer = _held.pop(place, (None, None, None))
    if timer is not None:
        timer.cancel()
    if held_key != key:
        if content is None:
            return None
        del holder
        holder = pickle.loads(content)()
    finished = []
    with contextlib.suppress(OutOfTimeError), using_workers(1):
        for item in chunk:
            finished.append(_perform(holder, task, item, clock.seconds_to_deadline))
    timer = threading.Timer(_IDLE_SECONDS, _held.pop, (place, None))
    timer.daemon = True
    _held[place] = key, holder, timer
    timer.start()
    return finished


def _wait(holder: object, seconds: float, budget: Budget) -> None:
    time.sleep(seconds)
