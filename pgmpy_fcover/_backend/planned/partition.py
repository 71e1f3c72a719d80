"""ln Z and its gradient by the entries, which are the factors' marginals, from a plan that is made once."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..exact.elimination import Elimination
from ..exact.trees import ExactPlan, leaf_scopes
from ..minibucket.circuit import COMPILING_PASSES, Circuit, Terms
from ..model.arrays import FloatArray, joined, lattice, starts_of, strides_of
from ..runtime import prices
from ..runtime.budget import Budget
from .layout import Layout
from .peeling import Peeling, peel

# A circuit is quicker than a contraction tree up to about this many links for each factor.
_LINKS_PER_FACTOR = 4000
_NONE = np.zeros(0)


class Bound(NamedTuple):
    """An upper bound on ln Z, with its gradient by the entries and by the variational parameters."""

    value: float
    marginals: FloatArray
    variational_gradient: FloatArray = _NONE


class Partition(ABC):
    """Bounds ln Z at any value of its variational parameters. An exact one has no such parameters."""

    exact: bool = True
    price: float
    first_variational: FloatArray = _NONE

    @abstractmethod
    def at(self, logs: FloatArray, variational: FloatArray, budget: Budget) -> Bound:
        """Return the bound for these entries, and charge the price."""

    def variational_scales(self) -> FloatArray:
        """Return steps in the variational parameters along which the latest bound curves about equally."""
        return _NONE


class NarrowPartition(Partition):
    """Exact, by one circuit. That is quickest for small tables, since it does no work in Python for each factor."""

    def __init__(self, layout: Layout, peeling: Peeling, budget: Budget) -> None:
        self._circuit, self._roots = Circuit(layout.cards, layout.entry_count, peeling.levels, budget), peeling.roots
        self.price = self._circuit.price
        budget.charge(COMPILING_PASSES * self.price)

    @classmethod
    def if_it_fits(cls, layout: Layout, most_links: float, budget: Budget) -> "NarrowPartition | None":
        terms = Terms(layout.strides, layout.starts[:-1])
        links = min(_LINKS_PER_FACTOR * len(layout.sizes), most_links) + 2 * layout.entry_count
        peeling = peel(layout.cards, terms, layout.entry_count, links, budget)
        return cls(layout, peeling, budget) if peeling.is_complete else None

    def at(self, logs: FloatArray, variational: FloatArray, budget: Budget) -> Bound:
        budget.charge(self.price)
        values, conditionals = self._circuit.forward(logs, budget)
        gradient = np.zeros(values.shape)
        gradient[self._roots] = 1.0
        self._circuit.backward(gradient, conditionals)
        return Bound(float(values[self._roots].sum()), gradient[: len(logs)].copy())


class TreePartition(Partition):
    """Exact, by a contraction tree on BLAS whose backward pass goes down to the factors."""

    def __init__(self, layout: Layout, plan: ExactPlan) -> None:
        self._layout, self._plan = layout, plan
        self.price = plan.seconds + prices.CALLS * plan.tree.leaf_count
        scopes = leaf_scopes(layout.problem(np.zeros(layout.entry_count)))
        shapes = [layout.cards[list(scope)].tolist() for scope in scopes]
        self._starts = starts_of([int(np.prod(shape)) for shape in shapes])
        leaf_of, places = {scope: leaf for leaf, scope in enumerate(scopes)}, []
        for scope in layout.scopes:
            leaf = leaf_of[tuple(sorted(v for v in scope if layout.cards[v] > 1))]
            strides = dict(zip(scopes[leaf], strides_of(shapes[leaf]), strict=True))
            offsets = lattice(layout.cards[list(scope)].tolist(), [strides.get(v, 0) for v in scope])
            places.append(self._starts[leaf] + offsets)
        # Where each entry lies among those of the leaves.
        self._places = joined(places)

    def at(self, logs: FloatArray, variational: FloatArray, budget: Budget) -> Bound:
        budget.charge(self.price)
        problem, plan = self._layout.problem(logs), self._plan
        sums = Elimination(problem, plan, budget.uncharged()).clamped_sums(plan.tree.leaf_count)
        log_z = float(np.logaddexp.reduce(sums[: self._starts[1]]))
        return Bound(log_z + problem.constant, np.exp(sums[self._places] - log_z))
