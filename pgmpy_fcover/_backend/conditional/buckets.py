"""The conditional cover on one problem as it stands: exact where that is affordable, mini-buckets elsewhere."""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence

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
from ..minibucket.proposal import PortableProposal, has_room_for_tables
from ..minibucket.schedule import SizeSchedule
from ..minibucket.tree import BucketTree
from ..model.arrays import BoolArray, FloatArray, IntArray
from ..model.draws import independent_draws, state_type
from ..model.problem import Problem, assemble, group_factors
from ..model.softmax import log_of
from ..model.spins import is_dense_ising
from ..runtime import prices
from ..runtime.allowances import (
    ATTEMPT_SHARE,
    PROPOSAL_TOLERANCE,
    QUERY_WORK,
    RESTING_MEMORY,
    SHORT_WORK,
    TIGHTENING_WORK,
)
from ..runtime.anytime import AnytimeBound, Horizon, Scheduler, Status
from ..runtime.budget import Budget, OutOfTimeError
from ..runtime.pace import PacedBudget
from ..solver import Limits, Outlook, Solver, WeightedRegion, marginal_of
from ..spectral.sums import SpectralSum
from .covers import buckets_of, regions_of
from .edges import EdgesFirst, suits_edges
from .unsplit import joint_in_order, summed_in_order

# Without a time limit, marginals or samples after an exact ln Z may take this many times its price, plus a second.
_PATIENCE = 20
# A query that finds no exact answer makes this many passes before it reads the beliefs.
_SETTLING_PASSES = 12
# A proposal and the fewest runs of particles take this many steps of Python for each variable.
_FEWEST_PARTICLE_STEPS = 6
# The default number of runs takes this many.
_DEFAULT_PARTICLE_STEPS = 24


