"""The user's regions, covering numbers and elimination orders, checked and turned into integers."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sized
from numbers import Real
from typing import Any

import numpy as np

from .._backend.fractional.covers import repaired
from .._backend.fractional.regions import RegionDag, Regions, blocks_of
from .._backend.model.arrays import FloatArray, IntArray, Scope, runs_of, starts_of
from .._limits import REGION_COUNT, TABLE_SIZE
from .._messages import listed
from .indexed import IndexedModel

# Sums this close to 1 are taken for rounding, and are made exact.
_SUM_TOLERANCE = 1e-6
_SIGN_TOLERANCE = 1e-9
_REGIONS_AT_ONCE = 2**12


def read_scopes(indexed: IndexedModel, regions: Any) -> list[Scope]:
    """Return each region as ascending variable numbers."""
    if not isinstance(regions, Iterable):
        raise TypeError(f"regions must be 'auto', 'factors' or a list of variable collections, not {regions!r}.")
    REGION_COUNT.check(len(regions) if isinstance(regions, Sized) else 0, "The list of regions")
    # An iterator may turn out too long, so its regions are held as small integers until it ends.
    stream, batches, count = iter(regions), [], 0
    while batch := list(itertools.islice(stream, _REGIONS_AT_ONCE)):
        REGION_COUNT.check(count := count + len(batch), "The list of regions")
        batches.append(_numbered(indexed, batch))
    return [tuple(sorted(set(run))) for numbers, lengths in batches for run in runs_of(numbers, starts_of(lengths))]


def _numbered(indexed: IndexedModel, regions: list[Any]) -> tuple[IntArray, IntArray]:
    """Return the regions' variables, one region after another, and their lengths."""
    if not set(map(type, regions)) <= {tuple, list, set, frozenset}:
        for region in regions:
            if isinstance(region, str | bytes) or not isinstance(region, Iterable):
                raise TypeError(f"A region must be a collection of variables, not {region!r}; write [{region!r}].")
        regions = list(map(list, regions))
    lengths, narrowest = np.fromiter(map(len, regions), np.intp), np.min_scalar_type(len(indexed.variables))
    if not lengths.all():
        raise ValueError("A region is empty; each needs at least one variable.")
    try:
        numbers = np.fromiter(map(indexed.index.__getitem__, itertools.chain.from_iterable(regions)), narrowest)
    except (KeyError, TypeError):
        for name in itertools.chain.from_iterable(regions):
            indexed.variable_index(name, "Region variable")
        raise
    return numbers, lengths.astype(np.min_scalar_type(lengths.max()))


def regions_with(indexed: IndexedModel, scopes: Iterable[Scope]) -> Regions:
    """Return ``scopes``, the factors' scopes and the singletons."""
    count = len(indexed.variables)
    regions = Regions(
        count, [np.arange(count)[:, None], *(group.scopes for group in indexed.groups), *blocks_of(scopes)]
    )
    REGION_COUNT.check(len(regions), "The region graph")
    return regions


def check_tabulated(indexed: IndexedModel, regions: Regions) -> None:
    """Refuse regions that are too large for numbers of mixed sign, which need a table for each."""
    if len(regions):
        sizes = regions.sizes(indexed.network.cards)
        largest = regions.rows(np.array([sizes.argmax()]))[0]
        TABLE_SIZE.check(sizes.max(), f"With numbers of mixed sign, the region over {listed(indexed.named(largest))}")


def read_cover(indexed: IndexedModel, dag: RegionDag, numbers: Mapping[Any, Any]) -> FloatArray:
    """Return the number of each region, 0 where none is given. They add up to 1 around every variable."""
    regions = dag.regions
    position = dict(zip(regions, range(len(regions)), strict=True))
    cover = np.zeros(len(regions))
    for scope, number in zip(read_scopes(indexed, numbers), numbers.values(), strict=True):
        if scope not in position:
            raise ValueError(
                f"covering_numbers has an entry for {listed(indexed.named(scope))}, which is not a region; "
                "add it to regions."
            )
        if not isinstance(number, Real) or not math.isfinite(number):
            raise ValueError(
                f"The covering number of {listed(indexed.named(scope))} must be a finite number, not {number!r}."
            )
        cover[position[scope]] += float(number)
    totals = regions.around @ cover
    for variable in np.flatnonzero(np.abs(totals - 1) > _SUM_TOLERANCE):
        raise ValueError(
            f"covering_numbers is no cover: the regions that contain {indexed.variables[variable]!r} add up "
            f"to {totals[variable]:.9g}, and must add up to 1."
        )
    return cover if (cover < -_SIGN_TOLERANCE).any() else repaired(regions, cover)


def check_signed(indexed: IndexedModel, bipartite: RegionDag, numbers: FloatArray) -> None:
    """Refuse numbers of mixed sign for which the block step is not defined."""
    parents, children = bipartite.parents, bipartite.children
    totals = numbers + np.bincount(children, numbers[parents], len(numbers))
    for wrong, cause in (
        (bipartite.is_maximal & (numbers < 0), "lies in no other region, so its covering number cannot be negative"),
        (
            (numbers != 0) & (np.abs(totals) < _SIGN_TOLERANCE),
            "has a covering number that cancels those of the maximal regions around it",
        ),
    ):
        for region in np.flatnonzero(wrong):
            scope = bipartite.regions.rows(np.array([region]))[0]
            raise ValueError(f"The region over {listed(indexed.named(scope))} {cause}.")


def read_order(indexed: IndexedModel, order: Any) -> list[int]:
    """Check an elimination order, which names every variable once."""
    if isinstance(order, str | bytes) or not isinstance(order, Iterable):
        raise ValueError(f"elimination_order={order!r} is unknown; pass 'auto' or a list of all variables.")
    numbers = [indexed.variable_index(name, "elimination_order's variable") for name in order]
    counts = np.bincount(np.array(numbers, dtype=np.intp), minlength=len(indexed.variables))
    for wrong, cause in ((counts > 1, "repeats"), (counts == 0, "lacks")):
        if wrong.any():
            names = listed(indexed.named(np.flatnonzero(wrong).tolist()))
            raise ValueError(f"elimination_order {cause} {names}; it must name every variable once.")
    return numbers
