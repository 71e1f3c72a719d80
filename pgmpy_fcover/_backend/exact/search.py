"""Look for a contraction tree that makes exact elimination affordable."""

import hashlib
import math
from collections import OrderedDict
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..model.arrays import IntArray
from ..model.flat import is_slow_in_python
from ..model.problem import Problem
from ..runtime import prices
from ..runtime.allowances import ATTEMPT_SHARE, PREPARATION_SHARE, SHORT_WORK, TRIAL_SHARE
from ..runtime.budget import Budget
from ..runtime.pace import Pace
from .annealing import anneal
from .orders import Order, OrderFinder
from .pricing import plan_exact, storing_seconds, unsliced_seconds
from .trees import ContractionTree, ExactPlan, tree_from_order

# Annealing gains up to about 2^20 on an order's cost, so past this no tree is worth building.
_HOPELESS_LOG2_COST = 66
# No other order is tried if min-fill visits no more entries than this for each variable.
_CHEAP_ENTRIES = 64
# Under a limit on regions, a tree is built if its order costs at most 2 to this power times what the limit allows.
_LOG2_REACH = 4
# The first rounds take this many priced seconds.
_SHORTEST_ROUND = 0.15
# The search ends when it has cost this share of the plan that it would improve. One round may add the same share.
_SEARCH_SHARE = 0.35
# The search gets little time if the best plan would take this many times all the time.
_HOPELESS_FACTOR = 10
# A short call neither builds nor improves a tree that would take this many times all the time.
_FAR_OUT_OF_REACH = 1e6
# Rounds take turns to freeze the subtrees whose tables have up to these sizes, and anneal the rest.
_FROZEN_ENTRIES = (128, 16, 1024)
# A step holds its operands, their copies and its result at once.
_BYTES_PER_ENTRY = 56
# A tree that slices badly counts as this many times its unsliced price at most, since annealing can narrow it.
_UNFITTED_PENALTY = 30
# Slicing is not worked out for a tree that is priced above this many seconds.
_LONGEST_PLAN = 1e6
_CACHED_STRUCTURES = 16
# A tree takes this many bytes for each leaf.
_BYTES_PER_LEAF = 1500
# One that is slow to build is built only if its order is forecast to take at most this many times as long.
_WORTH_BUILDING = 100
# Unsplit buckets take this many bytes for each entry, since they hold only the messages.
_BUCKET_BYTES = 10


class Candidate(NamedTuple):
    """A tree with the seconds that it would take in unlimited memory, and its plan if it meets the limits."""

    tree: ContractionTree
    unsliced_seconds: float
    plan: ExactPlan | None


class FirstOrders(NamedTuple):
    """The first orders and tree, which depend on a problem's structure alone, and the work that they took."""

    orders: tuple[Order, ...]
    candidate: Candidate | None
    work: float


OrderCache = OrderedDict[bytes, FirstOrders]


