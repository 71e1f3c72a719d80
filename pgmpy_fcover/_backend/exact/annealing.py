"""Cheaper contraction trees by simulated annealing, with rotations as the moves."""

import math
from collections.abc import Sequence

import numpy as np

from ..runtime import prices
from ..runtime.budget import Budget
from .pricing import storing_seconds
from .trees import ContractionTree, in_lean_order, with_scopes

# A set of variables is an integer in which each takes this many bits per doubling of its states, so that
# counting bits measures a table.
_BITS_PER_DOUBLING = 3
# The range of temperatures. A move may raise the cost of its steps by about this share.
_HOTTEST, _COLDEST = 0.9, 0.1
# A larger tree gets too few sweeps to gain anything.
_MOST_NODES = 6000


def anneal(
    tree: ContractionTree,
    cards: Sequence[int],
    max_entries: float,
    rng: np.random.Generator,
    budget: Budget,
    frozen_entries: int = 0,
) -> ContractionTree:
    """Spend ``budget`` on rotations; tables above ``max_entries`` count extra, since they force slicing.

    Subtrees with no table above ``frozen_entries`` move only as a whole, which leaves more moves for the costly part.
    """
    movable = _movable_nodes(tree, cards, frozen_entries)
    if not 2 <= len(movable) <= _MOST_NODES:
        budget.charge(2 * prices.STEP * len(tree.scopes))
        return tree
    left, right = [-1] * len(tree.scopes), [-1] * len(tree.scopes)
    for node in movable:
        left[node], right[node] = tree.steps[node - tree.leaf_count]
    masks, width = _masks_of(tree, cards, {*left, *right, movable[-1]} - {-1})
    states = np.exp2(np.minimum(np.arange(width + 1) / _BITS_PER_DOUBLING, 500))
    compute = (prices.FLOP * states).tolist()
    store = (storing_seconds(states) * np.clip(states / max_entries, 1, 1e9) ** 0.5).tolist()

    def total() -> float:
        return sum(
            [compute[(masks[left[n]] | masks[right[n]]).bit_count()] + store[masks[n].bit_count()] for n in movable]
        )

    least, best = total(), (list(left), list(right))
    allowance, sweeps = budget.remaining, 0
    while (remaining := budget.remaining) > 0:
        temperature = _COLDEST + (_HOTTEST - _COLDEST) * remaining / allowance
        tolerances = np.exp(temperature * rng.standard_exponential(len(movable))).tolist()
        for node, choice, tolerance in zip(
            movable, rng.integers(4, size=len(movable)).tolist(), tolerances, strict=True
        ):
            inner, outer = (left[node], right[node]) if choice & 1 else (right[node], left[node])
            if left[inner] < 0:
                inner, outer = outer, inner
                if left[inner] < 0:
                    continue
            # ((stays, leaves), outer) becomes ((stays, outer), leaves).
            stays, leaves = (left[inner], right[inner]) if choice & 2 else (right[inner], left[inner])
            old, joint = masks[inner], masks[stays] | masks[outer]
            new = joint & (masks[leaves] | masks[node])
            before = (
                compute[(masks[stays] | masks[leaves]).bit_count()]
                + compute[(old | masks[outer]).bit_count()]
                + store[old.bit_count()]
            )
            after = compute[joint.bit_count()] + compute[(new | masks[leaves]).bit_count()] + store[new.bit_count()]
            if after <= before * tolerance:
                left[inner], right[inner], masks[inner] = stays, outer, new
                left[node], right[node] = inner, leaves
        budget.charge(prices.STEP * len(movable) * (1 + width / 8000) + prices.VARIABLE)
        sweeps += 1
        if sweeps % 4 == 0 and (cost := total()) < least:
            least, best = cost, (list(left), list(right))
    return _rebuilt(tree, cards, movable[-1], *best)


def _movable_nodes(tree: ContractionTree, cards: Sequence[int], frozen_entries: int) -> list[int]:
    """Return the nodes worth moving: those above a step that makes a table larger than both of its own."""
    sizes = [math.prod(map(cards.__getitem__, scope)) for scope in tree.scopes]
    movable: dict[int, None] = {}
    for node, (left, right) in enumerate(tree.steps, start=tree.leaf_count):
        if left in movable or right in movable or sizes[node] > max(sizes[left], sizes[right], frozen_entries):
            movable[node] = None
    return list(movable)


def _masks_of(tree: ContractionTree, cards: Sequence[int], nodes: set[int]) -> tuple[list[int], int]:
    own, width = {}, 0
    for variable in sorted({variable for node in nodes for variable in tree.scopes[node]}):
        bits = round(_BITS_PER_DOUBLING * math.log2(cards[variable]))
        own[variable] = ((1 << bits) - 1) << width
        width += bits
    masks = [0] * len(tree.scopes)
    for node in nodes:
        masks[node] = sum(map(own.__getitem__, tree.scopes[node]))
    return masks, width


def _rebuilt(
    tree: ContractionTree, cards: Sequence[int], root: int, left: list[int], right: list[int]
) -> ContractionTree:
    nodes = enumerate(tree.steps, start=tree.leaf_count)
    steps = [(left[node], right[node]) if left[node] >= 0 else step for node, step in nodes]
    moved = with_scopes(in_lean_order(ContractionTree(tree.scopes, steps), cards, root))
    return in_lean_order(moved, cards)
