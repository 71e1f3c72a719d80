"""The best estimates of ln Z and of the marginals under one set of evidence, and how far they can be trusted."""

import contextlib
import enum
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..lower.local import MEAN_FIELD_SWEEPS
from ..lower.mean_field import product_bound
from ..model.arrays import BoolArray, FloatArray, IntArray
from ..model.draws import independent_draws
from ..model.objective import tie_width
from ..runtime import prices
from ..runtime.allowances import ATTEMPT_SHARE, PREPARATION_SHARE, SHORT_WORK, SIDE_MEMORY, TRIAL_SHARE
from ..runtime.budget import Budget, OutOfTimeError
from ..session.session import Session
from .chains import Chains, started_chains
from .pool import Pool
from .preparation import default_sampling, prepare, refining_share
from .samples import Completed, postsolved
from .schedule import Estimator, Job

# The range of the number of samples that are kept, for joints and for the variables that the presolve removed.
_FEWEST_SAMPLES, _MOST_SAMPLES = 2**8, 2**16
# They take at most this many bytes.
_SAMPLE_BYTES = 2**26
# An estimate is not reliable if the limits at this confidence exclude it by more than this many standard errors.
_CHECKING_CONFIDENCE = 0.99
_TOLERATED_ERRORS = 3
# A probability that is counted from this many samples has a standard error under 0.008.
RELIABLE_SAMPLES = 2**12
_BELIEFS = "belief propagation"


Report = Callable[[], None]


class Wanted(enum.Enum):
    LOG_PARTITION = enum.auto()
    MARGINALS = enum.auto()
    SAMPLES = enum.auto()


