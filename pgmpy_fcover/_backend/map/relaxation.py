"""Ever tighter relaxations of a maximum: race orders on small regions, and grow the winners'.

A sum of maxima is at least the maximum of the sums, so any order gives a bound. Where some variables are summed, an
order that maximises early loses by that, and one that maximises last loses by its width. The race finds the balance.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..exact.orders import Order, OrderFinder
from ..minibucket.beam import beam_search, beam_width
from ..minibucket.descent import BucketDescent
from ..minibucket.proposal import Proposal
from ..minibucket.sizing import BucketPlan, fit_buckets, plan_buckets
from ..minibucket.splitting import Heuristic
from ..minibucket.tree import BucketTree
from ..model.arrays import BoolArray, IntArray
from ..model.draws import free_variables
from ..model.objective import BoundUpdate, Objective
from ..runtime.budget import Budget
from ..runtime.pace import Pace

# The edges of fill by which maximised variables are put off, in the order of trial; ``_LAST`` puts them after all sums.
# Maximising early loses little where the summed variables have little entropy for their couplings.
_LAST = 1e9
_DELAYS, _FROZEN_DELAYS, _FROZEN = (30.0, 6.0, _LAST, 0.5), (0.5, 6.0, 30.0, _LAST), 8e-3
# Where maximising last costs fewer bits than this, it needs few splits, and the longest delays are tried first.
_NEARLY_EXACT_COST = 36
# At most this many orders race at once.
_RACERS = 3
# Regions are sized for a run as long as this many passes. It makes as many as fit, within these limits.
_PASSES, _FEWEST_PASSES, _MOST_PASSES = 30, 8, 150
# A pass may take this long for each variable and factor, up to a quick one, since smaller regions would save little.
_VARIABLE_SECONDS, _FACTOR_SECONDS, _QUICK_PASS = 2e-5, 3e-6, 0.06
# Planning and compiling a run takes as long as this many such passes.
_SETUP_PASSES = 8
# SumQuestions are split more often than maxima alone, so their regions borrow this many variables if there is time.
_BORROWED = 3
# Cooling starts at this multiple of the objective's scale, and ends colder by this factor.
_HEAT, _COOLING = 0.4, 30.0
# The beam's shares of a run's time, and of the memory.
_DECODING_SHARE, _BEAM_MEMORY = 0.2, 0.15
# With less time to the deadline than this many of the shortest passes, plain decoding takes the beam's place.
_BEAM_PASSES = 10

Take = Callable[[IntArray, Budget], BoundUpdate]


class Relaxation:
    def __init__(self, objective: Objective, max_bytes: float, rng: np.random.Generator) -> None:
        self._objective, self._max_bytes = objective, max_bytes
        self._finder = OrderFinder(objective.problem, int(rng.integers(2**31)))
        self._maximised = np.flatnonzero(objective.maximised).tolist()
        self._pace, self._proposed = Pace(), 0
        # Orders with their latest bounds, the best first.
        self._standings: list[tuple[float, Order]] = []
        # Of the orders that maximise last: the plain min-fill one, and the narrowest.
        self._plain: Order | None = None
        self._narrowest = Order([], math.inf)
        self.decoded: IntArray | None = None
        self._least_pass_seconds = (
            _VARIABLE_SECONDS * (objective.problem.cards > 1).sum() + _FACTOR_SECONDS * objective.problem.factor_count
        )

    @property
    def least_seconds(self) -> float:
        """The price of the shortest run."""
        return self._finder.min_fill_seconds + (_FEWEST_PASSES + _SETUP_PASSES) * self._least_pass_seconds

    def solved(self, budget: Budget) -> BoundUpdate:
        """Return the maximum if a plain order, or one that has raced, allows that within ``budget``."""
        if self._finder.min_fill_seconds < budget.remaining:
            self._plain_order(budget)
        return self._exact(budget)

    def _exact(self, budget: Budget) -> BoundUpdate:
        objective, order, max_bytes = self._objective, self._narrowest, self._max_bytes
        if order.log2_cost > math.log2(max_bytes + 2**16):
            return BoundUpdate()
        plan = plan_buckets(objective.problem, Heuristic(order.variables), math.inf, max_bytes, budget)
        too_slow = plan.price.pass_seconds > budget.remaining + 3e-4 * len(order.variables) + 0.01
        if too_slow or plan.price.bytes > max(max_bytes, 2**20):
            return BoundUpdate()
        passes = BucketDescent(objective.problem, plan.tree, plan.price).passes(budget)
        budget.charge(plan.price.pass_seconds / 2)
        maximum = passes.forward(passes.even_parameters(), objective.summed.astype(float), budget, scores=True)
        return BoundUpdate(maximum, passes.decode(), maximum)

    def tighten(self, budget: Budget, take: Take, *, is_last: bool, entropy: float = math.inf) -> Iterator[BoundUpdate]:
        """Spend ``budget`` on the best order and, unless it ``is_last``, on new ones. ``take`` gets assignments.

        ``entropy`` is a guess at the nats by which the sum exceeds its largest term.
        """
        count = 1 if is_last else int(np.clip(budget.remaining / self.least_seconds, 1, _RACERS))
        # With time for one alone, regions are the smallest anyway, and the leader would only repeat itself.
        is_leaders_turn = is_last or count > 1
        while count:
            share = budget.part(budget.remaining / count)
            order = self._standings[0][1] if is_leaders_turn and self._standings else self._fresh(entropy, budget)
            yield self._exact(budget)
            plan = self._fit(order, share)
            for update in self._cooled(plan, share, take):
                yield update
            # An order that splits nothing cannot do better with more time, so it leaves its turn to another.
            standings = [] if plan.tree.is_exact else [(update.upper_bound, order)]
            count, is_leaders_turn = 0 if budget.expired else count - len(standings), False
            standings += [standing for standing in self._standings if standing[1] is not order]
            self._standings = sorted(standings, key=lambda standing: standing[0])[:_RACERS]

    def _plain_order(self, budget: Budget) -> Order:
        if self._plain is None:
            finder, objective = self._finder, self._objective
            sweeps = finder.sweep(budget).variables, free_variables(objective.problem).tolist()
            for sweep in sweeps:
                self._consider(finder.priced(sorted(sweep, key=objective.maximised.__getitem__), budget))
            self._plain = self._consider(finder.min_fill(finder.patience(budget), last=self._maximised))
        return self._plain

    def _fresh(self, entropy: float, budget: Budget) -> Order:
        finder, objective, number = self._finder, self._objective, self._proposed
        is_frozen = entropy < _FROZEN * objective.scale * objective.summed.sum()
        delays: Sequence[float] = (_LAST,) if not objective.summed.any() else _FROZEN_DELAYS if is_frozen else _DELAYS
        if self._narrowest.log2_cost < _NEARLY_EXACT_COST:
            delays = sorted(delays, reverse=True)
        delay, shuffled = delays[number % len(delays)], number >= len(delays)
        self._proposed += 1
        if delay == _LAST and not shuffled:
            return self._plain_order(budget)
        order = finder.min_fill(finder.patience(budget), shuffled, self._maximised, delay=delay)
        return self._consider(order) if delay == _LAST else order

    def _consider(self, order: Order) -> Order:
        self._narrowest = min(self._narrowest, order, key=lambda order: order.log2_cost)
        return order

    def _fit(self, order: Order, budget: Budget) -> BucketPlan:
        problem, least = self._objective.problem, self._least_pass_seconds
        seconds = (self._pace.price(budget.remaining, budget) - _SETUP_PASSES * least) / _PASSES
        seconds = max(seconds, min(least, _QUICK_PASS))
        heuristic = Heuristic(
            order.variables,
            _BORROWED
            if self._objective.summed.any() and seconds >= least
            else (3 if problem.factor_count < 3000 else 0),
        )
        return fit_buckets(problem, heuristic, math.inf, (1 - _BEAM_MEMORY) * self._max_bytes, seconds, budget)

    def _cooled(self, plan: BucketPlan, budget: Budget, take: Take) -> Iterator[BoundUpdate]:
        """Match the regions while the maximised variables cool, since matching at 0 stalls, and then decode."""
        objective, run = self._objective, BucketDescent(self._objective.problem, plan.tree, plan.price)
        passes, hottest = run.passes(budget), _HEAT * objective.scale
        is_stiff = self._stiff_regions(plan.tree)
        decoding, cooled = _DECODING_SHARE * budget.remaining, float(plan.tree.is_exact)
        while cooled < 1:
            with self._pace.measuring(budget):
                heat = hottest / _COOLING**cooled
                run.advance(budget, np.where(objective.summed, 1.0, heat), np.where(is_stiff, min(heat, 1.0), 1.0))
            yield BoundUpdate(run.bound)
            each = self._pace.seconds(plan.price.pass_seconds, budget)
            # Passes that repay the setup are worth overrunning a share for, but not the deadline.
            fewest = np.clip(plan.price.setup_seconds / plan.price.pass_seconds, _FEWEST_PASSES, _PASSES)
            owed = min(fewest - len(run.trajectory), budget.seconds_to_deadline / each / 2 - 2)
            left = max((budget.remaining - decoding) / each - 1, owed)
            cooled += max((1 - cooled) / (left + 0.5), 1 / _MOST_PASSES) if left >= 1 else 1
        budget.charge(plan.price.pass_seconds / 2)
        parameters, temperatures = run.latest or passes.even_parameters(), objective.summed.astype(float)
        if budget.seconds_to_deadline < _BEAM_PASSES * self._pace.seconds(self._least_pass_seconds, budget):
            bound = min(run.bound, passes.forward(parameters, temperatures, budget, scores=True))
            self.decoded = passes.decode()
        else:
            proposal = Proposal(passes, parameters, budget, temperatures)
            yield BoundUpdate(bound := min(run.bound, proposal.log_ceiling))
            width = beam_width(objective, proposal, self._pace.price(decoding, budget), _BEAM_MEMORY * self._max_bytes)
            self.decoded = beam_search(objective, proposal, width, budget)
        yield take(self.decoded[:, None], budget)._replace(upper_bound=bound)

    def _stiff_regions(self, tree: BucketTree) -> BoolArray:
        """Mark a sum's regions that are matched on a maximised variable. The colder that is, the less they step."""
        is_stiff, summed = np.zeros(len(tree.scopes), dtype=bool), self._objective.summed.tolist()
        for scope, regions, _ in tree.matches:
            if summed[tree.scopes[regions[0]][0]] and not all(map(summed.__getitem__, scope)):
                is_stiff[regions] = True
        return is_stiff
