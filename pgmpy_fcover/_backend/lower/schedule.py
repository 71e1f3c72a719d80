"""The schedule of the lower bound.

1. Find a good assignment, and run mean field from it. On a large model, average the upper bound's split buckets.
2. Run narrow rounds of structured mean field, each of which improves the beliefs of the next.
3. Run wide rounds, which clamp fewer variables and so give the highest bound.

On a dense Ising model, the signs of correlated Gaussians follow each new product distribution.
Where many states are unlikely, these steps first run on the model without them.
"""

import contextlib
import itertools
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..conditional.buckets import BucketSolver
from ..gibbs.annealing import annealed
from ..minibucket.compiled import CompiledPasses
from ..minibucket.tree import BucketTree
from ..model.arrays import FloatArray, IntArray
from ..model.flat import is_slow_in_python
from ..model.objective import Objective
from ..model.restriction import restrict_to_support
from ..model.sat import InfeasibleError
from ..model.spins import is_dense_ising, spins_of
from ..runtime.allowances import ATTEMPT_SHARE, MAIN_SHARE, PREPARATION_SHARE, TIGHTENING_WORK, TRIAL_SHARE
from ..runtime.budget import Budget, OutOfTimeError
from .averaging import ascent
from .gaussian import gaussian_bound
from .local import MEAN_FIELD_SWEEPS, LocalSearch
from .mean_field import product_bound
from .rounds import Rounds, State, settled
from .side_solvers import solve_by_tree

# Each annealing runs this many chains.
_CHAINS = 4
# Narrow rounds end after this many in a row that gain less than this share of what a cut loses.
_FRUITLESS_ROUNDS = 6
_WORTHWHILE = 0.05
# A wide round needs the time of this many narrow ones.
_ROUNDS_PER_WIDE = 2.5
# The unlikely states have this much belief in all, which is about the nats that leaving them out loses.
_UNLIKELY_MASS = 0.03
# They are left out if the others have at most this share of the bits.
_FAR_SMALLER = 0.85


