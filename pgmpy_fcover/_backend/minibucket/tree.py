"""A tree of mini-buckets, as flat arrays."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..model.arrays import BoolArray, FloatArray, IntArray, Scope, groups_of, runs_of

# A weak region starts with this part of the weight of a strong one.
_WEAK_SHARE = 0.1


class Match(NamedTuple):
    """Regions of one bucket whose beliefs are made to agree on ``scope``."""

    scope: Scope
    regions: list[int]
    size: int


@dataclass(frozen=True, eq=False)
class BucketTree:
    """Regions in the order of elimination. A scope starts with the variable that its region sums out.

    ``places[starts[t]:starts[t + 1]]`` is the scope of table ``t``, as places in the ``order``. The factors come first
    among the tables, and then the regions, of which ``buckets`` delimits those of each variable.

    ``parents`` holds the region that receives each message, or -1 for a constant, and ``homes`` the region of each
    factor. ``input_starts`` delimits the tables that each region takes in. Regions of one of the ``levels`` do not
    depend on each other. One that ``is_weak`` holds only weak factors. Each link joins a region to a match, and links
    are sorted by region.
    """

    order: IntArray
    starts: IntArray
    places: IntArray
    buckets: IntArray
    sizes: FloatArray
    parents: IntArray
    levels: IntArray
    is_weak: BoolArray
    homes: IntArray
    input_starts: IntArray
    inputs: IntArray
    link_regions: IntArray
    link_matches: IntArray
    match_starts: IntArray
    match_places: IntArray
    match_sizes: IntArray

    @property
    def is_exact(self) -> bool:
        """Whether no bucket is split."""
        return not len(self.link_regions)

    @cached_property
    def variable_of(self) -> IntArray:
        """The variable that each region sums out."""
        return np.repeat(self.order, np.diff(self.buckets))

    @property
    def first_shares(self) -> FloatArray:
        """Each region's share of its variable's weight, before any descent."""
        counts, own = np.diff(self.buckets), np.where(self.is_weak, _WEAK_SHARE, 1.0)
        return own / np.repeat(np.add.reduceat(own, self.buckets[:-1]), counts)

    @property
    def members(self) -> tuple[IntArray, IntArray]:
        """Where each region's scope starts, followed by their total length, and the variables of all regions."""
        starts = self.starts[len(self.homes) :]
        return starts - starts[0], self.order[self.places[starts[0] :]]

    @cached_property
    def scopes(self) -> list[Scope]:
        starts, variables = self.members
        return list(map(tuple, runs_of(variables, starts)))

    @cached_property
    def matches(self) -> list[Match]:
        scopes = map(tuple, runs_of(self.order[self.match_places], self.match_starts))
        regions = (self.link_regions[links].tolist() for links in groups_of(self.link_matches))
        return list(map(Match, scopes, regions, self.match_sizes.tolist()))
