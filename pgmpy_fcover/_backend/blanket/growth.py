"""A Markov blanket that grows from one variable toward whatever has most influence on it."""

import itertools
import math
from collections.abc import Collection

import numpy as np

from ..exact.tensors import Tensor, clamped_at, contract, from_logs
from ..model.arrays import BoolArray, FloatArray, IntArray
from ..model.graph import FactorIndex
from ..model.softmax import log_of
from ..runtime import prices
from ..runtime.budget import Budget

# The axis of a blanket's table that runs over the outcomes asked about.
_OUTCOME = -1
# A variable's merit is its influence, divided by the bits that it adds to the table plus this many.
_FREE_BITS = 4
# Variables with this share of the best merit are summed out together.
_NEARLY_BEST = 0.7
# Influence is measured at this many random states of the border.
_PROBES = 64
# An influence below this is only rounding error.
_NO_INFLUENCE = 1e-15
# The table may grow until the work allows only this many passes over it.
_PASSES = 12
# A variable in more tables than this stays on the border, and its tables are not even read.
_MOST_FACTORS = 512


class ClampedFactors(dict[int, list[Tensor]]):
    """Each variable's tables with the ``clamped`` variables in their states, read when they are first asked for."""

    def __init__(self, index: FactorIndex, clamped: dict[int, int], budget: Budget) -> None:
        self.index, self.cards, self._clamped, self.budget = index, index.problem.cards, clamped, budget

    def __missing__(self, variable: int) -> list[Tensor]:
        factors = []
        for scope, logs in map(self.index.factor, self.index.numbers_around(variable).tolist()):
            self.budget.check()
            self.budget.charge(prices.CALLS + prices.ENTRY * logs.size)
            fixed = {v: self._clamped.get(v, 0) for v in scope if v in self._clamped or self.cards[v] == 1}
            factors.append(clamped_at(from_logs(scope, logs), fixed))
        return self.setdefault(variable, factors)


