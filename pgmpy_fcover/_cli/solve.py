"""Answer a task for each evidence set, within one time limit. Ctrl-C keeps the answers so far."""

import argparse
import contextlib
import math
import time
from dataclasses import dataclass
from typing import Any

import pgmpy_fcover

from .._backend.runtime.allowances import ATTEMPT_SHARE, MAIN_SHARE, PREPARATION_SHARE
from .inputs import Inputs, reading
from .shares import Shares

# Once ln Z is exact, marginals get at least this many times as long as it took, plus half a second.
_MARGINALS_FACTOR = 12
_CONFIDENCE = 0.95
# An estimate is not reliable if a bound excludes it by more than this many standard errors.
_TOLERATED_ERRORS = 3
# A step whose deadline has passed still gets this many seconds.
_INSTANT = 1e-3


@dataclass
class Explanation:
    """The best assignment found, and a bound on the log score of any other. ``query`` is ``None`` for all variables."""

    query: list[int] | None
    assignment: list[int]
    log_score: float
    upper_bound: float
    optimal: bool


@dataclass
class LogZEstimate:
    """An estimate of ln Z, and an interval that holds ln Z with the probability ``confidence``."""

    log_partition: float
    standard_error: float
    interval: tuple[float, float]
    reliable: bool
    confidence: float = _CONFIDENCE


@dataclass
class Outcome:
    """What is known for one evidence set. It is true at every moment, so Ctrl-C can print it."""

    evidence: dict[int, int]
    upper_bound: float = math.inf
    lower_bound: float = -math.inf
    exact: bool = False
    stop_reason: str = "not_started"
    seconds: float = 0.0
    marginals: list[list[float]] | None = None
    marginals_exact: bool = False
    explanation: Explanation | None = None
    sampled: LogZEstimate | None = None
    error: str | None = None

    @property
    def estimate(self) -> LogZEstimate:
        """The estimate within the final bounds; without one, the upper bound."""
        low, high = self.lower_bound, self.upper_bound
        if self.exact:
            return LogZEstimate(high, 0.0, (high, high), reliable=self.sampled is None or self.sampled.reliable)
        if (sampled := self.sampled) is None:
            return LogZEstimate(high, math.inf, (low, high), reliable=False)
        value = min(max(sampled.log_partition, low), high)
        is_consistent = abs(value - sampled.log_partition) <= _TOLERATED_ERRORS * sampled.standard_error
        interval = max(sampled.interval[0], low), min(sampled.interval[1], high)
        interval = interval if interval[0] <= interval[1] else (low, high)
        return LogZEstimate(value, sampled.standard_error, interval, sampled.reliable and is_consistent)

    def completes(self, task: str) -> bool:
        """Say whether there is something to put in the task's result file."""
        if task == "PR":
            return self.upper_bound < math.inf
        return (self.marginals if task == "MAR" else self.explanation) is not None


