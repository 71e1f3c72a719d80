"""Sets of regions and their inclusion DAG, as arrays."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from ..model.arrays import BoolArray, FloatArray, IntArray, Scope, groups_of, joined, label_rows, starts_of


def blocks_of(scopes: Iterable[Sequence[int] | IntArray]) -> list[IntArray]:
    """Stack scopes of equal length."""
    by_length = defaultdict(list)
    for scope in scopes:
        by_length[len(scope)].append(scope)
    return [np.array(rows, dtype=np.intp) for rows in by_length.values()]


def shared_rows(first: csr_array, second: csr_array) -> list[IntArray]:
    """Return the variables that each pair of rows has in common, stacked by length."""
    shared = first.multiply(second).tocsr()
    lengths, variables = np.diff(shared.indptr), shared.indices.astype(np.intp)
    return [variables[shared.indptr[rows, None] + np.arange(lengths[rows[0]])] for rows in groups_of(lengths)]


class Regions:
    """Distinct sets of variables, numbered by length and then lexicographically.

    ``blocks[k]`` holds the regions of ``k`` variables, one ascending row each.
    """

    def __init__(self, variable_count: int, pieces: Iterable[IntArray]) -> None:
        by_length = defaultdict(list)
        for piece in pieces:
            if piece.size:
                by_length[piece.shape[1]].append(np.sort(piece, axis=1))
        self.variable_count = variable_count
        self.blocks: dict[int, IntArray] = {}
        for length in sorted(by_length):
            rows = np.concatenate(by_length[length])
            self.blocks[length] = rows[label_rows(rows)[0]]
        counts = [len(block) for block in self.blocks.values()]
        self.first_of = dict(zip(self.blocks, starts_of(counts).tolist(), strict=False))
        self.lengths = np.repeat(np.array(list(self.blocks), dtype=np.intp), counts)

    def __len__(self) -> int:
        return len(self.lengths)

    def __iter__(self) -> Iterator[Scope]:
        return (tuple(row) for block in self.blocks.values() for row in block.tolist())

    def rows(self, regions: IntArray) -> IntArray:
        """Return the variables of regions that all have one length."""
        length = int(self.lengths[regions[0]])
        return self.blocks[length][regions - self.first_of[length]]

    def padded_rows(self, regions: IntArray) -> IntArray:
        """Return the variables of any regions; a short row repeats its last one."""
        lengths = self.lengths[regions, None]
        positions = np.minimum(np.arange(lengths.max(initial=1)), lengths - 1)
        return self.members.indices[self.members.indptr[regions, None] + positions]

    def only(self, regions: IntArray) -> list[IntArray]:
        """Return the variables of some regions, stacked by length."""
        return [self.rows(regions[alike]) for alike in groups_of(self.lengths[regions])]

    def positions_in(self, other: Regions) -> IntArray:
        """Return each region's number in ``other``, or -1."""
        return joined([other.find(block) for block in self.blocks.values()])

    @cached_property
    def members(self) -> csr_array:
        """The 0/1 matrix with a row for each region and a column for each variable."""
        variables = joined([block.ravel() for block in self.blocks.values()])
        shape = (len(self), self.variable_count)
        return csr_array((np.ones(len(variables)), variables, starts_of(self.lengths)), shape=shape)

    @cached_property
    def around(self) -> csr_array:
        """The transpose of `members`: each variable's regions, shortest first."""
        return self.members.T.tocsr()

    def sizes(self, cards: IntArray) -> FloatArray:
        """Return each region's number of states, in floats so that it can be priced without overflow."""
        with np.errstate(over="ignore"):
            return joined([cards[block].prod(axis=1, dtype=float) for block in self.blocks.values()], float)

    def find(self, scopes: IntArray) -> IntArray:
        """Return the region that equals each ascending row, or -1."""
        block = self.blocks.get(scopes.shape[1])
        if block is None:
            return np.full(len(scopes), -1)
        first, labels = label_rows(np.concatenate([block, scopes]))
        rows = first[labels[len(block) :]]
        return np.where(rows < len(block), rows + self.first_of[scopes.shape[1]], -1)

    def holding(self, variables: Sequence[int]) -> IntArray:
        """Return the regions that contain all of ``variables``."""
        starts, regions = self.around.indptr, self.around.indices
        found, counts = np.unique(
            np.concatenate([regions[starts[v] : starts[v + 1]] for v in variables]), return_counts=True
        )
        return found[counts == len(variables)]


@dataclass(frozen=True, eq=False)
class RegionDag:
    """Regions, and edges from ``parents[e]`` to its subset ``children[e]``, sorted by child."""

    regions: Regions
    parents: IntArray
    children: IntArray

    @cached_property
    def is_maximal(self) -> BoolArray:
        return np.bincount(self.children, minlength=len(self.regions)) == 0
