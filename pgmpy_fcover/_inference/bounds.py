"""The questions whose answers are guaranteed, or hold at a stated confidence."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from .._adapter.evidence_sets import read_evidence_sets
from .._adapter.questions import read_evidence, read_states
from .._backend.conditional.solver import ConditionalMethod
from .._backend.runtime.allowances import PREPARATION_SHARE, TIGHTENING_WORK
from .._backend.runtime.budget import Budget
from .._backend.session.tightening import tighten
from .._queries.scoring import Effort
from . import options
from .batch import score_in_parallel
from .foundation import Foundation, Likelihoods, States, exclusive
from .outlook import describe
from .progress import Recorder
from .results import Progress, TighteningResult


class Bounds(Foundation):
    @exclusive
    def log_partition_upper_bound(
        self, evidence: States | None = None, virtual_evidence: Likelihoods | None = None
    ) -> float:
        """Return a guaranteed upper bound on ln Z: the best so far, or else a quick first one.

        For a Bayesian network, Z is the probability of the evidence.

        Parameters
        ----------
        evidence : dict or Series, optional
            Observed states, as ``{variable: state name}``.
        virtual_evidence : list of TabularCPD or DiscreteFactor, optional
            Likelihoods over one variable each, which multiply the model.

        Returns
        -------
        float
            The bound in nats; ``-inf`` if the evidence was found to be impossible.

        Examples
        --------
        >>> from pgmpy_fcover import ConditionalCoveringInference, spin_glass
        >>> round(ConditionalCoveringInference(spin_glass(2)).log_partition_upper_bound({0: 0}), 4)
        2.7679
        """
        self._require_bounds("log_partition_upper_bound")
        session = self._session(evidence, virtual_evidence)
        session.start(Budget())
        return self._reported(session.upper_bound, 1)

    @exclusive
    def log_partition_lower_bound(
        self,
        evidence: States | None = None,
        virtual_evidence: Likelihoods | None = None,
        *,
        time_limit: float | None = None,
    ) -> float:
        """Return a guaranteed lower bound on ln Z.

        Parameters
        ----------
        evidence : dict or Series, optional
            Observed states, as ``{variable: state name}``.
        virtual_evidence : list of TabularCPD or DiscreteFactor, optional
            Likelihoods over one variable each.
        time_limit : float, optional
            Seconds to spend on raising the bound. Without it, a fixed effort of a few seconds at most.

        Returns
        -------
        float
            The bound in nats. It is finite whenever an assignment of positive probability is found.

        Examples
        --------
        >>> from pgmpy_fcover import FractionalCoveringInference, spin_glass
        >>> infer = FractionalCoveringInference(spin_glass(2), regions="factors")
        >>> infer.log_partition_lower_bound() <= infer.log_partition_upper_bound()
        True
        """
        budget = options.deadline(time_limit)
        session = self._session(evidence, virtual_evidence)
        session.improve_lower_bound(budget)
        return self._reported(session.lower_bound, -1)

    @exclusive
    def tighten(
        self,
        evidence: States | None = None,
        virtual_evidence: Likelihoods | None = None,
        *,
        time_limit: float | None = None,
        max_iter: int | None = None,
        tol: float = 1e-3,
        callback: Callable[[Progress], Any] | None = None,
        n_jobs: int | None = None,
        show_progress: bool = True,
    ) -> TighteningResult:
        """Lower the upper bound on ln Z, going on from any earlier work under the same evidence.

        Ctrl-C raises ``KeyboardInterrupt`` as usual, and the object keeps its best bound. The paper's class reports
        its cover's value, even if another call has proved a lower one; `log_partition_upper_bound` gives the lowest.

        Parameters
        ----------
        evidence : dict or Series, optional
            Observed states, as ``{variable: state name}``.
        virtual_evidence : list of TabularCPD or DiscreteFactor, optional
            Likelihoods over one variable each.
        time_limit : float, optional
            Seconds to spend at most.
        max_iter : int, optional
            Iterations to make at most. With neither limit, a fixed effort of some seconds is spent.
        tol : float
            Stop when less than this many nats are left to gain.
        callback : callable, optional
            Called with a `Progress` after each iteration. It stops the run by returning ``True``.
        n_jobs : int, optional
            Workers, as in joblib: -1 for all cores. By default one, or what ``joblib.parallel_config`` says. They take
            the slices of an elimination and the branches of a bound, each within ``max_memory``.
            Without ``time_limit``, the result does not depend on them.
        show_progress : bool
            Whether to show a bar, if ``pgmpy.config.SHOW_PROGRESS`` is on too.

        Returns
        -------
        TighteningResult
            The bound, its cover and its history.

        Examples
        --------
        >>> from pgmpy_fcover import FractionalCoveringInference, spin_glass
        >>> result = FractionalCoveringInference(spin_glass(2), regions="factors").tighten(show_progress=False)
        >>> result.upper_bound < result.initial_upper_bound
        True
        """
        self._require_bounds("tighten")
        time_limit, tol = options.seconds(time_limit), options.at_least("tol", tol, 0)
        max_iter = None if max_iter is None else options.count("max_iter", max_iter, 0)
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be callable, not {callback!r}.")
        given, method = read_evidence(self._indexed, evidence, virtual_evidence), self._sessions.method
        unlimited = time_limit is None and max_iter is None
        budget = Budget(seconds=time_limit, work=method.default_work if unlimited else None)
        workers, recorder = options.workers(n_jobs), Recorder(callback, time_limit, max_iter, show_progress)
        with workers, recorder.bar:
            session = self._sessions.session(given)
            most = method.default_iterations if unlimited else max_iter

            def bound() -> float:
                # The paper's class reports the value of the cover that it returns.
                is_best = isinstance(method, ConditionalMethod)
                return self._reported(session.upper_bound if is_best else session.own_bound, 1)

            reason = tighten(session, budget, most, tol, lambda step: recorder.record(step, bound()))
            if bound() < recorder.history[-1].upper_bound:
                # An iteration that the deadline cut short had already found this bound.
                recorder.note(recorder.history[-1].iteration + 1, bound())
        return TighteningResult(
            upper_bound=bound(),
            initial_upper_bound=recorder.history[0].upper_bound,
            covering_numbers=self._delivered(self._cover_of(session)),
            history=tuple(recorder.history),
            converged=reason in ("exact", "converged"),
            stop_reason="work_limit" if unlimited and reason == "max_iter" else reason,
            exact=session.exact,
            optimality_gap=self._optimality_gap(session),
            **describe(session, reason == "converged"),
        )

    @exclusive
    def probability_bounds(
        self,
        event: States,
        evidence: States | None = None,
        virtual_evidence: Likelihoods | None = None,
        *,
        time_limit: float | None = None,
        confidence: float = 1.0,
        seed: options.Seed = 0,
    ) -> tuple[float, float]:
        """Return an interval that contains P(event | evidence): always, or else with a stated probability.

        It is a point when inference is exact. Another call goes on from the work of this one, and more time
        never widens the guaranteed interval.

        Parameters
        ----------
        event : dict or Series
            States that all hold, as ``{variable: state name}``.
        evidence : dict or Series, optional
            Observed states, as ``{variable: state name}``.
        virtual_evidence : list of TabularCPD or DiscreteFactor, optional
            Likelihoods over one variable each.
        time_limit : float, optional
            Seconds to spend at most. Without it, a fixed effort of some seconds at most.
        confidence : float
            At 1 the interval is guaranteed. Under 1, sampling may narrow it, and it then contains the
            probability in at least this share of seeds, on every model.
        seed : int, numpy.random.Generator or None
            The seed of that sampling.

        Returns
        -------
        tuple of float
            The low and the high end of the interval.

        Raises
        ------
        ValueError
            If the evidence is found to be impossible.

        Examples
        --------
        >>> from pgmpy_fcover import ConditionalCoveringInference, spin_glass
        >>> low, high = ConditionalCoveringInference(spin_glass(2)).probability_bounds({1: 1}, {0: 0})
        >>> round(low, 3), round(high, 3)
        (0.184, 0.184)
        """
        self._require_bounds("probability_bounds")
        clock = options.deadline(time_limit)
        confidence, seed = options.confidence(confidence), options.seed(seed)
        states = read_states(self._indexed, event, "Event")
        if not states:
            raise ValueError("event is empty; give it at least one variable: state.")
        given = read_evidence(self._indexed, evidence, virtual_evidence)
        search = self._sessions.interval(given, states)
        if clock is None:
            search.improve(Budget(work=TIGHTENING_WORK - search.spent))
        else:
            search.improve(clock if confidence == 1 else clock.within(PREPARATION_SHARE))
        low, high = search.low, search.high
        if confidence < 1 and low < high:
            low, high = self._sessions.event_sampling(given, states, seed).narrow(search, confidence, clock)
        return search.outward(low, high, self._sessions.network.log_probability_error(search.whole.lower_bound))

    @exclusive
    def score_evidence(
        self,
        evidence_sets: Iterable[States] | pd.DataFrame,
        *,
        lower_bounds: bool = False,
        time_limit: float | None = None,
        max_iter: int | None = None,
        n_jobs: int | None = None,
        show_progress: bool = True,
    ) -> pd.DataFrame:
        """Bound ln Z under each of many evidence sets; for a Bayesian network, each row's log likelihood.

        Every set is solved as a new object would solve it, so without ``time_limit`` the numbers do not
        depend on the order of the rows, on ``n_jobs`` or on the backend. Where earlier calls have proved a better
        bound, that is given.

        Parameters
        ----------
        evidence_sets : list of dict or Series, or DataFrame
            One set for each item or row. An empty cell is an unobserved variable.
        lower_bounds : bool
            Whether to compute lower bounds too, which takes seconds for each set that is not exact.
        time_limit : float, optional
            Seconds to spend on each set.
        max_iter : int, optional
            Iterations of `tighten` for each set. With neither limit, each set gets its first bound.
        n_jobs : int, optional
            Workers, as in joblib: -1 for all cores. By default one, or what ``joblib.parallel_config`` says.
        show_progress : bool
            As in `tighten`.

        Returns
        -------
        DataFrame
            The columns ``upper_bound``, ``lower_bound`` if asked for, and ``exact``, on the input's index.

        Examples
        --------
        >>> from pgmpy_fcover import ConditionalCoveringInference, spin_glass
        >>> infer = ConditionalCoveringInference(spin_glass(2))
        >>> infer.score_evidence([{0: 0}, {0: 1, 1: 0}], show_progress=False).round(3)
           upper_bound  exact
        0        2.768   True
        1        1.188   True
        """
        self._require_bounds("score_evidence")
        max_iter = None if max_iter is None else options.count("max_iter", max_iter, 0)
        effort = Effort(bool(lower_bounds), max_iter, options.seconds(time_limit))
        labels, rows = read_evidence_sets(self._indexed, evidence_sets)
        table = score_in_parallel(self._sessions, labels, rows, effort, n_jobs, show_progress)
        records = self._sessions.records(rows)
        lowers = table["lower_bound"].tolist() if lower_bounds else [-math.inf] * len(rows)
        for record, lower, upper, is_exact in zip(records, lowers, table["upper_bound"], table["exact"], strict=True):
            record.note(upper if is_exact else lower, upper)
        known = np.array([(record.lower_bound, record.upper_bound) for record in records]).reshape(-1, 2)
        table["exact"] = known[:, 0] == known[:, 1]
        table["upper_bound"] = np.array([self._reported(upper, 1) for upper in known[:, 1]])
        if lower_bounds:
            table["lower_bound"] = np.array([self._reported(lower, -1) for lower in known[:, 0]])
        return table