class LowerBound:
    """Each value is ``E_q[log potential] + H(q)`` for some distribution ``q``, so none exceeds ln Z."""

    def __init__(self, local: LocalSearch) -> None:
        self._local, self._problem = local, local.problem
        self.value = -math.inf
        self.exact = False
        self._best: State | None = None
        # The best product distribution.
        self._product: State | None = None
        self._offered: IntArray | None = None

    @cached_property
    def _rounds(self) -> Rounds:
        return Rounds(self._local)

    def offer(self, assignment: IntArray) -> None:
        """Raise the bound to a known assignment's score at once, and let the next `improve` start from there too."""
        score = self._problem.score(assignment)
        if not self.exact and score > (-math.inf if self._offered is None else self._problem.score(self._offered)):
            self.value, self._offered = max(self.value, score), assignment.copy()

    def improve_from(self, solver: BucketSolver, guiding: Budget, budget: Budget, try_exact: bool) -> None:
        """Read beliefs and a likely assignment off the upper bound, and then spend ``budget`` on `improve`."""
        guide = solver.beliefs(guiding)
        solver.rest()
        with contextlib.suppress(OutOfTimeError):
            if (decoded := solver.likely_assignment(budget.fraction(PREPARATION_SHARE))) is not None:
                self.offer(decoded)
        solver.rest()
        self._improve_on_likely_states(guide, budget.fraction(ATTEMPT_SHARE))
        self.improve(guide, budget, try_exact=try_exact, orders=solver.good_orders(), tree=solver.tree)

    def _improve_on_likely_states(self, guide: FloatArray, budget: Budget) -> None:
        """Bound the sum over the likely states, which is a part of Z, if that makes the tables far smaller."""
        problem, local, known = self._problem, self._local, self._offered
        # Among constraints, the likely states may admit no assignment unless one is known.
        if (known is None and problem.has_zeros) or is_slow_in_python(problem) or not self._rounds.fit(2, budget):
            return
        ranked = np.sort(guide)
        is_likely = guide >= ranked[np.searchsorted(np.cumsum(ranked), _UNLIKELY_MASS)]
        likely = restrict_to_support(problem, is_likely if known is None else is_likely | problem.indicator(known))
        if likely is None or np.log(likely.problem.cards).sum() > _FAR_SMALLER * np.log(problem.cards).sum():
            return
        part = LowerBound(LocalSearch(likely.problem, local.max_bytes, int(local.rng.integers(2**31))))
        if known is not None:
            part.offer(likely.presolve_assignment(known))
        try:
            part.improve(guide[likely.kept], budget, try_exact=True)
        finally:
            self._record(part.value, False)

    def improve(
        self,
        guide: FloatArray,
        budget: Budget,
        *,
        try_exact: bool,
        orders: Sequence[IntArray] = (),
        tree: BucketTree | None = None,
    ) -> None:
        """Spend ``budget``, starting from the beliefs ``guide``. ``orders`` and ``tree`` are the upper bound's."""
        if budget.remaining == math.inf:
            budget = budget.counted(TIGHTENING_WORK)
        try:
            offered, self._offered = self._offered, None
            self._ascend_from(offered, budget)
            self._ascend_from(self._local.feasible(guide, budget), budget)
            if not self._problem.has_zeros:
                self._ascend_from(self._problem.likeliest(guide), budget, guide)
            is_slow = is_slow_in_python(self._problem)
            if is_slow and tree is not None and self._best is not None:
                self._average(tree, self._best, budget.fraction(MAIN_SHARE if self._rounds.fit(1, budget) else 1.0))
            if try_exact and self._best is not None:
                self._try_exact(budget.part(budget.remaining / 2))
            self._correlate(self._product, budget.fraction(MAIN_SHARE))
            if self._best is not None and (not is_slow or self._rounds.fit(0.5, budget)):
                self._rounds.take_hints(guide, orders)
                self._search(budget)
        except InfeasibleError:
            self.value, self.exact = -math.inf, True
        except OutOfTimeError:
            pass

    def _correlate(self, product: State | None, budget: Budget) -> None:
        """On a dense Ising model, let all the spins of a product distribution become weakly dependent."""
        problem = self._problem
        if product is not None and not self.exact and is_dense_ising(problem):
            spins = spins_of(problem, budget)
            ups = product.beliefs[problem.state_starts[spins.variables] + 1]
            self._record(gaussian_bound(spins, ups, self._local.max_bytes, budget), False)

    def _average(self, tree: BucketTree, start: State, budget: Budget) -> None:
        passes, beliefs = CompiledPasses(self._problem, tree), settled(self._local, start, budget)
        for value in ascent(
            passes, beliefs / np.bincount(owner := self._problem.state_owner, beliefs)[owner], 1.0, budget
        ):
            self._record(value, False)

    def _search(self, budget: Budget) -> None:
        """Anneal, make narrow rounds and then wide ones. Under a time limit, repeat that with the time left."""
        # A first round solves a small model, and on a large one it gains more than a better start would.
        if self._best is not None and not self.exact:
            self._keep(self._rounds.narrow(self._best, budget))
        for repeat in itertools.count():
            if self.exact or budget.expired or (repeat and budget.is_counted):
                return
            start = self._anneal(budget.fraction(PREPARATION_SHARE))
            self._correlate(start, budget.fraction(PREPARATION_SHARE))
            self._iterate(start or self._best, budget)
            self._sum_widely(budget)

    def _anneal(self, budget: Budget) -> State | None:
        """Return a better product distribution than any before, if simulated annealing leads to one."""
        local, before = self._local, self._product
        if self._problem.has_zeros or before is None:
            return None
        objective = Objective(self._problem, np.zeros(len(self._problem.cards), dtype=bool))
        chains = annealed(objective, _CHAINS, local.max_bytes, local.rng, budget.fraction(MAIN_SHARE))
        for assignment in chains.T:
            if not budget.expired:
                self._ascend_from(assignment, budget)
        return self._product if (self._product or before).value > before.value + _WORTHWHILE else None

    def _ascend_from(self, assignment: IntArray | None, budget: Budget, beliefs: FloatArray | None = None) -> None:
        """Keep an assignment, and the product distribution that mean field reaches from it or from ``beliefs``."""
        problem, local = self._problem, self._local
        if assignment is None or (score := problem.score(assignment)) == -math.inf:
            return
        point, share = problem.indicator(assignment).astype(float), budget.fraction(PREPARATION_SHARE)
        self._keep(State(score, point, assignment))
        if budget.past_deadline and is_slow_in_python(problem):
            return
        found = local.ascend(point if beliefs is None else beliefs, MEAN_FIELD_SWEEPS, share)
        state = State(product_bound(problem, found, budget), found, assignment)
        self._product = state if self._product is None or state.value > self._product.value else self._product
        self._keep(state)

    def _try_exact(self, budget: Budget) -> None:
        local = self._local
        solution = solve_by_tree(self._problem, None, local.max_bytes, local.seed, budget, marginals=False)
        if solution is not None:
            self._record(solution.value, solution.is_complete)

    def _iterate(self, state: State | None, budget: Budget) -> None:
        """Run narrow rounds, each from the last even if that was worse, until they stop gaining."""
        rounds, share = self._rounds, budget.fraction(MAIN_SHARE)
        patience = PREPARATION_SHARE * share.remaining
        fruitless, last_gain = 0, 0.0
        while state is not None and self._best is not None and not self.exact:
            before = self._best.value
            self._keep(state := rounds.narrow(state, share if rounds.fit(2, share) else budget))
            fruitless += 1
            if self._best.value > before + _WORTHWHILE * (rounds.loss + 1):
                fruitless, last_gain = 0, share.spent
            if fruitless == _FRUITLESS_ROUNDS or share.spent - last_gain > patience or not rounds.fit(0.5, share):
                break

    def _sum_widely(self, budget: Budget) -> None:
        """Run wide rounds, which raise the bound and leave the beliefs as they are."""
        rounds = self._rounds
        for _ in range(_FRUITLESS_ROUNDS):
            if self._best is None or self.exact or not rounds.fit(_ROUNDS_PER_WIDE, budget):
                break
            # A short first round measures the speed.
            probes = not rounds.knows_its_speed and rounds.fit(1 / TRIAL_SHARE, budget)
            seconds = (TRIAL_SHARE if probes else MAIN_SHARE) * budget.remaining
            if (found := rounds.wide(self._best, seconds, budget)) is not None:
                self._record(*found)

    def _keep(self, state: State | None) -> None:
        if state is not None:
            if self._best is None or state.value >= self._best.value:
                self._best = state
            self._record(state.value, state.exact)

    def _record(self, value: float, exact: bool) -> None:
        if not self.exact:
            self.value, self.exact = max(self.value, value), exact
