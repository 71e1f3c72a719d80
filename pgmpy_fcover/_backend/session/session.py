"""All the work done under one set of evidence."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from functools import cached_property
from typing import cast

from ..conditional.buckets import BucketSolver
from ..conditional.solver import ConditionalSolver
from ..lower.local import LocalSearch
from ..lower.schedule import LowerBound
from ..model.arrays import BoolArray, FloatArray, IntArray
from ..model.problem import ImpossibleError, Problem
from ..model.restriction import Restriction, restrict_to_support
from ..model.sat import InfeasibleError
from ..presolve.presolved import PresolvedModel
from ..runtime import prices
from ..runtime.allowances import QUERY_WORK
from ..runtime.budget import Budget, OutOfTimeError
from ..solver import Method, Solver
from .record import Incumbent, Record

# Without a time limit, a lower bound or a MAP query takes this many priced seconds, plus a price for each factor.
_DEFAULT_WORK = QUERY_WORK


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
        self._presolved_search: LocalSearch | None = None
        self._lower: tuple[LowerBound, PresolvedModel] | None = None
        self.maxima: dict[bytes, Incumbent] = {}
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
        if self.method.conditional is self.method:
            return self
        shared = None if self._solver is None else self._solver.shared_conditional()
        return Session(self.method.conditional, self.source, self.allowed, self.record, shared)

    @property
    def presolved(self) -> PresolvedModel:
        """The model that the conditional method works on, with the way back. A later call may replace it."""
        return cast(ConditionalSolver, self.conditional.solver).presolved

    @property
    def presolved_solver(self) -> BucketSolver:
        """The solver of `presolved`, from which samplers and the lower bound start."""
        return cast(ConditionalSolver, self.conditional.solver).presolved_solver

    @cached_property
    def local(self) -> LocalSearch:
        return LocalSearch(self.solver.problem, self.method.max_bytes, self.method.seed)

    @property
    def presolved_search(self) -> LocalSearch:
        """The local search on the presolved model."""
        problem = self.presolved.problem
        if self._presolved_search is None or self._presolved_search.problem is not problem:
            is_whole = problem is self.solver.problem
            self._presolved_search = (
                self.local if is_whole else LocalSearch(problem, self.method.max_bytes, self.method.seed)
            )
        return self._presolved_search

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
        """An inexact bound's allowance for rounding in large logs. Elimination never subtracts, so it needs none."""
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

    def default_budget(self) -> Budget:
        # Work in Python gets a price for each factor up to a limit, and compiled work a smaller one without.
        factors = self.source.factor_count
        return Budget(
            work=_DEFAULT_WORK + max(min(prices.GROUP / 2 * factors, 3 * _DEFAULT_WORK), prices.VARIABLE / 2 * factors)
        )

    def narrowed(self, allowed: BoolArray) -> Session:
        """Return a new session with fewer states."""
        return Session(self.method, self.source, self.allowed & allowed)

    def require_possible(self) -> None:
        if self.upper_bound == -math.inf:
            raise ImpossibleError

    def feasible(self, local: LocalSearch, beliefs: FloatArray, budget: Budget) -> IntArray | None:
        """As `LocalSearch.feasible`, but a proof that there is none is recorded, and raises `ImpossibleError`."""
        try:
            return local.feasible(beliefs, budget)
        except InfeasibleError:
            self.record.note(upper=-math.inf)
            raise ImpossibleError from None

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

    def eliminate_if_easy(self, budget: Budget) -> None:
        """Compute ln Z if that takes little longer than a first bound would."""
        with self.conditional.working():
            if not self.exact:
                cast(ConditionalSolver, self.conditional.solver).eliminate_if_easy(budget)

    def marginals(self, budget: Budget) -> FloatArray:
        """Return every variable's belief, as a vector over the states of ``source``."""
        self.require_possible()
        with self.working():
            self.solver.settle(budget.halved())
        self.require_possible()
        with self.working():
            beliefs = self.solver.beliefs(budget)
        return self.restriction.postsolve_beliefs(beliefs)

    def improve_lower_bound(self, budget: Budget | None = None, *, settle: bool = True) -> None:
        """Spend ``budget``, or else the default work unless it was spent on the present beliefs already."""
        if not self.lower_is_exact:
            problem, found = self.solver.problem, self.record.assignments(self.restriction)
            known = max((each for each in found if problem.score(each) > -math.inf), key=problem.score, default=None)
            self.conditional._improve_lower_bound(budget, settle, known)

    def _improve_lower_bound(self, budget: Budget | None, settle: bool, known: IntArray | None) -> None:
        if self.exact or (budget is None and self._guided_by == self.own_bound):
            return
        guiding = (budget or Budget()).halved()
        with self.working():
            self.solver.settle(guiding) if settle else self.solver.start(guiding)
        presolved, solver = self.presolved, self.presolved_solver
        if self.exact or solver.exact:
            return
        if self._lower is None or self._lower[1] is not presolved:
            self._lower = LowerBound(self.presolved_search), presolved
        lower = self._lower[0]
        if known is not None and (start := presolved.presolve_assignment(known)) is not None:
            lower.offer(start)
        try:
            with self.working():
                lower.improve_from(solver, guiding, budget or self.default_budget(), not self.method.seeks_exact)
        finally:
            is_refuted = lower.exact and lower.value == -math.inf
            self.record.note(lower.value - presolved.slack - self.rounding, -math.inf if is_refuted else math.inf)
        if budget is None:
            self._guided_by = self.own_bound