class BucketSolver(Solver):
    """Eliminates a problem as it stands if that fits, and else bounds it by mini-buckets and then by branching."""

    def __init__(
        self, problem: Problem, limits: Limits, suggested_order: Sequence[int] | IntArray | None = None
    ) -> None:
        super().__init__(problem)
        self._limits = limits
        max_states, max_bytes, order = limits[:3]
        seeks_exact = max_states == math.inf and order is None
        self._search = ExactSearch(problem, max_bytes, limits.seed, max_states, order, suggested_order)
        self._schedule = SizeSchedule(Heuristics(self._search, order is not None), max_states, max_bytes)
        self.elimination = EliminationSchedule(self._search, seeks_exact, self._schedule.release)
        self._branching = Branching(self._schedule)
        bounds: list[AnytimeBound] = [self._schedule, self._branching] if seeks_exact else [self._schedule]
        self._edges = EdgesFirst(problem, self._schedule) if seeks_exact and suits_edges(problem, max_bytes) else None
        if self._edges is not None:
            bounds[0] = self._edges
        is_dense = seeks_exact and is_dense_ising(problem)
        self._spectral = [SpectralSum(problem, max_bytes, mixes=mixes) for mixes in (False, True) if is_dense]
        # Mini-buckets gain in jumps as their regions grow, so a low rate does not rule them out.
        self.scheduler = Scheduler([*self._spectral, *bounds], limits.default_work, gives_up=False)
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
        is_solved = self._solved is not None or self._unsplit is not None
        return is_solved or not self.problem.groups or self.upper_bound == -math.inf

    @property
    def tree(self) -> BucketTree | None:
        """The mini-buckets of the best bound."""
        return None if (run := self._schedule.best) is None else run.tree

    @property
    def _leading_edges(self) -> EdgesFirst | None:
        return self._edges if self._edges and self._edges.leads and not self.exact else None

    @property
    def _unsplit(self) -> BucketTree | None:
        return tree if (tree := self.tree) is not None and tree.is_exact else None

    @property
    def exact_price(self) -> float:
        """The priced seconds that the exact answer took."""
        if self._solved is not None:
            return self._solved.seconds
        return run.price.pass_seconds if (run := self._schedule.best) is not None and run.tree.is_exact else 0.0

    @property
    def is_branching(self) -> bool:
        """Whether regions have filled the memory, so that further steps leave the proposal as it is."""
        return self._branching.upper_bound < math.inf

    @property
    def largest_region(self) -> int:
        if self._solved is not None:
            cards = [1 if v in self._solved.sliced else card for v, card in enumerate(self.problem.cards.tolist())]
            return max(math.prod(map(cards.__getitem__, scope)) for scope in self._solved.tree.scopes)
        if self._leading_edges:
            return max(tables[0].size for _, tables in self.problem.groups)
        return 1 if (tree := self.tree) is None else int(tree.sizes.max(initial=1))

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
        return self.elimination.is_easy(budget, self._limits.order_cache) or self._fits_unsplit(budget)

    def _fits_unsplit(self, budget: Budget) -> bool:
        """Whether to eliminate in buckets: if that fits the time, or if split ones would be little quicker."""
        seconds, least = self._search.unsplit_seconds(self._search.narrowest), prices.FACTOR * self.problem.factor_count
        return seconds < max(ATTEMPT_SHARE * budget.seconds_to_deadline, least)

    def start(self, budget: Budget) -> None:
        if not self.has_started and not self.exact:
            self.eliminate_if_easy(budget)
            if not self.exact and self._edges is not None:
                self._edges.open(budget)
            elif not self.exact and self._schedule.best is None:
                self._open_schedule(budget)
                self._eliminate_if_unsplit(budget)
            if not self.exact and self._spectral:
                self._spectral[0].open(budget)
            self.has_started = True

    def step(self, budget: Budget, tol: float) -> bool:
        if self._search.orders and self._fits_unsplit(budget):
            self.eliminate_if_easy(budget)
            return True
        has_converged = self.scheduler.step(budget, tol, self.elimination.seek_exact)
        self._eliminate_if_unsplit(budget)
        return has_converged

    def eliminate_if_easy(self, budget: Budget) -> None:
        if not self.exact and self.is_easy(budget):
            if self._fits_unsplit(budget):
                self._schedule.open_unsplit(self._search.narrowest.variables, budget)
            else:
                self.elimination.eliminate(self.elimination.cheapest, budget)

    def seek_exact(self, horizon: Horizon, spent_on_bound: float) -> Horizon | None:
        """As `EliminationSchedule.seek_exact`, with no mini-buckets."""
        self.eliminate_if_easy(horizon.budget)
        return None if self.exact else self.elimination.seek_exact(horizon, spent_on_bound)

    def settle(self, budget: Budget) -> None:
        self.start(budget)
        if not self._settled and not self.exact and self.scheduler.spent < QUERY_WORK / 2:
            if edges := self._leading_edges:
                edges.settle(budget.counted(QUERY_WORK))
            if not self.solve_within(budget.counted(QUERY_WORK)) and (run := self._schedule.best) is not None:
                self._schedule.focus_on_best()
                share = budget.counted(SHORT_WORK)
                while len(run.trajectory) < _SETTLING_PASSES and not share.expired:
                    run.advance(share)
            self._settled = True

    def suggest(self, order: IntArray, budget: Budget) -> None:
        """Consider an order beside the plain ones."""
        self._search.open(budget, self._limits.order_cache)
        self._search.suggest(order, budget)

    def solve_within(self, budget: Budget) -> bool:
        """Spend ``budget`` on an exact answer alone, and return whether there is one."""
        if not self.exact:
            self._search.open(budget, self._limits.order_cache)
            (self.eliminate_if_easy if self._fits_unsplit(budget) else self.elimination.solve_within)(budget)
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
            if self._unsplit is not None:
                return self.draws(count, rng, budget)
        return None

    def draws(self, count: int, rng: np.random.Generator, budget: Budget) -> IntArray:
        """Return ``(variables, count)`` draws from the mini-buckets or the unary tables, or what the edges decode."""
        self._schedule.focus_on_best()
        if edges := self._leading_edges:
            return np.tile(edges.likely_assignment(budget)[:, None], count).astype(state_type(self.problem))
        if (run := self._schedule.best) is None or run.best is None:
            return independent_draws(self.problem, self.problem.unary_beliefs, count, rng)
        passes = run.passes(budget)
        run.release()
        budget.charge(run.price.pass_seconds / 2)
        passes.forward(run.best, np.ones(len(self.problem.cards)), budget)
        return passes.draws(count, rng, budget)

    def can_propose(self, budget: Budget | None) -> bool:
        """Whether the time and the memory allow particles, which take some steps of Python for each variable."""
        steps = _DEFAULT_PARTICLE_STEPS if budget is None else _FEWEST_PARTICLE_STEPS
        seconds, run = TIGHTENING_WORK if budget is None else max(budget.remaining, SHORT_WORK), self._schedule.best
        has_room = not self._leading_edges if run is None else has_room_for_tables(run, self._limits.max_bytes)
        return has_room and steps * prices.VARIABLE * self.problem.free_count <= seconds

    def beliefs(self, budget: Budget) -> FloatArray:
        if (marginals := self.exact_marginals(budget)) is not None:
            return marginals
        try:
            return self._split_beliefs(budget)
        except OutOfTimeError:
            return self.problem.unary_beliefs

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
            if (tree := self._unsplit) is None:
                return None
            return joint_in_order(self.problem, tree.order, variables, *self._room_for_another(budget), budget)
        if (elimination := self._again(keeping(self._solved.tree, variables), budget)) is None:
            return None
        logs = elimination.log_joint(variables)
        return np.exp(logs - logs.max())

    def local_joint(self, variables: Sequence[int]) -> FloatArray | None:
        run = self._schedule.best
        if run is None or run.best is None:
            return None
        starts, members = run.tree.members
        held = np.add.reduceat(np.isin(members, variables), starts[:-1], dtype=np.intp)
        if not len(holders := np.flatnonzero((held == len(variables)) & np.isin(run.tree.variable_of, variables))):
            return None
        region = int(holders[run.best.shares[holders].argmax()])
        self._schedule.focus_on_best()
        table, scope = run.visit_best(Budget()).belief_of(region), members[starts[region] : starts[region + 1]]
        return marginal_of(table.reshape(self.problem.cards[scope]), scope.tolist(), variables)

    def clamped_log_partition(self, allowed: BoolArray, budget: Budget) -> float | None:
        problem, tree = self.problem, self._unsplit
        if self._solved is None and tree is None:
            return None
        narrowed = np.unique(problem.state_owner[~allowed]).tolist()
        masks = group_factors(((v,), log_of(allowed[problem.states_of(v)].astype(float))) for v in narrowed)
        masked = assemble(problem.cards, [*problem.groups, *masks], problem.constant)
        if self._solved is not None:
            return float(Elimination(masked, self._solved, budget).log_joint())
        found = tree and summed_in_order(masked, tree.order, math.inf, math.inf, budget)
        return found[0] if found else None

    def likely_assignment(self, budget: Budget) -> IntArray | None:
        """Decode the best bound, if there is one and that fits the time."""
        if edges := self._leading_edges:
            return edges.likely_assignment(budget)
        self._schedule.focus_on_best()
        return None if (run := self._schedule.best) is None else beam_assignment(run, self._limits.max_bytes, budget)

    def good_orders(self) -> list[IntArray]:
        """Return the narrowest order that the search has met, if it has begun."""
        return [self._search.narrowest.variables] if self._search.orders else []

    def opened_order(self, budget: Budget) -> IntArray:
        """Return the order of the exact answer if there is one, and otherwise the narrowest."""
        if self._solved is not None:
            return np.array(self._solved.tree.elimination_order(), dtype=np.intp)
        if (tree := self._unsplit) is not None:
            return tree.order
        self._search.open(budget, self._limits.order_cache)
        return self._search.narrowest.variables

    def cover(self) -> Callable[[], list[WeightedRegion]]:
        """Return a function that lists the regions of the best bound so far, but for variables that need none."""
        if (solved := self._solved) is not None:
            return functools.partial(buckets_of, solved.tree, self._search.finder)
        if edges := self._leading_edges:
            return edges.cover()
        run = self._schedule.best
        return list if run is None or run.best is None else functools.partial(regions_of, run.tree, run.best.shares)

    def _eliminate_if_unsplit(self, budget: Budget) -> None:
        """Turn mini-buckets that needed no split into an elimination, which also gives joints and exact samples."""
        if self._solved is None and (tree := self._unsplit) is not None:
            self.elimination.eliminate_in_order(tree.order, budget)

    def _open_schedule(self, budget: Budget) -> None:
        if self._schedule.best is None:
            self._search.open(budget, self._limits.order_cache)
            self._schedule.open(budget)

    def _split_beliefs(self, budget: Budget) -> FloatArray:
        if not self.problem.groups:
            return 1 / self.problem.cards[self.problem.state_owner]
        if edges := self._leading_edges:
            return edges.beliefs()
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
        plan = plan_exact(tree, self.problem.cards.tolist(), *self._room_for_another(budget), marginals=marginals)
        if plan is None:
            return None
        self._schedule.release()
        return Elimination(self.problem, plan, PacedBudget(budget, plan.seconds + extra))

    def _room_for_another(self, budget: Budget) -> tuple[float, float]:
        """Return the bytes and the priced seconds that a further elimination may take once ln Z is exact."""
        price, run = self.exact_price, self._schedule.best
        seconds = self.elimination.pace.price(budget.remaining, budget) + BACKWARD_FACTOR * price * budget.is_counted
        # Buckets as lean as those that gave ln Z are in proportion to the model.
        least_bytes = 0.0 if self._solved is not None or run is None else 2 * run.price.bytes
        patience = _PATIENCE * (SHORT_WORK + price) if budget.is_counted else math.inf
        return max(self._limits.max_bytes, least_bytes), min(patience, seconds)
