"""Figure 1 and Theorems 1 and 2 of the paper: the dual of the covering bound, and its block step.

The state holds the messages and the tables that they reparameterise. The tables add up to the model's log
potential at every assignment, so for a cover the dual is a bound wherever descent is stopped.
"""

from dataclasses import dataclass

import numpy as np

from ..model.arrays import TINY, FloatArray, IntArray, sum_by
from ..model.softmax import inverse_of, soft_max, unshifted_soft_max
from .wiring import Step, Wiring


@dataclass
class _StepWeights:
    parent: FloatArray
    inverse: FloatArray | None
    share: FloatArray
    edge_of_column: IntArray | None
    in_range: bool = True

    def soft_max(self, parents: FloatArray, columns: slice) -> FloatArray:
        """Skip the shift by the maximum until the exponents leave the range of floats, as small weights make them."""
        weights = self.parent[columns]
        inverse = inverse_of(np.abs(weights)) if self.inverse is None else self.inverse[columns]
        if self.in_range and (values := unshifted_soft_max(parents, weights, inverse)) is not None:
            return values
        self.in_range = False
        return soft_max(parents, weights, inverse, np.empty_like(parents))[0]


class Dual:
    """Theorem 1: the dual of equation (2) for one choice of covering numbers ``c``.

    ::

        D(lambda) = sum_r c_r log sum_x exp(table_r(x) / c_r)
        table_r = phi_r + sum_{children s} lambda_{s->r} - sum_{parents p} lambda_{r->p}

    Only regions that are no parent may have negative numbers.
    """

    def __init__(self, wiring: Wiring, cover: FloatArray) -> None:
        self.wiring, self.cover = wiring, cover
        dag = wiring.dag
        self._inverse = inverse_of(np.abs(cover))
        totals = cover + np.bincount(dag.children, cover[dag.parents], len(cover))
        # Where a region and its parents all have weight 0, any split is a minimiser; an even one mixes best.
        even = (totals == 0) / (1 + np.bincount(dag.children, minlength=len(cover)))
        scale = np.divide(1.0, totals, out=np.zeros_like(totals), where=totals != 0)
        self._weights, is_signed = [], (cover < 0).any()
        for step in wiring.steps:
            parent = cover[step.parent_of_column]
            child = step.region_of_entry[step.entry_of_column]
            share = parent * scale[child] + even[child]
            edge = None
            if is_signed:
                edge = np.unique(child.astype(np.intp) * len(cover) + step.parent_of_column, return_inverse=True)[1]
            inverse = None if wiring.has_short_indices else self._inverse[step.parent_of_column]
            self._weights.append(_StepWeights(parent, inverse, share, edge))

    def sweep(self, state: FloatArray, relaxation: float = 1.0) -> None:
        """Figure 1, step 1: each region once, in place. With ``relaxation`` up to 1 the dual of a cover cannot rise."""
        wiring = self.wiring
        with np.errstate(over="ignore", under="ignore"):
            for step, weights, messages in zip(wiring.steps, self._weights, wiring.message_slices, strict=True):
                state[messages] += _block_step(state, step, weights, relaxation)

    def value(self, tables: FloatArray, beliefs: FloatArray | None = None) -> float:
        """Return Theorem 1's ``sum of c * log(sum(exp(table / c)))``, and write the regions' beliefs to ``beliefs``."""
        total = self.wiring.constant
        for block in self.wiring.blocks:
            weights, view = self.cover[block.regions], block.view(tables)
            signs = np.where(weights < 0, -1.0, 1.0)
            if signs.min() < 0:
                view = np.where(view > -np.inf, view * signs, -np.inf)
            terms = np.empty_like(view) if beliefs is None else block.view(beliefs)
            values, sums = soft_max(view, weights * signs, self._inverse[block.regions], terms)
            total += float((values * signs).sum())
            if beliefs is not None:
                terms /= sums
        return total

    def beliefs(self, tables: FloatArray) -> FloatArray:
        """Figure 1, step 2: return every ``b_r``, proportional to ``exp(table_r / c_r)``, laid out as the tables."""
        beliefs = np.empty_like(self.wiring.potentials)
        self.value(tables, beliefs)
        beliefs[self.wiring.impossible] = 0.0
        # A region of weight 0 has a flat table, so its belief is read off its parents.
        for _ in range(len(self.wiring.dag.regions.blocks) - 1 if (self.cover == 0).any() else 0):
            for step in self.wiring.steps:
                inherited = self.cover[step.region_of_entry] == 0
                if inherited.any():
                    trust = np.abs(self.cover[step.parent_of_column]) + 1e-9
                    mean = sum_by(step.entry_of_column, trust * _parent_marginals(beliefs, step))
                    mean /= sum_by(step.entry_of_column, trust)
                    beliefs[step.child_entries[inherited]] = mean[inherited]
        return beliefs

    def entropies(self, beliefs: FloatArray) -> FloatArray:
        """Return ``H(b_r)``, which is the derivative of the bound in ``c_r`` (Theorem 5)."""
        entropies = np.empty(len(self.cover))
        for block in self.wiring.blocks:
            own = block.view(beliefs)
            entropies[block.regions] = -(own * np.log(np.maximum(own, TINY))).sum(axis=0)
        return entropies

    def primal(self, beliefs: FloatArray) -> float:
        """Return equation (2)'s ``sum_r <b_r, phi_r> + c_r H(b_r)``. It is no bound: the beliefs need not agree."""
        parts = ((beliefs[block.entries], self.wiring.potentials[block.entries]) for block in self.wiring.blocks)
        energy = sum((own * np.where(logs > -np.inf, logs, 0.0)).sum() for own, logs in parts)
        return float(self.wiring.constant + energy + (self.cover * self.entropies(beliefs)).sum())

    def disagreement(self, beliefs: FloatArray) -> float:
        """Return the root mean square difference of beliefs from their marginals in weighted parents."""
        squares, columns = 0.0, 1
        for step, weights in zip(self.wiring.steps, self._weights, strict=True):
            difference = _parent_marginals(beliefs, step) - beliefs[step.child_entries][step.entry_of_column]
            squares += float(np.square(difference).sum(where=weights.parent > 0))
            columns += len(difference)
        return (squares / columns) ** 0.5


