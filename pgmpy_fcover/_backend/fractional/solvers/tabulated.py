"""The paper's method with tabulated regions: a first bound, tightening and pseudo-marginals."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...._limits import REGION_COUNT, SWEEP_SIZE, TABLE_SIZE
from ...model.arrays import CACHED_ENTRIES, FloatArray, chunks_of, groups_of
from ...model.problem import FactorGroup, Problem, assemble
from ...runtime.allowances import TIGHTENING_WORK, TRIAL_SHARE
from ...runtime.budget import Budget
from ...solver import Outlook, marginal_of
from ..conditional_gradient import ConditionalGradient
from ..covers import starting_cover, with_cut_scopes
from ..descent import Iterate, descend, warmed_up
from ..dual import Dual
from ..grown.schedule import GrowingSchedule
from ..inclusion import build_dag
from ..regions import RegionDag, Regions
from ..routing import has_light_relay, routed_dag
from ..signed import find_stationary_point
from ..small_regions import automatic_regions
from ..wiring import Wiring
from .interface import CoverSolver, Listing

# Solving one cover takes this many priced seconds, within this range of sweeps.
_SOLVE_WORK = 1.5
_FEWEST_SWEEPS, _MOST_SWEEPS = 60, 3000
# A bound is solved when the primal is this near the dual, or a hundredth of that for each variable.
_BOUND_GAP = 1e-5
# The beliefs of a solved bound also agree this well.
_BOUND_DISAGREEMENT = 2e-4
# Marginals need a smaller gap, and closer agreement.
_MARGINAL_GAP = 1e-6
_MARGINAL_DISAGREEMENT = 2e-8
# Numbers of mixed sign get this many times more, since their value means little until it converges.
_SIGNED_PATIENCE = 4
# HiGHS is the quicker direction solver up to about this many pairs of a region and a variable.
_HIGHS_PAIRS = 3000


@dataclass
class TabulatedMethod:
    """Without a ``dag``, regions are chosen and grown for each problem.

    If ``is_signed``, ``cover`` gives no bound.
    """

    max_region_states: int
    topology: str
    direction_solver: str
    damping: float
    dag: RegionDag | None = None
    cover: FloatArray | None = None
    is_signed: bool = False
    max_bytes: float = math.inf

    @property
    def has_fixed_regions(self) -> bool:
        return self.dag is not None

    def dag_for(self, problem: Problem, budget: Budget | None = None) -> RegionDag:
        if self.dag is not None:
            return self.dag
        regions = automatic_regions(problem, self.max_region_states, budget)
        REGION_COUNT.check(len(regions), "The region graph")
        return build_dag(regions, self.topology, budget)


def wire(problem: Problem, dag: RegionDag, budget: Budget | None = None) -> Wiring:
    """Check the size of a region graph, and compile it."""
    sizes = dag.regions.sizes(problem.cards)
    TABLE_SIZE.check(sizes.max(initial=0), "The largest region")
    SWEEP_SIZE.check(max(sizes[dag.parents].sum(), sizes.sum()), "The region graph")
    return Wiring(problem, dag, budget=budget)


class FractionalSolver(CoverSolver):
    """`start` solves a first cover. Each `step` then reweighs the regions, and grows them if they are automatic."""

    def __init__(self, problem: Problem, method: TabulatedMethod, dag: RegionDag, budget: Budget | None = None) -> None:
        super().__init__(assemble(problem.cards, problem.groups, problem.constant) if problem.keeps_scopes else problem)
        self._scoped, self._first_dag, self._method = problem, dag, method
        # With mixed signs only maximal regions act as parents, because a parent's weight must be positive.
        self._wiring = wire(problem, build_dag(dag.regions, "bipartite") if method.is_signed else dag, budget)
        cover = starting_cover(dag) if method.cover is None else method.cover
        dual, state = Dual(self._wiring, cover), self._wiring.blank_state()
        self.best = Iterate(dual, state, dual.value(state) if self._wiring.feasible else -math.inf)
        # The best iterate on the first wiring, from which tightening starts.
        self._first = self.best
        self._started = self.exact
        self._settled: Iterate | None = None
        self._beliefs: tuple[Iterate, FloatArray] | None = None
        self._loop: ConditionalGradient | GrowingSchedule | None = None

    @property
    def regions(self) -> Regions:
        """The regions of the best bound."""
        return self.best.dual.wiring.dag.regions

    def listing(self, factors: Sequence[FactorGroup]) -> Callable[[], Listing]:
        is_whole = self._method.has_fixed_regions or (self.problem.cards > 1).all()
        regions, cover, own = self.regions, self.best.dual.cover, self.problem.groups
        return lambda: (regions, cover) if is_whole else with_cut_scopes(regions, cover, own, factors)

    @property
    def upper_bound(self) -> float:
        return math.inf if self._method.is_signed and not self.exact else self.best.value

    @property
    def estimate(self) -> float:
        return self.best.value

    @property
    def exact(self) -> bool:
        return not self.best.dual.wiring.feasible or not self._wiring.visited or not self.problem.groups

    @property
    def largest_region(self) -> int:
        return int(self.best.dual.wiring.sizes.max(initial=1))

    @property
    def retained_bytes(self) -> float:
        iterates = [self.best] if self._loop is None else [self.best, self._loop.current]
        return sum(wiring.working_bytes for wiring in {each.dual.wiring for each in iterates} - {self._wiring})

    @property
    def optimality_gap(self) -> float:
        if self.exact:
            return 0.0
        return math.inf if self._loop is None else max(self.best.value - self._loop.floor, 0.0)

    def outlook(self) -> Outlook:
        return super().outlook()._replace(regions_can_grow=not self._method.has_fixed_regions)

    def start(self, budget: Budget) -> None:
        if self._started:
            return
        if self._method.is_signed:
            self.best = find_stationary_point(
                self.best.dual, self._method.damping, self._solving(budget, _SIGNED_PATIENCE)
            )
        else:
            budget = self._share_for_first_cover(budget)
            self._solve_first_cover(budget)
            self._solve_around_light_regions(budget)
        self._started = not budget.past_deadline

    def step(self, budget: Budget, tol: float) -> bool:
        loop = self._loop = self._loop or self._new_loop()
        self._started = True
        if isinstance(loop, ConditionalGradient):
            self._keep(loop.step(budget))
            return self.optimality_gap <= tol
        self._keep(loop.step(budget, tol))
        return loop.has_converged(tol)

    def settle(self, budget: Budget) -> None:
        self.start(budget)
        if self._settled is not self.best and not self.exact and not self._method.is_signed:
            solved = self._solved(self.best, self._solving(budget), _MARGINAL_GAP, _MARGINAL_DISAGREEMENT)
            self._keep(solved, slack=1e-13 * abs(solved.value))
            self._settled = None if budget.past_deadline else self.best

    def beliefs(self, budget: Budget) -> FloatArray:
        problem, regions, wiring, beliefs = self.problem, self.regions, self.best.dual.wiring, self._region_beliefs()
        # Each variable is read from its heaviest region: light ones amplify the disagreement that is left.
        pairs = regions.members.tocoo()
        order = np.lexsort((self.best.dual.cover[pairs.row], pairs.col))
        source = pairs.row[order[regions.around.indptr[1:] - 1]]
        marginals = np.zeros(len(problem.state_owner))
        for alike in groups_of(regions.lengths[source] + 100 * wiring.sizes[source]):
            flat = np.arange(wiring.sizes[source[alike[0]]])
            for variables in (alike[chunk] for chunk in chunks_of(wiring.sizes[source[alike]], CACHED_ENTRIES)):
                scopes = regions.rows(source[variables])
                strides = np.where(scopes > variables[:, None], problem.cards[scopes], 1).prod(axis=1)
                own = flat // strides[:, None] % problem.cards[variables, None]
                values = beliefs[wiring.entries_of(source[variables, None], flat)]
                np.add.at(marginals, (problem.state_starts[variables, None] + own).ravel(), values.ravel())
        return marginals

    def local_joint(self, variables: Sequence[int]) -> FloatArray | None:
        holders, cover, wiring = self.regions.holding(variables), self.best.dual.cover, self.best.dual.wiring
        if not len(holders):
            return None
        region = holders[[cover[holders].argmax()]]
        if cover[region[0]] <= 0:
            return None
        scope = [v for v in self.regions.rows(region)[0].tolist() if self.problem.cards[v] > 1]
        table = self._region_beliefs()[wiring.entries_of(region, np.arange(wiring.sizes[region[0]]))]
        return marginal_of(table.reshape(self.problem.cards[scope]), scope, variables)

    def _share_for_first_cover(self, budget: Budget) -> Budget:
        if self._method.has_fixed_regions or budget.is_counted:
            return budget
        return Budget(seconds=TRIAL_SHARE * budget.remaining)

    def _solve_first_cover(self, budget: Budget) -> None:
        share = self._solving(budget)
        if not self._method.has_fixed_regions:
            # The first cover of automatic regions is only a start, so a very large model gets fewer sweeps.
            share = share.part(max(TIGHTENING_WORK, _FEWEST_SWEEPS / 4 * self._wiring.step_seconds))
        self._keep(self._solved(self._first, share, self._bound_gap, _BOUND_DISAGREEMENT))

    def _solve_around_light_regions(self, budget: Budget) -> None:
        """Finish a given cover, such as a grown one, whose messages hardly pass its lightest regions."""
        first, cover = self._first, self._first.dual.cover
        if (
            self._method.cover is None
            or first.converged
            or budget.past_deadline
            or not has_light_relay(self._first_dag, cover)
        ):
            return
        wiring = wire(self._scoped, routed_dag(self.regions, self._wiring.sizes.astype(float), cover))
        warm = warmed_up(Dual(wiring, cover), wiring.blank_state(), budget.counted(math.inf))
        self._keep(self._solved(warm, self._solving(budget), self._bound_gap, _BOUND_DISAGREEMENT))

    def _new_loop(self) -> ConditionalGradient | GrowingSchedule:
        method, choice = self._method, self._method.direction_solver
        if not method.has_fixed_regions:
            return GrowingSchedule(
                self.problem, self._first, method.max_region_states, method.max_bytes, choice == "highs"
            )
        if choice == "auto":
            choice = "highs" if self.regions.lengths.sum() <= _HIGHS_PAIRS else "barrier"
        return ConditionalGradient(self._first, choice)

    @property
    def _bound_gap(self) -> float:
        return max(_BOUND_GAP, _BOUND_GAP / 100 * len(self.problem.cards))

    def _solved(self, start: Iterate, budget: Budget, gap: float, disagreement: float) -> Iterate:
        return descend(start.dual, start.state, budget, _MOST_SWEEPS, gap=gap, disagreement=disagreement)

    def _solving(self, budget: Budget, patience: float = 1.0) -> Budget:
        return budget.counted(patience * max(_SOLVE_WORK, _FEWEST_SWEEPS * self.best.dual.wiring.step_seconds))

    def _keep(self, iterate: Iterate, slack: float = 0.0) -> None:
        if iterate.value <= self.best.value + slack:
            self.best = Iterate(iterate.dual, iterate.state, min(iterate.value, self.best.value), iterate.converged)
            if iterate.dual.wiring is self._wiring:
                self._first = self.best

    def _region_beliefs(self) -> FloatArray:
        if self._beliefs is None or self._beliefs[0] is not self.best:
            self._beliefs = self.best, self.best.dual.beliefs(self.best.state)
        return self._beliefs[1]
