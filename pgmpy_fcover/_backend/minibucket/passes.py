"""Forward and backward passes over mini-buckets."""

import bisect
import itertools
from typing import NamedTuple

import numpy as np

from ..model.arrays import FloatArray, IntArray, joined, sum_by
from ..model.problem import Problem
from ..model.softmax import EXPONENT_FLOOR, inverse_of, soft_max
from ..runtime.budget import Budget
from .blocks import Block
from .levels import Level, compile_levels
from .splitting import BucketTree

_SMALLEST_BELIEF = 1e-30
_FAR_BELOW = -1e200


class Parameters(NamedTuple):
    """The parameters of a bound. A bucket's ``shares`` add up to 1; weights are shares times temperature."""

    shifts: FloatArray
    shares: FloatArray


class LevelPasses:
    """The tables of mini-buckets. What they hold between calls only guides the next pass, and is no part of a bound.

    A variable at temperature 1 is summed out, and one at temperature 0 is maximised over. ``variable_of`` and
    ``match_counts`` have an entry for each region, and ``roots`` are the columns of the messages that are constants.
    """

    def __init__(
        self, problem: Problem, levels: list[Level], variable_of: IntArray, roots: IntArray, match_counts: IntArray
    ) -> None:
        self.problem, self._levels, self.variable_of, self._roots = problem, levels, variable_of, roots
        self._blocks = [block for level in levels for block in level.blocks]
        self._messages = np.zeros(self._blocks[-1].columns.stop if levels else 0)
        # The belief of each column, from the last backward pass.
        self._marginals = np.ones(len(self._messages))
        # A region takes all its matches at once, so each gets a part of the step.
        self._caution = 1 / np.maximum(match_counts, 1)

        starts = problem.state_starts[self.variable_of]
        self._region_of_own = joined([np.tile(block.regions, len(block.table)) for block in self._blocks])
        self._state_of_own = joined(
            [(starts[b.regions] + np.arange(len(b.table))[:, None]).ravel() for b in self._blocks]
        )

    def even_parameters(self) -> Parameters:
        shifts = np.zeros(self._levels[-1].shifts.stop if self._levels else 0)
        return Parameters(shifts, 1 / np.bincount(self.variable_of)[self.variable_of])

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

        The blocks are left with conditional distributions, or their log tables if ``scores`` is set.
        """
        weights = parameters.shares * temperatures[self.variable_of]
        inverse, pulls = inverse_of(weights), step * np.maximum(weights, 1e-12) * self._caution
        matches = bool(np.any(step))
        for level in self._levels:
            shifts = parameters.shifts[level.shifts]
            for block in level.blocks:
                budget.check()
                block.assemble(self._messages, shifts)
            spread = [(b, b.spread(weights[b.regions]), b.spread(inverse[b.regions])) for b in level.blocks]
            change = self._match(level, spread, shifts, pulls, budget) if matches and len(shifts) else None
            for block, block_weights, block_inverse in spread:
                budget.check()
                if change is not None and block.is_matched:
                    block.shift(change)
                self._send(block, block_weights, block_inverse, scores)
        return self.problem.constant + float(self._messages[self._roots].sum())

    def _send(self, block: Block, weights: FloatArray, inverse: FloatArray, scores: bool) -> None:
        messages = self._messages[block.columns]

        def send(part: slice) -> None:
            table = block.table[:, part]
            terms = np.empty_like(table) if scores else table
            messages[part], sums = soft_max(table, weights, inverse, terms)
            terms /= sums

        block.each_part(send)

    def _match(
        self,
        level: Level,
        spread: list[tuple[Block, FloatArray, FloatArray]],
        shifts: FloatArray,
        pulls: FloatArray,
        budget: Budget,
    ) -> FloatArray:
        """Move the marginals of matched regions toward their weighted geometric mean; return the change."""
        marginals = np.zeros(len(shifts))
        for block, block_weights, block_inverse in spread:
            if block.is_matched:
                budget.check()
                block.to_shifts(self._beliefs(block, block_weights, block_inverse), marginals)
        marginals += _SMALLEST_BELIEF
        logs = np.log(marginals, out=marginals)
        slot, pull = level.slot_of_shift, pulls[level.region_of_shift]
        change = (sum_by(slot, pull * logs) / sum_by(slot, pull))[slot]
        change -= logs
        change *= pull
        # The bound rests on shifts that cancel, so rounding is taken out at every step.
        change -= (sum_by(slot, shifts + change) / level.shifts_in_slot)[slot]
        shifts += change
        return change

    def _beliefs(self, block: Block, weights: FloatArray, inverse: FloatArray) -> FloatArray:
        """Return a block's beliefs from its new table and the last backward pass."""
        terms = np.empty_like(block.table)
        columns, sums = np.empty((2, terms.shape[1]))
        messages, marginals = self._messages[block.columns], self._marginals[block.columns]

        def log_columns(part: slice) -> None:
            logs, sums[part] = soft_max(block.table[:, part], weights, inverse, terms[:, part])
            logs -= np.maximum(messages[part], _FAR_BELOW)
            logs *= inverse
            np.add(logs, np.log(marginals[part]), out=columns[part])

        def exponentiate(part: slice) -> None:
            np.exp(np.maximum(columns[part] - peaks, EXPONENT_FLOOR), out=columns[part])

        def weigh(part: slice) -> None:
            terms[:, part] *= columns[part] / (sums[part] * totals)

        block.each_part(log_columns)
        peaks = block.spread(np.maximum(np.maximum.reduceat(columns, block.starts), _FAR_BELOW))
        block.each_part(exponentiate)
        totals = block.spread(np.add.reduceat(columns, block.starts))
        block.each_part(weigh)
        return terms

    def backward(self, budget: Budget, memory: float = 0.0) -> FloatArray:
        """Turn the forward pass's conditionals into beliefs; return H(variable | rest) of matched regions.

        The beliefs that guide the next matching keep the share ``memory`` of those that guided the last.
        """
        entropies = np.zeros(len(self.variable_of))
        kept = np.multiply(self._marginals, memory, dtype=np.float32) if memory else None
        for block in reversed(self._blocks):
            budget.check()
            entropies[block.regions] = self._receive(block)
            block.to_messages(block.table, self._marginals)
        if kept is not None:
            self._marginals *= 1 - memory
            self._marginals += kept
        return entropies

    def _receive(self, block: Block) -> FloatArray | float:
        marginals = self._marginals[block.columns]
        terms = np.empty(len(marginals))

        def receive(part: slice) -> None:
            table, own = block.table[:, part], marginals[part]
            # The floor keeps products of small beliefs away from subnormal numbers, which are slow.
            own += 1e-100
            logs = np.log(table) if block.is_matched else None
            table *= own
            if logs is not None:
                logs *= table
                np.add.reduce(logs, axis=0, out=terms[part])

        block.each_part(receive)
        return -np.add.reduceat(terms, block.starts) if block.is_matched else 0.0

    def variable_beliefs(self, shares: FloatArray) -> FloatArray:
        """After a backward pass, return each variable's belief: the mean over its bucket, by share."""
        own = joined([np.add.reduceat(block.table, block.starts, axis=1).ravel() for block in self._blocks], float)
        owner = self.problem.state_owner
        beliefs = sum_by(self._state_of_own, own * shares[self._region_of_own], len(owner))
        return np.where(self.problem.cards[owner] > 1, beliefs, 1.0)


