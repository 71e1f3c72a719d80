"""Fit a network's tables to data: exactly where elimination fits, and otherwise by samples.

Samples start from the pseudo-likelihood's maximum in a dense pairwise model, and from a bound's in any other.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..conditional.solver import ConditionalMethod
from ..exact.search import ExactSearch
from ..exact.trees import ExactPlan
from ..minibucket.circuit import links_within
from ..model.arrays import FloatArray
from ..planned.exact import NarrowPartition, TreePartition
from ..planned.layout import Layout
from ..planned.partition import Partition
from ..planned.planning import affordable_plan
from ..planned.split import SplitPartition, split_to_fit
from ..runtime import prices
from ..runtime.allowances import ATTEMPT_SHARE, PREPARATION_SHARE, SHORT_WORK, TIGHTENING_WORK, TOLERANCE, TRIAL_SHARE
from ..runtime.budget import Budget, OutOfTimeError
from ..session.session import Session
from ..session.tightening import tighten
from .ascent import Ascent, Evaluated, Likelihood
from .convergence import MOST_ROWS, Mismatch, entry_mismatch
from .family import Family
from .potts import PottsFamily
from .preconditioner import WHITENING_ROWS, Preconditioner
from .pseudo import pseudo_likelihood, rows_within
from .rows import ClampedPartition, Mapper, Rows, filled, separated
from .sampled import Judged, SampledAscent, least_price
from .tables import TableFamily

# A fit without a time limit gets this many priced seconds, plus this many for each factor.
_DEFAULT_WORK = TIGHTENING_WORK
_WORK_PER_FACTOR = 4 * prices.CALLS
# Elimination, and exact sums over empty cells, are chosen if this many gradients fit the time.
_FEWEST_GRADIENTS = 50
# Without a time limit, an exact gradient may take this many priced seconds, and the fit gets this many of them.
_DEFAULT_GRADIENT_PRICE = 0.5
_DEFAULT_GRADIENTS = 80
# Without a time limit, a large dense model gets this many times the shortest run of sampled steps.
_DEFAULT_RUNS = 3
# Principal components, and the chains' first states, come from at most this many rows.
_TYPICAL_ROWS = 8192
# Min-fill takes about this many times its nominal price on these graphs. If that is too long, a sweep orders them.
_GREEDY_FACTOR = 5
# Hidden variables get up to this many random starts.
_STARTS = 4
# Mini-buckets are sized so that this many gradients fit their share of the time.
_BOUND_GRADIENTS = 300
# A random start spreads a variable's log odds about this far. With less, the fit is slow to leave the saddle point
# at which all hidden states are alike. With more, it ends in worse local maxima.
_START_SPREAD = 0.25
# An exact fit that ends on its limit has converged if no statistic is off by this many standard errors of the data.
_NEGLIGIBLE_MISMATCH = 0.05
# The penalty is at least this, so that the entries of unseen combinations do not underflow. It moves marginals by 1e-7.
_LEAST_RIDGE = 2e-9


class StoppedError(Exception):
    """Ends the fit from within the optimiser. Its argument is the stop reason."""


class Settings(NamedTuple):
    """``ridge`` weighs the penalty against the mean log likelihood.

    ``counts_iterations`` says that the caller limits the iterations, so that an exact fit needs no limit on its work.
    ``is_stacked`` says that `PottsFamily` can hold the model.
    """

    ridge: float
    total_weight: float
    tol: float
    counts_iterations: bool
    samples: bool
    is_stacked: bool
    max_memory: float
    seed: int


class Fit(NamedTuple):
    """Parameters, a lower bound on their mean log likelihood, and the upper bound on ln Z that it rests on."""

    parameters: FloatArray
    log_likelihood: float
    log_partition: float
    exact_clamped: bool
    exact_log_partition: bool
    method: str

    @property
    def exact(self) -> bool:
        return self.exact_clamped and self.exact_log_partition


def exact_method(max_memory: float, seed: int = 0) -> ConditionalMethod:
    """Return the method that is exact wherever it can be."""
    return ConditionalMethod(math.inf, max_memory, None, seed)


class Learning:
    """``fit`` is replaced as a whole, so an exception at any point leaves bounds that hold for its parameters.

    ``rows`` hold all the data but the rows that are wholly empty. ``report`` is called after each iteration, and
    stops the fit by raising `StoppedError`.
    """

    def __init__(
        self, layout: Layout, rows: Rows, settings: Settings, start: FloatArray | None, mapper: Mapper
    ) -> None:
        settings = settings._replace(ridge=max(settings.ridge, _LEAST_RIDGE))
        self._layout, self._rows, self.settings, self._mapper = layout, rows, settings, mapper
        self._method = exact_method(settings.max_memory, settings.seed)
        self._rng, self._share = np.random.default_rng(settings.seed), float(rows.weights.sum())
        # If sums over empty cells have to be rebuilt, this is a ``max_memory`` that would hold them all.
        self.wanted_memory = 0.0
        # A sampled fit's mismatch comes from its last check, and any other's from the gradient at its last point.
        self._check: Mismatch | None = None
        self._point: Evaluated | None = None
        if not layout.entry_count:
            self.fit = Fit(np.zeros(0), 0.0, 0.0, True, True, "exact")
            return
        self._counts, self._gaps = separated(layout, rows)
        self._guessed = self._counts + layout.counts(*filled(layout, self._gaps, self._rng))
        # Weights may count rows, or be shares that count as the number of rows that they effectively hold.
        effective = max(self._share * settings.total_weight, self._share**2 / float(rows.weights @ rows.weights))
        self._row_count, self._rarest = min(effective, MOST_ROWS), 1 / (len(rows.weights) + 100)
        self._is_cold, self._has_hidden = start is None, rows.has_hidden
        self._potts: PottsFamily | None = None
        if settings.is_stacked:
            shares, ridge = self._guessed / self._share, settings.ridge
            self._potts = PottsFamily(layout, self._some_rows(_TYPICAL_ROWS), ridge, shares, self._rarest, mapper)
        gauge = self._potts or self._preconditioner
        self._adopt_crudely(gauge.shortest(gauge.independent if start is None else start), "start")

    @functools.cached_property
    def _preconditioner(self) -> Preconditioner:
        return Preconditioner(self._layout, self._guessed / self._share, self.settings.ridge, self._rarest)

    def run(self, clock: Budget | None, report: Callable[[], None], tick: Callable[[], None]) -> str:
        """Spend the time on ``clock``, or else the default effort, and return why the fit stopped."""
        if self.fit.exact:
            return "converged"
        work, converged = _DEFAULT_WORK + _WORK_PER_FACTOR * len(self._layout.sizes), False
        with contextlib.suppress(OutOfTimeError):
            clamped = self._clamped(planning := clock or Budget(work=work))
            partition = self._partition(planning)
            if partition is not None and partition.exact:
                likelihood = self._likelihood(clamped, partition)
                work = max(work, _DEFAULT_GRADIENTS * likelihood.price)
                budget = clock or Budget(work=None if self.settings.counts_iterations else work)
                self._whiten_if_it_pays(likelihood.price, budget)
                converged = self._ascend(likelihood, budget, report)[1]
            else:
                work = max(work, _DEFAULT_RUNS * least_price(self._potts)) if self._potts else work
                budget = clock or Budget(work=work + _DEFAULT_GRADIENTS * clamped.price)
                if partition is None:
                    assert self._potts is not None
                    try:
                        self._fit_dense(self._potts, clamped, budget.fraction(ATTEMPT_SHARE), report, tick)
                    except StoppedError:
                        # So far ln Z has only a crude bound, which would make every score useless.
                        self._tighten_last_bound(budget.part(SHORT_WORK), tick)
                        raise
                else:
                    likelihood = self._likelihood(clamped, partition)
                    converged = self._fit_from_bound(likelihood, budget.fraction(ATTEMPT_SHARE), report, tick)
                self._tighten_last_bound(budget, tick)
        return "converged" if converged else "work_limit" if clock is None else "time_limit"

    def verdict(self, stop_reason: str) -> tuple[bool, Mismatch | None]:
        """Return whether the fit has converged, and its worst mismatch if that is known."""
        if self._check is not None:
            return self._check.is_tolerable, self._check
        if self._point is None or self._point.parameters is not self.fit.parameters:
            return not self._layout.entry_count, None
        wanted, excess = self._layout.pooled(self._guessed) / self._share, -self._point.gradient / self._share
        mismatch = entry_mismatch(wanted, excess, np.zeros(len(excess)), self._layout.uses, self._row_count)
        # The last gains can take long, so a fit has also converged once the time is up and its statistics match.
        is_of_bound = not self.settings.samples and self.fit.method == "bound"
        is_close = mismatch.is_tolerable if is_of_bound else abs(mismatch.excess) < _NEGLIGIBLE_MISMATCH
        is_matched = is_close and stop_reason.endswith("limit")
        return stop_reason == "converged" or is_matched, mismatch._replace(is_of_bound=is_of_bound)

    def _likelihood(self, clamped: ClampedPartition, partition: Partition) -> Likelihood:
        return Likelihood(self._layout, clamped, partition, self._share, self.settings.ridge)

    def _some_rows(self, count: int) -> Rows:
        """Return at most so many complete rows that stand for the data."""
        rng = np.random.default_rng(self.settings.seed)
        return filled(self._layout, self._rows.thinned(count, rng), rng)

    def _clamped(self, budget: Budget) -> ClampedPartition:
        layout, links = self._layout, self._links(budget.remaining / _FEWEST_GRADIENTS)
        memory, tables = self.settings.max_memory, self._method.max_bytes
        clamped = ClampedPartition(
            layout, self._counts, self._gaps, links, budget, self._mapper, tables, memory - tables
        )
        if clamped.wanted_bytes > tables:
            self.wanted_memory = 2 * clamped.wanted_bytes
        # The sums are held throughout, so ln Z gets the rest of the memory.
        self._method = exact_method(memory * (1 - clamped.nbytes / tables), self.settings.seed)
        return clamped

    def _whiten_if_it_pays(self, gradient_price: float, budget: Budget) -> None:
        """Precondition by the data's covariance, which is near the Hessian of the likelihood but not of a bound."""
        count = min(len(self._rows.weights), WHITENING_ROWS)
        affordable = min(PREPARATION_SHARE * budget.remaining, 2 * _FEWEST_GRADIENTS * gradient_price)
        if not self._has_hidden and self._preconditioner.whitening_price(count, self._method.max_bytes) < affordable:
            self._preconditioner.whiten(filled(self._layout, self._rows.thinned(count, self._rng), self._rng), budget)

    def _links(self, price: float) -> float:
        """Return the size of a circuit whose pass has about that price, and that fits half of the memory."""
        return links_within(price, self._method.max_bytes / 2)

    def _partition(self, budget: Budget) -> Partition | None:
        """Plan ln Z or a bound on it. A dense model is fitted without a bound, which would be too loose to help."""
        if narrow := NarrowPartition.if_it_fits(self._layout, self._links(math.inf), budget):
            return narrow
        problem = self._layout.problem(np.zeros(self._layout.entry_count))
        search = ExactSearch(problem, self._method.max_bytes, self.settings.seed)
        if _GREEDY_FACTOR * search.finder.min_fill_seconds(budget) > TRIAL_SHARE / 2 * budget.remaining:
            order = search.finder.sweep(budget).variables
        elif (plan := self._affordable_plan(search, budget)) is not None:
            return TreePartition(self._layout, plan)
        else:
            order = search.orders[0].variables
        if self._potts is not None:
            return None
        seconds = ATTEMPT_SHARE * (PREPARATION_SHARE if self.settings.samples else 1) * budget.remaining
        tree = split_to_fit(
            problem, order.tolist(), self._links(search.pace.price(seconds / _BOUND_GRADIENTS, budget)), budget
        )
        return SplitPartition(self._layout, problem, tree, budget)

    def _affordable_plan(self, search: ExactSearch, budget: Budget) -> ExactPlan | None:
        search.open(budget)
        seconds = search.pace.price(budget.remaining, budget)
        allowed = _DEFAULT_GRADIENT_PRICE if budget.is_counted else seconds / _FEWEST_GRADIENTS
        return affordable_plan(search, self._method.max_bytes, allowed, TRIAL_SHARE / 2 * seconds, budget)

    def _ascend(self, likelihood: Likelihood, budget: Budget, report: Callable[[], None]) -> tuple[Evaluated, bool]:
        """Climb from the present parameters or, with hidden variables, from a few random ones."""
        is_hidden = self._is_cold and self._has_hidden
        method, total, centre = "exact" if likelihood.exact else "bound", budget.remaining, self.fit.parameters
        best: Evaluated | None = None
        converged = False

        def offer(point: Evaluated) -> None:
            nonlocal best
            if best is None or point.objective >= best.objective:
                best = point
                self._adopt(point, likelihood, method)
            report()

        for _ in range(_STARTS if is_hidden else 1):
            parameters = self._perturbed(centre) if is_hidden else centre
            offer(start := likelihood.at(parameters, likelihood.partition.first_variational, budget))
            converged |= Ascent(likelihood, self._preconditioner, start, offer).run(self.settings.tol, budget)
            if budget.remaining < (1 - TRIAL_SHARE) * total:
                break
        assert best is not None
        return best, converged

    def _perturbed(self, parameters: FloatArray) -> FloatArray:
        degree = self._layout.strides.nnz / np.count_nonzero(self._layout.cards > 1)
        return self._preconditioner.shortest(self._rng.normal(parameters, _START_SPREAD / math.sqrt(degree)))

    def _fit_from_bound(
        self, likelihood: Likelihood, budget: Budget, report: Callable[[], None], tick: Callable[[], None]
    ) -> bool:
        """Climb the bound and then, if there is time, follow samples. Return whether the bound alone has converged."""
        layout, ridge = self._layout, self.settings.ridge
        given = {} if self._is_cold else {"start": self.fit.parameters}
        if not self.settings.samples:
            return self._ascend(likelihood, budget, report)[1]
        family = TableFamily(layout, self._some_rows(_TYPICAL_ROWS), ridge, self._preconditioner, self._mapper)
        if least_price(family) > (1 - PREPARATION_SHARE) * budget.remaining:
            return self._ascend(likelihood, budget, report)[1]
        point = self._ascend(likelihood, budget.fraction(PREPARATION_SHARE), report)[0]
        self._whiten_if_it_pays(math.inf, budget)
        for found in self._sampled(family, likelihood.clamped, {"bound": point.parameters} | given, budget, tick):
            self._adopt(likelihood.at(found.parameters, point.variational, budget), likelihood, found.method)
            report()
        return False

    def _fit_dense(
        self,
        family: PottsFamily,
        clamped: ClampedPartition,
        budget: Budget,
        report: Callable[[], None],
        tick: Callable[[], None],
    ) -> None:
        """Follow samples from a warm start, or else from the better of independence and the pseudo-likelihood."""
        starts = {"start": self.fit.parameters}
        if self._is_cold:
            samples = least_price(family) < (1 - PREPARATION_SHARE) * budget.remaining
            part = budget.fraction(PREPARATION_SHARE if samples else 1.0)
            rows = self._some_rows(rows_within(family, part.remaining, self._method.max_bytes))
            for theta in pseudo_likelihood(family, rows, family.theta_of(self.fit.parameters), part):
                self._adopt_crudely(family.parameters_of(theta), "pseudo-likelihood")
                starts[self.fit.method] = self.fit.parameters
                report()
            if not samples:
                return
        for found in self._sampled(family, clamped, starts, budget, tick):
            self._adopt_crudely(found.parameters, found.method, found.clamped_log_z, clamped.exact)
            report()

    def _sampled(
        self,
        family: Family,
        clamped: ClampedPartition,
        starts: dict[str, FloatArray],
        budget: Budget,
        tick: Callable[[], None],
    ) -> Iterator[Judged]:
        sampler = SampledAscent(family, clamped, self._share, self._method.max_bytes, self.settings.seed)
        yield from sampler.improvements(starts, self._row_count, budget, tick)
        self._check = sampler.mismatch

    def _tighten_last_bound(self, budget: Budget, tick: Callable[[], None]) -> None:
        """Bound ln Z for the final tables alone, which affords far larger regions, or one elimination."""
        problem = self._layout.problem(self.fit.parameters[self._layout.parameter_of])
        session = Session(self._method, problem, np.ones(len(problem.state_owner), dtype=bool))
        try:
            tighten(session, budget.part(budget.remaining), None, TOLERANCE, lambda _: tick())
        finally:
            fit, bound = self.fit, session.upper_bound
            if session.exact or bound < fit.log_partition:
                value = fit.log_likelihood + self._share * (fit.log_partition - bound)
                self.fit = fit._replace(log_likelihood=value, log_partition=bound, exact_log_partition=session.exact)

    def _adopt(self, point: Evaluated, likelihood: Likelihood, method: str) -> None:
        value = point.clamped_log_z - self._share * point.log_partition
        exact = likelihood.clamped.exact, likelihood.partition.exact
        self.fit = Fit(point.parameters, value, point.log_partition, *exact, method)
        # A bound's gradient says nothing of the model's own statistics, unless the bound is all that was asked for.
        self._point = point if likelihood.partition.exact or not self.settings.samples else None

    def _adopt_crudely(
        self, parameters: FloatArray, method: str, clamped_log_z: float | None = None, is_exact: bool = False
    ) -> None:
        """Bound ln Z by the tables' peaks. By default, one completion of each row stands for the sum over all."""
        layout, logs = self._layout, parameters[self._layout.parameter_of]
        ceiling = float(np.maximum.reduceat(logs, layout.starts[:-1]).sum() + np.log(layout.cards).sum())
        if clamped_log_z is None:
            clamped_log_z, is_exact = float(self._guessed @ logs), method != "start" and not len(self._gaps.weights)
        self.fit = Fit(parameters, clamped_log_z - self._share * ceiling, ceiling, is_exact, False, method)