class PointEstimate(NamedTuple):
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
    """The estimates from one seed. Its session is one of the conditional method."""

    def __init__(self, session: Session, seed: int) -> None:
        self.session, self.seed = session, seed
        # Calls in one series share the risk of an interval.
        self._series: Hashable = seed
        self._rng = np.random.default_rng(seed)
        self._exact: tuple[FloatArray, BoolArray] | None = None
        self._exact_samples: IntArray | None = None
        self._estimator: Estimator | None = None
        self._chains: Chains | None = None
        self._marginals: Marginals | None = None
        self._completed: Completed | None = None
        self._is_prepared = self._was_exact = False

    @property
    def retained_bytes(self) -> float:
        pools = () if self._estimator is None else self._estimator.pools.values()
        held = *pools, self._chains, self._exact_samples, self._completed and self._completed.kept
        return sum(each.nbytes for each in held if each is not None)

    @property
    def has_exact_samples(self) -> bool:
        return self._exact_samples is not None

    @property
    def has_samples(self) -> bool:
        return self.has_exact_samples or self._current() is not None or self._leading_chains is not None

    def prepared(self, budget: Budget | None, report: Report = lambda: None) -> Session:
        """Return the session once it has had its share of ``budget``, or the default effort unless it has had any."""
        if budget is not None or not self._is_prepared:
            prepare(self.session, budget, report)
            self._is_prepared = budget is None or not budget.past_deadline
        return self.session

    def improve(
        self,
        budget: Budget | None,
        report: Report = lambda: None,
        wanted: Wanted = Wanted.MARGINALS,
        variables: Sequence[int] | slice = slice(None),
    ) -> None:
        """Spend ``budget``, or else the default effort on whatever has had none yet, for those marginals."""
        session = self.prepared(budget, report)
        if session.upper_bound == -math.inf or (wanted is Wanted.LOG_PARTITION and session.presolved_solver.exact):
            return
        with session.working():
            is_new = self._exact is None or (session.exact and not self._exact[1].all() and budget is not None)
            if wanted is Wanted.MARGINALS and (is_new or session.exact != self._was_exact):
                self._marginals, self._was_exact = None, session.exact
                self._exact = session.solver.known_marginals((budget or Budget()).within(ATTEMPT_SHARE))
            is_settled = wanted is Wanted.MARGINALS and self._exact is not None and self._exact[1][variables].all()
            if not is_settled and not self.has_exact_samples:
                completes = wanted is not Wanted.LOG_PARTITION and not session.presolved.surviving.all()
                self._sample(budget, report, TRIAL_SHARE if completes else TRIAL_SHARE / 4, wanted)
                if self._leading_chains is None and (completes or self.has_exact_samples):
                    self._problem_samples(budget)

    def estimate_quickly(self) -> None:
        """Get a first bound, and sample from it briefly. The samples take no risk from any interval."""
        self._series = "quick"
        self.session.start(Budget())
        if not self.session.exact and not self.session.presolved_solver.exact:
            with self.session.working():
                self._sample(Budget(work=SHORT_WORK / 2), lambda: None, 0.0, Wanted.LOG_PARTITION)

    def point(self, low: float = -math.inf, high: float = math.inf) -> PointEstimate:
        """Return the best value between the bounds, to which the caller may add two of its own."""
        session, (low, high) = self.session, self._bounds(low, high)
        if session.exact or session.presolved_solver.exact:
            return PointEstimate(high, high - low if low < high else 0.0, True, "elimination")
        estimator = self._current()
        if (chains := self._leading_chains) is not None and chains.annealings:
            value, error = chains.estimate
            return PointEstimate(min(max(value, low), high), min(error, high - low), False, "annealing")
        if estimator is None:
            return PointEstimate(high, math.inf, False, "upper bound")
        pool, (likely_low, likely_high) = estimator.pool, self.interval(_CHECKING_CONFIDENCE, low, high)
        margin = _TOLERATED_ERRORS * pool.standard_error + tie_width(high)
        if pool.runs_agree and likely_low - margin <= pool.log_estimate <= likely_high + margin:
            return PointEstimate(min(max(pool.log_estimate, low), high), pool.standard_error, True, estimator.leader)
        floor = max(likely_low, pool.log_estimate)
        if estimator.beliefs is not None and floor < estimator.beliefs.log_estimate < likely_high:
            return PointEstimate(estimator.beliefs.log_estimate, math.inf, False, _BELIEFS)
        if pool.log_estimate > low:
            return PointEstimate(min(pool.log_estimate, high), pool.standard_error, False, estimator.leader)
        value, method = (low, "lower bound") if low > -math.inf else (high, "upper bound")
        return PointEstimate(value, math.inf, False, method)

    def interval(self, confidence: float, low: float, high: float) -> tuple[float, float]:
        """Return an interval within the guaranteed one that holds ln Z with at least that probability."""
        low, high = self._bounds(low, high)
        if low == high:
            return low, high
        estimator = self._current()
        likely_low, likely_high = (-math.inf, math.inf) if estimator is None else estimator.limits(confidence)
        likely_low = likely_low if self._chains is None else max(likely_low, self._chains.lower_limit(confidence))
        rounding = tie_width(high) + self.session.rounding
        likely_low = max(low, likely_low - self.session.presolved.slack - rounding)
        likely_high = min(high, likely_high + rounding)
        # Ends that cross show that a limit has failed, which only the guaranteed interval is safe from.
        return (likely_low, likely_high) if likely_low <= likely_high else (low, high)

    @property
    def are_samples_reliable(self) -> bool:
        if self.has_exact_samples:
            return True
        if (chains := self._leading_chains) is not None:
            return chains.agree()
        estimator = self._current()
        return estimator is not None and estimator.pool.runs_agree and self.point().reliable

    def are_marginals_reliable(self, variables: Sequence[int]) -> bool:
        """Whether the samples are, and whether there were enough for those marginals that are counted from them."""
        if (chains := self._leading_chains) is not None:
            return chains.agree(variables)
        if self._completed is None or self._completed.total >= RELIABLE_SAMPLES:
            return self.are_samples_reliable
        is_weighted = not self.has_exact_samples and self.session.presolved.surviving[list(variables)].all()
        return bool(is_weighted and self.are_samples_reliable)

    def marginals(self) -> Marginals:
        if self._marginals is None:
            self.session.require_possible()
            problem = self.session.solver.problem
            exact, known = self._exact or (np.ones(len(problem.state_owner)), problem.cards == 1)
            values = exact if known.all() else np.where(known[problem.state_owner], exact, self._estimated_marginals())
            self._marginals = Marginals(self.session.restriction.postsolve_beliefs(values), known)
        return self._marginals

    def samples(self) -> IntArray:
        """Return equally weighted ``(variables, samples)`` in the source's states."""
        chains = self._leading_chains
        return self.session.restriction.postsolve_samples(chains.samples() if chains else self._problem_samples().kept)

    def _bounds(self, low: float, high: float) -> tuple[float, float]:
        if self.session.exact:
            return self.session.upper_bound, self.session.upper_bound
        high = min(high, self.session.upper_bound)
        return min(max(low, self.session.lower_bound), high), high

    def _sample(self, budget: Budget | None, report: Report, spared: float, wanted: Wanted) -> None:
        session, solver, clock = self.session, self.session.presolved_solver, budget or Budget()
        if budget is None and self.has_samples and not solver.exact:
            return
        self._marginals = self._completed = None
        if solver.exact:
            affordable = PREPARATION_SHARE * clock.remaining / prices.DRAW / len(session.source.cards)
            count = int(max(min(self._capacity(), affordable), _FEWEST_SAMPLES))
            self._exact_samples = solver.exact_samples(count, self._rng, clock.within(ATTEMPT_SHARE))
        if self.has_exact_samples or (budget is None and self.has_samples):
            return
        if not solver.can_propose(budget):
            self._chains = self._chains or started_chains(session, self._capacity(), self._rng, budget)
            chain_share = TRIAL_SHARE if wanted is Wanted.LOG_PARTITION else ATTEMPT_SHARE
            self._chains.improve(session, self._series, chain_share, budget, report)
            return
        proposal = solver.proposal(clock, refining_share(budget))
        estimator = self._current() or Estimator(solver.problem, session.method.max_bytes, self._capacity(), self._rng)
        self._estimator = estimator
        share = default_sampling(proposal) if budget is None else budget.part((1 - spared) * budget.remaining)
        # A lower bound may use tables of any size, so it is not run as a check if the user has limited them.
        checks = session.method.seeks_exact and not session.exact
        with contextlib.suppress(OutOfTimeError):
            risk_share = session.record.take_risk(self._series)
            estimator.improve(Job(proposal, share, report, not session.exact, checks, risk_share))
        del proposal
        self._note_lower_bounds(estimator.pool)
        if checks and estimator.wants_check and not share.expired:
            session.improve_lower_bound(share.part(share.remaining), settle=False)

    @property
    def _leading_chains(self) -> Chains | None:
        """The chains, if they have run and no better samples have come since."""
        chains, estimator = self._chains, self._current()
        is_outdone = self.has_exact_samples or (estimator is not None and estimator.pool.runs_agree)
        return chains if chains is not None and chains.sweeps and not is_outdone else None

    def _note_lower_bounds(self, pool: Pool) -> None:
        """Take cheap lower bounds from the runs: a few samples' scores, and mean field from the best of them."""
        session, presolved = self.session, self.session.presolved
        if not pool.sample_count:
            return
        slack = presolved.slack + session.rounding
        best = max(pool.samples(4, self._rng).T.astype(np.intp), key=presolved.problem.score)
        session.record.note(lower=presolved.problem.score(best) - slack)
        if not presolved.problem.has_zeros:
            start = presolved.problem.indicator(best).astype(float)
            beliefs = session.presolved_search.ascend(start, MEAN_FIELD_SWEEPS, Budget(work=16 * prices.SETUP))
            session.record.note(lower=product_bound(presolved.problem, beliefs, Budget()) - slack)

    def _current(self) -> Estimator | None:
        """Return the estimator, if it has made a run on the present presolved model."""
        estimator = self._estimator
        if estimator is None or estimator.problem is not self.session.presolved.problem:
            return None
        return estimator if any(estimator.pools.values()) else None

    def _capacity(self) -> int:
        room = min(_SAMPLE_BYTES, SIDE_MEMORY / 4 * self.session.method.max_bytes)
        return int(min(max(room / max(len(self.session.source.cards), 1), _FEWEST_SAMPLES), _MOST_SAMPLES))

    def _problem_samples(self, budget: Budget | None = None) -> Completed:
        """Return samples of the problem before it was presolved."""
        if self._completed is None:
            presolved, share = self.session.presolved, budget or Budget(work=SHORT_WORK)
            # A generator of its own, so that reading the samples changes no later run.
            rng = np.random.default_rng([self.seed, 1])
            self._completed = postsolved(presolved, self._presolved_samples(rng, share), self._capacity(), rng, share)
        return self._completed

    def _presolved_samples(self, rng: np.random.Generator, budget: Budget) -> Iterator[IntArray]:
        solver = self.session.presolved_solver
        if (states := self._exact_samples) is not None:
            # Memory limits how many are kept, but not how many are counted.
            for _ in range(max(_MOST_SAMPLES // states.shape[1], 1) - 1):
                yield states
                if (states := solver.exact_samples(states.shape[1], rng, budget)) is None:
                    return
            yield states
        elif (estimator := self._current()) is not None and (pool := estimator.pool).sample_count:
            yield pool.samples(pool.sample_count, rng)
        else:
            # With no particle found, independent draws from the beliefs are all there is.
            yield independent_draws(solver.problem, self._presolved_marginals(), _FEWEST_SAMPLES, rng)

    def _presolved_marginals(self) -> FloatArray:
        if (estimator := self._current()) is not None:
            if estimator.beliefs is not None and self.point().method == _BELIEFS:
                return estimator.beliefs.marginals
            if (pool := estimator.pool).log_estimate > -math.inf:
                return pool.marginals
        return self.session.presolved_solver.beliefs(Budget(seconds=0))

    def _estimated_marginals(self) -> FloatArray:
        presolved = self.session.presolved
        if (chains := self._leading_chains) is not None:
            return chains.marginals
        if self.has_exact_samples:
            return self._problem_samples().shares
        marginals = presolved.postsolve_beliefs(self._presolved_marginals())
        if presolved.surviving.all():
            return marginals
        return np.where(presolved.surviving[presolved.source.state_owner], marginals, self._problem_samples().shares)
