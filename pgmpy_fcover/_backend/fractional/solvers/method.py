"""The settings of the paper's class, which choose between tabulated and eliminated regions for each problem."""

import math
from dataclasses import replace

from ...conditional.solver import ConditionalMethod
from ...model.problem import Problem
from ...runtime.allowances import TIGHTENING_WORK
from ..grown.schedule import GROWING_ITERATIONS
from .automatic import AutomaticSolver
from .deferred import DeferredSolver, is_slow_to_wire
from .interface import CoverSolver
from .listed import ListedSolver, needs_elimination
from .tabulated import FractionalSolver, TabulatedMethod

# Unless the user says otherwise, no tabulated region that is added or grown has more states than this.
SMALL_REGION_STATES = 4096
# A tightening of fixed, tabulated regions that was given no limit ends after this many iterations.
_ITERATIONS = 200


class FractionalMethod:
    """If it ``seeks_exact``, regions of any size are chosen. Lower bounds and estimates use the ``conditional`` one."""

    def __init__(self, tabulated: TabulatedMethod, max_memory: float, seeks_exact: bool) -> None:
        self.seeks_exact, self.seed = seeks_exact, 0
        self.max_region_states = math.inf if seeks_exact else tabulated.max_region_states
        self.conditional = ConditionalMethod(self.max_region_states, max_memory, None, self.seed)
        self._unlimited = self.conditional if seeks_exact else ConditionalMethod(math.inf, max_memory, None, self.seed)
        self.max_bytes, self.limits = self.conditional.max_bytes, self.conditional.limits
        self.tabulated = replace(tabulated, max_bytes=self.max_bytes)
        self.has_fixed_regions = tabulated.has_fixed_regions
        self.default_work = self.conditional.default_work if seeks_exact else TIGHTENING_WORK / 2
        self.default_iterations = None if seeks_exact else _ITERATIONS if self.has_fixed_regions else GROWING_ITERATIONS

    def solver_for(self, problem: Problem) -> CoverSolver:
        tabulated = self.tabulated
        if self.seeks_exact:
            return AutomaticSolver(problem, self._unlimited, tabulated)
        dag = None if tabulated.is_signed else tabulated.dag
        if dag is not None and needs_elimination(problem, dag, tabulated.cover, tabulated.max_region_states):
            return ListedSolver(problem, self._unlimited, tabulated, dag)
        if is_slow_to_wire(problem) and not tabulated.is_signed:
            return DeferredSolver(problem, tabulated)
        return FractionalSolver(problem, tabulated, tabulated.dag_for(problem))
