"""A model in integers, and the problem that it poses under evidence."""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import networkx as nx
import numpy as np

from .._backend.exact.tensors import Tensor, from_logs
from .._backend.model.arrays import BoolArray, FloatArray, IntArray, Scope, groups_of, row_maxima
from .._backend.model.objective import SUM_ROUNDING
from .._backend.model.problem import ORDINARY_LOG, FactorGroup, Problem, assemble, group_factors, is_ordinary
from .._backend.model.restriction import clamping
from .._backend.model.shared import SharedTables, measured

# Rounding under this share of a number widens no bound. It is a tenth of the rounding that any bound may have.
_FREE_ROUNDING = 1e-10


# Some variables in ascending order, each with the states that it may take.
Allowed = Sequence[tuple[int, Scope]]


class Evidence(NamedTuple):
    """Evidence in a canonical, hashable form: observed states and log likelihoods, by variable."""

    observed: tuple[tuple[int, int], ...] = ()
    likelihoods: tuple[tuple[int, tuple[float, ...]], ...] = ()

    @staticmethod
    def allowing(allowed: Allowed, cards: IntArray) -> "Evidence":
        """A variable with one allowed state is observed, and one with several gets a likelihood of ones and zeros."""
        observed = tuple((variable, states[0]) for variable, states in allowed if len(states) == 1)
        several = [(variable, set(states)) for variable, states in allowed if len(states) > 1]
        return Evidence(
            observed, tuple((v, tuple(0.0 if k in own else -math.inf for k in range(cards[v]))) for v, own in several)
        )

    @property
    def variables(self) -> list[int]:
        return [variable for variable, _ in (*self.observed, *self.likelihoods)]

    def completed(self, unobserved_states: Sequence[int]) -> IntArray:
        """Return the state of every variable, given those of the unobserved ones in ascending order."""
        variables, states = np.array(self.observed, dtype=np.intp).reshape(-1, 2).T
        return np.insert(np.array(unobserved_states, dtype=np.intp), variables - np.arange(len(variables)), states)


