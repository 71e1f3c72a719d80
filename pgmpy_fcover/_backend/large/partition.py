"""Split many buckets at once into regions that fit a budget of states, and choose what their regions agree on."""

from typing import NamedTuple

import numpy as np

from ..model.arrays import BoolArray, IntArray, groups_of, joined, ragged_range, starts_of
from .scopes import Scopes

# A bucket's parts are dealt into lanes of this many that are split apart, so that a hub takes no more steps.
_LANE = 24
# A region is matched with those up to this far before it in its bucket.
_PARTNERS = 2


class Buckets(NamedTuple):
    """Variables that share no part, and their parts: factors and messages, sorted by ``owners``.

    ``offsets`` is where a message starts in the vector of messages, or ``~`` where a factor does in theirs.
    """

    variables: IntArray
    fits: BoolArray
    owners: IntArray
    scopes: IntArray
    offsets: IntArray


class Matches(NamedTuple):
    """Region ``regions[i]`` takes part in match ``numbers[i]``, and agrees with the others on that one's scope."""

    scopes: IntArray
    numbers: IntArray
    regions: IntArray


def split(algebra: Scopes, buckets: Buckets, max_states: float) -> tuple[IntArray, IntArray, IntArray]:
    """Return each part's region, and each region's bucket and scope, which starts with the bucket's variable."""
    owners = buckets.owners
    rests = algebra.without(buckets.scopes, buckets.variables[owners])
    sizes = algebra.sizes(rests)
    contested = np.flatnonzero(~buckets.fits[owners] & (sizes > 1))
    places = np.zeros(len(owners), dtype=np.intp)
    if len(contested):
        # Factors go before messages, and large before small.
        parts = contested[np.lexsort((-sizes[contested], buckets.offsets[contested] >= 0, owners[contested]))]
        rank = ragged_range(np.bincount(owners[parts]))[1]
        room = max_states / algebra.cards[buckets.variables[0]]
        places[parts] = rank - rank % _LANE + _pack(algebra, rests[parts], rank % _LANE, room)
    keys, regions = np.unique(owners * (span := places.max() + 1) + places, return_inverse=True)
    bucket_of = keys // span
    own = buckets.variables[bucket_of, None].astype(np.int32)
    return regions, bucket_of, np.hstack([own, algebra.unions(rests, regions, len(keys))])


def _pack(algebra: Scopes, rests: IntArray, turns: IntArray, room: float) -> IntArray:
    """In every lane, take the parts in turn, each into the region that it enlarges least. Return those regions."""
    lanes = np.cumsum(turns == 0) - 1
    lane_count, width = lanes[-1] + 1, max(rests.shape[1], int(np.log2(max(room, 1))))
    members = np.full((turns.max() + 1, width, lane_count), algebra.pad, dtype=np.int32)
    sizes, lengths = np.ones((len(members), lane_count)), np.zeros((len(members), lane_count), dtype=np.intp)
    counts, chosen = np.zeros(lane_count, dtype=np.intp), np.zeros(len(turns), dtype=np.intp)
    for parts in groups_of(turns):
        own, variables, each = lanes[parts], np.ascontiguousarray(rests[parts].T), np.arange(len(parts))
        # One more than are open, so that every lane has an empty region on offer.
        offered = counts[own].max() + 1
        missing = np.repeat((variables != algebra.pad)[None], offered, axis=0)
        for held in members[:offered, : lengths.max()].take(own, axis=2).swapaxes(0, 1):
            missing &= variables != held[:, None]
        growth = np.where(missing, algebra.cards[variables], 1.0).prod(axis=1)
        is_open = np.arange(offered)[:, None] < counts[own]
        fits = is_open & ((growth == 1) | (growth * sizes[:offered, own] <= room))
        chosen[parts] = best = np.where(fits.any(axis=0), np.where(fits, growth, np.inf).argmin(axis=0), counts[own])
        sizes[best, own] *= growth[best, each]
        counts[own] = np.maximum(counts[own], best + 1)
        for column, is_new in zip(variables, missing[best, :, each].T, strict=True):
            region, lane = best[is_new], own[is_new]
            members[region, lengths[region, lane], lane] = column[is_new]
            lengths[region, lane] += 1
    return chosen


def match(algebra: Scopes, bucket_of: IntArray, scopes: IntArray) -> Matches:
    """Match nearby regions of a bucket on what they share, and all on its variable unless one pair is all there is."""
    distances = range(1, _PARTNERS + 1)
    earlier = [np.flatnonzero(bucket_of[distance:] == bucket_of[:-distance]) for distance in distances]
    first, second = joined(earlier), joined([rows + step for rows, step in zip(earlier, distances, strict=True)])
    shared, counts = algebra.intersections(scopes[first], scopes[second]), np.bincount(bucket_of)
    pairs = np.flatnonzero((counts[bucket_of[first]] == 2) | ((shared != algebra.pad).sum(axis=1) > 1))
    crowded = np.flatnonzero(counts > 2)
    crowd = ragged_range(counts[crowded])[0]
    return Matches(
        algebra.trimmed(algebra.stacked([shared[pairs], scopes[starts_of(counts)[crowded], :1]])),
        joined([np.arange(len(pairs)), np.arange(len(pairs)), len(pairs) + crowd]),
        joined([first[pairs], second[pairs], np.flatnonzero(counts[bucket_of] > 2)]),
    )
