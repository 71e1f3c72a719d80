"""All the work done under one set of evidence."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from functools import cached_property
from typing import cast

import numpy as np

from .._backend.core.arrays import BoolArray, FloatArray, IntArray
from .._backend.core.budget import Budget, OutOfTimeError
from .._backend.core.problem import ImpossibleError, Problem
from .._backend.core.restriction import Restriction, restrict_to_support
from .._backend.maxima.goal import Goal
from .._backend.rounds.suitability import FEWEST_VARIABLES
from .._backend.search.local import LocalSearch
from .._backend.search.lower_bound import LowerBound
from .._solvers.automatic import AutomaticSolver
from .._solvers.core import Core
from .._solvers.fractional_method import FractionalMethod
from .._solvers.large import LargeSolver
from .._solvers.simplifying import SimplifyingSolver
from .._solvers.solver import Method, Outlook, Solver
from .assignment_search import Maximization
from .record import Incumbent, Record

# Estimated seconds that a lower bound or a MAP query takes when it is given no time limit.
_DEFAULT_WORK, _DEFAULT_WORK_PER_FACTOR = 3.0, 1.5e-4
_MOST_MARGINAL_SEARCHES = 4
# On a very large problem, the lower bound needs the first upper one, which may take this share of the time.
_LARGE_OPENING_SHARE = 0.75
# The most of a lower bound's time that goes to decoding the upper bound, for a start.
_DECODING_SHARE = 0.3


class Session:
    """Bounds on the sum of ``source`` over its ``allowed`` states. Sessions of one sum share a ``record``."""

    def __init__(
        self,
        method: Method,
        source: Problem,
        allowed: BoolArray,
        record: Record | None = None,
        solver: Solver | None = None,
    ) -> None:
        self.method, self.source, self.allowed, self.record = method, source, allowed, record or Record()
        self._restriction = restrict_to_support(source, allowed)
        self._solver = None if self._restriction is None else solver or method.solver_for(self._restriction.problem)
        self._core_search: LocalSearch | None = None
        self._lower: tuple[LowerBound, Core] | None = None
        self._maximizations: dict[bytes, Maximization] = {}
        self._guided_by = math.nan
        self._note_bounds()

    @property
    def has_solver(self) -> bool:
        """Whether propagation left anything to solve."""
        return self._solver is not None

    @property
    def solver(self) -> Solver:
        if self._solver is None:
            raise ImpossibleError
        return self._solver

    @property
    def restriction(self) -> Restriction:
        if self._restriction is None:
            raise ImpossibleError
        return self._restriction

    @cached_property
    def conditional(self) -> Session:
        """The conditional method's session on the same problem, on which lower bounds and samplers work."""
        if not isinstance(self.method, FractionalMethod):
            return self
        # The presolve and the search for an elimination are then done once for both.
        shared = self._solver.conditional if isinstance(self._solver, AutomaticSolver) else None
        return Session(self.method.conditional, self.source, self.allowed, self.record, shared)

    @property
    def simplifying(self) -> SimplifyingSolver:
        return cast(SimplifyingSolver, self.conditional.solver)

    @property
    def large(self) -> LargeSolver | None:
        """What takes the place of `simplifying` on a very large problem."""
        if self._solver is None or len(self.source.cards) < FEWEST_VARIABLES:
            return None
        return solver if isinstance(solver := self.conditional.solver, LargeSolver) else None

    @cached_property
    def local(self) -> LocalSearch:
        return LocalSearch(self.solver.problem, self.method.max_bytes, self.method.seed)

    @property
    def core_search(self) -> LocalSearch:
        """The same for the simplified problem."""
        problem = self.simplifying.core.problem
        if self._core_search is None or self._core_search.problem is not problem:
            is_whole = problem is self.solver.problem
            self._core_search = (
                self.local if is_whole else LocalSearch(problem, self.method.max_bytes, self.method.seed)
            )
        return self._core_search

    @cached_property
    def incumbent(self) -> Incumbent:
        """What takes the place of `maximization` on a very large problem, where no variable is summed."""
        problem = self.solver.problem
        return Incumbent(Goal(problem, np.zeros(len(problem.cards), dtype=bool)), self.restriction, self.record)

    def maximization(self, summed: BoolArray) -> Maximization:
        """Return the search for the maximum of the sum over ``summed``. Only the latest few with sums are kept."""
        searches = self._maximizations
        search = searches.pop(key := summed.tobytes(), None)
        searches[key] = search = search or Maximization(self.local, summed, self.restriction, self.record)
        for old in [key for key, other in searches.items() if other.goal.summed.any()][:-_MOST_MARGINAL_SEARCHES]:
            del searches[old]
        return search

    @property
    def upper_bound(self) -> float:
        self._note_bounds()
        return self.record.upper_bound

    @property
    def lower_bound(self) -> float:
        self._note_bounds()
        return self.record.lower_bound

    @property
    def own_bound(self) -> float:
        """The upper bound of this session's solver alone, unless Z is known to be 0."""
        return -math.inf if self.record.upper_bound == -math.inf else self.solver.upper_bound + self.rounding

    @property
    def rounding(self) -> float:
        """What an inexact bound gives up for large logs. Elimination takes none off again, so it needs no allowance."""
        return 0.0 if self.exact else self.restriction.problem.rounding

    @property
    def exact(self) -> bool:
        return self.record.upper_bound == -math.inf or self.solver.exact

    def _note_bounds(self) -> None:
        if self._solver is None:
            self.record.note(upper=-math.inf)
        else:
            upper = self.own_bound
            self.record.note(upper if self._solver.exact else self._solver.lower_bound - self.rounding, upper)

    @property
    def lower_is_exact(self) -> bool:
        """Whether the lower bound has nothing left to gain."""
        if self.exact or any(helper.lower_is_exact for helper in self._helpers):
            return True
        return self._lower is not None and self._lower[0].exact

    @property
    def retained_bytes(self) -> float:
        own = 0.0 if self._solver is None else self._solver.retained_bytes
        return own + sum(helper.retained_bytes for helper in self._helpers)

    @property
    def _helpers(self) -> list[Session]:
        """`conditional`, if that is another session and has been made."""
        return [helper for helper in [vars(self).get("conditional", self)] if helper is not self]

    @property
    def largest_region(self) -> int:
        return 1 if self._solver is None else self._solver.largest_region

    def outlook(self) -> Outlook:
        return self.solver.outlook()

    def default_budget(self) -> Budget:
        return Budget(work=_DEFAULT_WORK + _DEFAULT_WORK_PER_FACTOR * self.source.factor_count)

    def narrowed(self, allowed: BoolArray) -> Session:
        """Return a new session with fewer states."""
        return Session(self.method, self.source, self.allowed & allowed)

    def require_possible(self) -> None:
        if self.upper_bound == -math.inf:
            raise ImpossibleError

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        """End quietly at a deadline, and free large tables however the work ends."""
        try:
            yield
        except OutOfTimeError:
            pass
        finally:
            self._note_bounds()
            if self._solver is not None:
                self._solver.rest()

    def start(self, budget: Budget) -> None:
        """Compute the first upper bound, unless that is done."""
        with self.working():
            if not self.exact:
                self.solver.start(budget)

    def marginals(self, budget: Budget) -> FloatArray:
        """Return every variable's belief, as a vector over the states of ``source``."""
        self.require_possible()
        with self.working():
            self.solver.settle(budget.halved())
        self.require_possible()
        with self.working():
            beliefs = self.solver.beliefs(budget)
        return self.restriction.widen_beliefs(beliefs)

    def improve_lower_bound(self, budget: Budget | None = None, *, settle: bool = True) -> None:
        """Spend ``budget``, or else the default work unless it was spent on the present beliefs already."""
        if not self.lower_is_exact:
            problem, found = self.solver.problem, self.record.assignments(self.restriction)
            known = max((each for each in found if problem.score(each) > -math.inf), key=problem.score, default=None)
            self.conditional._improve_lower_bound(budget, settle, known)

    def _improve_lower_bound(self, budget: Budget | None, settle: bool, known: IntArray | None) -> None:
        if self.exact or (budget is None and self._guided_by == self.own_bound):
            return
        if self.large is not None:
            self.start((budget or Budget()).within(_LARGE_OPENING_SHARE))
            with self.working():
                self.large.raise_lower_bound(budget)
            self._guided_by = self.own_bound if budget is None else self._guided_by
            return
        solver, guiding = self.simplifying, (budget or Budget()).halved()
        with self.working():
            solver.settle(guiding) if settle else solver.start(guiding)
        if self.exact or solver.inner.exact:
            return
        with self.working():
            guide = solver.inner.beliefs(guiding)
        if self._lower is None or self._lower[1] is not solver.core:
            self._lower = LowerBound(self.core_search), solver.core
        lower = self._lower[0]
        if known is not None and (narrowed := solver.core.narrow_assignment(known)) is not None:
            lower.offer(narrowed)
        share, orders = budget or self.default_budget(), solver.inner.good_orders()
        with self.working():
            decoding = share.part(_DECODING_SHARE * share.remaining)
            if (decoded := solver.inner.likely_assignment(decoding)) is not None:
                lower.offer(decoded)
        try:
            lower.improve(guide, share, try_exact=not self.method.seeks_exact, orders=orders)
        finally:
            is_refuted = lower.exact and lower.value == -math.inf
            self.record.note(lower.value - solver.core.slack - self.rounding, -math.inf if is_refuted else math.inf)
        if budget is None:
            self._guided_by = self.own_bound
