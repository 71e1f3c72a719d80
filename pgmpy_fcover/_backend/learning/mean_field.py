"""Mean field on terms whose values change from call to call. The beliefs stay warm in between."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..minibucket.circuit import Terms, bytes_of, padded
from ..model.arrays import FloatArray, IntArray, joined, ragged_range, starts_of, sum_by
from ..model.softmax import segment_log_sum
from ..runtime.budget import Budget
from .peeling import graph_of_terms, local_minima

# Priced seconds of a colour's calls, of an entry, and of one of an entry's states.
_COLOUR_SECONDS, _ENTRY_SECONDS, _STATE_SECONDS = 6e-5, 1e-8, 1.5e-9


class _CellColour(NamedTuple):
    """Variables that share no term, and the entries that hold one of their states."""

    states: IntArray
    starts: IntArray
    owner: IntArray
    sources: IntArray
    members: csr_array  # (entries, all states)
    own: csr_array  # (the colour's states, entries)


class WarmMeanField:
    """For any independent beliefs q, ``log(sum(exp(terms))) >= E_q[terms] + H(q)``.

    Each component counts with the ``weights`` of its variables, which are equal within it.
    """

    def __init__(self, cards: IntArray, terms: Terms, weights: FloatArray, budget: Budget) -> None:
        scopes, first_states = padded(terms.strides.indices, terms.arities), starts_of(cards)
        sources, states, arities, shares = [], [], [], []
        for which, grid, values in terms.expanded(scopes, cards):
            sources.append(values.ravel())
            states.append((first_states[scopes[which, : len(grid)]][:, None, :] + grid.T).ravel())
            arities.append(np.full(values.size, len(grid)))
            shares.append(np.repeat(weights[scopes[which, 0]], grid.shape[1]))
        self._sources, self._shares, held = joined(sources), joined(shares), joined(states)
        shape = len(self._sources), first_states[-1]
        self._members = csr_array((np.ones(len(held)), held, starts_of(joined(arities))), shape=shape)
        graph = graph_of_terms(terms)
        self._weights = np.repeat(weights * (np.diff(graph.indptr) > 0), cards)
        self.logs = -np.log(np.repeat(cards, cards).astype(float))

        self._colours = []
        keys, by_state = np.random.default_rng(0).permutation(len(cards)).astype(float), self._members.T.tocsr()
        while len(variables := local_minima(graph, keys)):
            budget.check()
            keys[variables] = np.inf
            owner, state = ragged_range(cards[variables])
            own = by_state[own_states := first_states[variables][owner] + state]
            entries, starts = own.indices, starts_of(cards[variables])[:-1]
            adding = csr_array((own.data, np.arange(own.nnz), own.indptr))
            self._colours.append(
                _CellColour(own_states, starts, owner, self._sources[entries], self._members[entries], adding)
            )
        self.nbytes = bytes_of(*vars(self).values()) + sum(bytes_of(*colour) for colour in self._colours)
        self.sweep_price = sum(
            _COLOUR_SECONDS + _ENTRY_SECONDS * len(c.sources) + _STATE_SECONDS * c.members.nnz for c in self._colours
        )

    def bound(self, values: FloatArray, sweeps: int, budget: Budget) -> tuple[float, FloatArray]:
        """Improve the beliefs, and return the bound and its gradient by the values."""
        logs = self.logs.copy()
        for _ in range(sweeps):
            for colour in self._colours:
                budget.check()
                logs[colour.states] = 0.0
                fields = colour.own @ (np.exp(colour.members @ logs) * values[colour.sources])
                logs[colour.states] = fields - segment_log_sum(fields, colour.starts, colour.owner)[colour.owner]
        self.logs = logs
        gradient = sum_by(self._sources, np.exp(self._members @ logs) * self._shares, len(values))
        return float(gradient @ values - self._weights @ (np.exp(logs) * logs)), gradient
