"""The weighted mini-bucket bound as a smooth function of the entries, the shifts and the weights together."""

import itertools
import math
import operator

import numpy as np

from ..minibucket.circuit import COMPILING_PASSES, Terms, compile_tree, padded_scopes, stacked, tables_over
from ..minibucket.splitting import Heuristic, split_buckets
from ..minibucket.tree import BucketTree
from ..model.arrays import FloatArray, IntArray, ragged_range, sum_by
from ..model.problem import Problem
from ..runtime.budget import Budget
from .layout import Layout
from .partition import Bound, Partition

# Regions are made to agree on at most this many states. More would tighten the bound, and slow the optimiser.
_MATCHED_STATES = 16
# A mini-bucket keeps at least this part of an even share of its bucket's weight. That keeps the bound smooth.
_WEIGHT_FLOOR = 0.1
# In the estimate of a shift's curvature, a belief counts as at least this, since an unlikely state may become likely.
_LEAST_BELIEF = 0.01
# Mini-buckets may always have this many states.
_SMALLEST_REGION = 4


def split_to_fit(problem: Problem, order: list[int], links: float, budget: Budget) -> BucketTree:
    """Return buckets for a circuit of about so many links."""
    states = 2 ** int(math.log2(max(links / (problem.factor_count + 2 * len(problem.cards)), _SMALLEST_REGION)))
    while True:
        tree = split_buckets(problem, Heuristic(order), states, budget)
        sizes, parents = np.array(tree.sizes, dtype=float), np.array(tree.parents)
        needed = sizes.sum() + sizes[tree.homes].sum() + sizes[parents[parents >= 0]].sum()
        if needed <= links or states <= _SMALLEST_REGION:
            return tree
        states //= 2


class SplitPartition(Partition):
    """The variational parameters are the shifts, which are centred to cancel, and then the logits of the weights."""

    def __init__(self, layout: Layout, problem: Problem, tree: BucketTree, budget: Budget) -> None:
        cards, self._entry_count, self.exact = layout.cards, layout.entry_count, tree.is_exact
        factors = Terms(layout.strides, layout.starts[:-1])
        home_of = dict(zip(problem.scopes, tree.homes, strict=True))
        factor_homes = [home_of[tuple(sorted(v for v in scope if cards[v] > 1))] for scope in layout.scopes]
        shifts, shift_homes, table_of_shift = self._wire_matches(tree, cards)
        homes, input_count = np.array([*factor_homes, *shift_homes]), self._entry_count + len(self._slot)
        compiled = compile_tree(cards, tree, stacked([factors, shifts]), homes, input_count, budget)
        self._circuit, numbers, self._roots = compiled
        self._shift_regions = numbers[np.array(shift_homes, dtype=np.intp)[table_of_shift]]
        variables = np.array([scope[0] for scope in tree.scopes])[np.argsort(numbers)]
        self._bucket = np.unique(variables, return_inverse=True)[1]
        self._even = 1 / np.bincount(self._bucket)[self._bucket]
        self.price = self._circuit.price
        budget.charge(COMPILING_PASSES * self.price)
        self.first_variational = np.zeros(len(self._slot) + len(numbers))
        self._curvatures = np.ones(len(self._slot))

    def _wire_matches(self, tree: BucketTree, cards: IntArray) -> tuple[Terms, list[int], IntArray]:
        """Give each region of a match a table of shifts. A slot is one state of one match."""
        scopes, homes, sizes, first_slots, slot = [], [], [], [], 0
        for match in tree.matches:
            growth = list(itertools.accumulate(cards[list(match.scope)].tolist(), operator.mul))
            length = max(1, sum(size <= _MATCHED_STATES for size in growth))
            for region in match.regions:
                scopes.append(match.scope[:length])
                homes.append(region)
                sizes.append(growth[length - 1])
                first_slots.append(slot)
            slot += growth[length - 1]
        table, state = ragged_range(np.array(sizes, dtype=np.intp))
        self._slot = np.array(first_slots, dtype=np.intp)[table] + state
        return tables_over(padded_scopes(scopes), cards, self._entry_count)[0], homes, table

    def at(self, logs: FloatArray, variational: FloatArray, budget: Budget) -> Bound:
        budget.charge(self.price)
        shifts, logits = np.split(variational, [len(self._slot)])
        shares = np.exp(np.clip(logits, -50, 50))
        shares /= sum_by(self._bucket, shares)[self._bucket]
        weights = _WEIGHT_FLOOR * self._even + (1 - _WEIGHT_FLOOR) * shares
        values, conditionals = self._circuit.forward(np.concatenate([logs, self._centred(shifts)]), budget, weights)
        gradient, entropies = np.zeros(len(values)), np.zeros(len(weights))
        gradient[self._roots] = 1.0
        self._circuit.backward(gradient, conditionals, entropies)
        beliefs = gradient[len(logs) : len(logs) + len(shifts)]
        self._curvatures = (beliefs + _LEAST_BELIEF) / weights[self._shift_regions]
        entropies -= sum_by(self._bucket, shares * entropies)[self._bucket]
        variational_gradient = np.concatenate([self._centred(beliefs), (1 - _WEIGHT_FLOOR) * shares * entropies])
        return Bound(float(values[self._roots].sum()), gradient[: len(logs)], variational_gradient)

    def variational_scales(self) -> FloatArray:
        return np.concatenate([self._curvatures**-0.5, 2 * self._even**-0.5])

    def _centred(self, shifts: FloatArray) -> FloatArray:
        return shifts - (sum_by(self._slot, shifts) / np.bincount(self._slot))[self._slot]
