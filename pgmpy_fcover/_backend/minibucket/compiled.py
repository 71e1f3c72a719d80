"""Compiled passes, which take one bucket after another. They store no region's table, and do not mind deep trees."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..kernels import passes as kernels
from ..kernels.compiling import compiled
from ..model.arrays import FloatArray, chunks_of, starts_of, sum_by
from ..model.problem import Problem
from ..model.softmax import inverse_of, soft_max
from ..runtime.budget import Budget
from .passes import Parameters, Passes, widths_of
from .tree import BucketTree

# A kernel gets about this many entries between two checks of the deadline. A region counts as this many more.
_ENTRIES_AT_ONCE = 2**20
_REGION_ENTRIES = 32
_NOTHING: FloatArray = np.zeros(0)


class CompiledPasses(Passes):
    def __init__(self, problem: Problem, tree: BucketTree) -> None:
        super().__init__(problem, tree, starts_of(widths_of(problem, tree).astype(np.intp))[:-1])
        self._parameters, self._weights = Parameters(_NOTHING, _NOTHING), _NOTHING
        self._beliefs: FloatArray = _NOTHING
        self._tables: dict[int, FloatArray] = {}
        self.gradient: FloatArray = _NOTHING

    def load(self, values: FloatArray) -> None:
        """Take new log tables, laid out as `flat_tables` gives them. None may be shared.

        Each backward pass then leaves the bound's ``gradient`` by them.
        """
        self._arrays.values[:], self.gradient = values, np.empty(len(values))

    def _forward(
        self, parameters: Parameters, weights: FloatArray, pulls: FloatArray, scores: bool, budget: Budget
    ) -> None:
        self._parameters, self._weights, self._tables = parameters, weights, {}
        for first, last in self._ranges(budget):
            compiled(kernels.forward, budget)(*self._state, parameters.shifts, weights, pulls, first, last)

    def _backward(self, budget: Budget, averaged: FloatArray = _NOTHING) -> FloatArray:
        (shifts, shares), entropies = self._parameters, np.zeros(len(self.tree.sizes))
        self._beliefs = np.zeros(len(self.problem.state_owner))
        arguments = *self._state, shifts, self._weights, shares, averaged, entropies, self._beliefs, self.gradient
        for first, last in self._ranges(budget, backwards=True):
            compiled(kernels.backward, budget)(*arguments, first, last)
        return entropies

    def _variable_beliefs(self, shares: FloatArray) -> FloatArray:
        return self._beliefs

    def place_of(self, region: int) -> tuple[FloatArray, int]:
        if region not in self._tables:
            arrays, scratch, messages, _ = self._state
            compiled(kernels.assemble, Budget())(arrays, scratch, messages, self._parameters.shifts, region)
            card = self.problem.cards[self.tree.variable_of[region]]
            self._tables[region] = scratch.tables[: arrays.region_sizes[region]].reshape(card, -1).copy()
        return self._tables[region], 0

    def belief_of(self, region: int) -> FloatArray:
        table, weight, first = self.table_of(region), self._weights[region, None], self._first_columns[region]
        sums = soft_max(table, weight, inverse_of(weight), terms := np.empty_like(table))[1]
        return terms / sums * self._marginals[first : first + len(sums)]

    def averaged(self, beliefs: FloatArray, temperature: float, budget: Budget, *, updates: bool) -> float:
        """Return a lower bound on ln Z at temperature 1, and on the best score at 0.

        An unsplit bucket is summed out. A split one is averaged over its variable's ``beliefs`` q, which splitting
        does not change, and Jensen's inequality makes that a bound::

            log sum_x exp(sum_r table_r(x, rest)) >= H(q) + sum_r sum_x q(x) table_r(x, rest)

        If it ``updates``, each q first becomes the best for the rest of the last such pass, so passes ascend.
        """
        if updates:
            self._backward(budget, beliefs)
        self._parameters = Parameters(_NOTHING, self.first_parameters().shares)
        self._weights, run = np.full(len(self.tree.sizes), temperature), compiled(kernels.average, budget)
        entropy = sum(run(*self._state, beliefs, temperature, updates, *each) for each in self._ranges(budget))
        return self._total() + temperature * entropy

    def _ranges(self, budget: Budget, backwards: bool = False) -> Iterator[tuple[int, int]]:
        for chunk in self._chunks[:: -1 if backwards else 1]:
            budget.check()
            yield chunk.start, chunk.stop

    @cached_property
    def _chunks(self) -> list[slice]:
        entries = starts_of(self._arrays.region_sizes + _REGION_ENTRIES)
        return list(chunks_of(np.diff(entries[self.tree.buckets]), _ENTRIES_AT_ONCE))

    @cached_property
    def _state(self) -> tuple[kernels.BucketArrays, kernels.Scratch, FloatArray, FloatArray]:
        tree, arrays = self.tree, self._arrays
        largest, entries = int(tree.sizes.max(initial=1)), int(sum_by(tree.variable_of, tree.sizes).max(initial=1))
        shifts = int(np.diff(arrays.link_shifts[arrays.region_links[tree.buckets]]).max(initial=0))
        indices = np.zeros(largest, dtype=np.uint32), np.zeros(len(tree.order), dtype=np.int32)
        scratch = kernels.Scratch(
            np.empty(entries), np.empty(largest), *indices, np.empty(shifts), np.empty(2 * shifts)
        )
        return arrays, scratch, self._messages, self._marginals
