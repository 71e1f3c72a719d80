"""Bounds and marginals under each row of a table of evidence. Nothing here imports pgmpy, so workers start quickly."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from .._backend.model.arrays import BoolArray, FloatArray, IntArray, joined, starts_of
from .._backend.model.problem import ImpossibleError
from .._backend.planned.rows import EMPTY, RowEvidence
from .._backend.runtime.allowances import MAIN_SHARE, TOLERANCE
from .._backend.runtime.budget import Budget
from .._backend.runtime.threads import blas
from .._backend.runtime.workers import Workers
from .._backend.session.tightening import tighten
from .._backend.solver import Method
from .batches import Solved, solved_in_batches
from .network import Evidence, Network
from .posterior import Posterior, new_session

# Enough tasks to even out the workers' loads, and few enough that each reuses its plans.
_TASKS_PER_WORKER = 12

Result = TypeVar("Result")


class Effort(NamedTuple):
    """What to spend on each row."""

    time_limit: float | None
    max_iter: int | None = None
    lower_bounds: bool = False


class Scores(NamedTuple):
    """Bounds on each row's ln Z, which are equal where it is exact."""

    lower: FloatArray
    upper: FloatArray


class Predictions(NamedTuple):
    """Probabilities as ``(states, rows)``, and which rows are impossible, estimates, and estimates not to rely on."""

    probabilities: FloatArray
    is_impossible: BoolArray
    is_estimate: BoolArray
    is_doubtful: BoolArray


class EvidenceTable:
    """Solves each distinct row once: in batches where that is exact, and otherwise as a new object would.

    ``labels`` has the number of each row among the distinct ones, whose order does not depend on that of the rows.
    """

    def __init__(self, network: Network, method: Method, rows: RowEvidence, effort: Effort, workers: Workers) -> None:
        self._network, self._method, self._effort, self._workers = network, method, effort, workers
        _, self._firsts, self.labels = np.unique(_keys_of(rows.codes), return_index=True, return_inverse=True)
        self._rows, self.count = rows.chosen(self._firsts), len(self._firsts)

    def evidence(self, row: int) -> Evidence:
        """Return the evidence of a distinct row."""
        codes, subsets = self._rows.codes[:, row], self._rows.subsets
        variables = np.flatnonzero(codes != EMPTY)
        allowed = [
            (v, (code,) if code >= 0 else tuple(np.flatnonzero(subsets[-1 - code]).tolist()))
            for v, code in zip(variables.tolist(), codes[variables].tolist(), strict=True)
        ]
        return Evidence.allowing(allowed, self._network.cards)

    def scores(self, is_batched: bool, report: Callable[[int], object]) -> Scores:
        """Return the bounds of the distinct rows."""
        lower, upper = np.full((2, self.count), np.nan)
        for rows, answers in self._batches([]) if is_batched else ():
            lower[rows] = upper[rows] = answers.log_partitions
            report(len(rows))
        for row, bounds in self._one_by_one(_bounds, np.flatnonzero(np.isnan(upper))):
            lower[row], upper[row] = bounds
            report(1)
        return Scores(lower, upper)

    def predictions(self, wanted: Sequence[int], report: Callable[[int], object]) -> Predictions:
        """Return the marginals under all rows."""
        cards = self._network.cards[list(wanted)]
        starts, probabilities = starts_of(cards), np.empty((int(cards.sum()), len(self.labels)))
        is_left, flags = np.ones(self.count, dtype=bool), np.zeros((3, self.count), dtype=bool)
        for rows, (log_partitions, found) in self._batches(wanted):
            is_left[rows], flags[0, rows] = False, log_partitions == -np.inf
            found[:, flags[0, rows]] = np.nan
            for start, stop in itertools.pairwise(starts):
                found[start:stop] /= found[start:stop].sum(axis=0)
            probabilities[:, self._firsts[rows]] = found
            report(len(rows))
        for row, answer in self._one_by_one(functools.partial(_marginals, wanted=wanted), np.flatnonzero(is_left)):
            probabilities[:, self._firsts[row]], flags[:, row] = answer
            report(1)
        if self.count < len(self.labels):
            for column in probabilities:
                column[:] = column[self._firsts][self.labels]
        return Predictions(probabilities, *flags[:, self.labels])

    def _batches(self, wanted: Sequence[int]) -> Iterator[Solved]:
        seconds, limits = self._effort.time_limit, self._method.conditional.limits
        return solved_in_batches(
            self._network, self._rows, wanted, limits, math.inf if seconds is None else seconds, self._workers
        )

    def _one_by_one(self, solve: Callable[..., Result], rows: IntArray) -> Iterator[tuple[int, Result]]:
        workers, seconds = self._workers, self._effort.time_limit
        size = 1 if workers.count == 1 else max(1, math.ceil(len(rows) / (workers.count * _TASKS_PER_WORKER)))
        tasks = [rows[start : start + size].tolist() for start in range(0, len(rows), size)]
        each = functools.partial(_each, solve, self._network, self._method, self._effort)
        calls = [functools.partial(each, [*map(self.evidence, task)]) for task in tasks]
        for number, results in workers.each(calls, math.inf if seconds is None else seconds * len(rows)):
            yield from zip(tasks[number], results, strict=True)


def _keys_of(codes: IntArray) -> np.ndarray:
    """Return bytes for each row. Rows that observe the same variables sort together, and so share their plans."""
    used = np.ascontiguousarray(codes[(codes != EMPTY).any(axis=1)].T)
    keys = np.hstack([np.packbits(used == EMPTY, axis=1), used.view(np.uint8), np.zeros((len(used), 1), np.uint8)])
    return keys.view(f"V{keys.shape[1]}").ravel()


def _each(
    solve: Callable[..., Result], network: Network, method: Method, effort: Effort, sets: Sequence[Evidence]
) -> list[Result]:
    """Solve each set from scratch, on one thread, so that no number depends on how the sets are shared out."""
    with blas().limit(limits=1):
        return [solve(network, method, evidence, effort) for evidence in sets]


def _bounds(network: Network, method: Method, evidence: Evidence, effort: Effort) -> tuple[float, float]:
    budget, session = Budget(seconds=effort.time_limit), new_session(network, method, evidence)
    max_iter = 0 if effort.max_iter is None and effort.time_limit is None else effort.max_iter
    tighten(session, budget.fraction(MAIN_SHARE) if effort.lower_bounds else budget, max_iter, TOLERANCE)
    if effort.lower_bounds:
        session.improve_lower_bound(None if effort.time_limit is None else budget)
    lower = session.lower_bound if effort.lower_bounds else -math.inf
    return session.upper_bound if session.exact else lower, session.upper_bound


def _marginals(
    network: Network, method: Method, evidence: Evidence, effort: Effort, wanted: Sequence[int]
) -> tuple[FloatArray | float, tuple[bool, bool, bool]]:
    """Return one row of `Predictions`."""
    budget, observed = None if effort.time_limit is None else Budget(seconds=effort.time_limit), dict(evidence.observed)
    open_ = [v for v in wanted if v not in observed]
    try:
        posterior = Posterior(network, evidence, new_session(network, method, evidence))
        answer = posterior.marginals(open_, budget)
    except ImpossibleError:
        return math.nan, (True, False, False)
    tables = {v: table / table.sum() for v, table in zip(open_, answer.tables, strict=True)}
    row = joined([tables[v] if v in tables else np.arange(network.cards[v]) == observed[v] for v in wanted], float)
    return row, (False, len(answer.exact) < len(open_), not answer.reliable)
