"""Share many evidence sets out over joblib's workers."""

import functools
import math
from collections.abc import Sequence

import pandas as pd

from .._backend.runtime.workers import Workers
from .._queries.network import Evidence
from .._queries.scoring import Effort, Score, score_all
from .._queries.session_cache import SessionCache
from .progress import progress_bar

# Enough tasks to even out the workers' loads, and few enough that each reuses its plans.
_TASKS_PER_WORKER = 12


def score_in_parallel(
    sessions: SessionCache,
    labels: pd.Index,
    evidence_sets: Sequence[Evidence],
    effort: Effort,
    n_jobs: int | None,
    show_progress: bool,
) -> pd.DataFrame:
    """Score each distinct set once. Sets that observe the same variables go to the same task."""
    distinct = sorted(set(evidence_sets), key=lambda evidence: (evidence.variables, evidence))
    workers = Workers(n_jobs)
    size = 1 if workers.count == 1 else max(1, math.ceil(len(distinct) / (workers.count * _TASKS_PER_WORKER)))
    tasks = [distinct[start : start + size] for start in range(0, len(distinct), size)]
    calls = [functools.partial(score_all, sessions.network, sessions.method, task, effort) for task in tasks]
    seconds_alone = math.inf if effort.time_limit is None else effort.time_limit * len(distinct)
    scores: dict[Evidence, Score] = {}
    with progress_bar("Scoring", len(distinct), show_progress, unit="set") as bar:
        for number, results in workers.each(calls, seconds_alone):
            scores.update(zip(tasks[number], results, strict=True))
            bar.update(len(results))
    table = pd.DataFrame([scores[evidence] for evidence in evidence_sets], index=labels, columns=Score._fields)
    table = table.astype({"upper_bound": float, "lower_bound": float, "exact": bool})
    return table if effort.lower_bounds else table.drop(columns="lower_bound")
