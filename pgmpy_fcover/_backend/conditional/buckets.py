"""The conditional cover on one problem as it stands: exact where that is affordable, mini-buckets elsewhere."""

import contextlib
import math
from collections.abc import Sequence

import numpy as np

from ..exact.elimination import Elimination
from ..exact.pricing import BACKWARD_FACTOR, plan_exact
from ..exact.samples import exact_draws
from ..exact.schedule import EliminationSchedule
from ..exact.search import ExactSearch
from ..exact.trees import ContractionTree, ExactPlan, keeping
from ..minibucket.beam import beam_assignment
from ..minibucket.branching import Branching
from ..minibucket.heuristics import Heuristics
from ..minibucket.proposal import PortableProposal
from ..minibucket.schedule import SizeSchedule
from ..model.arrays import BoolArray, FloatArray, IntArray
from ..model.problem import Problem, assemble, group_factors
from ..model.softmax import log_of
from ..runtime import prices
from ..runtime.allowances import PROPOSAL_TOLERANCE, QUERY_WORK, RESTING_MEMORY, SHORT_WORK
from ..runtime.anytime import AnytimeBound, Horizon, Scheduler, Status
from ..runtime.budget import Budget, OutOfTimeError
from ..runtime.pace import PacedBudget
from ..solver import Limits, Outlook, Solver, WeightedRegion, marginal_of

# Without a time limit, marginals or samples after an exact ln Z may take this many times its price, plus a second.
_PATIENCE = 20
# A query that finds no exact answer makes this many passes before it reads the beliefs.
_SETTLING_PASSES = 12