class Passes(LevelPasses):
    """The tables of one bucket tree, in which a single region can be looked up."""

    def __init__(self, problem: Problem, tree: BucketTree, batched_states: int, budget: Budget) -> None:
        self.tree, self.layout = tree, compile_levels(problem, tree, batched_states, budget)
        variable_of = np.array([scope[0] for scope in tree.scopes], dtype=np.intp)
        roots = [column for column, parent in zip(self.layout.first_column, tree.parents, strict=True) if parent < 0]
        counts = np.bincount([r for match in tree.matches for r in match.regions], minlength=len(tree.scopes))
        super().__init__(problem, self.layout.levels, variable_of, np.array(roots, dtype=np.intp), counts)

    def place_of(self, region: int) -> tuple[FloatArray, int]:
        """Return the table of a region's block, and the region's first column in it."""
        first = self.layout.first_column[region]
        block = self._blocks[bisect.bisect_right(self._blocks, first, key=lambda block: block.columns.start) - 1]
        return block.table, first - block.columns.start

    def table_of(self, region: int) -> FloatArray:
        """Return what the last pass left in a region, as ``(states of its variable, columns)``."""
        table, start = self.place_of(region)
        return table[:, start : start + self.tree.sizes[region] // len(table)]

    def message_of(self, region: int) -> FloatArray:
        """Return what a region sent in the last forward pass."""
        first = self.layout.first_column[region]
        return self._messages[first : first + self.tree.sizes[region] // self.problem.cards[self.variable_of[region]]]

    def decode(self) -> IntArray:
        """After a forward pass that kept its scores, choose each variable's best state, the last one first."""
        cards, scopes = self.problem.cards.tolist(), self.tree.scopes
        states = [0] * len(cards)
        for variable, regions in itertools.groupby(reversed(range(len(scopes))), lambda region: scopes[region][0]):
            total = np.zeros(cards[variable])
            for region in regions:
                column = 0
                for other in scopes[region][1:]:
                    column = column * cards[other] + states[other]
                total += self.table_of(region)[:, column]
            states[variable] = int(total.argmax())
        return np.array(states, dtype=np.intp)
