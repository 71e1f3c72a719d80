"""The questions whose answers are guaranteed, or hold at a stated confidence."""

import math
import sys
from collections.abc import Callable
from typing import Any

from .._adapter.questions import read_evidence, read_states
from .._backend.conditional.solver import ConditionalMethod
from .._backend.runtime.allowances import PREPARATION_SHARE, TIGHTENING_WORK
from .._backend.runtime.budget import Budget
from .._backend.session.tightening import tighten
from . import options
from .foundation import Foundation, Likelihoods, States, exclusive
from .outlook import describe
from .progress import Recorder
from .results import Progress, TighteningResult

# This stands for every positive probability below it, so that 0 always means impossible.
_LEAST_PROBABILITY = sys.float_info.min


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
            Observed states, as ``{variable: state name, or a list or set of them}``.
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
            Observed states, as ``{variable: state name, or a list or set of them}``.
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
            Observed states, as ``{variable: state name, or a list or set of them}``.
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
            What all holds, as ``{variable: state name, or a list or set of them}``.
        evidence : dict or Series, optional
            Observed states, as ``{variable: state name, or a list or set of them}``.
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
        floor = math.log(_LEAST_PROBABILITY)
        low, high = self._log_interval(event, evidence, virtual_evidence, time_limit, confidence, seed, floor)
        return math.exp(low) * (low > floor), max(math.exp(high), _LEAST_PROBABILITY) * (high > -math.inf)

    @exclusive
    def log_probability_bounds(
        self,
        event: States,
        evidence: States | None = None,
        virtual_evidence: Likelihoods | None = None,
        *,
        time_limit: float | None = None,
        confidence: float = 1.0,
        seed: options.Seed = 0,
    ) -> tuple[float, float]:
        """Return `probability_bounds` in natural logarithms, which also hold events that are too rare for a float.

        Parameters
        ----------
        event, evidence, virtual_evidence, time_limit, confidence, seed
            As in `probability_bounds`, with which it shares its work.

        Returns
        -------
        tuple of float
            The low and the high end, in nats. The high end is ``-inf`` only if the event is proved impossible.

        Raises
        ------
        ValueError
            If the evidence is found to be impossible.

        Examples
        --------
        >>> from pgmpy_fcover import ArrayModel, ConditionalCoveringInference
        >>> infer = ConditionalCoveringInference(ArrayModel([2, 2], [([[0], [1]], [[0, -600], [0, -700]])]))
        >>> infer.log_probability_bounds({0: 1, 1: 1})
        (-1300.0, -1300.0)
        """
        self._require_bounds("log_probability_bounds")
        return self._log_interval(event, evidence, virtual_evidence, time_limit, confidence, seed, -math.inf)

    def _log_interval(
        self,
        event: Any,
        evidence: Any,
        virtual_evidence: Any,
        time_limit: Any,
        confidence: Any,
        seed: Any,
        floor: float,
    ) -> tuple[float, float]:
        """Return the interval in logs. Nothing below ``floor`` is worth telling apart."""
        clock = options.deadline(time_limit)
        confidence, seed = options.confidence(confidence), options.seed(seed)
        states = read_states(self._indexed, event, "Event")
        if not states:
            raise ValueError("event is empty; give it at least one variable: state.")
        given = read_evidence(self._indexed, evidence, virtual_evidence)
        search = self._sessions.interval(given, states)
        if clock is None:
            search.improve(Budget(work=TIGHTENING_WORK - search.spent), floor)
        else:
            search.improve(clock if confidence == 1 else clock.within(PREPARATION_SHARE), floor)
        low, high = search.low, search.high
        if confidence < 1 and max(low, floor) < high:
            low, high = self._sessions.event_sampling(given, states, seed).narrow(search, confidence, clock)
        return search.outward(low, high, self._sessions.network.log_probability_error(search.whole.lower_bound))