def _parent_marginals(beliefs: FloatArray, step: Step) -> FloatArray:
    return np.concatenate([beliefs.take(batch.parent_entries).sum(axis=0) for batch in step.batches])


def _block_step(tables: FloatArray, step: Step, weights: _StepWeights, relaxation: float) -> FloatArray:
    """Theorem 2: pool each region's table with its parents' soft marginals, share it out, and return what moved.

    The tables hold the old messages, so the paper's update becomes a change::

        mu_p = c_p log sum_{x_p - x_r} exp(table_p / c_p)
        lambda_{r->p} += c_p / (c_r + sum_q c_q) * (table_r + sum_q mu_q) - mu_p
    """
    gathered, parts, batches = [], [], step.wide_batches()
    for entries, columns in batches:
        parents = tables.take(entries, mode="wrap")
        gathered.append(parents)
        parts.append(weights.soft_max(parents, columns))
    marginals = parts[0] if len(parts) == 1 else np.concatenate(parts)
    own = tables.take(step.child_entries, mode="wrap")
    pool = sum_by(step.entry_of_column, marginals)
    pool += own
    change = pool.take(step.entry_of_column, mode="wrap") * weights.share
    change -= marginals
    if (edge := weights.edge_of_column) is not None:
        # With mixed signs the constant part of a message, which means nothing, would grow without end.
        change -= (sum_by(edge, change) / np.bincount(edge))[edge]
    if relaxation != 1.0:
        change *= relaxation
    for (entries, columns), parents in zip(batches, gathered, strict=True):
        parents += change[columns]
        tables[entries] = parents
    own -= sum_by(step.entry_of_column, change)
    tables[step.child_entries] = own
    return change
