"""The presolved problem that wide regions cover, and the way back to the model's variables."""

from collections.abc import Callable, Sequence

import numpy as np

from ...conditional.buckets import BucketSolver
from ...conditional.solver import ConditionalSolver
from ...exact.search import ExactSearch
from ...model.arrays import FloatArray, IntArray, groups_of, joined
from ...model.graph import components_of, part_of
from ...presolve.presolved import PresolvedModel
from ...presolve.reduce import presolve_sum
from ...runtime.budget import Budget
from ...solver import Limits, marginal_of
from .cover import WideBound
from .eliminated import RegionOrders
from .schedule import Followers
from .tables import Tables


def presolved_without_new_variables(conditional: ConditionalSolver, budget: Budget) -> PresolvedModel:
    """Return the conditional method's presolve, or one without auxiliary variables, which no region could name."""
    conditional.presolve(budget)
    if not conditional.presolved.adds_variables:
        return conditional.presolved
    return presolve_sum(conditional.problem, budget, adds_variables=False)


class PresolvedComponents:
    """A presolved model, split into components that are solved exactly and the rest, which regions cover."""

    def __init__(
        self,
        presolved: PresolvedModel,
        limits: Limits,
        choose: Callable[[list[IntArray], Callable[[], RegionOrders]], list[IntArray]],
        budget: Budget,
        work: float,
        shared: Sequence[IntArray] = (),
    ) -> None:
        """``choose`` picks and orders components to solve in ``work``. Regions agree on the ``shared`` scopes."""
        self.presolved, problem = presolved, presolved.problem
        search = ExactSearch(problem, limits.max_bytes, limits.seed)
        search.open(budget, limits.order_cache)
        whole_orders = [order.variables for order in search.orders]
        free, self._labels = np.flatnonzero(problem.cards > 1), components_of(problem)
        components: list[IntArray] = [free[alike] for alike in groups_of(self._labels[free])]
        order = joined(choose(components, lambda: RegionOrders(Tables(problem), whole_orders)))
        self._is_solved = np.isin(np.arange(len(problem.cards)), order)
        self._solved = BucketSolver(part_of(problem, self._is_solved), limits, order)
        if not self._solved.solve_within(budget.counted(work)):
            budget.check()
            self._is_solved[:] = False
            self._solved = BucketSolver(part_of(problem, self._is_solved), limits)
        rest = part_of(problem, ~self._is_solved, problem.constant + self._solved.upper_bound)
        is_covered = rest.cards > 1
        tables = Tables(rest, [scopes[is_covered[scopes].all(axis=1)] for scopes in shared])
        self.orders = RegionOrders(tables, [order[is_covered[order]] for order in whole_orders])

    @property
    def is_exact(self) -> bool:
        """Whether the presolve gave nothing away, so that a cover without a cut gives ln Z."""
        return self.presolved.slack == 0

    def followers(self, source_components: IntArray) -> Followers:
        """Let a variable that was summed out follow the first one that it was summed with."""
        roots = np.arange(len(source_components))
        for variable, *others in reversed(self.presolved.eliminated_regions):
            roots[variable] = roots[others[0]] if others else variable
        is_led = self.orders.tables.cards[roots] > 1
        is_partly_led = np.isin(source_components, source_components[is_led])
        labels = np.where(is_partly_led, len(roots) + self._labels[roots], source_components)
        solved = np.flatnonzero(~is_led)
        return Followers(np.where(is_led, roots, -1), [solved[alike] for alike in groups_of(labels[solved])])

    def beliefs(self, bound: WideBound, budget: Budget) -> FloatArray:
        """Return the bound's beliefs, as a vector over the model's states."""
        problem, tables = self.presolved.problem, self.orders.tables
        beliefs, solved = np.ones(len(problem.state_owner)), self._solved.beliefs(budget)
        beliefs[self._is_solved[problem.state_owner]] = solved[self._is_solved[self._solved.problem.state_owner]]
        for table in range(len(tables.variables)):
            beliefs[problem.states_of(tables.scope(table)[0])] = bound.beliefs[slice(*tables.starts[table : table + 2])]
        return self.presolved.postsolve_beliefs(beliefs, fills=True)

    def local_joint(self, bound: WideBound, variables: Sequence[int]) -> FloatArray | None:
        """Return the bound's joint belief, if one table holds all the variables."""
        tables = self.orders.tables
        holders = np.flatnonzero(tables.members[:, list(variables)].sum(axis=1) == len(variables))
        if not len(holders):
            return None
        scope, belief = tables.scope(holders[0]), bound.beliefs[slice(*tables.starts[holders[0] : holders[0] + 2])]
        joint = marginal_of(belief.reshape(tables.cards[scope]), scope.tolist(), variables)
        return self.presolved.restriction.postsolve_joint(list(variables), joint)
