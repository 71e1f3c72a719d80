"""The best estimates of ln Z and of the marginals under one set of evidence, and how far they can be trusted."""

import contextlib
import enum
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._backend.core.arrays import BoolArray, FloatArray, IntArray
from .._backend.core.budget import Budget, OutOfTimeError
from .._backend.maxima.goal import tie_width
from .._backend.sampling.particles import independent_draws
from .._backend.sampling.pool import Pool
from .._backend.search.mean_field import product_bound
from .._solvers.estimator import Estimator, Job
from .preparation import default_sampling, prepare, refining_share
from .session import Session
from .widening import SECONDS_PER_DRAW, Widened, widened

# Samples are kept for joints, and for variables that simplification removed: so many, in at most so many bytes.
_MOST_SAMPLES, _FEWEST_SAMPLES, _SAMPLE_BYTES = 2**16, 2**8, 2**26
_SAMPLE_MEMORY = 1 / 16
# A probability that is counted from this many samples has a standard error under 0.008.
RELIABLE_SAMPLES = 2**12
# Exact marginals or samples may take this share of the time left. The rest is for the samplers, should they fail.
_EXACT_SHARE = 0.85
# No more exact samples are drawn than fit in this share of the time left.
_DRAWING_SHARE = 0.3
# The share of the time that is kept for mapping the answers back, and the share if variables must be drawn for that.
_REPORTING_SHARE, _WIDENING_SHARE = 0.02, 0.1
# Without a time limit, they are drawn for this much work. A first glance at ln Z samples for the other.
_WIDENING_WORK, _GLANCING_WORK = 1.5, 0.6
# So many samples are scored, which makes the lower bound finite. Mean field gets so many sweeps, within this work.
_SCORED_SAMPLES, _MEAN_FIELD_SWEEPS, _MEAN_FIELD_WORK = 4, 30, 0.03
# An estimate that a limit or a bound excludes by more than this many standard errors is not reliable.
_TOLERATED_ERRORS = 3
_CHECKING_CONFIDENCE = 0.99
_BELIEFS = "belief propagation"


Report = Callable[[], None]


class Wanted(enum.Enum):
    LOG_PARTITION = enum.auto()
    MARGINALS = enum.auto()
    SAMPLES = enum.auto()


class Point(NamedTuple):
    """A value for ln Z, and where it came from."""

    log_partition: float
    standard_error: float
    reliable: bool
    method: str


class Marginals(NamedTuple):
    """A vector over the states of a session's source, and which variables' marginals are exact."""

    values: FloatArray
    exact: BoolArray


