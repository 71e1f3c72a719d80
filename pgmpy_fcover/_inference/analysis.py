"""The questions that take the marginals of a whole model: those of its factors, and mutual information."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from .._adapter.array_model import ArrayModel
from .._adapter.questions import read_evidence, read_query
from .._limits import TABLE_SIZE
from .._messages import warn
from .._queries.factors import by_scope, factor_marginals
from .._queries.information import mutual_information
from . import options
from .foundation import Foundation, Likelihoods, States, exclusive

_DOUBT = "They are not reliable: independent runs disagree, or the samples were too few. Pass a longer time_limit."


class Analysis(Foundation):
    @exclusive
    def factor_marginals(
        self,
        evidence: States | None = None,
        virtual_evidence: Likelihoods | None = None,
        *,
        time_limit: float | None = None,
        as_arrays: bool = False,
    ) -> list[Any]:
        """Return the marginal of every factor's scope: exact from one pass where elimination fits, else estimates.

        Parameters
        ----------
        evidence : dict or Series, optional
            Observed states, as ``{variable: state name, or a list or set of them}``.
        virtual_evidence : list of TabularCPD or DiscreteFactor, optional
            Likelihoods over one variable each.
        time_limit : float, optional
            Seconds to spend. Without it, a fixed effort of some seconds at most.
        as_arrays : bool
            Whether to return a ``(factors, *shape)`` array for each group of the model as an `ArrayModel`.

        Returns
        -------
        list of DiscreteFactor or of arrays
            One for each factor or CPD, in the model's order and with its axes. An observed variable keeps its axis,
            with zeros at its other states.

        Raises
        ------
        ValueError
            If the evidence is found to be impossible.

        Warns
        -----
        UserWarning
            If the marginals are estimates.

        Examples
        --------
        >>> from pgmpy_fcover import FractionalCoveringInference, spin_glass
        >>> last = FractionalCoveringInference(spin_glass(2)).factor_marginals({0: 0})[-1]
        >>> last.variables, last.values.round(2).tolist()
        ([1, 3], [[0.65, 0.17], [0.07, 0.11]])
        """
        indexed, clock = self._indexed, options.deadline(time_limit)
        given = read_evidence(indexed, evidence, virtual_evidence)
        TABLE_SIZE.check(sum(tables.size for _, tables in indexed.groups), "A marginal for every factor")
        stacks, is_exact, is_reliable = factor_marginals(self._sessions, given, clock)
        if not is_exact:
            doubt = "" if is_reliable else f" {_DOUBT}"
            warn(f"Elimination is out of reach, so these marginals are estimates from samples.{doubt}")
        # An array model's later groups hold flat tables for the variables that are in no factor.
        groups = indexed.groups[: len(self.model._groups)] if isinstance(self.model, ArrayModel) else indexed.groups
        stacks = stacks[: len(groups)]
        if as_arrays:
            return [stack / stack.sum(axis=tuple(range(1, stack.ndim)), keepdims=True) for stack in stacks]
        tables, scopes = by_scope(groups, stacks), (tuple(scope) for group in groups for scope in group.scopes.tolist())
        return [self._factor(list(scope), np.asarray(tables[scope])) for scope in indexed.scopes or scopes]

    @exclusive
    def mutual_information(
        self,
        target: Hashable,
        variables: Iterable[Hashable] | None = None,
        evidence: States | None = None,
        virtual_evidence: Likelihoods | None = None,
        *,
        time_limit: float | None = None,
    ) -> pd.Series:
        """Return how much observing each variable would tell about ``target``, given the evidence.

        It takes one pass for each state of the target, however many variables there are.

        Parameters
        ----------
        target : variable
            The one to learn about.
        variables : list, optional
            The candidates; by default, all other unobserved variables.
        evidence : dict or Series, optional
            Observed states, as ``{variable: state name, or a list or set of them}``.
        virtual_evidence : list of TabularCPD or DiscreteFactor, optional
            Likelihoods over one variable each.
        time_limit : float, optional
            Seconds to spend in all. Without it, the effort of a `query` for each state of the target.

        Returns
        -------
        Series
            Nats by variable, largest first. ``attrs["exact"]`` says whether all are exact. If not, its name says
            that they are estimates, and ``attrs["estimated_variables"]`` lists those that are.

        Raises
        ------
        ValueError
            If the evidence is found to be impossible.

        Warns
        -----
        UserWarning
            If the estimates are not reliable.

        Examples
        --------
        >>> from pgmpy_fcover import FractionalCoveringInference, spin_glass
        >>> FractionalCoveringInference(spin_glass(2)).mutual_information(0, evidence={3: 0}).round(3).to_dict()
        {1: 0.124, 2: 0.01}
        """
        indexed, clock = self._indexed, options.deadline(time_limit)
        given, own = read_evidence(indexed, evidence, virtual_evidence), indexed.variable_index(target, "Target")
        if own in dict(given.observed):
            raise ValueError(f"The target {target!r} is observed, so nothing can tell more about it.")
        if variables is None:
            candidates = [variable for variable in self._unobserved(given) if variable != own]
        elif own in (candidates := read_query(indexed, variables, given)):
            raise ValueError(f"The target {target!r} is also among the variables; remove it from them.")
        values, exact, is_reliable = mutual_information(self._sessions, given, own, candidates, clock)
        if not is_reliable:
            warn(f"These values are estimates. {_DOUBT}")
        estimated = indexed.named([variable for variable in candidates if variable not in exact])
        name = "estimated mutual information" if estimated else "mutual information"
        series = pd.Series(values, pd.Index(indexed.named(candidates), tupleize_cols=False), name=name)
        series = series.sort_values(ascending=False, kind="stable")
        series.attrs.update(exact=not estimated, estimated_variables=estimated)
        return series
