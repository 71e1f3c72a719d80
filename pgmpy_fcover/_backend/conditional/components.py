"""Exact answers on the narrow components of a problem that is too wide as a whole."""

import contextlib
from collections.abc import Sequence

import numpy as np

from ..minibucket.splitting import Heuristic, split_buckets
from ..model.arrays import BoolArray, FloatArray, IntArray, sum_by
from ..model.graph import components_of, part_of
from ..model.problem import Problem
from ..runtime import prices
from ..runtime.allowances import QUERY_WORK
from ..runtime.budget import Budget, OutOfTimeError
from ..solver import Limits
from .buckets import BucketSolver

# Components of any size are tried with buckets of the first size, and then smaller components with larger buckets.
_STATES_AND_VARIABLES = (2**12, np.inf), (2**30, 2**12)


class NarrowComponents:
    """Each of the ``parts`` is a set of whole components, with the solver that has eliminated them."""

    def __init__(self, problem: Problem, limits: Limits, order: IntArray, budget: Budget) -> None:
        self._problem, self._parts = problem, list[tuple[BoolArray, BucketSolver]]()
        labels, left = components_of(problem), problem.cards > 1
        sizes = np.bincount(labels, left)
        for states, most in _STATES_AND_VARIABLES:
            tried = left & (sizes[labels] <= most)
            heuristic = Heuristic(order[tried[order]])
            tree = split_buckets(part_of(problem, tried), heuristic, min(states, limits.max_states), budget)
            entries = sum_by(labels[tree.variable_of], tree.sizes, len(sizes))
            entries[labels[tree.variable_of[tree.link_regions]]] = np.inf
            # The cheapest go first. A contraction tree visits far fewer entries than these buckets have.
            cheapest = np.argsort(entries, kind="stable")
            fits = prices.FLOP * np.cumsum(entries[cheapest]) < QUERY_WORK
            if (chosen := tried & np.isin(labels, cheapest[fits])).any():
                solver = BucketSolver(part_of(problem, chosen), limits, order[chosen[order]])
                if solver.solve_within(budget.counted(QUERY_WORK)) and solver.upper_bound > -np.inf:
                    self._parts.append((chosen, solver))
                    left &= ~chosen

    def fill_marginals(self, marginals: FloatArray, known: BoolArray, budget: Budget) -> None:
        """Write the exact marginals into a vector over states, and mark their variables as ``known``."""
        for chosen, solver in self._parts:
            if (own := solver.exact_marginals(budget)) is not None:
                marginals[chosen[self._problem.state_owner]] = own[chosen[solver.problem.state_owner]]
                known |= chosen

    def exact_joint(self, variables: Sequence[int], budget: Budget) -> FloatArray | None:
        joint, axes = np.ones(()), list[int]()
        with contextlib.suppress(OutOfTimeError):
            for chosen, solver in self._parts:
                own = [variable for variable in variables if chosen[variable]]
                if own and (table := solver.exact_joint(own, budget)) is not None:
                    joint, axes = np.multiply.outer(joint, table), axes + own
        return joint.transpose([axes.index(v) for v in variables]) if len(axes) == len(variables) else None