class Estimation:
    """It works on a session of the conditional method."""

    def __init__(self, session: Session, seed: int) -> None:
        self.session, self.seed = session, seed
        # Calls in one series share the risk of an interval.
        self._series: Hashable = seed
        self._rng = np.random.default_rng(seed)
        self._exact: tuple[FloatArray, BoolArray] | None = None
        self._exact_samples: IntArray | None = None
        self._estimator: Estimator | None = None
        self._marginals: Marginals | None = None
        self._widened: Widened | None = None
        self._is_prepared = self._was_exact = False

    @property
    def retained_bytes(self) -> float:
        pools = () if self._estimator is None else self._estimator.pools.values()
        arrays = [
            states for states in (self._exact_samples, self._widened and self._widened.kept) if states is not None
        ]
        return sum(each.nbytes for each in pools) + sum(states.nbytes for states in arrays)

    @property
    def has_exact_samples(self) -> bool:
        return self._exact_samples is not None

    @property
    def has_samples(self) -> bool:
        return self.has_exact_samples or self._current() is not None

    def prepared(self, budget: Budget | None, report: Report = lambda: None) -> Session:
        """Return the session once it has had its share of ``budget``, or the default effort unless it has had any."""
        if budget is not None or not self._is_prepared:
            prepare(self.session, budget, report)
            self._is_prepared = budget is None or not budget.past_deadline
        return self.session

    def improve(self, budget: Budget | None, report: Report = lambda: None, wanted: Wanted = Wanted.MARGINALS) -> None:
        """Spend ``budget``, or else the default effort on whatever has had none yet."""
        session = self.prepared(budget, report)
        if session.upper_bound == -math.inf or (wanted is Wanted.LOG_PARTITION and session.simplifying.inner.exact):
            return
        with session.working():
            is_new = self._exact is None or (session.exact and not self._exact[1].all() and budget is not None)
            if wanted is Wanted.MARGINALS and (is_new or session.exact != self._was_exact):
                self._marginals, self._was_exact = None, session.exact
                self._exact = session.simplifying.exact_marginals((budget or Budget()).within(_EXACT_SHARE))
            is_settled = wanted is Wanted.MARGINALS and self._exact is not None and self._exact[1].all()
            if not is_settled and not self.has_exact_samples:
                widens = wanted is not Wanted.LOG_PARTITION and not session.simplifying.core.surviving.all()
                self._sample(budget, report, _WIDENING_SHARE if widens else _REPORTING_SHARE)
                if widens or self.has_exact_samples:
                    self._problem_samples(budget)

    def glance(self) -> None:
        """Get a first bound, and sample from it briefly. The samples take no risk from any interval."""
        self._series = "glance"
        self.session.start(Budget())
        if not self.session.exact and not self.session.simplifying.inner.exact:
            with self.session.working():
                self._sample(Budget(work=_GLANCING_WORK), lambda: None, 0.0)

    def point(self, low: float = -math.inf, high: float = math.inf) -> Point:
        """Return the best value between the bounds, to which the caller may add two of its own."""
        session, (low, high) = self.session, self._bounds(low, high)
        if session.exact or session.simplifying.inner.exact:
            return Point(high, high - low if low < high else 0.0, True, "elimination")
        estimator = self._current()
        if estimator is None:
            return Point(high, math.inf, False, "upper bound")
        pool, (likely_low, likely_high) = (
            estimator.pools[estimator.leader],
            self.interval(_CHECKING_CONFIDENCE, low, high),
        )
        margin = _TOLERATED_ERRORS * pool.standard_error + tie_width(high)
        if pool.runs_agree and likely_low - margin <= pool.log_estimate <= likely_high + margin:
            return Point(min(max(pool.log_estimate, low), high), pool.standard_error, True, estimator.leader)
        floor = max(likely_low, pool.log_estimate)
        if estimator.beliefs is not None and floor < estimator.beliefs.log_estimate < likely_high:
            return Point(estimator.beliefs.log_estimate, math.inf, False, _BELIEFS)
        if pool.log_estimate > low:
            return Point(min(pool.log_estimate, high), pool.standard_error, False, estimator.leader)
        return (
            Point(low, math.inf, False, "lower bound")
            if low > -math.inf
            else Point(high, math.inf, False, "upper bound")
        )

    def interval(self, confidence: float, low: float, high: float) -> tuple[float, float]:
        """Return an interval within the guaranteed one that holds ln Z with at least that probability."""
        low, high = self._bounds(low, high)
        if low == high or (estimator := self._current()) is None:
            return low, high
        likely_low, likely_high = estimator.limits(confidence)
        rounding = tie_width(high) + self.session.rounding
        likely_low = max(low, likely_low - self.session.simplifying.core.slack - rounding)
        likely_high = min(high, likely_high + rounding)
        # Ends that cross show that a limit has failed, which only the guaranteed interval is safe from.
        return (likely_low, likely_high) if likely_low <= likely_high else (low, high)

    @property
    def are_samples_reliable(self) -> bool:
        if self.has_exact_samples:
            return True
        estimator = self._current()
        return estimator is not None and estimator.pools[estimator.leader].runs_agree and self.point().reliable

    def are_marginals_reliable(self, variables: Sequence[int]) -> bool:
        """Whether the samples are, and whether there were enough for those marginals that are counted from them."""
        if self._widened is None or self._widened.total >= RELIABLE_SAMPLES:
            return self.are_samples_reliable
        is_weighted = not self.has_exact_samples and self.session.simplifying.core.surviving[list(variables)].all()
        return bool(is_weighted and self.are_samples_reliable)

    def marginals(self) -> Marginals:
        if self._marginals is None:
            self.session.require_possible()
            problem = self.session.solver.problem
            exact, known = self._exact or (np.ones(len(problem.state_owner)), problem.cards == 1)
            values = exact if known.all() else np.where(known[problem.state_owner], exact, self._estimated_marginals())
            self._marginals = Marginals(self.session.restriction.widen_beliefs(values), known)
        return self._marginals

    def samples(self) -> IntArray:
        """Return equally weighted ``(variables, samples)`` in the source's states."""
        return self.session.restriction.widen_samples(self._problem_samples().kept)

    def _bounds(self, low: float, high: float) -> tuple[float, float]:
        if self.session.exact:
            return self.session.upper_bound, self.session.upper_bound
        high = min(high, self.session.upper_bound)
        return min(max(low, self.session.lower_bound), high), high

    def _sample(self, budget: Budget | None, report: Report, spared: float) -> None:
        session, solver, clock = self.session, self.session.simplifying, budget or Budget()
        if budget is None and self._current() is not None and not solver.inner.exact:
            return
        self._marginals = self._widened = None
        if solver.inner.exact:
            affordable = _DRAWING_SHARE * clock.remaining / SECONDS_PER_DRAW / len(session.source.cards)
            count = int(max(min(self._capacity(), affordable), _FEWEST_SAMPLES))
            self._exact_samples = solver.inner.exact_samples(count, self._rng, clock.within(_EXACT_SHARE))
        if self.has_exact_samples or (budget is None and self._current() is not None):
            return
        proposal = solver.inner.proposal(clock, refining_share(budget))
        estimator = self._current() or Estimator(
            solver.core.problem, session.method.max_bytes, self._capacity(), self._rng
        )
        self._estimator = estimator
        share = default_sampling(proposal) if budget is None else budget.part((1 - spared) * budget.remaining)
        # A lower bound may use tables of any size, so it is no check for one who has limited them.
        checks = session.method.seeks_exact and not session.exact
        with contextlib.suppress(OutOfTimeError):
            risk_share = session.record.take_risk(self._series)
            estimator.improve(Job(proposal, share, report, not session.exact, checks, risk_share))
        del proposal
        self._note_masses(estimator.pools[estimator.leader])
        if checks and estimator.wants_check and not share.expired:
            session.improve_lower_bound(share.part(share.remaining), settle=False)

    def _note_masses(self, pool: Pool) -> None:
        """Take cheap lower bounds from the runs: a few samples' scores, and mean field from the best of them."""
        session, core = self.session, self.session.simplifying.core
        if not pool.sample_count:
            return
        slack = core.slack + session.rounding
        best = max(pool.samples(_SCORED_SAMPLES, self._rng).T.astype(np.intp), key=core.problem.score)
        session.record.note(lower=core.problem.score(best) - slack)
        if not core.problem.has_zeros:
            start = core.problem.indicator(best).astype(float)
            beliefs = session.core_search.ascend(start, _MEAN_FIELD_SWEEPS, Budget(work=_MEAN_FIELD_WORK))
            session.record.note(lower=product_bound(core.problem, beliefs, Budget()) - slack)

    def _current(self) -> Estimator | None:
        """Return the estimator, if it has made a run on the present core."""
        estimator = self._estimator
        if estimator is None or estimator.problem is not self.session.simplifying.core.problem:
            return None
        return estimator if any(estimator.pools.values()) else None

    def _capacity(self) -> int:
        room = min(_SAMPLE_BYTES, _SAMPLE_MEMORY * self.session.method.max_bytes)
        return int(min(max(room / max(len(self.session.source.cards), 1), _FEWEST_SAMPLES), _MOST_SAMPLES))

    def _problem_samples(self, budget: Budget | None = None) -> Widened:
        """Return samples of the problem before it was simplified."""
        if self._widened is None:
            core, share = self.session.simplifying.core, budget or Budget(work=_WIDENING_WORK)
            # A generator of its own, so that reading the samples changes no later run.
            rng = np.random.default_rng([self.seed, 1])
            self._widened = widened(core, self._core_samples(rng, share), self._capacity(), rng, share)
        return self._widened

    def _core_samples(self, rng: np.random.Generator, budget: Budget) -> Iterator[IntArray]:
        solver = self.session.simplifying
        if (states := self._exact_samples) is not None:
            # Memory limits how many are kept, but not how many are counted.
            for _ in range(max(_MOST_SAMPLES // states.shape[1], 1) - 1):
                yield states
                if (states := solver.inner.exact_samples(states.shape[1], rng, budget)) is None:
                    return
            yield states
        elif (estimator := self._current()) is not None and (pool := estimator.pools[estimator.leader]).sample_count:
            yield pool.samples(pool.sample_count, rng)
        else:
            # With no particle found, independent draws from the beliefs are all there is.
            yield independent_draws(solver.core.problem, self._core_marginals(), _FEWEST_SAMPLES, rng)

    def _core_marginals(self) -> FloatArray:
        if (estimator := self._current()) is not None:
            if estimator.beliefs is not None and self.point().method == _BELIEFS:
                return estimator.beliefs.marginals
            if (pool := estimator.pools[estimator.leader]).log_estimate > -math.inf:
                return pool.marginals
        return self.session.simplifying.inner.beliefs(Budget(seconds=0))

    def _estimated_marginals(self) -> FloatArray:
        core = self.session.simplifying.core
        if self.has_exact_samples:
            return self._problem_samples().shares
        marginals = core.widen_beliefs(self._core_marginals())
        if core.surviving.all():
            return marginals
        return np.where(core.surviving[core.source.state_owner], marginals, self._problem_samples().shares)