class FileSolver:
    """Fills in ``answers``, one evidence set after another."""

    def __init__(self, inputs: Inputs, arguments: argparse.Namespace) -> None:
        self.answers = [Outcome(evidence) for evidence in inputs.evidence_sets]
        self._inputs = inputs
        self._arguments = arguments
        self._task = "MPE" if arguments.task == "MAP" else arguments.task
        self._inference: Any = None

    def run(self) -> None:
        """Answer every set. Ctrl-C is raised again once the current answer holds what there is."""
        arguments = self._arguments
        if arguments.method == "fractional":
            inference_class: Any = pgmpy_fcover.FractionalCoveringInference
        else:
            inference_class = pgmpy_fcover.ConditionalCoveringInference
        options = {} if arguments.max_memory is None else {"max_memory": arguments.max_memory}
        shares = Shares(arguments.time_limit, len(self.answers))
        with reading(self._inputs.model_path):
            self._inference = inference_class(self._inputs.model, **options)
        for index, answer in enumerate(self.answers):
            start, own_deadline = time.monotonic(), shares.begin()
            try:
                self._tighten(answer, own_deadline)
                answer.seconds = time.monotonic() - start
                # Sets that begin after the limit get only what the result file needs.
                self._complete(answer, own_deadline, has_time=index == 0 or start < own_deadline)
            except KeyboardInterrupt:
                self._answer_at_once(answer)
                raise
            finally:
                answer.seconds = time.monotonic() - start
            shares.end(solved=answer.explanation.optimal if answer.explanation else answer.exact)

    def _tighten(self, answer: Outcome, deadline: float) -> None:
        result = self._inference.tighten(
            answer.evidence,
            time_limit=_time_left(deadline, MAIN_SHARE if self._task in ("PR", "MAR") else PREPARATION_SHARE),
            n_jobs=self._arguments.jobs,
            show_progress=not self._arguments.quiet,
        )
        answer.upper_bound = float(result.upper_bound)
        answer.exact = bool(result.exact)
        answer.stop_reason = str(result.stop_reason)

    def _answer_at_once(self, answer: Outcome) -> None:
        answer.stop_reason = "interrupted"
        # A second Ctrl-C leaves the answer incomplete.
        with contextlib.suppress(KeyboardInterrupt):
            answer.upper_bound = float(self._inference.log_partition_upper_bound(answer.evidence))
            self._complete(answer, deadline=-math.inf)

    def _complete(self, answer: Outcome, deadline: float, has_time: bool = True) -> None:
        """Add the task's own result, the estimate and the lower bound to an upper bound."""
        task = self._task
        try:
            if task in ("MPE", "MMAP") and not answer.completes(task) and answer.upper_bound > -math.inf:
                answer.explanation = self._explanation(answer, deadline)
                # Z is a sum that has the assignment's score among its terms.
                answer.lower_bound = answer.explanation.log_score
        except ValueError as error:
            # The error is recorded, so that the other evidence sets are still answered.
            answer.error = str(error)
            return
        needs_marginals = task == "MAR" and not answer.completes(task)
        if answer.upper_bound > -math.inf and (needs_marginals or (has_time and not answer.exact)):
            self._estimate(answer, deadline, needs_marginals)
        if answer.exact or answer.upper_bound == -math.inf:
            answer.lower_bound, answer.exact = answer.upper_bound, True
        elif has_time:
            lower = self._inference.log_partition_lower_bound(answer.evidence, time_limit=_time_left(deadline))
            answer.lower_bound = max(float(lower), answer.lower_bound)
        if not answer.completes(task):
            cause = "the evidence is impossible" if answer.evidence else "every assignment is impossible"
            answer.error = f"{cause} (Z = 0), so {task} has no answer."

    def _estimate(self, answer: Outcome, deadline: float, needs_marginals: bool) -> None:
        evidence, arguments = answer.evidence, self._arguments
        seconds = _time_left(deadline, 1.0 if answer.exact else ATTEMPT_SHARE if self._task == "MAR" else MAIN_SHARE)
        if answer.exact and answer.stop_reason != "interrupted":
            # Exact marginals cost a few times what ln Z did, and are worth overrunning a short limit for.
            seconds = max(seconds, _MARGINALS_FACTOR * answer.seconds + 0.5)
        found = self._inference.estimate(
            evidence,
            time_limit=seconds,
            confidence=_CONFIDENCE,
            n_jobs=arguments.jobs,
            marginals=needs_marginals,
            as_arrays=True,
            show_progress=not arguments.quiet,
        )
        answer.sampled = LogZEstimate(found.log_partition, found.standard_error, found.interval, found.reliable)
        answer.lower_bound = max(answer.lower_bound, found.lower_bound)
        # The paper's method keeps its own upper bound, unless Z is proved to be 0.
        if arguments.method == "conditional" or found.upper_bound == -math.inf:
            answer.upper_bound, answer.exact = found.upper_bound, found.exact_log_partition
        if needs_marginals and found.upper_bound > -math.inf:
            cards = self._inputs.cardinalities
            answer.marginals_exact = len(found.exact_marginals) == len(cards) - len(evidence)
            answer.marginals = [row[:card].tolist() for row, card in zip(found.marginals, cards, strict=True)]

    def _explanation(self, answer: Outcome, deadline: float) -> Explanation:
        query, evidence, arguments = self._inputs.query, answer.evidence, self._arguments
        variables = range(len(self._inputs.cardinalities)) if query is None else query
        seconds = _time_left(deadline, ATTEMPT_SHARE)
        if wanted := [variable for variable in variables if variable not in evidence]:
            found = self._inference.map_estimate(
                wanted,
                evidence,
                time_limit=seconds,
                use_toulbar2=False if arguments.no_toulbar2 else None,
                show_progress=not arguments.quiet,
            )
            states, score, upper_bound, optimal = found.assignment, found.log_score, found.upper_bound, found.optimal
        else:
            # Every queried variable is observed, so there is one assignment, and its score is ln Z.
            states, upper_bound, optimal = {}, answer.upper_bound, True
            score = self._inference.log_partition_lower_bound(evidence, time_limit=seconds)
        if score == -math.inf:
            raise ValueError("found no possible assignment; there may be none, or raise --time-limit.")
        assignment = [int(evidence[variable] if variable in evidence else states[variable]) for variable in variables]
        return Explanation(query, assignment, float(score), float(upper_bound), bool(optimal))


def _time_left(deadline: float, share: float = 1.0) -> float:
    return max(share * (deadline - time.monotonic()), _INSTANT)