@dataclass(frozen=True, eq=False)
class Network:
    """Log tables with scopes as the user gave them. With ``parents``, it is Bayesian and children come first.

    Its problems and tensors leave out large constants, so that no tolerance depends on them. All that is computed
    from them lacks the ``offset``, until `reported` adds it.
    """

    cards: IntArray
    groups: list[FactorGroup]
    parents: list[Scope] | None
    keeps_scopes: bool = False

    @cached_property
    def problem(self) -> Problem:
        return assemble(self.cards, self._centred[0], keeps_scopes=self.keeps_scopes)

    @property
    def centred_groups(self) -> list[FactorGroup]:
        """The groups without their large constants. Only one with a shared table may come in several parts."""
        return self._centred[0]

    @property
    def offset(self) -> float:
        return self._centred[1]

    def reported(self, value: float, side: int = 0) -> float:
        """Return a log in the model's own terms: an upper bound if ``side`` is 1, and a lower one if it is -1."""
        whole = float(value) + self.offset
        if not math.isfinite(whole):
            return whole
        return whole + side * max(self._rounding(value) - _FREE_ROUNDING * max(1.0, abs(whole)), 0.0)

    def log_probability_error(self, lower_bound: float) -> float:
        """Return the nats by which large logs may have moved a probability, given a lower bound on ln Z."""
        return max(2 * self._rounding(min(max(-lower_bound, 0.0), self._large_logs)) - _FREE_ROUNDING, 0.0)

    def score(self, evidence: Evidence, assignment: IntArray) -> float:
        """Return the log score of a state for each variable, in the model's own terms and without loss of digits."""
        terms = [logs[assignment[variable]] for variable, logs in evidence.likelihoods]
        for scopes, tables in self.groups:
            terms += tables[(np.arange(len(scopes)), *assignment[scopes].T)].tolist()
        return math.fsum(terms)

    @cached_property
    def is_normalised(self) -> bool:
        """Whether it is Bayesian, with CPDs so precise that barren nodes do not move any marginal."""
        return self.parents is not None and all(errors.max() < 2e-7 for errors in self._normalisation_errors)

    @cached_property
    def drift(self) -> float:
        """The most by which barren nodes can move ln Z, or 0 if that is far below rounding."""
        total = sum(float(errors.sum()) for errors in self._normalisation_errors)
        return total if total > 1e-11 else 0.0

    @cached_property
    def _normalisation_errors(self) -> list[FloatArray]:
        return [measured(_normalisation_error, tables) for _, tables in self.groups]

    @cached_property
    def factor_count(self) -> int:
        return sum(len(scopes) for scopes, _ in self.groups)

    @cached_property
    def depths(self) -> list[int]:
        """For each node of a Bayesian network, the length of the longest path that leads to it."""
        assert self.parents is not None
        graph = nx.DiGraph((parent, child) for child, parents in enumerate(self.parents) for parent in parents)
        depths = [0] * len(self.cards)
        for depth, nodes in enumerate(nx.topological_generations(graph)):
            for node in nodes:
                depths[node] = depth
        return depths

    def ancestors(self, wanted: Iterable[int], behind: Collection[int] = ()) -> Collection[int]:
        """Return ``wanted`` with their ancestors, on paths that avoid ``behind``; in a Markov network, all nodes."""
        if self.parents is None:
            return range(len(self.cards))
        found = set(wanted)
        pending = list(found)
        while pending:
            for parent in self.parents[pending.pop()]:
                if parent not in found and parent not in behind:
                    found.add(parent)
                    pending.append(parent)
        return found

    def barren(self, wanted: Iterable[int]) -> Scope:
        """Return the nodes of a Bayesian network that are not among ``wanted`` or their ancestors."""
        return () if self.parents is None else self.outside(self.ancestors(wanted))

    def outside(self, nodes: Collection[int]) -> Scope:
        return tuple(variable for variable in range(len(self.cards)) if variable not in nodes)

    def cpd(self, node: int) -> tuple[Scope, FloatArray]:
        """Return the scope and the log table of a node of a Bayesian network."""
        return self._factors[node]

    def tensors(self, nodes: Iterable[int]) -> list[Tensor]:
        """Return the CPDs of a Bayesian network's ``nodes``, or all tables of a Markov network."""
        keys = range(self.factor_count) if self.parents is None else sorted(nodes)
        for key in keys:
            if key not in self._tensors:
                self._tensors[key] = from_logs(*self._factors[key])
        return [self._tensors[key] for key in keys]

    def given(self, evidence: Evidence, barren: Scope) -> tuple[Problem, BoolArray]:
        """Return the problem with its likelihoods and without ``barren`` nodes' tables, and the states allowed."""
        problem, is_barren = self.problem, np.isin(np.arange(len(self.cards)), barren)
        if barren or evidence.likelihoods:
            groups = group_factors(((v,), np.array(logs)) for v, logs in evidence.likelihoods if not is_barren[v])
            groups += [group.only(~is_barren[group.scopes[:, 0]]) if barren else group for group in self._centred[0]]
            problem = assemble(self.cards, [group for group in groups if len(group.scopes)], 0.0, self.keeps_scopes)
        # An unobserved barren node is in no table, so clamping it in one state takes it out of the sum.
        return problem, clamping(problem, (dict.fromkeys(barren, 0) | dict(evidence.observed)).items())

    def _rounding(self, size: float) -> float:
        return SUM_ROUNDING * (1 + math.sqrt(self.factor_count) / 8) * abs(size) + self._centred[2]

    @cached_property
    def _centred(self) -> tuple[list[FactorGroup], float, float]:
        """The groups less the peaks that are large, the sum of those peaks, and the rounding in scaling them."""
        if self.parents is not None:
            return self.groups, 0.0, 0.0
        groups, constants, scaled = [], [], 0.0
        for group in self.groups:
            if is_ordinary(group.tables):
                groups.append(group)
                continue
            (scopes, tables), peaks = group, group.peaks
            peaks = np.where((np.abs(peaks) > ORDINARY_LOG) & (peaks > -np.inf), peaks, 0.0)
            constants += peaks[peaks != 0].tolist()
            if not isinstance(tables, SharedTables):
                groups.append(FactorGroup(scopes, tables - peaks.reshape(-1, *[1] * scopes.shape[1])))
                continue
            scaled += float(np.abs(peaks[np.abs(tables.scales) != 1]).sum())
            # Under a negative scale, the lowest entry becomes the peak.
            signs = np.sign(tables.scales).astype(np.intp) * (peaks != 0)
            for rows in groups_of(signs):
                peak = (0.0, tables.table.max(), tables.table.min())[signs[rows[0]]]
                groups.append(FactorGroup.of(scopes[rows], tables.table - peak, tables.scales[rows]))
        return groups, math.fsum(constants), 2.0**-51 * scaled

    @cached_property
    def _large_logs(self) -> float:
        """A bound on what the large entries that are left can take from a score."""
        troughs = (group.troughs for group in self._centred[0] if not is_ordinary(group.tables))
        return -sum(float(own.sum(where=own < -ORDINARY_LOG)) for own in troughs)

    @cached_property
    def _factors(self) -> dict[int, tuple[Scope, FloatArray]]:
        """Every table, by its child in a Bayesian network, and by its number otherwise."""
        factors = (
            (tuple(scope), np.asarray(table))
            for scopes, tables in self._centred[0]
            for scope, table in zip(scopes.tolist(), tables, strict=True)
        )
        return dict(enumerate(factors)) if self.parents is None else {factor[0][0]: factor for factor in factors}

    @cached_property
    def _tensors(self) -> dict[int, Tensor]:
        return {}


def _normalisation_error(cpds: FloatArray) -> FloatArray:
    return row_maxima(np.abs(np.log(np.exp(cpds).sum(axis=1))))
