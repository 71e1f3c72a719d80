"""The questions about most probable states."""

import contextlib
import math
import sys
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

import numpy as np

from .._adapter.questions import read_evidence, read_query
from .._backend.map import toulbar2
from .._backend.session.record import Maximum
from .._limits import RANKED_SIZE
from .._messages import warn
from .._queries.maxima import max_marginal, most_probable, ranked
from .._queries.network import Evidence
from . import options
from .foundation import Foundation, Likelihoods, States, exclusive
from .positional import check_order_hint, order_in_fourth_place
from .progress import Ticker
from .results import MapResult


class Maxima(Foundation):
    @exclusive
    @order_in_fourth_place
    def map_query(
        self,
        variables: Iterable[Hashable] | None = None,
        evidence: States | None = None,
        virtual_evidence: Likelihoods | None = None,
        show_progress: bool = True,
        *,
        elimination_order: Any = None,
        time_limit: float | None = None,
        use_toulbar2: bool | None = None,
        as_arrays: bool = False,
    ) -> Any:
        """Return the most probable states found. `map_estimate` also tells whether they are proven so.

        Parameters
        ----------
        variables : list, optional
            The variables to maximise over; if there are none, all unobserved ones. Any others are summed out,
            exactly where that is affordable and approximately elsewhere.
        evidence : dict or Series, optional
            Observed states, as ``{variable: state name, or a list or set of them}``.
        virtual_evidence : list of TabularCPD or DiscreteFactor, optional
            Likelihoods over one variable each.
        show_progress : bool
            Whether long work shows a bar, with the best score and the bound so far.
        elimination_order : str or list, optional
            A hint, as in `query`. It may also stand in fourth place.
        time_limit : float, optional
            As in `map_estimate`.
        use_toulbar2 : bool, optional
            Whether toulbar2 helps, in a child process, where no variable is summed out. By default it does if the
            extra ``toulbar2`` is installed.
        as_arrays : bool
            Whether to return an array of state numbers: for ``variables``, or for all, observed ones included.

        Returns
        -------
        dict or array
            ``{variable: state name}``.

        Raises
        ------
        ValueError
            If the evidence is found to be impossible.
        ImportError
            If ``use_toulbar2`` is true and toulbar2 is not installed.

        Warns
        -----
        UserWarning
            If no assignment of positive probability was found.

        Examples
        --------
        >>> from pgmpy_fcover import FractionalCoveringInference, spin_glass
        >>> FractionalCoveringInference(spin_glass(2)).map_query(evidence={0: 1})
        {1: 1, 2: 1, 3: 1}
        """
        check_order_hint(elimination_order)
        found = self._map(variables, evidence, virtual_evidence, time_limit, show_progress, use_toulbar2, as_arrays)
        return found.assignment

    @exclusive
    def map_estimate(
        self,
        variables: Iterable[Hashable] | None = None,
        evidence: States | None = None,
        virtual_evidence: Likelihoods | None = None,
        *,
        time_limit: float | None = None,
        use_toulbar2: bool | None = None,
        as_arrays: bool = False,
        show_progress: bool = True,
    ) -> MapResult:
        """Return `map_query`'s assignment with its log score and an upper bound on the best log score.

        The best so far is remembered, also through Ctrl-C, and a later call with a time limit goes on from it.

        Parameters
        ----------
        variables : list, optional
            As in `map_query`.
        evidence : dict or Series, optional
            Observed states, as ``{variable: state name, or a list or set of them}``.
        virtual_evidence : list of TabularCPD or DiscreteFactor, optional
            Likelihoods over one variable each.
        time_limit : float, optional
            Seconds to spend, unless a proof comes sooner. Without it, a fixed effort of a few seconds.
        use_toulbar2 : bool, optional
            As in `map_query`.
        as_arrays, show_progress : bool
            As in `map_query`.

        Returns
        -------
        MapResult
            The assignment, its score, the bound, and whether they meet.

        Examples
        --------
        >>> from pgmpy_fcover import FractionalCoveringInference, spin_glass
        >>> FractionalCoveringInference(spin_glass(2)).map_estimate().optimal
        True
        """
        return self._map(variables, evidence, virtual_evidence, time_limit, show_progress, use_toulbar2, as_arrays)

    @exclusive
    def map_estimates(
        self,
        k: int,
        variables: Iterable[Hashable] | None = None,
        evidence: States | None = None,
        virtual_evidence: Likelihoods | None = None,
        *,
        time_limit: float | None = None,
        use_toulbar2: bool | None = None,
        as_arrays: bool = False,
        show_progress: bool = True,
    ) -> list[MapResult]:
        """Return the ``k`` most probable assignments that were found, distinct and best first.

        Each one's ``upper_bound`` holds for every assignment that is not listed before it, so the last one's covers all
        that are not listed. One is ``optimal`` if it meets that bound, which proves its rank.

        Parameters
        ----------
        k : int
            How many to return. Assignments of probability 0 are never listed, so there may be fewer.
        variables, evidence, virtual_evidence, time_limit, use_toulbar2, as_arrays, show_progress
            As in `map_estimate`.

        Returns
        -------
        list of MapResult
            In descending order of ``log_score``.

        Raises
        ------
        ValueError
            If the evidence is found to be impossible.

        Warns
        -----
        UserWarning
            If fewer than ``k`` were found, and more may exist.

        Examples
        --------
        >>> from pgmpy_fcover import FractionalCoveringInference, spin_glass
        >>> for found in FractionalCoveringInference(spin_glass(2)).map_estimates(2, [1, 2], {0: 1}):
        ...     print(found.assignment, round(found.log_score, 2), found.optimal)
        {1: 1, 2: 1} 2.1 True
        {1: 1, 2: 0} 1.23 True
        """
        count, clock, uses_toulbar2 = (
            options.count("k", k, 1),
            options.deadline(time_limit),
            _wants_toulbar2(use_toulbar2),
        )
        given = read_evidence(self._indexed, evidence, virtual_evidence)
        wanted = (named := self._named(variables, given)) or self._unobserved(given)
        cards = self._sessions.network.cards[wanted]
        count = min(count, math.prod(cards.tolist())) if np.log2(cards).sum() < 64 else count
        RANKED_SIZE.check(count * len(self.variables), "This ranking")
        with self._reporting(time_limit, show_progress) as report:
            best, is_complete = ranked(
                self._sessions.session(given, wanted), wanted, count, clock, report, uses_toulbar2
            )
        if not is_complete:
            warn(f"Only {len(best):,} possible assignment(s) were found, and more may exist; pass a longer time_limit.")
        return [self._result(each, given, wanted, bool(named), as_arrays) for each in best]

    @exclusive
    def max_marginal(
        self,
        variables: Iterable[Hashable] | None = None,
        evidence: States | None = None,
        elimination_order: Any = "MinFill",
        show_progress: bool = True,
        *,
        use_toulbar2: bool | None = None,
    ) -> float:
        """Return the largest entry of the max-marginal, as pgmpy's ``VariableElimination`` does.

        With no variables, that is the largest product of all factors that agrees with the evidence. With some, a
        Markov network leaves out the factors that are not connected to them, and a Bayesian network leaves out
        barren nodes and normalises. `map_estimate` gives the same in logarithms, with a bound.

        Parameters
        ----------
        variables : list, optional
            The variables of the max-marginal.
        evidence : dict or Series, optional
            Observed states, as ``{variable: state name, or a list or set of them}``.
        elimination_order : str or list, optional
            A hint, as in `query`.
        show_progress : bool
            Accepted as in pgmpy. This shows no bar.
        use_toulbar2 : bool, optional
            As in `map_query`.

        Returns
        -------
        float
            The value itself, not its logarithm.

        Warns
        -----
        UserWarning
            If the value rests on a maximum that is not proven, or is beyond the range of floats.

        Examples
        --------
        >>> from pgmpy_fcover import ConditionalCoveringInference, spin_glass
        >>> round(ConditionalCoveringInference(spin_glass(2)).max_marginal(), 3)
        9.28
        """
        check_order_hint(elimination_order)
        given = read_evidence(self._indexed, evidence, None)
        peak = max_marginal(self._sessions, given, self._named(variables, given), _wants_toulbar2(use_toulbar2))
        with np.errstate(over="ignore", under="ignore"):
            value = float(np.exp(peak.log_value))
        if not peak.is_proven:
            warn("The maximum is the best found, and is not proven; map_estimate gives a bound on it.")
        if math.isfinite(peak.log_value) and not sys.float_info.min <= value < math.inf:
            warn(f"The maximum is exp({peak.log_value:.6g}), which no float holds; use map_estimate.")
        return value

    def _named(self, variables: Iterable[Hashable] | None, given: Evidence) -> list[int]:
        """Check the variables of a question in which, as in pgmpy, there may be none."""
        if isinstance(variables, Iterable) and not isinstance(variables, str | bytes):
            variables = list(variables) or None
        return [] if variables is None else read_query(self._indexed, variables, given)

    def _map(
        self,
        variables: Iterable[Hashable] | None,
        evidence: States | None,
        virtual_evidence: Likelihoods | None,
        time_limit: float | None,
        show_progress: bool,
        use_toulbar2: bool | None,
        as_arrays: bool,
    ) -> MapResult:
        clock, uses_toulbar2 = options.deadline(time_limit), _wants_toulbar2(use_toulbar2)
        given = read_evidence(self._indexed, evidence, virtual_evidence)
        wanted = (named := self._named(variables, given)) or self._unobserved(given)
        if (found := self._sessions.direct_maximum(given, wanted)) is not None:
            best = Maximum(*found, found[1], True)
        else:
            session = self._sessions.session(given, wanted)
            with self._reporting(time_limit, show_progress) as report:
                best = most_probable(session, wanted, clock, report, uses_toulbar2=uses_toulbar2)
        if best.score == -math.inf:
            warn(
                "No assignment of positive probability was found, so the one returned may have probability 0. "
                "The evidence may be impossible; map_estimate with a longer time_limit searches further."
            )
        return self._result(best, given, wanted, bool(named), as_arrays)

    @contextlib.contextmanager
    def _reporting(self, time_limit: float | None, show_progress: bool) -> Iterator[Callable[[float, float], None]]:
        ticker = Ticker("Maximising", time_limit, show_progress)

        def report(score: float, upper_bound: float) -> None:
            score, upper_bound = self._reported(score), self._reported(upper_bound)
            ticker.bar.set_postfix_str(f"score {score:.6f}, bound {upper_bound:.6f}", refresh=False)
            ticker.tick()

        with ticker.bar:
            yield report

    def _result(self, best: Maximum, given: Evidence, wanted: list[int], are_named: bool, as_arrays: bool) -> MapResult:
        indexed, (states, score, upper_bound, is_optimal) = self._indexed, best
        assignment: Any
        if as_arrays:
            assignment = np.array(states, dtype=np.intp) if are_named else given.completed(states)
        else:
            assignment = {indexed.variables[v]: indexed.states[v][k] for v, k in zip(wanted, states, strict=True)}
        network = self._sessions.network
        if network.offset and len(wanted) + len(given.observed) == len(self.variables):
            # Constants may cancel most of a score, and its digits with it.
            score = network.score(given, given.completed(np.array(states)[np.argsort(wanted)].tolist()))
        else:
            score = network.reported(score, -1)
        return MapResult(assignment, score, max(network.reported(upper_bound, 1), score), is_optimal)


def _wants_toulbar2(choice: Any) -> bool:
    if choice is None:
        return True
    if not isinstance(choice, bool | np.bool_):
        raise TypeError(f"use_toulbar2 must be True, False or None, not {choice!r}.")
    if choice and not toulbar2.is_installed():
        raise ImportError("use_toulbar2=True needs toulbar2; run pip install pytoulbar2.")
    return bool(choice)