class ExactSearch:
    """Keeps the orders that it has tried and the cheapest plan so far."""

    def __init__(
        self,
        problem: Problem,
        max_bytes: float,
        seed: int,
        max_states: float = math.inf,
        fixed_order: Sequence[int] | None = None,
        suggested_order: Sequence[int] | IntArray | None = None,
    ) -> None:
        self.problem, self._max_bytes, self._max_states = problem, max_bytes, max_states
        self.seed, self._fixed_order, self._suggested_order = seed, fixed_order, suggested_order
        self._cards: list[int] = problem.cards.tolist()
        self._rng = np.random.default_rng(seed)
        self.orders: list[Order] = []
        self._best: Candidate | None = None
        # The priced seconds of all rounds so far. Rounds are counted, so a longer search repeats a shorter one.
        self.spent = 0.0
        self.pace = Pace()
        self._rounds, self._is_tree_postponed = 0, False
        self._leaves = problem.free_count + problem.factor_count

    @cached_property
    def finder(self) -> OrderFinder:
        return OrderFinder(self.problem, self.seed)

    @property
    def plan(self) -> ExactPlan | None:
        return None if self._best is None else self._best.plan

    def open(self, budget: Budget, order_cache: OrderCache | None = None) -> None:
        """Try the plain orders, and build a tree from the best, unless that is done or would take too long."""
        if not self.orders:
            self._take_first_orders(budget, order_cache)
        if self._best is None and self._is_tree_postponed:
            self._consider(self._from_order(self.narrowest, budget))

    @property
    def has_tree(self) -> bool:
        return self._best is not None

    def build_tree(self, budget: Budget) -> None:
        """Build a tree from the best order, also where that would not pay for one elimination."""
        self._consider(self._priced(tree_from_order(self.problem, self.narrowest.variables.tolist()), budget))

    @property
    def narrowest(self) -> Order:
        return min(self.orders, key=_cost)

    def unsplit_seconds(self, order: Order) -> float:
        """Return the price of eliminating in compiled buckets, if that saves time over building and running a tree."""
        entries, widest = np.exp2(np.minimum([order.log2_cost, order.log2_width], 1000)).tolist()
        seconds = 2 * prices.ENTRY * entries + prices.STEP * self._leaves
        # Buckets that are no larger than a factor are kept whatever the limits.
        is_least = any(round(widest) <= tables.size / len(tables) for _, tables in self.problem.groups)
        fits = is_least or (_BUCKET_BYTES * entries <= self._max_bytes and round(widest) <= self._max_states)
        saved = order_forecast(order)[0] + 2 * prices.VARIABLE * self._leaves - seconds
        return seconds if fits and saved > prices.NUMBA else math.inf

    def _take_first_orders(self, budget: Budget, order_cache: OrderCache | None) -> None:
        budget.check()
        order_cache = OrderCache() if order_cache is None else order_cache
        suggested = b"" if self._suggested_order is None else np.array(self._suggested_order).tobytes()
        digest = hashlib.blake2b(self.problem.cards.tobytes() + suggested)
        for group in self.problem.groups:
            digest.update(repr(group.scopes.shape).encode() + group.scopes.tobytes())
        if (first_orders := order_cache.get(digest.digest())) is None:
            with self.pace.measuring(budget):
                first_orders = self._try_plain_orders(budget.counted(math.inf))
            budget.check()
            order_cache[digest.digest()] = first_orders
            if len(order_cache) > _CACHED_STRUCTURES:
                order_cache.popitem(last=False)
        else:
            budget.charge(first_orders.work)
        self._best, self.orders = first_orders.candidate, list(first_orders.orders)
        self._is_tree_postponed = self._best is None

    def is_cheap(self, seconds: float) -> bool:
        """Whether the plan takes at most ``seconds`` more than any method would on a model of this size."""
        return self.plan is not None and self.plan.seconds <= seconds + 2 * prices.VARIABLE * len(self.plan.tree.steps)

    def is_worth_improving(self, total: float, workers: int = 1) -> bool:
        """Whether to search on, with ``total`` priced seconds for everything. A nearer plan gets more time."""
        if self._fixed_order is not None or self._best is None:
            return False
        price = min(_UNFITTED_PENALTY * self._best.unsliced_seconds, _rank(self._best)[0]) / workers
        if self.is_cheap(_SHORTEST_ROUND) or self.spent >= _SEARCH_SHARE * price:
            return False
        if price > _FAR_OUT_OF_REACH * total and TRIAL_SHARE * total < _SHORTEST_ROUND:
            return False
        return self.spent < total * (PREPARATION_SHARE if price <= _HOPELESS_FACTOR * total else TRIAL_SHARE / 2)

    def improve(self, budget: Budget) -> None:
        """Run one round of annealing: from the best tree, or every second time from the best of a few random orders."""
        assert self._best is not None
        before, start = budget.charged, self._best
        longest = PREPARATION_SHARE * self.pace.price(budget.remaining, budget)
        shortest = min(_SHORTEST_ROUND, prices.GROUP * len(start.tree.steps))
        share = budget.counted(min(max(shortest, _SEARCH_SHARE * self.spent), longest))
        frozen = _FROZEN_ENTRIES[self._rounds % len(_FROZEN_ENTRIES)]
        self._rounds += 1
        with self.pace.measuring(budget):
            if self._rounds % 2 == 0:
                start = self._fresh_start(share.fraction(PREPARATION_SHARE)) or start
            room = min(self._max_bytes / _BYTES_PER_ENTRY, self._max_states)
            tree = anneal(start.tree, self._cards, room, self._rng, share, min(frozen, int(room**0.5)))
            budget.charge(2 * prices.FACTOR * len(tree.scopes))
            if self._consider(self._priced(tree, budget)) is self._best:
                self.orders.append(self.finder.priced(tree.elimination_order(), budget))
        self.spent += max(budget.charged - before, shortest / 4)

    def find(self, budget: Budget) -> ExactPlan | None:
        """Return a plan that fits what is left of ``budget`` after searching, if there is one."""
        total = budget.remaining
        self.open(budget)
        while not budget.expired and self.is_worth_improving(self.pace.price(total, budget)):
            self.improve(budget)
        fits = (
            self.plan is not None and self.pace.seconds(self.plan.seconds, budget) <= ATTEMPT_SHARE * budget.remaining
        )
        return self.plan if fits or self.is_cheap(4 * prices.SETUP) else None

    def another_order(self, budget: Budget, rng: np.random.Generator) -> None:
        """Add a randomised min-fill order to ``orders``."""
        self.orders.append(self.finder.min_fill(self.finder.patience(budget), shuffled=True, rng=rng))

    def suggest(self, order: IntArray, budget: Budget) -> None:
        """Consider one more order."""
        self.orders.append(self.finder.priced(order, budget))
        self._consider(self._from_order(self.orders[-1], budget))

    def adopt(self, order: Sequence[int] | IntArray, budget: Budget) -> ExactPlan | None:
        """Plan an order that is known to need no split, whatever the size of its tables, unless that is slow."""
        if prices.VARIABLE * self._leaves > prices.NUMBA / 2:
            return None
        tree = tree_from_order(self.problem, np.asarray(order).tolist())
        budget.charge(3 * prices.FACTOR * len(tree.scopes))
        return plan_exact(tree, self._cards, self._max_bytes, _LONGEST_PLAN)

    def forecast(self) -> tuple[float, float]:
        """Return the priced seconds and the bytes of the best elimination known, whether or not it meets the limits."""
        if self.plan is not None:
            return self.plan.seconds, self.plan.bytes
        if self._best is not None:
            entries = max(math.prod(map(self._cards.__getitem__, scope)) for scope in self._best.tree.scopes)
            return self._best.unsliced_seconds, float(_BYTES_PER_ENTRY * entries)
        return order_forecast(self.narrowest) if self.orders else (math.inf, math.inf)

    def _fresh_start(self, budget: Budget) -> Candidate | None:
        fresh = [self.finder.sweep(budget, shuffled=True)]
        while not budget.expired:
            fresh.append(self.finder.min_fill(budget, shuffled=True))
        self.orders += sorted(fresh, key=_cost)[:2]
        return self._consider(self._from_order(min(fresh, key=_cost), budget))

    def _try_plain_orders(self, budget: Budget) -> FirstOrders:
        finder = self.finder
        if (given := self._fixed_order or self._suggested_order) is not None:
            orders = [finder.priced(given, budget)]
        else:
            # The first order gives the first bound, and on a large model the shallow one gives it sooner and tighter.
            is_large = is_slow_in_python(self.problem)
            orders = [finder.shallow(budget) if is_large else finder.min_fill(finder.patience(budget))]
            if orders[0].log2_cost > math.log2(_CHEAP_ENTRIES * len(self._cards) + 1):
                orders += [finder.sweep(budget), finder.natural(budget)]
                if is_large and finder.min_fill_seconds(budget) < prices.NUMBA:
                    orders.append(finder.min_fill(finder.patience(budget)))
        budget.check()
        return FirstOrders(tuple(orders), self._from_order(min(orders, key=_cost), budget), budget.spent)

    def _from_order(self, order: Order, budget: Budget) -> Candidate | None:
        """Build a tree, unless it is hopeless, buckets are quicker, or it has to wait for a call with more time."""
        reach = math.log2(min(self._max_states, 2.0**99) * len(order.variables) + 1) + _LOG2_REACH
        seconds, self._is_tree_postponed = prices.VARIABLE * self._leaves, False
        if not len(order.variables) or order.log2_cost > min(_HOPELESS_LOG2_COST, reach):
            return None
        forecast, left = order_forecast(order)[0], budget.seconds_to_deadline
        is_worth_it = forecast < _WORTH_BUILDING * seconds and _BYTES_PER_LEAF * self._leaves < self._max_bytes
        if self.unsplit_seconds(order) < math.inf or (seconds > SHORT_WORK and not is_worth_it):
            return None
        share = TRIAL_SHARE / 2 if forecast > _FAR_OUT_OF_REACH * left else PREPARATION_SHARE
        if seconds > share * max(left, SHORT_WORK / 2):
            self._is_tree_postponed = True
            return None
        tree = tree_from_order(self.problem, order.variables.tolist())
        budget.charge(2 * prices.FACTOR * len(tree.scopes))
        return self._priced(tree, budget)

    def _priced(self, tree: ContractionTree, budget: Budget) -> Candidate:
        budget.charge(prices.SETUP + prices.FACTOR * len(tree.scopes))
        is_too_wide = self._max_states < math.inf and any(
            math.prod(map(self._cards.__getitem__, tree.scopes[left] | tree.scopes[right])) > self._max_states
            for left, right in tree.steps
        )
        plan = None if is_too_wide else plan_exact(tree, self._cards, self._max_bytes, _LONGEST_PLAN)
        return Candidate(tree, plan.seconds if plan and not plan.sliced else unsliced_seconds(tree, self._cards), plan)

    def _consider(self, candidate: Candidate | None) -> Candidate | None:
        if candidate is not None and (self._best is None or _rank(candidate) < _rank(self._best)):
            self._best = candidate
        return candidate


def order_forecast(order: Order) -> tuple[float, float]:
    """Return the priced seconds and the bytes of eliminating in an order as it is."""
    entries = 2.0 ** min(order.log2_cost, 1000) if order.log2_cost < math.inf else math.inf
    return float(storing_seconds(np.array(entries))) + prices.VARIABLE * len(order.variables), 8 * entries


def _cost(order: Order) -> float:
    return order.log2_cost


def _rank(candidate: Candidate) -> tuple[float, float]:
    return math.inf if candidate.plan is None else candidate.plan.seconds, candidate.unsliced_seconds
