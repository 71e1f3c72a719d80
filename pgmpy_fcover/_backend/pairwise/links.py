"""A pairwise problem as the kernels read it: an order, the links of each variable, and the form of each table."""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..kernels.messages import PairArrays
from ..model.arrays import BoolArray, FloatArray, IntArray, ragged_range, starts_of
from ..model.flat import python_seconds
from ..model.graph import graph_of
from ..model.problem import FactorGroup, Problem
from ..model.shared import SharedTables, row_chunks, unscaled
from ..runtime import prices
from ..runtime.allowances import PREPARATION_SHARE, SHORT_WORK
from ..runtime.budget import Budget

# From this reach on, a distance transform is quicker than visiting each distance.
_LONG_REACH = 4
# A table counts as linear if it lies under a line by no more than this share of its size, which is rounding.
_LINEAR_ROUNDING = 2.0**-50


def can_link(problem: Problem, max_bytes: float) -> bool:
    """Whether the problem is pairwise, and there is room for two copies of its edges' tables."""
    entries = sum(unscaled(tables).size for scopes, tables in problem.groups if scopes.shape[1] == 2)
    return max((scopes.shape[1] for scopes, _ in problem.groups), default=0) == 2 and 16 * entries <= max_bytes


def is_large(problem: Problem) -> bool:
    """Whether the presolve and mini-buckets take so long that messages should come first."""
    return (
        python_seconds(problem) + prices.ENTRY * edge_entries(problem, problem.cards) > PREPARATION_SHARE * SHORT_WORK
    )


def triple_seconds(problem: Problem, cards: IntArray) -> float:
    """Return the price of a pass of mini-buckets that have three variables each, with those numbers of states."""
    return prices.ENTRY * edge_entries(problem, cards) * math.exp(np.log(cards).sum() / max((cards > 1).sum(), 1))


def least_seconds(problem: Problem, passes: int) -> float:
    """Return the price of the links and of some passes at temperature 0, if no table is dense."""
    edges = sum(len(scopes) for scopes, _ in problem.groups if scopes.shape[1] == 2)
    return edges * (2 * prices.LISTED + passes * (prices.COPIED + 3 * prices.STREAMED * float(problem.cards.mean())))


def edge_entries(problem: Problem, cards: IntArray) -> float:
    """Count the entries that the tables over two variables would have with those numbers of states."""
    pairs = (cards[scopes.T] for scopes, _ in problem.groups if scopes.shape[1] == 2)
    return sum(float((one * other) @ ((one > 1) & (other > 1))) for one, other in pairs)


class _Edges(NamedTuple):
    """Edges with the fields of `PairArrays`. ``offsets`` has a column for each end, and counts within its values."""

    scopes: IntArray
    offsets: IntArray
    scales: FloatArray
    reaches: IntArray
    slopes: FloatArray


class Links:
    """``arrays`` is for the kernels. ``owners`` has the place of each link's own variable."""

    def __init__(self, problem: Problem, budget: Budget) -> None:
        self.problem, self.unary, cards = problem, problem.unary, problem.cards
        parts = [_edges_of(group, budget) for group in problem.groups if group.scopes.shape[1] == 2]
        bases = starts_of([sum(piece.size for piece in pieces) for _, pieces in parts])
        moved = [part._replace(offsets=part.offsets + base) for (part, _), base in zip(parts, bases, strict=False)]
        edges = _Edges(*map(np.concatenate, zip(*moved, strict=True)))
        budget.check()
        order = _order_of(problem, edges.scopes)
        self._places = np.argsort(order)
        ends = self._places[edges.scopes]
        keys = (2 * ends + (ends < ends[:, ::-1])).ravel()
        budget.check()
        links, edges_at = np.argsort(keys, kind="stable"), starts_of(np.bincount(keys, minlength=2 * len(order)))
        numbers, lengths = links // 2, starts_of(np.maximum(*cards[edges.scopes.T]))
        self.owners, self._twins = ends.ravel()[links], np.argsort(links)[links ^ 1]
        self.message_count, self.most_links = int(lengths[-1]), int(np.diff(edges_at[::2]).max())
        self.arrays = PairArrays(
            order,
            problem.state_starts,
            edges_at[::2].copy(),
            edges_at[1::2].copy(),
            edges.scopes.ravel()[links ^ 1].astype(np.intp),
            lengths[numbers],
            edges.offsets.ravel()[links],
            edges.scales[numbers],
            edges.reaches[numbers],
            edges.slopes[numbers],
            np.concatenate([piece for _, pieces in parts for piece in pieces], axis=None),
            *np.zeros((2, cards.max())),
        )
        one, other = cards[edges.scopes.T]
        self._dense_entries = float((one * other)[edges.reaches == 0].sum())
        self._banded_entries = float(one @ np.where(edges.slopes, _LONG_REACH, edges.reaches))
        budget.charge(prices.GROUP * len(parts) + 2 * prices.LISTED * len(one))

    def around(self, variables: IntArray) -> tuple[IntArray, IntArray]:
        """Return the links of some variables, and for each link the position of its own among them."""
        starts, places = self.arrays.starts, self._places[variables]
        own, positions = ragged_range(starts[places + 1] - starts[places])
        return starts[places][own] + positions, own

    def logs(self, links: IntArray, states: IntArray, other_states: IntArray) -> FloatArray:
        """Return an entry of each link's table."""
        arrays, reaches = self.arrays, self.arrays.reaches[links]
        by_rows = states * self.problem.cards[arrays.neighbours[links]] + other_states
        entries = np.where(reaches, np.minimum(np.abs(states - other_states), reaches), by_rows)
        return arrays.scales[links] * arrays.values[arrays.offsets[links] + entries]

    def weights(self, temperature: float) -> FloatArray:
        """Return each link's share of its variable's beliefs. The edges form chains that run along the order.

        A sum needs the same weight from both ends of an edge, and a maximum does not.
        """
        starts, middles = self.arrays.starts, self.arrays.middles
        own = 1 / np.maximum(middles - starts[:-1], starts[1:] - middles)[self.owners]
        return np.minimum(own, own[self._twins]) if temperature else own

    def pass_seconds(self, temperature: float) -> float:
        """Return the price of a pass one way."""
        each = 2 * prices.STREAMED + (prices.ENTRY if temperature else 0.0)
        entries = self._banded_entries / 4 + self._dense_entries / (1 if temperature else 8)
        return (
            prices.CALLS + prices.COPIED * len(self.owners) / 2 + each * self.message_count + prices.STREAMED * entries
        )


