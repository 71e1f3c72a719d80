"""The frozen wiring of some buckets that do not depend on each other."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..model.arrays import BoolArray, FloatArray, IntArray, groups_of, label_rows, ragged_range, starts_of, sum_by
from .partition import Buckets, match, split
from .scopes import Scopes


class Links:
    """Small tables in some vector, each of which is added into one of a batch's regions.

    Those that lie alike in their regions share a pattern of indices, so the wiring is far smaller than the tables.
    """

    def __init__(
        self, algebra: Scopes, regions: IntArray, owners: IntArray, scopes: IntArray, starts: IntArray
    ) -> None:
        order = np.argsort(owners, kind="stable")
        self._owners, self._starts = owners[order].astype(np.int32), starts[order]
        outer = regions[self._owners]
        shapes, strides = algebra.cards[outer.T], algebra.strides_in(algebra.trimmed(scopes[order]), outer)
        first, kinds = label_rows(np.vstack([shapes, strides]).T)
        self._kinds = kinds.astype(np.int32)
        states = np.arange(shapes[:, 0].prod())
        self._patterns = np.zeros((len(first), len(states)), dtype=np.intp)
        for cards, steps in zip(shapes[::-1, first, None], strides[::-1, first, None], strict=True):
            states, digits = np.divmod(states, cards)
            self._patterns += digits * steps
        counts = np.bincount(owners, minlength=len(regions))
        self._edges = None if (counts == 1).all() else starts_of(counts).astype(np.int32)
        self.entries = len(owners) * self._patterns.shape[1]
        self.nbytes = self._patterns.nbytes + 16 * len(owners) + 4 * len(regions) + 1000

    @property
    def ends(self) -> tuple[IntArray, IntArray]:
        """Where each table starts in its vector, and the region that it is added into."""
        return self._starts, self._owners

    def vary_along(self, width: int) -> bool:
        """Say whether any table differs among the first ``width`` entries of its region."""
        return bool(self._patterns[:, width - 1].any())

    def gathered(self, vector: FloatArray) -> FloatArray:
        """Return each region's sum of its tables in ``vector``, as ``(regions, entries)``."""
        tables = vector.take(self._indices(self._starts), mode="wrap")
        if self._edges is None:
            return tables
        return csr_array((np.ones(len(tables)), np.arange(len(tables), dtype=np.int32), self._edges)) @ tables

    def scatter(self, beliefs: FloatArray, vector: FloatArray) -> None:
        """Overwrite each table in ``vector`` with the marginal of its region's ``(states, regions, columns)``."""
        lengths = self._patterns[self._kinds, -1] + 1
        packed = starts_of(lengths)
        sums = sum_by(self._indices(packed[:-1]).ravel(), beliefs.swapaxes(0, 1)[self._owners].ravel())
        vector[np.repeat(self._starts - packed[:-1], lengths) + np.arange(len(sums))] = sums

    def _indices(self, starts: IntArray) -> IntArray:
        indices = self._patterns.take(self._kinds, axis=0)
        indices += starts[:, None]
        return indices


class Batch(NamedTuple):
    """Regions with ``width`` columns each. They are numbered from ``first_region``, and lie in the given buckets."""

    first_region: int
    first_column: int
    width: int
    scopes: IntArray
    buckets: IntArray
    factors: Links | None
    messages: Links | None
    shifts: Links | None

    @property
    def has_longer_factors(self) -> bool:
        """Whether its factors depend on more than the variable that is eliminated."""
        return self.factors is not None and self.factors.vary_along(self.width)

    @property
    def links(self) -> list[Links]:
        return [links for links in (self.factors, self.messages, self.shifts) if links is not None]


class Place(NamedTuple):
    """How many regions, columns and shifts come before some point of a plan."""

    region: int = 0
    column: int = 0
    shift: int = 0


class Stage(NamedTuple):
    """Buckets whose ``variables`` have ``card`` states each. ``slots`` are those of a `Level`."""

    variables: IntArray
    card: int
    is_split: BoolArray
    batches: list[Batch]
    match_counts: IntArray
    slots: tuple[IntArray, IntArray, IntArray]
    start: Place
    end: Place


def wire_stage(algebra: Scopes, buckets: Buckets, max_states: float, start: Place) -> Stage:
    """Split the buckets, and batch their regions by size."""
    card = int(algebra.cards[buckets.variables[0]])
    homes, bucket_of, scopes = split(algebra, buckets, max_states)
    matches, widths = match(algebra, bucket_of, scopes), algebra.sizes(scopes) // card
    match_sizes = algebra.sizes(matches.scopes)
    shift_edges = starts_of(match_sizes[matches.numbers])
    is_message = buckets.offsets >= 0
    inputs = [
        (homes[~is_message], buckets.scopes[~is_message], ~buckets.offsets[~is_message]),
        (homes[is_message], buckets.scopes[is_message], buckets.offsets[is_message]),
        (matches.regions, matches.scopes[matches.numbers], shift_edges[:-1]),
    ]
    batches, numbers, count, column = [], np.zeros(len(scopes), dtype=np.intp), 0, start.column
    for regions in groups_of(widths):
        numbers[regions] = count + np.arange(len(regions))
        width, own = int(widths[regions[0]]), algebra.trimmed(scopes[regions])
        factors, messages, shifts = (
            Links(algebra, own, numbers[owners[rows]] - count, inner[rows], offsets[rows])
            if len(rows := np.flatnonzero(widths[owners] == width))
            else None
            for owners, inner, offsets in inputs
        )
        batches.append(Batch(start.region + count, column, width, own, bucket_of[regions], factors, messages, shifts))
        count, column = count + len(regions), column + width * len(regions)
    link, state = ragged_range(np.diff(shift_edges))
    slots = (
        (start.region + numbers[matches.regions][link]).astype(np.int32),
        (starts_of(match_sizes)[matches.numbers][link] + state).astype(np.int32),
        np.repeat(np.bincount(matches.numbers), match_sizes).astype(np.int32),
    )
    match_counts = np.bincount(numbers[matches.regions], minlength=count).astype(np.int32)
    end = Place(start.region + count, column, start.shift + len(link))
    return Stage(buckets.variables, card, np.bincount(bucket_of) > 1, batches, match_counts, slots, start, end)
