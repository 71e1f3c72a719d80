"""Passes over mini-buckets: what the batched and the compiled ones have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..kernels.compiling import runner
from ..kernels.decoding import walk
from ..kernels.passes import BucketArrays
from ..model.arrays import ITEMS_BETWEEN_CHECKS, FloatArray, IntArray, joined, starts_of
from ..model.draws import state_type
from ..model.flat import flat_tables
from ..model.problem import Problem
from ..runtime import prices
from ..runtime.budget import Budget
from .tree import BucketTree


class Parameters(NamedTuple):
    """The parameters of a bound. A bucket's ``shares`` add up to 1; weights are shares times temperature."""

    shifts: FloatArray
    shares: FloatArray


class Passes(ABC):
    """The messages of mini-buckets. What is held between calls only guides the next pass, and is no part of a bound.

    A variable at temperature 1 is summed out, and one at temperature 0 is maximised over. Each entry of a message is
    a column, and ``first_columns`` says where each region's message lies.
    """

    def __init__(self, problem: Problem, tree: BucketTree, first_columns: IntArray) -> None:
        self.problem, self.tree, self._first_columns = problem, tree, first_columns
        self._messages = np.zeros(int(widths_of(problem, tree).sum()))
        # The belief of each column, from the last backward pass.
        self._marginals = np.ones(len(self._messages))

    def first_parameters(self) -> Parameters:
        return Parameters(np.zeros(self.tree.match_sizes[self.tree.link_matches].sum()), self.tree.first_shares)

    def forward(
        self,
        parameters: Parameters,
        temperatures: FloatArray,
        budget: Budget,
        *,
        step: FloatArray | float = 0.0,
        scores: bool = False,
    ) -> float:
        """Return the bound. A positive ``step`` first moves each bucket's shifts, in place, toward agreement.

        With ``scores``, `table_of` may follow, and otherwise `backward`.
        """
        weights = parameters.shares * temperatures[self.tree.variable_of]
        # A region takes all its matches at once, so each gets a part of the step.
        pulls = step * np.maximum(weights, 1e-12) / np.maximum(np.diff(self._region_links), 1)
        self._forward(parameters, weights, pulls, scores, budget)
        return self._total()

    def backward(self, budget: Budget, memory: float = 0.0) -> FloatArray:
        """Work out the beliefs of the last forward pass, and return H(variable | rest) of the matched regions.

        The beliefs that guide the next matching keep the share ``memory`` of those that guided the last.
        """
        # Ctrl-C may have struck while the last pass was mixing these.
        self._marginals[self._root_columns] = 1.0
        kept = np.multiply(self._marginals, memory, dtype=np.float32) if memory else None
        entropies = self._backward(budget)
        if kept is not None:
            self._marginals *= 1 - memory
            self._marginals += kept
        return entropies

    def variable_beliefs(self, shares: FloatArray) -> FloatArray:
        """After a backward pass, return each variable's belief: the mean over its bucket, by share."""
        return np.where(self.problem.cards[self.problem.state_owner] > 1, self._variable_beliefs(shares), 1.0)

    @abstractmethod
    def _forward(
        self, parameters: Parameters, weights: FloatArray, pulls: FloatArray, scores: bool, budget: Budget
    ) -> None: ...

    @abstractmethod
    def _backward(self, budget: Budget) -> FloatArray: ...

    @abstractmethod
    def _variable_beliefs(self, shares: FloatArray) -> FloatArray: ...

    @abstractmethod
    def place_of(self, region: int) -> tuple[FloatArray, int]:
        """Return an array of which `table_of` is a view, and the region's first column in it."""

    def table_of(self, region: int) -> FloatArray:
        """Return a region's log table, as ``(states of its variable, columns)``."""
        table, start = self.place_of(region)
        return table[:, start : start + int(self.tree.sizes[region]) // len(table)]

    def message_of(self, region: int) -> FloatArray:
        """Return what a region sent in the last forward pass."""
        first, card = self._first_columns[region], self.problem.cards[self.tree.variable_of[region]]
        return self._messages[first : first + int(self.tree.sizes[region]) // card]

    def belief_of(self, region: int) -> FloatArray:
        """After a backward pass, return a region's belief, in the shape of its table."""
        return self.table_of(region)

    def decode(self, budget: Budget) -> IntArray:
        """After a forward pass, choose each variable's best state, the last one first."""
        return self.draws(1, None, budget)[:, 0].astype(np.intp)

    def draws(self, count: int, rng: np.random.Generator | None, budget: Budget) -> IntArray:
        """After a forward pass, draw ``(variables, count)`` states, the last variable first. Unsplit ones are exact."""
        order, seconds = self.tree.order, walk_seconds(self.tree)
        (run, price_ratio), logs = runner(walk, count * seconds, budget), np.zeros(self.problem.cards.max(initial=1))
        states = np.zeros((count, len(self.problem.cards)), state_type(self.problem))
        own = np.zeros(len(order), dtype=np.int32)
        for row in states:
            budget.charge(prices.VARIABLE + price_ratio * seconds)
            for first, last in _backwards(len(order), int(ITEMS_BETWEEN_CHECKS / price_ratio)):
                budget.check()
                uniform = np.zeros(0) if rng is None else rng.random(last - first)
                run(self._arrays, self._messages, logs, uniform, own, first, last)
            row[order] = own
        return states.T

    def _total(self) -> float:
        return self.problem.constant + float(self._messages[self._root_columns].sum())

    @cached_property
    def _root_columns(self) -> IntArray:
        return self._first_columns[self.tree.parents < 0]

    @cached_property
    def _region_links(self) -> IntArray:
        return starts_of(np.bincount(self.tree.link_regions, minlength=len(self.tree.sizes)))

    @cached_property
    def _arrays(self) -> BucketArrays:
        problem, tree = self.problem, self.tree
        offsets, scales, values = flat_tables(problem)
        return BucketArrays(
            problem.cards[tree.order].astype(np.int32),
            problem.state_starts[tree.order],
            tree.buckets,
            tree.starts,
            tree.places,
            joined([offsets, self._first_columns]),
            scales,
            values,
            tree.sizes.astype(np.intp),
            tree.input_starts,
            tree.inputs,
            self._region_links,
            starts_of(tree.match_sizes[tree.link_matches]),
            tree.link_matches,
            starts_of(tree.match_sizes),
            tree.match_starts,
            tree.match_places,
        )


def widths_of(problem: Problem, tree: BucketTree) -> FloatArray:
    """Return the length of each region's message."""
    return tree.sizes / problem.cards[tree.variable_of]


def walk_seconds(tree: BucketTree) -> float:
    """Return what one draw takes in plain Python."""
    return prices.STEP * (2 * len(tree.order) + len(tree.inputs)) + prices.LISTED * len(tree.places)


def _backwards(count: int, step: int) -> Iterator[tuple[int, int]]:
    return ((max(last - step, 0), last) for last in range(count, 0, -step))
