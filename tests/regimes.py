"""Ways to make small models take the paths of hard ones, so that enumeration can check those paths.

Tests get a `Regime` from the fixture ``regime``. The private names that a regime changes are named here only.
"""

import numpy as np
import pytest

from pgmpy_fcover._backend.conditional.solver import ConditionalMethod
from pgmpy_fcover._backend.exact.elimination import Elimination
from pgmpy_fcover._backend.fractional.wide.schedule import WideSchedule
from pgmpy_fcover._backend.map.ranking import Ranking
from pgmpy_fcover._backend.minibucket.sizing import plan_buckets
from pgmpy_fcover._backend.model.objective import BoundUpdate
from pgmpy_fcover._backend.presolve import negligible
from pgmpy_fcover._backend.runtime.anytime import Status
from pgmpy_fcover._backend.runtime.budget import Budget
from pgmpy_fcover._backend.runtime.workers import Workers

# The priced seconds that each task gets without a time limit.
DEFAULT_WORK = {
    "sampling": "_backend.sampling.preparation._DEFAULT_SAMPLING",
    "chains": "_backend.sampling.chains.QUERY_WORK",
    "search": "_backend.session.session._DEFAULT_WORK",
    "fit": "_backend.learning.schedule._DEFAULT_WORK",
    "tabulated_solve": "_backend.fractional.solvers.tabulated._SOLVE_WORK",
    "growth_round": "_backend.fractional.grown.schedule._CHEAP_ROUND",
    "interval": "_inference.bounds.TIGHTENING_WORK",
}


