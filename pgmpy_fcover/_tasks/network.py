"""A model in integers, and the problem that it poses under evidence."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import networkx as nx
import numpy as np

from .._backend.core.arrays import BoolArray, FloatArray, IntArray, Scope, row_maxima
from .._backend.core.problem import FactorGroup, Problem, assemble, group_factors
from .._backend.core.restriction import holding
from .._backend.exact.tensors import Tensor, from_logs


class Evidence(NamedTuple):
    """Evidence in a canonical, hashable form: observed states and log likelihoods, by variable."""

    observed: tuple[tuple[int, int], ...] = ()
    likelihoods: tuple[tuple[int, tuple[float, ...]], ...] = ()

    @property
    def variables(self) -> list[int]:
        return [variable for variable, _ in (*self.observed, *self.likelihoods)]

    def completed(self, unobserved_states: Sequence[int]) -> IntArray:
        """Return the state of every variable, given those of the unobserved ones in ascending order."""
        variables, states = np.array(self.observed, dtype=np.intp).reshape(-1, 2).T
        return np.insert(np.array(unobserved_states, dtype=np.intp), variables - np.arange(len(variables)), states)


@dataclass(frozen=True, eq=False)
class Network:
    """Log tables with scopes as the user gave them. With ``parents``, it is Bayesian and children come first."""

    cards: IntArray
    groups: list[FactorGroup]
    parents: list[Scope] | None
    keeps_scopes: bool = False

    @cached_property
    def problem(self) -> Problem:
        return assemble(self.cards, self.groups, keeps_scopes=self.keeps_scopes)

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
        return [row_maxima(np.abs(np.log(np.exp(tables).sum(axis=1)))) for _, tables in self.groups]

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
            for scopes, tables in self.groups:
                rows = ~is_barren[scopes[:, 0]] if barren else slice(None)
                groups.append(FactorGroup(scopes[rows], tables[rows]))
            problem = assemble(self.cards, [group for group in groups if len(group.scopes)], 0.0, self.keeps_scopes)
        # An unobserved barren node is in no table, so holding it in one state takes it out of the sum.
        return problem, holding(problem, (dict.fromkeys(barren, 0) | dict(evidence.observed)).items())

    @cached_property
    def _factors(self) -> dict[int, tuple[Scope, FloatArray]]:
        """Every table, by its child in a Bayesian network, and by its number otherwise."""
        factors = (
            (tuple(scope), tables[row, ...])
            for scopes, tables in self.groups
            for row, scope in enumerate(scopes.tolist())
        )
        return dict(enumerate(factors)) if self.parents is None else {factor[0][0]: factor for factor in factors}

    @cached_property
    def _tensors(self) -> dict[int, Tensor]:
        return {}
