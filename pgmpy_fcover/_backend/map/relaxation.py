"""The upper bound on a maximum: mini-buckets that cool toward temperature 0, and the assignments read off them.

A sum of maxima is at least the maximum of the sums, so any order gives a bound. One that maximises early loses by
that, and one that maximises last loses by its width. So orders delay the maximised variables by different amounts.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..exact.orders import LAST, Order, OrderFinder
from ..minibucket.beam import beam_search, beam_width
from ..minibucket.descent import Descent
from ..minibucket.heuristics import Heuristics
from ..minibucket.proposal import Proposal, has_room_for_tables
from ..minibucket.runs import CoolingRun, Run
from ..minibucket.schedule import SizeSchedule
from ..minibucket.sizing import fit_buckets, plan_buckets
from ..minibucket.splitting import Heuristic
from ..minibucket.tree import BucketTree
from ..model.arrays import IntArray
from ..model.draws import free_variables
from ..model.flat import is_slow_in_python, python_seconds
from ..model.objective import BoundUpdate, Objective
from ..runtime import prices
from ..runtime.allowances import PREPARATION_SHARE, SIDE_MEMORY
from ..runtime.anytime import Horizon, Status
from ..runtime.budget import Budget
from ..runtime.pace import Pace

# The edges of fill by which maximised variables are delayed, in the order of trial. `LAST` puts them after all sums.
_DELAYS = (30.0, 6.0, LAST, 0.5)
# Maximising early loses little if a summed variable's entropy is under this multiple of the objective's scale.
_FROZEN = 8e-3
# Where maximising last costs fewer bits than this, it needs few splits, so the longest delays are tried first.
_NEARLY_EXACT_COST = 36
# With less time to the deadline than this many of the shortest passes, greedy decoding takes the beam's place.
_BEAM_PASSES = 10


class MaxOrders:
    """An `OrderSource`. ``narrowest`` is the best order so far that maximises last, and so can be exact."""

    def __init__(self, objective: Objective, seed: int) -> None:
        self._objective, self.problem, self.seed = objective, objective.problem, seed
        self.finder, self.pace = OrderFinder(objective.problem, seed), Pace()
        self.orders: list[Order] = []
        self.narrowest = Order(np.zeros(0, dtype=np.intp), math.inf)
        # A guess at the nats by which the sum exceeds its largest term.
        self.entropy = math.inf
        self._maximised = np.flatnonzero(objective.maximised)
        self._plain: Order | None = None

    def plain_order(self, budget: Budget) -> Order:
        """Return the min-fill order that maximises last. Two sweeps are considered for `narrowest` too."""
        if self._plain is None:
            finder = self.finder
            for sweep in (finder.sweep(budget).variables, free_variables(self.problem)):
                self._consider(
                    finder.priced(sweep[np.argsort(self._objective.maximised[sweep], kind="stable")], budget)
                )
            self._plain = self._consider(finder.min_fill(finder.patience(budget), last=self._maximised))
        return self._plain

    def another_order(self, budget: Budget, rng: np.random.Generator | None = None) -> None:
        objective, finder, number = self._objective, self.finder, len(self.orders)
        delays: Sequence[float] = _DELAYS if objective.summed.any() else [LAST]
        if self.narrowest.log2_cost < _NEARLY_EXACT_COST:
            delays = sorted(delays, reverse=True)
        elif self.entropy < _FROZEN * objective.scale * objective.summed.sum():
            delays = sorted(delays)
        delay, shuffled = delays[number % len(delays)], number >= len(delays)
        if delay == LAST and not shuffled:
            self.orders.append(self.plain_order(budget))
        else:
            order = finder.min_fill(finder.patience(budget), shuffled, self._maximised, rng, delay)
            self.orders.append(self._consider(order) if delay == LAST else order)

    def _consider(self, order: Order) -> Order:
        self.narrowest = min(self.narrowest, order, key=lambda order: order.log2_cost)
        return order


class Relaxation:
    """``decoded`` is the assignment that was last read off a bound."""

    def __init__(self, objective: Objective, max_bytes: float, rng: np.random.Generator) -> None:
        self._objective, self._max_bytes, problem = objective, max_bytes, objective.problem
        self._orders = MaxOrders(objective, int(rng.integers(2**31)))
        heuristics = Heuristics(self._orders, may_adapt=not objective.summed.any())
        self._schedule = SizeSchedule(heuristics, math.inf, (1 - SIDE_MEMORY) * max_bytes, objective)
        self._spent = 0.0
        self._python_seconds = python_seconds(problem)
        self._least_pass_seconds = self._python_seconds * (
            2 * prices.COMPILED_RATIO if is_slow_in_python(problem) else 1
        )
        self.decoded: IntArray | None = None

    def least_seconds(self, budget: Budget) -> float:
        """The price of the shortest run."""
        return self._orders.finder.min_fill_seconds(budget) + CoolingRun.trial_passes * self._least_pass_seconds

    @property
    def upper_bound(self) -> float:
        return self._schedule.upper_bound

    @property
    def tree(self) -> BucketTree | None:
        """The mini-buckets of the latest run."""
        return None if (run := self._schedule.current) is None else run.tree

    def solved(self, budget: Budget) -> BoundUpdate:
        """Return the maximum, if the narrowest order that maximises last allows that within ``budget``."""
        if (run := self._unsplit(budget)) is None:
            return BoundUpdate()
        passes = run.passes(budget)
        maximum = passes.forward(passes.first_parameters(), self._objective.summed.astype(float), budget, scores=True)
        return BoundUpdate(maximum, passes.decode(budget), maximum)

    def exact_proposal(self, budget: Budget) -> Proposal | None:
        """Return the tables of `solved`, for a beam."""
        if (run := self._unsplit(budget)) is None or not has_room_for_tables(run, max(self._max_bytes, 2**20)):
            return None
        passes = run.passes(budget)
        return Proposal(passes, passes.first_parameters(), budget, self._objective.summed.astype(float))

    def cooled_proposal(self, budget: Budget) -> tuple[Proposal, BucketTree] | None:
        """Return the tables of one run in an order that maximises last, for a beam."""
        objective, orders = self._objective, self._orders
        seconds, max_bytes = budget.remaining / (2 * CoolingRun.final_passes), (1 - SIDE_MEMORY) * self._max_bytes / 2
        if self.least_seconds(budget) > budget.remaining:
            return None
        order = min(orders.plain_order(budget), orders.narrowest, key=lambda order: order.log2_cost).variables
        run = CoolingRun(
            objective, fit_buckets(objective.problem, Heuristic(order), math.inf, max_bytes, seconds, budget)
        )
        while not run.is_over:
            run.make_pass(
                budget, min(budget.remaining / run.price.pass_seconds, CoolingRun.final_passes - len(run.trajectory))
            )
        assert run.latest is not None
        return Proposal(run.passes(budget), run.latest, budget, objective.summed.astype(float)), run.tree

    def _unsplit(self, budget: Budget) -> Descent | None:
        objective, orders, max_bytes = self._objective, self._orders, max(self._max_bytes, 2**20)
        if orders.finder.min_fill_seconds(budget) < budget.remaining or is_slow_in_python(objective.problem):
            orders.plain_order(budget)
        if orders.narrowest.log2_cost > math.log2(max_bytes):
            return None
        plan = plan_buckets(objective.problem, Heuristic(orders.narrowest.variables), math.inf, max_bytes, budget)
        if plan.price.pass_seconds > max(budget.remaining, self.least_seconds(budget)) or plan.price.bytes > max_bytes:
            return None
        self._schedule.release()
        budget.charge(plan.price.pass_seconds / 2)
        return Descent(objective.problem, plan.tree, plan.price)

    def tighten(self, budget: Budget, entropy: float = math.inf) -> Iterator[BoundUpdate]:
        """Spend ``budget`` on the bound, and then set `decoded`. ``entropy`` guides the choice of orders."""
        schedule, decoding = self._schedule, PREPARATION_SHARE * budget.remaining
        share, self._orders.entropy = budget.part(budget.remaining - decoding), entropy
        self._spent += share.remaining
        if not self._orders.orders:
            self._orders.another_order(budget)
        yield self.solved(budget)
        while schedule.step(Horizon(share, share.remaining, self._spent), 0.0) is Status.GAINING:
            yield BoundUpdate(schedule.upper_bound)
        for run in (schedule.best, schedule.current):
            if run is not None and run.latest is not None and not run.is_decoded:
                yield BoundUpdate(self._decode(run, decoding, budget))
                return

    def _decode(self, run: Run, seconds: float, budget: Budget) -> float:
        """Set `decoded`, and return the run's bound at temperature 0."""
        objective, pace = self._objective, self._schedule.pace
        if not run.holds_tables:
            self._schedule.release()
        passes, parameters, temperatures = run.passes(budget), run.latest, objective.summed.astype(float)
        assert parameters is not None
        run.release()
        run.is_decoded = True
        budget.charge(run.price.pass_seconds / 2)
        beam_seconds = _BEAM_PASSES * pace.seconds(self._python_seconds, budget)
        is_slow = is_slow_in_python(objective.problem) and beam_seconds > _BEAM_PASSES * seconds
        if is_slow or budget.seconds_to_deadline < beam_seconds or not has_room_for_tables(run, self._max_bytes):
            bound = passes.forward(parameters, temperatures, budget, scores=True)
            self.decoded = passes.decode(budget)
            return bound
        proposal = Proposal(passes, parameters, budget, temperatures)
        width = beam_width(objective, proposal, pace.price(seconds, budget), SIDE_MEMORY * self._max_bytes)
        self.decoded = beam_search(objective, proposal, width, budget)
        return proposal.log_ceiling