def _order_of(problem: Problem, scopes: IntArray) -> IntArray:
    """Return the variables' own order, as an image's pixels have it, unless a sweep makes fewer and longer chains."""
    count, edge_count = len(problem.cards), len(scopes)

    def chain_starts(places: IntArray) -> int:
        one, other = places[scopes.T]
        earlier, later = (np.bincount(pick(one, other), minlength=count) for pick in (np.maximum, np.minimum))
        return int(np.maximum(earlier, later).sum()) - edge_count

    own = np.arange(count)
    swept = reverse_cuthill_mckee(graph_of(problem), symmetric_mode=True).astype(np.intp)
    return swept if chain_starts(np.argsort(swept)) < chain_starts(own) / 2 else own


def _edges_of(group: FactorGroup, budget: Budget) -> tuple[_Edges, list[FloatArray]]:
    """Keep one value for each distance of the tables that depend on it alone, and the others by rows and by columns."""
    (scopes, tables), logs = group, unscaled(group.tables)
    is_banded, size = _is_banded(logs, budget), logs[0].size
    profiles, dense = logs[is_banded, 0], logs[~is_banded] if is_banded.any() else logs
    offsets, reaches = np.zeros((len(logs), 2), dtype=np.intp), np.zeros(len(logs), dtype=np.intp)
    offsets[is_banded] = profiles.shape[1] * np.arange(len(profiles))[:, None]
    offsets[~is_banded] = profiles.size + size * np.arange(len(dense))[:, None] + [0, dense.size]
    reaches[is_banded] = np.where(profiles != profiles[:, -1:], np.arange(profiles.shape[1]), 0).max(axis=1) + 1
    slopes, is_long = np.zeros(len(logs)), reaches >= _LONG_REACH
    slopes[is_long] = _slopes(logs[is_long, 0], reaches[is_long])
    scales = tables.scales if isinstance(tables, SharedTables) else np.ones(len(logs))
    rows = np.arange(len(scopes)) % len(logs)
    edges = _Edges(scopes, offsets[rows], scales, reaches[rows], np.maximum(slopes[rows] * scales, 0.0))
    return edges, [profiles, dense, dense.transpose(0, 2, 1)]


def _is_banded(logs: FloatArray, budget: Budget) -> BoolArray:
    """Mark the tables whose entries depend exactly on the distance between the two states."""
    count, rows, columns = logs.shape
    is_banded = np.zeros(count, dtype=bool)
    if rows == columns:
        distances = np.abs(np.subtract.outer(np.arange(rows), np.arange(rows)))
        for chunk in row_chunks(count, rows**2):
            budget.check()
            budget.charge(prices.GATHERED * logs[chunk].size)
            is_banded[chunk] = (logs[chunk] == logs[chunk, 0][:, distances]).all(axis=(1, 2))
    return is_banded


def _slopes(profiles: FloatArray, reaches: IntArray) -> FloatArray:
    """Return what each profile loses with every step before its reach, or 0 unless it is linear and then truncated."""
    distances, finite = np.arange(profiles.shape[1]), np.where(profiles > -np.inf, profiles, np.nan)
    losses, is_near = finite[:, :1] - finite, (distances > 0) & (distances < reaches[:, None])
    slopes = np.where(is_near, losses / np.maximum(distances, 1), np.inf).min(axis=1)
    lines = np.minimum(slopes[:, None] * distances, losses[:, -1:])
    fits = np.abs(lines - losses).max(axis=1) <= _LINEAR_ROUNDING * np.abs(finite).max(axis=1)
    return np.where(fits, slopes, 0.0)
