"""Plan the elimination of very many small problems at once. Each level sums out an independent set of variables."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from ..minibucket.circuit import Levels, Terms, padded, stacked, tables_over
from ..model.arrays import BoolArray, FloatArray, IntArray, joined, starts_of
from ..runtime import prices
from ..runtime.budget import Budget
from .layout import Layout

# Buckets of up to 2 to this power states are eliminated at once. A larger one waits while any has under half its size.
_FREE_BITS = 6.01
# In a component that mean field must finish, only buckets of up to this many bits are eliminated, since mean field
# is slow on large messages.
_PARTIAL_BITS = 4.01


class Peeling(NamedTuple):
    """The ``roots`` are messages over no variable, from the ``root_variables``. ``left`` is not eliminated."""

    levels: list[Levels]
    roots: IntArray
    root_variables: IntArray
    left: Terms

    @property
    def is_complete(self) -> bool:
        return not len(self.left.offsets)


class OpenCells(NamedTuple):
    """One problem for many rows. Its variables are the cells that hold no state, and its terms the factors on them.

    Each cell has one of the layout's ``variables``, and one of the ``rows``. ``entries`` and ``is_open`` are
    ``(factors, rows)``: the first entry that the row allows, and whether there are several.
    """

    terms: Terms
    variables: IntArray
    rows: IntArray
    entries: IntArray
    is_open: BoolArray


def open_cells(layout: Layout, states: IntArray) -> OpenCells:
    """Return the problem for ``(variables, rows)`` states, which are negative where a cell is open."""
    is_empty = states < 0
    variables, rows = np.nonzero(is_empty)
    cell_of = np.where(is_empty, np.cumsum(is_empty).reshape(is_empty.shape) - 1, -1)
    entries, is_open = layout.entries(np.maximum(states, 0)), layout.strides @ is_empty.astype(np.intp) > 0
    factors, term_rows = np.nonzero(is_open)
    whole = layout.strides[factors]
    cells = cell_of[whole.indices, np.repeat(term_rows, np.diff(whole.indptr))]
    kept = cells >= 0
    strides = csr_array((whole.data[kept], cells[kept], starts_of(kept)[whole.indptr]), (len(factors), len(rows)))
    return OpenCells(Terms(strides, entries[is_open]), variables, rows, entries, is_open)


def graph_of_terms(terms: Terms) -> csr_array:
    """Return which variables share a term. One that is in any term is its own neighbour."""
    pattern = terms.strides.astype(bool)
    return csr_array(pattern.T @ pattern)


def local_minima(graph: csr_array, keys: FloatArray) -> IntArray:
    """Return the variables whose finite key is the least among their neighbours'. Finite keys are distinct."""
    present = np.flatnonzero(np.diff(graph.indptr))
    least = np.minimum.reduceat(keys[graph.indices], graph.indptr[present])
    return present[(keys[present] == least) & (least < np.inf)]


def peel(
    cards: IntArray, terms: Terms, start: int, most_links: float, budget: Budget, partial: BoolArray | None = None
) -> Peeling:
    """Sum out the variables with the smallest regions first, until none is left or the links would be too many.

    Messages lie from ``start``. The ``partial`` variables are summed out only where that is cheap.
    """
    bits, ranks = np.log2(cards), np.random.default_rng(0).permutation(len(cards))
    ceilings = np.inf if partial is None else np.where(partial, _PARTIAL_BITS, np.inf)
    levels, roots, root_variables, reach = [], [], [], _FREE_BITS
    while len(terms.offsets):
        budget.check()
        budget.charge(prices.SETUP / 2 + prices.LISTED / 2 * terms.strides.nnz)
        graph = graph_of_terms(terms)
        sizes = graph @ bits
        sizes[(sizes == 0) | (sizes > ceilings)] = np.inf
        if sizes.min() > np.log2(most_links + 1) or sizes.min() == np.inf:
            break
        reach = max(reach, sizes.min() + 1.01)
        chosen = local_minima(graph, np.where(sizes <= reach, np.round(8 * sizes) * len(cards) + ranks, np.inf))
        chosen = chosen[np.argsort(cards[chosen], kind="stable")]
        numbers = np.zeros(len(cards), dtype=np.intp)
        numbers[chosen] = np.arange(1, len(chosen) + 1)
        homes = terms.strides.astype(bool) @ numbers - 1
        taken = homes >= 0
        most_links -= np.exp2(sizes[chosen])[homes[taken]].sum()
        if most_links < 0:
            break
        around = graph[chosen].sorted_indices()
        lengths = np.diff(around.indptr)
        others = padded(around.indices[around.indices != np.repeat(chosen, lengths)], lengths - 1)
        levels.append(
            Levels(np.column_stack([chosen, others]), np.zeros_like(chosen), terms.chosen(taken), homes[taken])
        )
        messages, start = tables_over(others, cards, start)
        roots.append(messages.offsets[lengths == 1])
        root_variables.append(chosen[lengths == 1])
        terms = stacked([terms.chosen(~taken), messages.chosen(lengths > 1)])
    return Peeling(levels, joined(roots), joined(root_variables), terms)


def peel_what_fits(cards: IntArray, terms: Terms, start: int, most_links: float, budget: Budget) -> Peeling:
    """Sum out the components that fit ``most_links``. In the others, sum out only variables with small buckets."""
    peeling = peel(cards, terms, start, most_links, budget)
    if peeling.is_complete:
        return peeling
    components = connected_components(graph_of_terms(terms), directed=False)[1]
    return peel(cards, terms, start, most_links, budget, np.isin(components, components[peeling.left.strides.indices]))