class Blanket:
    """The unnormalised probability of each outcome, summed over an interior, at each state of the interior's border.

    ``outcomes`` has a row over the states of ``variable`` for each. Factors that touch a ``removed`` variable are
    left out of the model, and ``given`` variables stay on the border. The table has every other factor that
    touches the interior, and no more.
    """

    def __init__(
        self,
        factors: ClampedFactors,
        variable: int,
        outcomes: BoolArray,
        removed: Collection[int] = (),
        given: Collection[int] = (),
    ) -> None:
        self._factors, self._cards, self._given = factors, factors.cards, given
        self._table = from_logs((_OUTCOME, variable), log_of(outcomes.astype(float)))
        # The interior and the removed variables, whose factors are in the table already or left out.
        self.closed = set(removed)
        self._met = {variable}
        self._neighbours: dict[int, set[int]] = {}
        self._rng = np.random.default_rng(0)

    @property
    def border(self) -> list[int]:
        return [variable for variable in self._table.variables if variable != _OUTCOME]

    def logs(self, border: list[int]) -> FloatArray:
        """Return a new log table over the outcomes and then the ``border``, in that order."""
        axes = [self._table.variables.index(variable) for variable in (_OUTCOME, *border)]
        return np.array(self._table.logs().transpose(axes), order="C")

    def grow(self, work: float, max_entries: float) -> None:
        """Move border variables into the interior, first those with most influence for the memory that they need."""
        max_entries = max(min(max_entries, work / (_PASSES * prices.ENTRY)), 1)
        share = self._factors.budget.counted(work)
        while not share.expired:
            influences = self.influences()
            if not influences or (max(influences.values()) < _NO_INFLUENCE and self._is_settled()):
                break
            if not self._sum_out_best(influences, math.log2(max_entries / self._table.values.size), share):
                break
        share.check()

    def influences(self) -> dict[int, float]:
        """Return how much a change of each border variable that is not given moves the outcomes' probabilities."""
        table, movers = self._table, [variable for variable in self.border if variable not in self._given]
        shape = np.array(table.values.shape)
        axes = [table.variables.index(variable) for variable in movers]
        # One row of probes for each mover, in which it has another state, and a last row to compare with.
        states = np.tile(
            self._rng.integers(shape[:, None, None], size=(len(shape), 1, _PROBES)), (1, len(movers) + 1, 1)
        )
        states[axes, range(len(axes))] += self._rng.integers(1, shape[axes, None], size=(len(axes), _PROBES))
        index: list[IntArray] = list(states % shape[:, None, None])
        outcome = table.variables.index(_OUTCOME)
        index[outcome] = np.arange(shape[outcome])[:, None, None]
        chances = _normalised(table._replace(values=table.values[tuple(index)]).logs())
        changes = np.abs(chances[:, :-1] - chances[:, -1:]).sum(axis=0)
        known = ~np.isnan(changes)
        # A variable whose every change was impossible may matter as much as any.
        means = np.where(known.any(axis=1), np.nansum(changes, axis=1) / np.maximum(known.sum(axis=1), 1), 1.0)
        return dict(zip(movers, means.tolist(), strict=True))

    def floors(self, given: list[int]) -> FloatArray:
        """Return each outcome's least probability, with an axis for each of ``given`` that broadcasts."""
        border = self.border
        context = [variable for variable in given if variable in border]
        chances = _normalised(self.logs([*context, *(variable for variable in border if variable not in given)]))
        least = np.fmin.reduce(chances.reshape(*chances.shape[: len(context) + 1], -1), axis=-1)
        self._factors.budget.charge(2 * prices.GROUP + 3 * prices.ENTRY * chances.size)
        return np.nan_to_num(least).reshape(-1, *(self._cards[v] if v in border else 1 for v in given))

    def _is_settled(self) -> bool:
        """Whether no state of the border matters, even to the odds of a rare outcome."""
        chances = _normalised(self.logs(self.border))
        chances = chances.reshape(len(chances), -1)
        return not (np.fmin.reduce(chances, axis=1) < (1 - 100 * _NO_INFLUENCE) * np.fmax.reduce(chances, axis=1)).any()

    def _open_factors(self, variable: int) -> list[Tensor]:
        return [factor for factor in self._factors[variable] if self.closed.isdisjoint(factor.variables)]

    def _growth(self, variable: int) -> float:
        """Return the bits by which moving a variable into the interior would enlarge the table."""
        if len(self._factors.index.numbers_around(variable)) > _MOST_FACTORS:
            return math.inf
        if variable not in self._neighbours:
            self._neighbours[variable] = {v for factor in self._open_factors(variable) for v in factor.variables}
        fresh = itertools.islice(self._neighbours[variable] - self._met, 64)
        return sum(math.log2(self._cards[v]) for v in fresh) - math.log2(self._cards[variable])

    def _sum_out_best(self, influences: dict[int, float], room: float, budget: Budget) -> bool:
        """Sum out the best variables that fit in ``room`` bits, if any. A large table takes several at once."""
        product, least = Tensor((), np.ones(())), 0.0
        taken: set[int] = set()
        while not taken or product.values.size**3 < self._table.values.size:
            growths = {v: bits for v in influences if v not in taken and (bits := self._growth(v)) <= max(room, 0)}
            merits = {v: math.inf if bits < 0 else influences[v] / (_FREE_BITS + bits) for v, bits in growths.items()}
            if not merits or merits[best := max(merits, key=merits.__getitem__)] < least:
                break
            least = least or (_NEARLY_BEST * merits[best] if growths[best] >= 0 else 0.0)
            for factor in self._open_factors(best) or [Tensor((best,), np.ones(self._cards[best]))]:
                product = _times(product, factor, budget)
            room -= growths[best]
            taken.add(best)
            self.closed.add(best)
            self._met.update(product.variables)
        if taken:
            self._table = _times(self._table, product, budget, summed=taken)
            budget.charge(2 * prices.GROUP)
        return bool(taken)


def _times(one: Tensor, other: Tensor, budget: Budget, summed: Collection[int] = ()) -> Tensor:
    budget.check()
    product = contract(one, other, {v for v in (*one.variables, *other.variables) if v not in summed}, abs)
    budget.charge(prices.CALLS + prices.ENTRY * max(product.values.size, one.values.size))
    return product


def _normalised(logs: FloatArray) -> FloatArray:
    """Turn unnormalised logs, in place, into distributions along the first axis; NaN where all are 0."""
    with np.errstate(invalid="ignore"):
        logs -= logs.max(axis=0)
    np.exp(logs, out=logs)
    logs /= logs.sum(axis=0)
    return logs