class BucketSolver(Solver):
    """Eliminates a problem as it stands if that fits, and else bounds it by mini-buckets and then by branching."""

    def __init__(self, problem: Problem, limits: Limits, suggested_order: Sequence[int] | None = None) -> None:
        super().__init__(problem)
        self._limits = limits
        max_states, max_bytes, order = limits[:3]
        seeks_exact = max_states == math.inf and order is None
        self._search = ExactSearch(problem, max_bytes, limits.seed, max_states, order, suggested_order)
        self._schedule = SizeSchedule(Heuristics(self._search, order is not None), max_states, max_bytes)
        self.elimination = EliminationSchedule(self._search, seeks_exact, self._schedule.release)
        self._branching = Branching(self._schedule)
        bounds: list[AnytimeBound] = [self._schedule, self._branching] if seeks_exact else [self._schedule]
        self.scheduler = Scheduler(bounds, limits.default_work)
        self._crude_bound = problem.crude_bound
        self._marginals: FloatArray | None = None
        self.has_started = self._settled = False

    @property
    def upper_bound(self) -> float:
        if (solution := self.elimination.solution) is not None:
            return solution.partial_sum.log_sum
        return min(self._crude_bound, self.scheduler.upper_bound)

    @property
    def lower_bound(self) -> float:
        return self.upper_bound if self.exact else self.elimination.partial_sum

    @property
    def exact(self) -> bool:
        run = self._schedule.best
        unsplit = not self.problem.groups or (run is not None and run.tree.is_exact)
        return self._solved is not None or unsplit or self.upper_bound == -math.inf

    @property
    def exact_price(self) -> float:
        """The priced seconds that the exact answer took."""
        return 0.0 if self._solved is None else self._solved.seconds

    @property
    def is_branching(self) -> bool:
        """Whether regions have filled the memory, so that further steps leave the proposal as it is."""
        return self._branching.upper_bound < math.inf

    @property
    def largest_region(self) -> int:
        if self._solved is not None:
            cards = [1 if v in self._solved.sliced else card for v, card in enumerate(self.problem.cards.tolist())]
            return max(math.prod(map(cards.__getitem__, scope)) for scope in self._solved.tree.scopes)
        return 1 if (run := self._schedule.best) is None else max(run.tree.sizes, default=1)

    @property
    def retained_bytes(self) -> float:
        return self._schedule.retained_bytes

    @property
    def _solved(self) -> ExactPlan | None:
        return None if (solution := self.elimination.solution) is None else solution.plan

    def rest(self) -> None:
        if self.retained_bytes > RESTING_MEMORY * self._limits.max_bytes:
            self.release()

    def release(self) -> None:
        self._schedule.release()

    def is_easy(self, budget: Budget) -> bool:
        """Whether the first bound would be exact."""
        return self.elimination.is_easy(budget, self._limits.order_cache)

    def start(self, budget: Budget) -> None:
        if not self.has_started and not self.exact:
            self.eliminate_if_easy(budget)
            if self._solved is None and self._schedule.best is None:
                self._schedule.open(budget)
                self._eliminate_if_unsplit(budget)
            self.has_started = True

    def step(self, budget: Budget, tol: float) -> bool:
        has_converged = self.scheduler.step(budget, tol, self.elimination.seek_exact)
        self._eliminate_if_unsplit(budget)
        return has_converged

    def eliminate_if_easy(self, budget: Budget) -> None:
        if not self.exact and self.is_easy(budget):
            self.elimination.eliminate(self.elimination.cheapest, budget)

    def seek_exact(self, horizon: Horizon, spent_on_bound: float) -> Horizon | None:
        """As `EliminationSchedule.seek_exact`, with no mini-buckets."""
        self.eliminate_if_easy(horizon.budget)
        return None if self.exact else self.elimination.seek_exact(horizon, spent_on_bound)

    def settle(self, budget: Budget) -> None:
        self.start(budget)
        if not self._settled and not self.exact and self.scheduler.spent < QUERY_WORK / 2:
            if not self.solve_within(budget.counted(QUERY_WORK)) and (run := self._schedule.best) is not None:
                self._schedule.focus_on_best()
                share = budget.counted(SHORT_WORK)
                while len(run.trajectory) < _SETTLING_PASSES and not share.expired:
                    run.advance(share)
            self._settled = True

    def suggest(self, order: Sequence[int], budget: Budget) -> None:
        """Consider an order beside the plain ones."""
        self._search.open(budget, self._limits.order_cache)
        self._search.suggest(order, budget)

    def solve_within(self, budget: Budget) -> bool:
        """Spend ``budget`` on an exact answer alone, and return whether there is one."""
        if not self.exact:
            self._search.open(budget, self._limits.order_cache)
            self.elimination.solve_within(budget)
        return self.exact

    def outlook(self) -> Outlook:
        attempt, run = self.elimination.cheapest, self._schedule.best
        price, size = self._search.forecast() if attempt is None else (attempt.price_left, attempt.plan.bytes)
        can_grow = run is None or run.plan.is_time_bound
        return Outlook(price * self.elimination.pace.ratio, size, attempt is not None, can_grow)

    def exact_marginals(self, budget: Budget) -> FloatArray | None:
        """Return the true marginals, if ln Z is exact and a backward pass fits the time."""
        if self._marginals is None and self.exact:
            with contextlib.suppress(OutOfTimeError):
                if self._solved is None:
                    self._marginals = self._split_beliefs(budget)
                elif (elimination := self._again(self._solved.tree, budget, marginals=True)) is not None:
                    self._marginals = elimination.marginals()
        return self._marginals

    def exact_samples(self, count: int, rng: np.random.Generator, budget: Budget) -> IntArray | None:
        """Return ``(variables, count)`` independent samples, if ln Z is exact and a backward walk fits the time."""
        if not self.problem.groups:
            return rng.integers(self.problem.cards[:, None], size=(len(self.problem.cards), count), dtype=np.int32)
        with contextlib.suppress(OutOfTimeError):
            drawing = prices.DRAW * count * int((self.problem.cards > 1).sum())
            if self._solved and (elimination := self._again(self._solved.tree, budget, marginals=True, extra=drawing)):
                return exact_draws(elimination, count, rng)
        return None

    def beliefs(self, budget: Budget) -> FloatArray:
        if (marginals := self.exact_marginals(budget)) is not None:
            return marginals
        try:
            return self._split_beliefs(budget)
        except OutOfTimeError:
            return 1 / self.problem.cards[self.problem.state_owner]

    def proposal(self, budget: Budget, refining: Budget) -> PortableProposal:
        """Return the best mini-buckets as a proposal. If elimination has displaced them, they get ``refining``."""
        self._open_schedule(budget)
        total = refining.remaining
        while self._solved is not None and not refining.expired:
            if (
                self._schedule.step(Horizon(refining, refining.remaining, total), PROPOSAL_TOLERANCE)
                is not Status.GAINING
            ):
                break
        self._schedule.focus_on_best()
        run = self._schedule.best
        assert run is not None and run.best is not None
        return PortableProposal(run, run.best, budget)

    def exact_joint(self, variables: Sequence[int], budget: Budget) -> FloatArray | None:
        if self._solved is None:
            return None
        if (elimination := self._again(keeping(self._solved.tree, variables), budget)) is None:
            return None
        logs = elimination.log_joint(variables)
        return np.exp(logs - logs.max())

    def local_joint(self, variables: Sequence[int]) -> FloatArray | None:
        run = self._schedule.best
        if run is None or run.best is None:
            return None
        wanted, scopes = set(variables), run.tree.scopes
        holders = [region for region, scope in enumerate(scopes) if scope[0] in wanted and wanted.issubset(scope)]
        if not holders:
            return None
        region = max(holders, key=run.best.shares.__getitem__)
        self._schedule.focus_on_best()
        table = run.visit_best(Budget()).table_of(region)
        return marginal_of(table.reshape(self.problem.cards[list(scopes[region])]), scopes[region], variables)

    def clamped_log_partition(self, allowed: BoolArray, budget: Budget) -> float | None:
        if self._solved is None:
            return None
        problem = self.problem
        narrowed = np.unique(problem.state_owner[~allowed]).tolist()
        masks = group_factors(((v,), log_of(allowed[problem.states_of(v)].astype(float))) for v in narrowed)
        masked = assemble(problem.cards, [*problem.groups, *masks], problem.constant)
        return float(Elimination(masked, self._solved, budget).log_joint())

    def likely_assignment(self, budget: Budget) -> IntArray | None:
        """Decode the best mini-buckets, if there are any and that fits the time."""
        self._schedule.focus_on_best()
        return None if (run := self._schedule.best) is None else beam_assignment(run, self._limits.max_bytes, budget)

    def good_orders(self) -> list[list[int]]:
        """Return the narrowest order that the search has met, if it has begun."""
        return [order.variables for order in sorted(self._search.orders, key=lambda order: order.log2_cost)[:1]]

    def cover(self) -> list[WeightedRegion]:
        """Return the regions of the best bound. Variables that need no region are left out."""
        if self._solved is not None:
            order = self._solved.tree.elimination_order()
            place = dict(zip(order, range(len(order)), strict=True))
            buckets = [tuple(sorted(clique, key=place.__getitem__)) for clique in self._search.finder.cliques(order)]
            return [WeightedRegion(scope, 1.0, buckets[place[scope[1]]] if scope[1:] else ()) for scope in buckets]
        run = self._schedule.best
        if run is None or run.best is None:
            return []
        receivers = [run.tree.scopes[parent] if parent >= 0 else () for parent in run.tree.parents]
        return list(map(WeightedRegion, run.tree.scopes, run.best.shares.tolist(), receivers))

    def _eliminate_if_unsplit(self, budget: Budget) -> None:
        """Turn mini-buckets that needed no split into an elimination, which also gives joints and exact samples."""
        if self._solved is None and (run := self._schedule.best) is not None and run.tree.is_exact:
            self.elimination.eliminate_in_order(run.plan.heuristic.order, budget)

    def _open_schedule(self, budget: Budget) -> None:
        if self._schedule.best is None:
            self._search.open(budget, self._limits.order_cache)
            self._schedule.open(budget)

    def _split_beliefs(self, budget: Budget) -> FloatArray:
        if not self.problem.groups:
            return 1 / self.problem.cards[self.problem.state_owner]
        self._open_schedule(budget)
        run = self._schedule.best
        assert run is not None and run.best is not None
        if run.beliefs is None:
            run.beliefs = run.visit_best(budget).variable_beliefs(run.best.shares)
        return run.beliefs

    def _again(
        self, tree: ContractionTree, budget: Budget, *, marginals: bool = False, extra: float = 0.0
    ) -> Elimination | None:
        """Prepare a further elimination once ln Z is exact, if it fits the time. Its user adds ``extra`` work."""
        price = self.exact_price
        seconds = self.elimination.pace.price(budget.remaining, budget) + BACKWARD_FACTOR * price * budget.is_counted
        patience = min(_PATIENCE * (SHORT_WORK + price) if budget.is_counted else math.inf, seconds)
        plan = plan_exact(tree, self.problem.cards.tolist(), self._limits.max_bytes, patience, marginals=marginals)
        if plan is None:
            return None
        self._schedule.release()
        return Elimination(self.problem, plan, PacedBudget(budget, plan.seconds + extra))
