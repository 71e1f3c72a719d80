"""The log tables of all factors as one vector of entries, and the parameters that those share."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.sparse import csr_array

from ..model.arrays import CACHED_ENTRIES, FloatArray, IntArray, Scope, joined, starts_of, strides_of, sum_by
from ..model.problem import FactorGroup, Problem, assemble


class Layout:
    """Factor ``f`` holds the entries ``starts[f]:starts[f + 1]``, in C order. Each has at least two entries.

    ``ties`` maps a tied factor to its leader, whose table it shares, and to the leader's entry for each of its own.
    """

    def __init__(self, cards: IntArray, scopes: Sequence[Scope], ties: dict[int, tuple[int, IntArray]]) -> None:
        self.cards, self.scopes = cards, scopes
        by_shape, listed = defaultdict(list), cards.tolist()
        for factor, scope in enumerate(scopes):
            by_shape[tuple(map(listed.__getitem__, scope))].append(factor)
        self._groups = [(s, np.array(own), np.array([scopes[f] for f in own])) for s, own in by_shape.items()]
        self.sizes = np.zeros(len(scopes), dtype=np.intp)
        for shape, factors, _ in self._groups:
            self.sizes[factors] = np.prod(shape)
        self.starts = starts_of(self.sizes)
        steps = [np.tile(strides_of(s) * (np.array(s) > 1), len(factors)) for s, factors, _ in self._groups]
        factors = joined([np.repeat(factors, len(shape)) for shape, factors, _ in self._groups])
        variables = joined([own.ravel() for _, _, own in self._groups])
        # A row of states selects the entries ``starts + strides @ states``. Variables with one state are left out.
        self.strides = csr_array((joined(steps), (factors, variables)), shape=(len(scopes), len(cards)))
        self.strides.eliminate_zeros()

        self.is_tied = np.zeros(len(scopes), dtype=bool)
        source = np.arange(self.starts[-1])
        for factor, (leader, entries) in ties.items():
            source[self.starts[factor] : self.starts[factor + 1]] = self.starts[leader] + entries
            self.is_tied[[factor, leader]] = True
        is_own = source == np.arange(len(source))
        self.parameter_of = (np.cumsum(is_own) - 1)[source]
        self.leaders = np.flatnonzero(is_own[self.starts[:-1]])
        # How many entries share each parameter.
        self.uses = np.bincount(self.parameter_of)

    @property
    def entry_count(self) -> int:
        return len(self.parameter_of)

    def pooled(self, values: FloatArray) -> FloatArray:
        """Add up a vector over entries by parameter."""
        return sum_by(self.parameter_of, values)

    def problem(self, logs: FloatArray) -> Problem:
        return assemble(self.cards, (FactorGroup(scopes, logs[places]) for scopes, places in self.stacks()))

    def stacks(self) -> Iterator[tuple[IntArray, IntArray]]:
        """Yield the scopes of each shape, and the places of their entries as ``(factors, *shape)``."""
        for shape, factors, scopes in self._groups:
            yield scopes, (self.starts[factors, None] + np.arange(np.prod(shape))).reshape(-1, *shape)

    def entries(self, states: IntArray) -> IntArray:
        """Return the entry that each column of ``(variables, rows)`` selects in each factor."""
        entries = self.strides @ states
        entries += self.starts[:-1, None]
        return entries

    def batches(self, rows: int) -> list[slice]:
        step = max(2 * CACHED_ENTRIES, self.entry_count) // max(len(self.sizes), 1)
        return [slice(start, start + step) for start in range(0, rows, step)]

    def counts(self, states: IntArray, weights: FloatArray) -> FloatArray:
        """Return the weight of the rows that select each entry."""
        counts, is_even = np.zeros(self.entry_count), bool((weights == weights[:1]).all())
        for rows in self.batches(len(weights)):
            entries = self.entries(states[:, rows])
            if is_even:
                counts += weights[0] * np.bincount(entries.ravel(), minlength=len(counts))
            else:
                counts += sum_by(entries.ravel(), np.tile(weights[rows], len(entries)), len(counts))
        return counts
