"""Passes in NumPy, one level of regions that do not depend on each other at a time."""

import bisect

import numpy as np

from ..model.arrays import FloatArray, joined, sum_by
from ..model.problem import Problem
from ..model.softmax import EXPONENT_FLOOR, inverse_of, soft_max
from ..runtime.budget import Budget
from .blocks import Block
from .levels import Level, compile_levels
from .passes import Parameters, Passes
from .tree import BucketTree

_SMALLEST_BELIEF = 1e-30
_FAR_BELOW = -1e200


class BatchedPasses(Passes):
    """A forward pass leaves conditional distributions or log tables in the blocks, and a backward pass beliefs."""

    def __init__(self, problem: Problem, tree: BucketTree, batched_states: int, budget: Budget) -> None:
        self._levels, first_columns = compile_levels(problem, tree, batched_states, budget)
        super().__init__(problem, tree, np.array(first_columns, dtype=np.intp))
        self._blocks = [block for level in self._levels for block in level.blocks]
        starts = problem.state_starts[tree.variable_of]
        self._region_of_own = joined([np.tile(block.regions, len(block.table)) for block in self._blocks])
        self._state_of_own = joined(
            [(starts[b.regions] + np.arange(len(b.table))[:, None]).ravel() for b in self._blocks]
        )

    def _forward(
        self, parameters: Parameters, weights: FloatArray, pulls: FloatArray, scores: bool, budget: Budget
    ) -> None:
        inverse, matches = inverse_of(weights), bool(pulls.any())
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

    def _backward(self, budget: Budget) -> FloatArray:
        entropies = np.zeros(len(self.tree.sizes))
        for block in reversed(self._blocks):
            budget.check()
            entropies[block.regions] = self._receive(block)
            block.to_messages(block.table, self._marginals)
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

    def _variable_beliefs(self, shares: FloatArray) -> FloatArray:
        own = joined([np.add.reduceat(block.table, block.starts, axis=1).ravel() for block in self._blocks], float)
        return sum_by(self._state_of_own, own * shares[self._region_of_own], len(self.problem.state_owner))

    def place_of(self, region: int) -> tuple[FloatArray, int]:
        first = int(self._first_columns[region])
        block = self._blocks[bisect.bisect_right(self._blocks, first, key=lambda block: block.columns.start) - 1]
        return block.table, first - block.columns.start
