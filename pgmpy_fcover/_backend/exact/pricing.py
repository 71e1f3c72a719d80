"""The time and memory of exact elimination, and the slicing that fits it into memory and into the caches."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..model.arrays import BoolArray, FloatArray, IntArray, starts_of
from ..runtime import prices
from .trees import ContractionTree, ExactPlan, Segment

# Variables are sliced for speed until the largest table has this many entries.
_QUICK_ENTRIES = 2**20
# A backward pass makes two products for each step, and repeats some steps.
BACKWARD_FACTOR = 3.5
# Tables of this size are small enough whatever the limits say.
_NEGLIGIBLE_ENTRIES = 2**10
# This many variables of the largest table are priced before one is sliced.
_CANDIDATES = 5
# Slicing for speed goes on through a rise of this factor, since two variables can pay where one does not.
_TOLERATED_RISE = 1.25
# With this many slices for each worker, few of them wait long for the last.
_SLICES_PER_WORKER = 4
# Nobody waits for a plan that takes longer, so it is not refined.
_HOPELESS_SECONDS = 1e4


def storing_seconds(entries: FloatArray) -> FloatArray:
    """Return the time to write tables of so many entries, and to read them again."""
    return entries * np.interp(np.log2(np.maximum(entries, 1)), list(prices.STORED), list(prices.STORED.values()))


def plan_exact(
    tree: ContractionTree,
    cards: Sequence[int],
    max_bytes: float,
    max_seconds: float = math.inf,
    *,
    marginals: bool = False,
) -> ExactPlan | None:
    """Slice until the tree fits ``max_bytes``, and further if that is faster; ``None`` past ``max_seconds``."""
    pricer = _Pricer(tree, cards, marginals)
    slicing, best = pricer.unsliced(), None
    while slicing.seconds <= (_TOLERATED_RISE * best.seconds if best else max_seconds * _most_gain(slicing)):
        largest = slicing.sizes.max(initial=0)
        if best is None or slicing.seconds < best.seconds:
            best = pricer.plan(slicing, max_bytes) or best
        if best is not None and (largest <= _QUICK_ENTRIES or best.seconds > _HOPELESS_SECONDS):
            break
        slicing = pricer.sliced_further(slicing)
    return best if best is not None and best.seconds <= max_seconds else None


def plan_for_workers(plan: ExactPlan, workers: int) -> ExactPlan:
    """Slice a forward pass further, if so many workers would then finish sooner."""
    pricer, best = _Pricer(plan.tree, plan.cards, marginals=False), plan
    slicing = functools.reduce(pricer.with_sliced, plan.sliced, pricer.unsliced())
    while plan.slice_count < _SLICES_PER_WORKER * workers and slicing.sizes.max() > _NEGLIGIBLE_ENTRIES:
        slicing = pricer.sliced_further(slicing)
        if (finer := pricer.plan(slicing, best.bytes)) is None:
            break
        plan = finer
        best = min(best, plan, key=lambda option: option.seconds / option.speedup(workers))
    return best


def unsliced_seconds(tree: ContractionTree, cards: Sequence[int]) -> float:
    """Return the time that a tree would take in unlimited memory."""
    return _Pricer(tree, cards, marginals=False).unsliced().seconds


class _Slicing(NamedTuple):
    """A choice of sliced variables. ``sizes`` is by node; the other arrays are as in `ExactPlan`."""

    sliced: tuple[int, ...]
    bits: FloatArray
    sizes: FloatArray
    step_seconds: FloatArray
    depths: IntArray
    seconds: float


def _most_gain(slicing: _Slicing) -> float:
    """Return a factor that further slicing cannot gain more than."""
    largest = slicing.sizes.max(initial=1.0)
    return float(storing_seconds(largest) / largest / min(prices.STORED.values()))


class _Pricer:
    def __init__(self, tree: ContractionTree, cards: Sequence[int], marginals: bool) -> None:
        self._tree, self._cards, self._marginals = tree, cards, marginals
        lengths = [len(scope) for scope in tree.scopes]
        variables = np.fromiter((v for scope in tree.scopes for v in scope), dtype=np.intp, count=sum(lengths))
        shape = (len(lengths), len(cards))
        self._members = csr_array((np.ones(len(variables)), variables, starts_of(lengths)), shape=shape)
        self._left, self._right = np.array(tree.steps, dtype=np.intp).reshape(-1, 2).T
        self._touched = ((self._members[self._left] + self._members[self._right]) > 0).astype(float)

    def unsliced(self) -> _Slicing:
        return self._priced((), np.log2(np.asarray(self._cards, dtype=float)), np.zeros_like(self._left))

    def sliced_further(self, slicing: _Slicing) -> _Slicing:
        """Slice the variable of the largest table that leaves the least time, of the few that most steps touch."""
        largest = self._members[[int(slicing.sizes.argmax())]].indices
        largest = largest[slicing.bits[largest] > 0]
        involvement = (self._touched.T @ slicing.step_seconds)[largest]
        count = 1 if slicing.seconds > _HOPELESS_SECONDS else _CANDIDATES
        candidates = largest[np.argsort(-involvement, kind="stable")[:count]].tolist()
        return min((self.with_sliced(slicing, variable) for variable in candidates), key=lambda option: option.seconds)

    def plan(self, slicing: _Slicing, max_bytes: float) -> ExactPlan | None:
        """Return the plan, if it fits in memory."""
        sizes, depths, leaves = slicing.sizes, slicing.depths, self._tree.leaf_count
        products, operands = sizes[leaves:], sizes[self._left] + sizes[self._right]
        waiting = np.concatenate([[0.0], np.cumsum(products - operands)])
        # A step rearranges its operands, and needs further scratch if it has to work in logs.
        scratch = 1.5 * operands + 2.5 * products
        room = max_bytes / 8
        segment: Segment | None = None
        if self._marginals:
            stored = np.concatenate([[0.0], np.cumsum(products)])
            segment = _segment(0, len(products), stored, waiting, room - waiting.max() - 2 * scratch.max(initial=0))
            peak = room if segment else math.inf
        else:
            by_node = np.concatenate([np.zeros(leaves, dtype=np.intp), depths])
            reused = sum(sizes[side][by_node[side] < depths].sum() for side in (self._left, self._right))
            peak = float((waiting[:-1] + scratch).max(initial=0) + reused)
        if peak > room and products.max(initial=0) > _NEGLIGIBLE_ENTRIES:
            return None
        backward = segment or Segment(0, len(products))
        steps = slicing.step_seconds.tolist()
        return ExactPlan(self._tree, self._cards, slicing.sliced, slicing.seconds, 8 * peak, steps, depths, backward)

    def with_sliced(self, slicing: _Slicing, variable: int) -> _Slicing:
        bits = slicing.bits.copy()
        bits[variable] = 0
        depths = np.where(self._depend_on(variable), len(slicing.sliced) + 1, slicing.depths)
        return self._priced((*slicing.sliced, variable), bits, depths)

    def _depend_on(self, variable: int) -> BoolArray:
        """Mark the steps that have to be made again when ``variable`` changes. A backward pass repeats them all."""
        if self._marginals:
            return np.ones(len(self._left), dtype=bool)
        touching = starts_of(self._touched @ (np.arange(len(self._cards)) == variable) > 0)
        return touching[1:] > touching[self._tree.first_steps]

    def _priced(self, sliced: tuple[int, ...], bits: FloatArray, depths: IntArray) -> _Slicing:
        sizes = np.exp2(np.minimum(self._members @ bits, 500))
        # The leaves belong to the model, and slicing them allocates nothing.
        sizes[: self._tree.leaf_count] = 0
        arithmetic = prices.FLOP * np.exp2(np.minimum(self._touched @ bits, 500))
        step_seconds = prices.VARIABLE + arithmetic + storing_seconds(sizes[self._tree.leaf_count :])
        repeats = np.cumprod([1.0, *(self._cards[variable] for variable in sliced)])
        seconds = float(step_seconds @ repeats[depths]) * (BACKWARD_FACTOR if self._marginals else 1)
        return _Slicing(sliced, bits, sizes, step_seconds, depths, seconds)


def _segment(start: int, stop: int, stored: FloatArray, waiting: FloatArray, spare: float) -> Segment | None:
    """Halve the steps until each part's tables fit beside the checkpoints that are kept meanwhile."""
    if stored[stop] - stored[start] <= spare:
        return Segment(start, stop)
    if stop - start < 2 or spare < 0:
        return None
    middle = int(np.clip(np.searchsorted(stored, (stored[start] + stored[stop]) / 2), start + 1, stop - 1))
    late = _segment(middle, stop, stored, waiting, spare - waiting[middle])
    early = late and _segment(start, middle, stored, waiting, spare)
    return Segment(start, stop, (early, late)) if early and late else None
