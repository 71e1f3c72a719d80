"""ln Z and its gradient by the entries, which are the factors' marginals, from a plan that is made once."""

import itertools
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..exact.contraction import ExactPlan, leaf_scopes
from ..exact.elimination import Elimination
from ..exact.tensors import Tensor, contract
from ..minibucket.circuit import Terms
from ..model.arrays import FloatArray, joined, lattice, starts_of, strides_of
from ..runtime.budget import Budget
from .layout import Layout
from .peeling import peel
from .rows import RowSums

# What a contraction tree spends on a factor, beyond its plan's price.
LEAF_SECONDS = 6e-5
# A circuit beats a contraction tree up to about this many links for each factor.
_LINKS_PER_FACTOR = 4000
_NONE = np.zeros(0)


class Bound(NamedTuple):
    """An upper bound on ln Z, with its gradient by the entries and by the variational."""

    value: float
    marginals: FloatArray
    variational_gradient: FloatArray = _NONE


class Partition(ABC):
    """Bounds ln Z at every variational of its own parameters. One that is exact has none."""

    exact: bool = True
    price: float
    first_variational: FloatArray = _NONE

    @abstractmethod
    def at(self, logs: FloatArray, variational: FloatArray, budget: Budget) -> Bound:
        """Return the bound for these entries, and charge the price."""

    def variational_scales(self) -> FloatArray:
        """Return steps in the variational that each bend the latest bound about equally."""
        return _NONE


class NarrowPartition(Partition):
    """Exact, with no work in Python for each factor."""

    def __init__(self, sums: RowSums) -> None:
        self._sums, self.price = sums, sums.price

    @classmethod
    def if_it_fits(cls, layout: Layout, most_links: float, budget: Budget) -> "NarrowPartition | None":
        terms = Terms(layout.strides, layout.starts[:-1])
        links = min(_LINKS_PER_FACTOR * len(layout.sizes), most_links) + 2 * layout.entry_count
        peeling = peel(layout.cards, terms, layout.entry_count, links, budget)
        if not peeling.is_complete:
            return None
        return cls(RowSums(layout.cards, layout.entry_count, peeling, np.ones(len(layout.cards)), budget))

    def at(self, logs: FloatArray, variational: FloatArray, budget: Budget) -> Bound:
        budget.charge(self.price)
        return Bound(*self._sums.at(logs, budget))


class TreePartition(Partition):
    """Exact, by a contraction tree on BLAS whose backward pass goes down to the factors."""

    def __init__(self, layout: Layout, plan: ExactPlan) -> None:
        self._layout, self._plan = layout, plan
        self.price = plan.seconds + LEAF_SECONDS * plan.tree.leaf_count
        self._due = dict(zip(plan.tree.elimination_order(), itertools.count())).__getitem__
        self._scopes = leaf_scopes(layout.problem(np.zeros(layout.entry_count)))
        self._shapes = [layout.cards[list(scope)].tolist() for scope in self._scopes]
        self._starts = starts_of([int(np.prod(shape)) for shape in self._shapes])
        leaf_of, places = {scope: leaf for leaf, scope in enumerate(self._scopes)}, []
        for scope in layout.scopes:
            leaf = leaf_of[tuple(sorted(v for v in scope if layout.cards[v] > 1))]
            strides = dict(zip(self._scopes[leaf], strides_of(self._shapes[leaf]), strict=True))
            offsets = lattice(layout.cards[list(scope)].tolist(), [strides.get(v, 0) for v in scope])
            places.append(self._starts[leaf] + offsets)
        # Where each entry lies among those of the leaves.
        self._places = joined(places)

    def at(self, logs: FloatArray, variational: FloatArray, budget: Budget) -> Bound:
        budget.charge(self.price)
        problem, tree = self._layout.problem(logs), self._plan.tree
        elimination = Elimination(problem, self._plan, Budget(seconds=budget.seconds_to_deadline))
        masses = np.full(self._starts[-1], -np.inf)
        for clamped in elimination.slices():
            adjoints = {len(tree.scopes) - 1: Tensor((), np.ones(()))}
            for step, tables in elimination.steps_in_reverse(clamped):
                adjoint, (left, right) = adjoints.pop(tree.leaf_count + step), tree.steps[step]
                for node, other in ((left, right), (right, left)):
                    adjoints[node] = contract(adjoint, tables[other], tree.scopes[node], self._due)
                    if node < tree.leaf_count:
                        self._add_mass(masses, node, adjoints.pop(node), tables[node], clamped)
        log_z = float(np.logaddexp.reduce(masses[: self._starts[1]]))
        return Bound(log_z + problem.constant, np.exp(masses[self._places] - log_z))

    def _add_mass(self, masses: FloatArray, leaf: int, adjoint: Tensor, own: Tensor, clamped: dict[int, int]) -> None:
        table = masses[self._starts[leaf] : self._starts[leaf + 1]].reshape(self._shapes[leaf])
        logs = own.logs() + adjoint.logs().transpose([adjoint.variables.index(v) for v in own.variables])
        where = tuple(clamped.get(v, slice(None)) for v in self._scopes[leaf])
        table[where] = np.logaddexp(table[where], logs)
