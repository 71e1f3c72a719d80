"""Mini-buckets: split each variable's bucket into regions that fit a number of states, and join them into a tree."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..model.arrays import ITEMS_BETWEEN_CHECKS, Scope
from ..model.problem import Problem
from ..runtime import prices
from ..runtime.allocation import collector_paused
from ..runtime.budget import Budget

# A table is offered to this many of the latest regions, so that a bucket with thousands does not take quadratic time.
_OPEN_REGIONS = 24
# A region is matched with this many others, which it finds within this distance in its bucket.
_PARTNERS = 3
_PARTNER_WINDOW = 8


class Match(NamedTuple):
    """Regions of one bucket whose beliefs are made to agree on ``scope``."""

    scope: Scope
    regions: list[int]
    size: int


@dataclass(frozen=True, eq=False)
class BucketTree:
    """Regions in the order of elimination. A scope starts with the variable that its region sums out.

    ``parents`` holds the region that receives each message, or -1 for a constant, and ``homes`` the region
    of each factor. Regions of one of the ``levels`` do not depend on each other.
    """

    scopes: list[Scope]
    sizes: list[int]
    parents: list[int]
    levels: list[int]
    homes: list[int]
    matches: list[Match]

    @property
    def is_exact(self) -> bool:
        """Whether no bucket is split."""
        return not self.matches


class BucketPrice(NamedTuple):
    """What mini-buckets cost when regions of up to ``batched_states`` states are batched by index."""

    batched_states: int
    bytes: float
    pass_seconds: float
    setup_seconds: float


class _Part(NamedTuple):
    """A factor or a message, with its variables given by their places in the order."""

    size: int
    places: frozenset[int]
    source: int  # the region that sends the message, or ~factor


class _Region:
    def __init__(self, part: _Part) -> None:
        self.size, self.places, self.sources = part.size, part.places, [part.source]


class Heuristic(NamedTuple):
    """A partitioning heuristic: the order, and how many variables a region with room to spare borrows from its bucket.

    Borrowed variables let regions agree on more. They are the bucket's variables that are eliminated last.
    """

    order: Sequence[int]
    borrowed: int = 0


@collector_paused()
def split_buckets(problem: Problem, heuristic: Heuristic, max_states: float, budget: Budget) -> BucketTree:
    """Build the mini-buckets. Only a factor that is larger than ``max_states`` makes a larger region."""
    order = heuristic.order
    cards = problem.cards[list(order)].tolist()
    place = dict(zip(order, range(len(order)), strict=True))
    buckets: list[list[_Part]] = [[] for _ in order]
    for factor, scope in enumerate(problem.scopes):
        if factor % ITEMS_BETWEEN_CHECKS == 0:
            budget.check()
        places = frozenset(map(place.__getitem__, scope))
        buckets[min(places)].append(_Part(math.prod(map(cards.__getitem__, places)), places, ~factor))

    tree = BucketTree([], [], [], [], [0] * problem.factor_count, [])
    for bucket, parts in enumerate(buckets):
        budget.check()
        regions = _partition(parts, cards, max_states)
        if not regions:
            regions = [_Region(_Part(cards[bucket], frozenset([bucket]), 0))]
            regions[0].sources.clear()
        if heuristic.borrowed and len(regions) > 1:
            _borrow(regions, cards, max_states, heuristic.borrowed)
        level = 1 + max([tree.levels[part.source] for part in parts if part.source >= 0], default=-1)
        first = len(tree.scopes)
        for number, region in enumerate(regions, start=first):
            ordered = sorted(region.places)
            tree.scopes.append(tuple(map(order.__getitem__, ordered)))
            tree.sizes.append(region.size)
            tree.levels.append(level)
            tree.parents.append(-1)
            for source in region.sources:
                if source >= 0:
                    tree.parents[source] = number
                else:
                    tree.homes[~source] = number
            if len(ordered) > 1:
                buckets[ordered[1]].append(_Part(region.size // cards[bucket], frozenset(ordered[1:]), number))
        for shared, members in _shared_sets(regions) if len(regions) > 1 else ():
            scope = tuple(map(order.__getitem__, sorted(shared)))
            size = math.prod(map(cards.__getitem__, shared))
            tree.matches.append(Match(scope, [first + member for member in members], size))
        budget.charge(
            prices.FACTOR * (1 + len(regions)) + prices.STEP * len(parts) * (2 + min(len(regions), _OPEN_REGIONS) / 2)
        )
        parts.clear()
    return tree


def _partition(parts: list[_Part], cards: list[int], max_states: float) -> list[_Region]:
    """Take the factors and then the messages, largest first, each into the region that it enlarges least."""
    regions: list[_Region] = []
    for part in sorted(parts, key=lambda part: (part.source >= 0, -part.size)):
        best, least = None, math.inf
        for region in regions[-_OPEN_REGIONS:]:
            missing = part.places - region.places
            if missing and region.size << len(missing) > max_states:
                continue
            growth = math.prod(map(cards.__getitem__, missing))
            if growth < least and (growth == 1 or growth * region.size <= max_states):
                best, least = region, growth
        if best is None:
            regions.append(_Region(part))
        else:
            best.size *= int(least)
            best.places |= part.places
            best.sources.append(part.source)
    return regions


def _borrow(regions: list[_Region], cards: list[int], max_states: float, count: int) -> None:
    offered = sorted(frozenset().union(*(region.places for region in regions)), reverse=True)[: 4 * _OPEN_REGIONS]
    for region in regions:
        if len(region.places) == 1 or 2 * region.size > max_states:
            continue
        wanted = [place for place in offered if place not in region.places]
        for place in wanted[:count]:
            if region.size * cards[place] <= max_states:
                region.size *= cards[place]
                region.places |= {place}


def _shared_sets(regions: list[_Region]) -> Iterator[tuple[frozenset[int], list[int]]]:
    """Yield what each region shares with its closest partners, and what all share, with the regions involved."""
    scopes = [region.places for region in regions]
    members: dict[frozenset[int], set[int]] = {}
    for one, scope in enumerate(scopes):
        nearby = range(max(0, one - _PARTNER_WINDOW), min(len(scopes), one + _PARTNER_WINDOW))
        shared = [(scope & scopes[other], other) for other in nearby if other != one]
        for places, other in sorted(shared, key=lambda pair: -len(pair[0]))[:_PARTNERS]:
            members.setdefault(places, set()).update((one, other))
    common = frozenset.intersection(*scopes)
    if len(scopes) > _PARTNERS + 1 or common in members:
        members[common] = set(range(len(scopes)))
    return ((places, sorted(group)) for places, group in members.items())