class Regime:
    """Each method changes the package until the test ends, or until `undo`."""

    def __init__(self):
        self._patches = pytest.MonkeyPatch()

    def _set(self, name, value):
        self._patches.setattr(f"pgmpy_fcover.{name}", value)

    def undo(self):
        self._patches.undo()

    def default_work(self, **seconds):
        for task, value in seconds.items():
            self._set(DEFAULT_WORK[task], value)

    def simulated_clock(self, slowdown=1, drag=1):
        """Replace the clock by one that moves only as work is charged, and return it."""
        return Clock(self._set, slowdown, drag)

    def before_each_deadline_check(self, action):
        check = Budget.check
        self._set("_backend.runtime.budget.Budget.check", lambda budget: action() or check(budget))

    # Exact inference

    def no_direct_elimination(self):
        """Send even the smallest query through a session."""
        self._set("_queries.direct._MOST_TABLES", 0)

    def no_easy_exact_answer(self):
        """Keep the paper's class from eliminating a component whole."""
        self._set("_backend.conditional.buckets.BucketSolver.is_easy", lambda *_: False)
        self._set("_backend.conditional.buckets.BucketSolver._fits_unsplit", lambda *_: False)
        self._set(
            "_backend.conditional.buckets.BucketSolver.seek_exact",
            lambda own, horizon, _: None if own.exact else horizon,
        )

    def first_tree_only(self):
        """Keep the first contraction tree, and leave its elimination to `tighten`."""
        self._set("_backend.exact.search.ExactSearch.is_worth_improving", lambda *_: False)
        self._set("_backend.exact.schedule._FIRST_EXACT_WORK", 0.0)

    def large_models(self):
        """Compile everything, and leave out the methods that take steps of Python for each variable."""
        self._set("_backend.runtime.prices.NUMBA", -1.0)
        self._set("_backend.conditional.buckets.BucketSolver.can_propose", lambda *_: False)
        self._set("_backend.lower.rounds.Rounds.fit", lambda *_: False)
        self._set("_backend.map.neighbourhood_search.NeighbourhoodSearch.move_seconds", float("inf"))
        self._set("_backend.gibbs.annealing.PREPARATION_SHARE", 0.0)
        self.default_work(search=0.05, chains=0.01)

    def messages_come_first(self):
        """Treat every pairwise model as large and as having many states, so that messages precede all else."""
        self.no_direct_elimination()
        self.no_easy_exact_answer()
        self._set(
            "_backend.conditional.buckets.BucketSolver.is_easy", lambda own, budget: own.opened_order(budget) is None
        )
        self._set("_backend.exact.schedule.EliminationSchedule.seek_exact", lambda _, horizon, __: horizon)
        self._set("_backend.conditional.buckets.BucketSolver.solve_within", lambda *_: False)
        self._set("_backend.pairwise.links.PREPARATION_SHARE", -1.0)
        self._set("_backend.conditional.edges._FEW_STATES", 0)
        self._set("_backend.map.message_passing._MIXED", 2)

    def dense_models(self):
        """Treat every Ising model as dense and as too wide to eliminate, and keep its regions tiny."""
        self.messages_come_first()
        self.loose_relaxation()
        self._set("_backend.model.spins._DENSE_DEGREE", 0)
        self._set("_backend.map.schedule.suits_messages", lambda *_: False)
        self._set("_backend.conditional.buckets.suits_edges", lambda *_: False)
        self._set("_backend.gibbs.annealing.is_worth_compiling", lambda *_: True)

    def drop_states(self, most):
        """Drop whatever can be dropped for so many nats, however narrow the model is."""
        self.no_direct_elimination()
        self.no_easy_exact_answer()
        self._set("_backend.conditional.solver._OUT_OF_REACH", -1)
        self._set("_backend.presolve.negligible._FAR_SMALLER", 1)
        pruning = negligible.pruning_of
        self._set("_backend.conditional.solver.pruning_of", lambda problem, _, *rest: pruning(problem, most, *rest))

    def eliminate_what_is_left(self):
        """After `drop_states`, let elimination solve the model without those states."""
        self._set(
            "_backend.conditional.buckets.BucketSolver.seek_exact",
            lambda own, horizon, _: None if own.solve_within(horizon.budget) else horizon,
        )

    def no_time_for_regions_beyond_edges(self):
        for module in ("conditional.edges", "map.schedule"):
            self._set(f"_backend.{module}.triple_seconds", lambda *_: float("inf"))

    def workers_take_small_tasks(self):
        self._set("_backend.exact.trees.ROUND_SECONDS", 0.0)
        self._set("_backend.exact.elimination.ROUND_SECONDS", 0.0)
        self._set("_backend.exact.elimination._ROUNDS", 3)
        self._set("_backend.runtime.workers._SMALLEST_ROUND", 0.0)
        self._set("_backend.runtime.workers._COLD_SECONDS", 0.0)

    def note_rounds_of_workers(self, kinds):
        """Note the kind of payload of each round that goes to workers."""
        run = Workers._round
        self._set("_backend.runtime.workers.Workers._round", lambda *a, **k: kinds.append(a[1].kind) or run(*a, **k))

    # Fractional covers

    def wide_regions_only(self, entries):
        """Go straight to one cover of wide regions, whose tables have about so many entries."""
        next_size = WideSchedule._next_size

        def one_small_size(self, horizon, tol):
            size, self.is_time_bound = next_size(self, horizon, tol), False
            return size._replace(entries=entries, is_trial=False) if size and self.current is None else None

        self.no_easy_exact_answer()
        self._set("_backend.fractional.wide.schedule.WideSchedule._next_size", one_small_size)
        self._set("_backend.fractional.solvers.automatic.AutomaticSolver.start", lambda *_: None)
        self._set("_backend.fractional.solvers.automatic.least_work", lambda _: 0.0)
        self._set("_backend.fractional.solvers.automatic._SmallRegions.step", lambda *_: Status.WAITING)

    def listed_regions_are_eliminated(self):
        self._set("_backend.fractional.solvers.method.needs_elimination", lambda *_: True)

    # MAP

    def loose_relaxation(self):
        """Never maximise by elimination, and relax with regions so small that any cycle is split."""

        def tiny_buckets(problem, heuristic, max_states, max_bytes, seconds, budget, guess):
            return plan_buckets(problem, heuristic, 4, max_bytes, budget)

        self._set("_backend.map.relaxation.Relaxation.solved", lambda *_: BoundUpdate())
        self._set("_backend.minibucket.schedule.fit_buckets", tiny_buckets)

    def no_spectral_bounds(self):
        self._set("_backend.map.search.spectral_maximum", lambda *_: None)
        self._set("_backend.conditional.buckets.is_dense_ising", lambda _: False)

    def hard_map(self):
        """Solve nothing outright, relax loosely, and keep the search short."""
        self.no_direct_elimination()
        self.loose_relaxation()
        self.default_work(search=0.06)
        self._set("_backend.map.from_sums._MOST_ENUMERATED", 1)
        self._set("_backend.map.schedule._FIRST_ROUND", 0.01)

    def loose_ranking(self, beam):
        """Rank on regions that split any cycle, with a "wide" or "narrow" beam; or only around "cutsets"; or "none"."""

        def tiny_buckets(problem, heuristic, max_states, max_bytes, seconds, budget):
            return plan_buckets(problem, heuristic, 4, max_bytes, budget)

        def solve_parts_only(ranking, budget, solve=Ranking.solve):
            if beam == "cutsets" and ranking._objective.problem is not ranking._session.solver.problem:
                solve(ranking, budget)

        self._set("_backend.map.ranking.Ranking.solve", solve_parts_only)
        self._set("_backend.map.ranking._BLOCK_BITS", 4.1)
        self._set("_backend.map.relaxation.fit_buckets", tiny_buckets)
        self._set("_backend.map.ranking.beam_width", lambda *_: 2**12 if beam == "wide" else 1)
        self.default_work(search=0.3)
        if beam in ("cutsets", "none"):
            self._set("_backend.map.relaxation.Relaxation.cooled_proposal", lambda *_: None)

    def small_sums_in_moves(self, bits, entries):
        """Make marginal MAP's moves clamp some of the summed variables too."""
        self._set("_backend.map.neighbourhood_search._SUM_BITS", bits)
        self._set("_backend.map.neighbourhood_search._SUM_ENTRIES", entries)

    # Sampling

    def most_samples(self, count):
        self._set("_backend.sampling.estimation._MOST_SAMPLES", count)

    # Tables of evidence

    def rows_are_solved(self, way):
        """Solve all rows on one tree ("axis"), as one problem ("cells"), or each by itself ("alone")."""
        if way != "axis":
            self._set("_queries.batches.affordable_plan", lambda *_: None)
        self._set("_backend.planned.rows._TERM_PRICE", 0.0 if way == "cells" else np.inf)

    # Learning

    def no_circuit_for_ln_z(self):
        """Make a fit plan a contraction tree, or else split buckets."""
        self._set("_backend.planned.exact.NarrowPartition.if_it_fits", lambda *_: None)

    def rows_too_wide_to_sum(self, links_per_term=3):
        """Leave rows with many empty cells to mean field."""
        self._set("_backend.learning.rows._LINKS_PER_TERM", links_per_term)
        self._set("_backend.learning.scoring._LINKS", 0)

    def small_batches_of_rows(self, terms):
        self._set("_backend.learning.rows._BATCH_TERMS", terms)

    def fit_past_elimination(self, dense=False):
        """Let no elimination fit, also in the last bound, and keep the effort small.

        Unless ``dense``, no model counts as dense.
        """
        schedule = "_backend.learning.schedule"
        self.no_circuit_for_ln_z()
        self.rows_too_wide_to_sum()
        self.default_work(fit=0.6)
        self._set(f"{schedule}.Learning._links", lambda *_: 0)
        self._set(f"{schedule}.Learning._affordable_plan", lambda _, search, budget: search.open(budget))
        self._set(f"{schedule}.exact_method", lambda max_memory, *_: ConditionalMethod(8, max_memory, None, 0))
        self._set("_backend.learning.sampled._STEPS", 60)
        self._set("_backend.learning.sampled._FEWEST_STEPS", 5)
        self._set(f"{schedule}._DEFAULT_RUNS", 0)
        if not dense:
            self._set("_adapter.training.is_dense_pairwise", lambda *_: False)

    def one_gradient_by_default(self):
        self.default_work(fit=0)
        self._set("_backend.learning.schedule._DEFAULT_GRADIENTS", 1)
        self._set("_backend.learning.schedule._WORK_PER_FACTOR", 0)


class Clock:
    """A machine that takes ``slowdown`` times every price, and for elimination ``drag`` times that again."""

    def __init__(self, replace, slowdown, drag):
        self.now = self.eliminating = 0.0
        self.drag, self._in_product = drag, False
        charge, product = Budget.charge, Elimination._product

        def timed_charge(budget, seconds):
            if budget._parent is None:
                taken = seconds * slowdown * (self.drag if self._in_product else 1)
                self.now += taken
                self.eliminating += taken * self._in_product
            charge(budget, seconds)

        def marked_product(*arguments):
            self._in_product = True
            try:
                return product(*arguments)
            finally:
                self._in_product = False

        replace("_backend.runtime.budget.perf_counter", lambda: self.now)
        replace("_backend.runtime.budget.Budget.charge", timed_charge)
        replace("_backend.exact.elimination.Elimination._product", marked_product)
