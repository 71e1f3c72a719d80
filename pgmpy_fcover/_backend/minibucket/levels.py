"""Compile mini-buckets into levels of blocks, over one vector of messages and one of shifts."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..model.arrays import IntArray, ragged_range, starts_of
from ..model.problem import Problem
from ..runtime.allocation import collector_paused
from ..runtime.budget import Budget
from .blocks import BatchedBlock, Block, LargeBlock, Link, RegionInputs
from .tree import BucketTree, Match

# A block of more regions would take too long to build between two checks of the deadline.
_REGIONS_IN_A_BLOCK = 2048


class Level(NamedTuple):
    """Blocks that do not depend on each other, and their part of the shifts.

    A slot is one state of one match: the shifts that fall on it must add up to 0.
    """

    blocks: list[Block]
    shifts: slice
    region_of_shift: IntArray
    slot_of_shift: IntArray
    shifts_in_slot: IntArray


class CompiledLevels(NamedTuple):
    levels: list[Level]
    first_column: list[int]  # of each region's message


@collector_paused()
def compile_levels(problem: Problem, tree: BucketTree, batched_states: int, budget: Budget) -> CompiledLevels:
    """Allocate the blocks, batching regions of up to ``batched_states`` states."""
    budget.check()
    cards, depths, parents = problem.cards.tolist(), tree.levels.tolist(), tree.parents.tolist()
    inputs = [
        RegionInputs(n, scope, size, [], [], [])
        for n, (scope, size) in enumerate(zip(tree.scopes, tree.sizes.astype(np.intp).tolist(), strict=True))
    ]
    for factor, home in zip(problem.factors(), tree.homes.tolist(), strict=True):
        inputs[home].factors.append(factor)
    budget.check()
    regions_at, matches_at = defaultdict(list), defaultdict(list)
    for region, level in zip(inputs, depths, strict=True):
        regions_at[level].append(region)
    for match in tree.matches:
        matches_at[depths[match.regions[0]]].append(match)

    levels, first_column, column, shift = [], [0] * len(inputs), 0, 0
    for depth in range(len(regions_at)):
        budget.check()
        wiring = _wire_matches(matches_at[depth], inputs)
        alike = defaultdict(list)
        for region in regions_at[depth]:
            alike[cards[region.scope[0]] if region.size <= batched_states else ~region.number].append(region)
        blocks: list[Block] = []
        for kind, regions in _in_chunks(alike):
            budget.check()
            blocks.append(BatchedBlock(regions, cards, column) if kind >= 0 else LargeBlock(regions[0], cards, column))
            for region in regions:
                first_column[region.number] = column
                message = Link(region.scope[1:], column, column := column + region.size // cards[region.scope[0]])
                if message.scope:
                    inputs[parents[region.number]].messages.append(message)
        levels.append(Level(blocks, slice(shift, shift := shift + len(wiring[0])), *wiring))
    return CompiledLevels(levels, first_column)


def _in_chunks(alike: dict[int, list[RegionInputs]]) -> Iterator[tuple[int, list[RegionInputs]]]:
    for kind, regions in alike.items():
        for start in range(0, len(regions), _REGIONS_IN_A_BLOCK):
            yield kind, regions[start : start + _REGIONS_IN_A_BLOCK]


_NO_MATCHES = (np.zeros(0, dtype=np.intp),) * 3


def _wire_matches(matches: Sequence[Match], inputs: list[RegionInputs]) -> tuple[IntArray, ...]:
    if not matches:
        return _NO_MATCHES
    sizes = [match.size for match in matches]
    regions, lengths, first_slots, start = [], [], [], 0
    for match, first_slot in zip(matches, starts_of(sizes).tolist(), strict=False):
        for region in match.regions:
            inputs[region].shifts.append(Link(match.scope, start, start := start + match.size))
            regions.append(region)
            lengths.append(match.size)
            first_slots.append(first_slot)
    link, state = ragged_range(np.array(lengths))
    counts = np.repeat([len(match.regions) for match in matches], sizes)
    return np.array(regions)[link], np.array(first_slots)[link] + state, counts
