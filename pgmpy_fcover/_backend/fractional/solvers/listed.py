"""The paper's method on a user's regions, of which some are too large to tabulate."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ...._limits import SWEEP_SIZE, TABLE_SIZE
from ...conditional.solver import ConditionalMethod, ConditionalSolver
from ...model.arrays import BoolArray, FloatArray, IntArray, joined, sum_by
from ...model.graph import components_of
from ...model.problem import FactorGroup, Problem, assemble
from ...model.sat import InfeasibleError
from ...runtime.anytime import Horizon
from ...runtime.budget import Budget
from ...solver import Outlook, Solver
from ..covers import repaired, with_regions
from ..regions import RegionDag, Regions, blocks_of
from ..reweighting import balanced
from ..wide.cover import STEPS_PER_ROUND, WideBound, WideCover
from ..wide.eliminated import BUCKET_ENTRY_BYTES, RegionOrders
from ..wide.presolved import PresolvedComponents, presolved_without_new_variables
from ..wide.tables import Tables, incidence
from .interface import Listing
from .tabulated import TabulatedMethod
from .wide import MOST_TABULATED_STATES, WideSolver

# Regions that could be tabulated are eliminated if that visits this many times fewer entries.
_LEAST_SAVING = 4
# A covering number up to this counts as 0.
_NO_NUMBER = 1e-9
# A sweep over more table entries than this is slower than elimination.
_SLOW_SWEEP = 2**22
# The first bound ends once a round gains less than this many nats for each variable, or after this many rounds.
_SOLVED_GAIN = 1e-5
_MOST_ROUNDS = 60
# Regions agree on the whole of a listed region within them, if it has at most this many states.
_MOST_SHARED_STATES = 256
# Regions that are whole components may take this many priced seconds.
_COMPONENT_WORK = 60.0
# Without given numbers, a singleton starts with this weight for each unit of a listed region's.
_SINGLETON_WEIGHT = 1e-4


def needs_elimination(problem: Problem, dag: RegionDag, cover: FloatArray | None, most_tabulated: float) -> bool:
    """Whether some of the regions cannot be tabulated, or are far cheaper to eliminate."""
    sizes, is_scope = np.minimum(dag.regions.sizes(problem.cards), 1e100), _are_scopes(dag.regions, problem)
    if cover is not None and (cover > _NO_NUMBER)[~is_scope & (sizes > _MOST_SHARED_STATES)].any():
        # Figure 1 stalls at a factor with the number 0 that no larger region holds. It is slow if many hold one.
        is_bare, is_joint = cover <= _NO_NUMBER, is_scope & (dag.regions.lengths > 1)
        is_slow = is_bare[is_joint & ~dag.is_maximal].all() and sizes[dag.parents].sum() > _SLOW_SWEEP
        if is_slow or (is_bare & is_joint & dag.is_maximal).any():
            return True
    large = np.flatnonzero((sizes > max(most_tabulated, MOST_TABULATED_STATES)) & ~is_scope)
    if not len(large):
        return False
    problem = assemble(problem.cards, problem.groups)
    is_too_large = sizes[large].max() > TABLE_SIZE.maximum or sizes[dag.parents].sum() > SWEEP_SIZE.maximum
    if is_too_large or _cut_no_factor(dag.regions, problem)[large].all():
        return True
    tables = Tables(problem)
    found = RegionOrders(tables, []).of(tables.parts_of(dag.regions.members[large]), Budget())
    return _LEAST_SAVING * sum(region.entries for region in found) < sizes[large].sum()


class ListedSolver(WideSolver):
    """`start` solves the given cover, or an even one. Each `step` then moves the messages or the numbers."""

    def __init__(self, problem: Problem, method: ConditionalMethod, tabulated: TabulatedMethod, dag: RegionDag) -> None:
        super().__init__(assemble(problem.cards, problem.groups, problem.constant), method, tabulated)
        regions, cover = dag.regions, tabulated.cover
        is_scope, is_closed = _are_scopes(regions, problem), _cut_no_factor(regions, self.problem)
        cover = _even_cover(regions, ~is_scope | is_closed, is_closed) if cover is None else cover
        self._given, self._is_listed = (regions, cover), ~is_scope & (regions.lengths > 1)
        self._is_nested = self._is_listed & ~dag.is_maximal
        self._is_whole = regions.around @ (is_closed & (cover == 1)) > 0
        self._wide: WideCover | None = None
        # The bound, if no component is left to cover.
        self._uncut: WideBound | None = None
        self._has_started = False

    @property
    def _cover(self) -> WideCover | None:
        return self._wide

    @property
    def _bound(self) -> WideBound | None:
        return self._uncut if self._wide is None else self._wide.best

    def outlook(self) -> Outlook:
        return Solver.outlook(self)._replace(regions_can_grow=False, has_wide_regions=True)

    def listing(self, factors: Sequence[FactorGroup]) -> Callable[[], Listing]:
        given, bound = self._given, self._bound
        if bound is None:
            return lambda: given
        return lambda: with_regions(bound.regions, bound.cover, given[0].blocks.values())

    def start(self, budget: Budget) -> None:
        if not self._has_started and (cover := self._planned(budget)) is not None:
            for _ in range(_MOST_ROUNDS):
                if cover.gain <= _SOLVED_GAIN * self.problem.free_count:
                    break
                cover.pass_messages(_rounds_left(cover, budget), budget)
            self._has_started = True

    def step(self, budget: Budget, tol: float) -> bool:
        if (cover := self._planned(budget)) is not None:
            cover.step(_rounds_left(cover, budget), budget)
        return cover is None or cover.has_converged(tol)

    def settle(self, budget: Budget) -> None:
        self.start(budget)

    def _planned(self, budget: Budget) -> WideCover | None:
        """Return the cover of the presolved problem, or ``None`` if that needs none."""
        if self._wide is None and self._uncut is None and self._solved is None and not self._is_refuted:
            try:
                self._plan(budget.counted(math.inf))
            except InfeasibleError:
                self._is_refuted = True
        return self._wide

    def _plan(self, budget: Budget) -> None:
        if self._is_whole[self.problem.cards > 1].all():
            self._eliminate(budget.counted(_COMPONENT_WORK))
        presolved = presolved_without_new_variables(self.conditional, budget)
        if self._solved is not None:
            return

        def whole(components: list[IntArray], orders: Callable[[], RegionOrders]) -> list[IntArray]:
            chosen = [component for component in components if self._is_whole[component].all()]
            return [region.variables for region in orders().of(chosen, budget)] if chosen else []

        (regions, cover), is_free = self._given, presolved.problem.cards > 1
        small = np.flatnonzero(self._is_nested & (regions.sizes(self.problem.cards) <= _MOST_SHARED_STATES))
        shared = blocks_of(
            row[is_free[row]] for block in regions.only(small) for row in block if is_free[row].sum() > 1
        )
        self._components = self._components or PresolvedComponents(
            presolved, self._method.limits, whole, budget, _COMPONENT_WORK, shared
        )
        orders = self._components.orders
        if not len(orders.tables.variables):
            self._uncut = WideBound(orders.tables.constant, regions, cover, np.zeros(0), 1, True)
            return
        # A factor's scope without a number needs no region of its own, unless it lies in no other.
        kept = np.flatnonzero(self._is_listed | (regions.lengths == 1) | (cover > 0))
        parts = orders.tables.parts_of(regions.members[kept])
        self._check_memory(max(BUCKET_ENTRY_BYTES * region.entries for region in orders.of(parts, budget)))
        cut = orders.tables.scopes_cut_by(parts)
        active = Regions(regions.variable_count, regions.only(kept))
        wide = WideCover(*with_regions(active, cover[kept], cut), orders, self._uses_highs, budget)
        self._check_memory(wide.plan.bytes)
        self._wide = wide

    def _eliminate(self, budget: Budget) -> None:
        self.conditional.eliminate_if_easy(budget)
        while isinstance(solver := self.conditional, ConditionalSolver) and not (solver.exact or budget.expired):
            if (
                solver.seek_exact(Horizon(budget, budget.remaining, budget.spent + budget.remaining), 0.0) is not None
                or self._solved is not None
            ):
                return

    def _check_memory(self, needed: float) -> None:
        if needed > self._method.max_bytes:
            size = f"at least {needed / 2**20:,.0f} MiB" if needed < 2**50 else "far more than any machine has"
            raise ValueError(
                f"The listed regions are too wide to eliminate within max_memory: their tables need {size}. "
                "List narrower regions, raise max_memory, or leave regions out."
            )


def _rounds_left(cover: WideCover, budget: Budget) -> float:
    """Return how many rounds an annealing can count on, even on a slow machine."""
    return budget.seconds_to_deadline / (3 * STEPS_PER_ROUND * cover.plan.price)


def _are_scopes(regions: Regions, problem: Problem) -> BoolArray:
    return np.isin(np.arange(len(regions)), joined([regions.find(scopes) for scopes, _ in problem.groups]))


def _cut_no_factor(regions: Regions, problem: Problem) -> BoolArray:
    """Mark the regions that consist of whole connected components."""
    labels = components_of(problem)
    overlaps = (regions.members @ incidence(labels, np.ones_like(labels), labels.max() + 1)).tocoo()
    return sum_by(overlaps.row, overlaps.data < np.bincount(labels)[overlaps.col], len(regions)) == 0


def _even_cover(regions: Regions, is_listed: BoolArray, is_closed: BoolArray) -> FloatArray:
    """Give 1 to regions that cut no factor, longest first, and even numbers to the listed regions that are left."""
    cover, is_taken = np.zeros(len(regions)), np.zeros(regions.variable_count, dtype=bool)
    for region in np.flatnonzero(is_closed & (regions.lengths > 1))[::-1]:
        if not is_taken[variables := regions.rows(region[None])[0]].any():
            cover[region], is_taken[variables] = 1.0, True
    is_single = regions.lengths == 1
    kept = np.flatnonzero((is_listed & (regions.members @ is_taken == 0)) | is_single)
    weights = np.where(is_single[kept], _SINGLETON_WEIGHT, 1.0)
    cover[kept] = balanced(Regions(regions.variable_count, regions.only(kept)), weights, Budget())
    return repaired(regions, cover)
