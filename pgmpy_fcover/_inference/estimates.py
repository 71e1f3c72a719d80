"""The questions whose answers are estimates wherever they cannot be exact."""

import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from .._adapter.questions import read_evidence, read_query
from .._adapter.sample_frame import sample_frame
from .._backend.conditional.solver import APPROXIMATE_MARGINALS, ConditionalMethod
from .._backend.model.arrays import FloatArray
from .._backend.runtime.budget import Budget
from .._limits import JOINT_QUERY_SIZE, SAMPLE_SIZE, SCOPE_SIZE
from .._messages import warn
from .._queries.network import Evidence
from .._queries.posterior import Answer, draw_samples
from . import options
from .foundation import Foundation, Likelihoods, States, exclusive
from .positional import check_order_hint, order_in_fourth_place
from .progress import Ticker
from .results import Estimate

_QUERY_METHODS = ("estimate", "bound")


class Estimates(Foundation):
    @exclusive
    def estimate(
        self,
        evidence: States | None = None,
        virtual_evidence: Likelihoods | None = None,
        *,
        time_limit: float | None = None,
        confidence: float = 0.95,
        seed: options.Seed = 0,
        n_jobs: int | None = None,
        marginals: bool = True,
        as_arrays: bool = False,
        show_progress: bool = True,
    ) -> Estimate:
        """Estimate ln Z and every marginal as closely as the time allows, and say how far they can be trusted.

        The answer is exact where elimination fits. Elsewhere the time is split between a conditional bound and
        sampling from it, or annealing or belief propagation where those do better. Another call with a time limit
        adds to this one's samples. After Ctrl-C the object keeps its bound and its finished samples.

        Parameters
        ----------
        evidence : dict or Series, optional
            Observed states, as ``{variable: state name, or a list or set of them}``.
        virtual_evidence : list of TabularCPD or DiscreteFactor, optional
            Likelihoods over one variable each.
        time_limit : float, optional
            Seconds to spend. Without it, a fixed effort of some seconds, or none if there is an estimate already.
        confidence : float
            The least probability with which ``interval`` holds ln Z.
        seed : int, numpy.random.Generator or None
            The seed of the samplers. A new one starts the sampling afresh, from the bound so far. A generator or
            ``None`` gives a new one in each call.
        n_jobs : int, optional
            Workers, as in `tighten`. They also take batches of particles.
        marginals : bool
            Whether to compute the marginals, which can take longer than an exact ln Z does.
        as_arrays : bool
            Whether the marginals are one ``(variables, states)`` array, with a row for each of ``variables``,
            observed ones included, and zeros beyond a variable's own states.
        show_progress : bool
            As in `tighten`.

        Returns
        -------
        Estimate
            If the evidence is found to be impossible, ln Z is ``-inf`` and there are no marginals.

        Examples
        --------
        >>> from pgmpy_fcover import ConditionalCoveringInference, spin_glass
        >>> infer = ConditionalCoveringInference(spin_glass(6), max_region_states=8)
        >>> found = infer.estimate(show_progress=False)
        >>> round(found.log_partition, 1), found.exact, found.reliable
        (35.4, False, True)
        """
        clock, confidence = options.deadline(time_limit), options.confidence(confidence)
        given, seed = read_evidence(self._indexed, evidence, virtual_evidence), options.seed(seed)
        posterior, wanted = self._sessions.posterior(given), self._unobserved(given) if marginals else []
        workers, estimation = options.workers(n_jobs), posterior.seeded(seed)
        ticker = Ticker("Estimating", time_limit, show_progress)
        with workers, ticker.bar:
            answer = posterior.everything(wanted, clock, ticker.tick)
        lower, upper = posterior.session.lower_bound, posterior.session.upper_bound
        point, (low, high) = estimation.point(lower, upper), estimation.interval(confidence, lower, upper)
        is_exact, wanted = estimation.session.exact, wanted[: len(answer.tables)]
        has_rows = marginals and upper > -math.inf
        return Estimate(
            log_partition=self._reported(point.log_partition),
            standard_error=point.standard_error,
            interval=(self._reported(low, -1), self._reported(high, 1)),
            confidence=confidence,
            marginals=(
                self._all_rows(given if has_rows else Evidence(), wanted, answer.tables)
                if as_arrays
                else self._factors(wanted, answer.tables)
            ),
            exact=is_exact and len(answer.exact) == len(answer.tables),
            reliable=point.reliable and answer.reliable,
            exact_log_partition=is_exact,
            exact_marginals=self._region(answer.exact),
            lower_bound=self._reported(lower, -1),
            upper_bound=self._reported(upper, 1),
            method=point.method,
        )

    @exclusive
    def log_partition_estimate(
        self, evidence: States | None = None, virtual_evidence: Likelihoods | None = None
    ) -> float:
        """Return a value for ln Z that is no bound: the best estimate so far, or else a quick first one.

        The paper's class gives its own value instead, which is the upper bound unless the covering numbers are of
        mixed sign. `estimate` takes a time limit, and works on both classes.

        Parameters
        ----------
        evidence : dict or Series, optional
            Observed states, as ``{variable: state name, or a list or set of them}``.
        virtual_evidence : list of TabularCPD or DiscreteFactor, optional
            Likelihoods over one variable each.

        Returns
        -------
        float
            The estimate in nats.

        Warns
        -----
        UserWarning
            If the iteration for numbers of mixed sign does not converge.

        Examples
        --------
        >>> from pgmpy_fcover import FractionalCoveringInference, spin_glass
        >>> round(FractionalCoveringInference(spin_glass(2), covering_numbers="bethe").log_partition_estimate(), 2)
        3.39
        """
        posterior = self._sessions.posterior(read_evidence(self._indexed, evidence, virtual_evidence))
        session = posterior.session
        if isinstance(self._sessions.method, ConditionalMethod):
            return self._reported(posterior.log_partition_so_far())
        session.start(Budget())
        self._warn_unless_converged(session)
        return self._reported(session.upper_bound if session.exact else session.solver.estimate)

    @exclusive
    @order_in_fourth_place
    def query(
        self,
        variables: Iterable[Hashable],
        evidence: States | None = None,
        virtual_evidence: Likelihoods | None = None,
        joint: bool = True,
        show_progress: bool = True,
        *,
        method: str | None = None,
        time_limit: float | None = None,
        elimination_order: Any = None,
        as_arrays: bool = False,
    ) -> Any:
        """Return marginals or a joint: exact where elimination fits, and otherwise estimates with no guarantee.

        `estimate` says which marginals are exact, and `probability_bounds` gives a guarantee.

        Parameters
        ----------
        variables : list
            The variables to ask about. They need not share a region.
        evidence : dict or Series, optional
            Observed states, as ``{variable: state name, or a list or set of them}``.
        virtual_evidence : list of TabularCPD or DiscreteFactor, optional
            Likelihoods over one variable each.
        joint : bool
            Whether to return one factor over all the variables, or one for each.
        show_progress : bool
            Accepted as in pgmpy. A query shows no bar.
        method : str, optional
            ``"estimate"`` gives what `estimate` finds, and ``"bound"`` the upper bound's beliefs, which can be far from
            the true marginals. The default is the first, unless the paper's class was given regions, numbers or
            ``max_region_states``.
        time_limit : float, optional
            Seconds to spend. Without it, a fixed effort of some seconds, or none where there is an answer already.
        elimination_order : str or list, optional
            A hint as ``VariableElimination`` takes it, also in fourth place. The order is planned without it.
        as_arrays : bool
            Whether to return the joint as an array or, with ``joint=False``, a ``(variables, states)`` array that
            has zeros beyond a variable's own states.

        Returns
        -------
        DiscreteFactor, dict or array
            Normalised, with state names, and with axes in the order of ``variables``.

        Raises
        ------
        ValueError
            If the evidence is found to be impossible.

        Warns
        -----
        UserWarning
            If the answer is an estimate that is not reliable.

        Examples
        --------
        >>> from pgmpy_fcover import ConditionalCoveringInference, spin_glass
        >>> ConditionalCoveringInference(spin_glass(2)).query([1], evidence={0: 0}).values.round(3).tolist()
        [0.816, 0.184]
        """
        indexed, clock = self._indexed, options.deadline(time_limit)
        default = "estimate" if self._eliminates else "bound"
        method = options.one_of("method", default if method is None else method, _QUERY_METHODS)
        check_order_hint(elimination_order)
        given = read_evidence(indexed, evidence, virtual_evidence)
        wanted = read_query(indexed, variables, given)
        if joint:
            JOINT_QUERY_SIZE.check(
                math.prod(len(indexed.states[v]) for v in wanted), "The joint table (try joint=False)"
            )
            SCOPE_SIZE.check(len(wanted), "The joint table (try joint=False)")
        answer = self._answer(given, wanted, joint, method, clock)
        if not answer.reliable:
            warn(
                "These probabilities are estimates that are not reliable: independent runs of the sampler disagree, "
                "or the samples were too few. Pass a longer time_limit, or use probability_bounds for a guarantee."
            )
        elif answer.lags_behind:
            warn(APPROXIMATE_MARGINALS)
        if joint:
            table = answer.tables[0]
            return table / table.sum() if as_arrays else self._factor(wanted, table)
        return (self._stacked if as_arrays else self._factors)(wanted, answer.tables)

    @exclusive
    def sample(
        self,
        n_samples: int,
        evidence: States | None = None,
        virtual_evidence: Likelihoods | None = None,
        *,
        time_limit: float | None = None,
        seed: options.Seed = None,
        as_arrays: bool = False,
        show_progress: bool = True,
    ) -> Any:
        """Draw from the posterior: exactly and independently where elimination fits, and approximately elsewhere.

        Parameters
        ----------
        n_samples : int
            The number of rows.
        evidence : dict or Series, optional
            Observed states, as ``{variable: state name, or a list or set of them}``.
        virtual_evidence : list of TabularCPD or DiscreteFactor, optional
            Likelihoods over one variable each.
        time_limit : float, optional
            Seconds to spend. Without it, a fixed effort of some seconds.
        seed : int or numpy.random.Generator, optional
            Makes a call without a time limit repeatable.
        as_arrays : bool
            Whether to return an ``(n_samples, variables)`` array of state numbers, in the narrowest signed type.
        show_progress : bool
            As in `tighten`.

        Returns
        -------
        DataFrame or array
            State names, with a column for every variable, observed ones included. Every row has positive
            probability. ``attrs["exact"]`` says whether the rows are exact and independent. A variable that
            was fitted to an ordered categorical column keeps that order.

        Raises
        ------
        ValueError
            If the evidence is found to be impossible, or no possible assignment is found.

        Warns
        -----
        UserWarning
            If the samples are approximate.

        Examples
        --------
        >>> from pgmpy_fcover import ConditionalCoveringInference, spin_glass
        >>> rows = ConditionalCoveringInference(spin_glass(2)).sample(1000, {0: 0}, seed=0)
        >>> rows.shape, rows.attrs["exact"], round(float(rows[1].mean()), 1)
        ((1000, 4), True, 0.2)
        """
        clock, count = options.deadline(time_limit), options.count("n_samples", n_samples, 0)
        SAMPLE_SIZE.check(count * max(len(self.variables), 1), "The sample")
        rng = np.random.default_rng(options.seed(seed))
        posterior = self._sessions.posterior(read_evidence(self._indexed, evidence, virtual_evidence))
        ticker = Ticker("Sampling", time_limit, show_progress)
        with ticker.bar:
            states, is_exact, is_reliable = draw_samples(posterior, max(count, 1), rng, clock, ticker.tick)
        if not is_exact:
            doubt = (
                "" if is_reliable else " Independent runs disagree, so they may be far off; try a longer time_limit."
            )
            warn(f"Exact sampling is out of reach, so these samples are approximate and not independent.{doubt}")
        if as_arrays:
            narrowest = np.min_scalar_type(-1 - int(self._sessions.network.cards.max(initial=1)))
            return np.ascontiguousarray(states[:, :count].T, dtype=narrowest)
        rows = sample_frame(self.model, self._indexed, states[:, :count])
        rows.attrs["exact"] = is_exact
        return rows

    def _all_rows(self, given: Evidence, wanted: list[int], tables: Sequence[FloatArray]) -> FloatArray:
        """Stack the marginals of the ``wanted`` variables with those of the observed ones, in the model's order."""
        observed, states = np.array(given.observed, dtype=np.intp).reshape(-1, 2).T
        own = self._stacked(wanted, tables)
        width = max(own.shape[1], self._sessions.network.cards[observed].max(initial=0))
        rows = np.zeros((len(wanted) + len(observed), width))
        rows[wanted, : own.shape[1]], rows[observed, states] = own, 1.0
        return rows

    def _answer(self, given: Evidence, wanted: list[int], joint: bool, method: str, clock: Budget | None) -> Answer:
        sessions = self._sessions
        if joint and len(wanted) > 1:
            question = sessions.direct_question(given, wanted)
            if question is not None and (table := question.joint()) is not None:
                return Answer([table], wanted)
        elif (tables := sessions.direct_marginals(given, wanted)) is not None:
            return Answer(tables, wanted)
        posterior = sessions.posterior(given)
        answer = (posterior.joint if joint else posterior.marginals)(wanted, clock, from_bound=method == "bound")
        if method == "bound" and any(variable in posterior.barren.upstream for variable in wanted):
            self._warn_unless_converged(posterior.session)
        return answer
