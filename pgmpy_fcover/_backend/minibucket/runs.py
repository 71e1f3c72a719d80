"""A run is the descent on one plan. It lowers a bound on ln Z until that settles, or cools one toward a maximum."""

import math

import numpy as np

from ..model.arrays import starts_of
from ..model.objective import Objective
from ..model.problem import Problem
from ..runtime.budget import Budget
from .descent import Descent
from .sizing import BucketPlan

# Runs are compared after this many passes. Fewer would favour those that merely start well.
_TRIAL_PASSES = 4
# Regions are sized so that about this many passes fit the time. Larger ones would not settle.
_FINAL_PASSES = 9
# An unsettled run gives way to regions whose passes can be this many times longer.
_URGENT_GROWTH = 3
# A run has settled when its last passes gained less than this share of all that it gained.
SETTLED_GAIN = 0.004
# A run that cools needs this many times the passes of one that does not.
_COOLING_FACTOR = 3
# Cooling gains little from more passes than this.
_MOST_COOLING_PASSES = 150
# Cooling starts at this multiple of the objective's scale.
_HOTTEST = 0.4
# Cooling ends at a temperature that is lower by this factor.
_COOLING = 30.0


class Run(Descent):
    """A run at temperature 1. One that ``is_on_trial`` is there to be compared, and gives way after a few passes."""

    trial_passes, final_passes = _TRIAL_PASSES, _FINAL_PASSES
    # Whether a further pass is of no use.
    is_over = False

    def __init__(self, problem: Problem, plan: BucketPlan) -> None:
        super().__init__(problem, plan.tree, plan.price)
        self.plan = plan
        self.is_on_trial = self.is_challenger = self.is_decoded = False
        # The largest regions of the same heuristic that had their turn and did not beat this run.
        self.outlasted_states = 0.0

    @property
    def recent_gain(self) -> float:
        trajectory = self.trajectory
        return trajectory[-1 - _TRIAL_PASSES] - trajectory[-1] if len(trajectory) > _TRIAL_PASSES else math.inf

    def make_pass(self, budget: Budget, passes_left: float) -> None:
        self.advance(budget)

    def gives_way(self, leader: "Run | None", pass_seconds: float, tol: float) -> bool:
        """Whether to try something else, given time for passes of ``pass_seconds``."""
        passes = len(self.trajectory)
        if passes < _TRIAL_PASSES:
            return False
        # A challenger is dropped as soon as it is behind where the leader was after as many passes.
        if self.is_challenger and leader is not None and self.bound > leader.trajectory[:passes][-1]:
            return True
        # Where passes are cheap beside compiling, a run gets more of them.
        if passes < min(self.price.setup_seconds / self.price.pass_seconds, _FINAL_PASSES):
            return False
        if self.is_challenger and leader is not None and leader.bound < self.bound and passes < len(leader.trajectory):
            return False
        if self.is_on_trial or (self.plan.is_time_bound and pass_seconds > _URGENT_GROWTH * self.price.pass_seconds):
            return True
        return self.recent_gain <= max(tol, SETTLED_GAIN * (self.trajectory[0] - self.bound))


class CoolingRun(Run):
    """A run in which the maximised variables cool toward temperature 0, since matching at 0 alone stalls."""

    trial_passes, final_passes = _COOLING_FACTOR * _TRIAL_PASSES, _COOLING_FACTOR * _FINAL_PASSES

    def __init__(self, objective: Objective, plan: BucketPlan) -> None:
        super().__init__(objective.problem, plan)
        self._objective, self._cooled = objective, float(plan.tree.is_exact)
        # A sum's regions that are matched on a maximised variable overshoot, the more so the colder that is.
        tree, maximised = plan.tree, objective.maximised
        is_mixed = np.diff(starts_of(maximised[tree.order[tree.match_places]])[tree.match_starts]) > 0
        self._is_stiff = np.zeros(len(tree.sizes), dtype=bool)
        self._is_stiff[tree.link_regions[is_mixed[tree.link_matches]]] = True
        self._is_stiff &= objective.summed[tree.variable_of]

    def make_pass(self, budget: Budget, passes_left: float) -> None:
        """Make a pass, and cool so that the last of ``passes_left`` is the coldest."""
        objective, done = self._objective, len(self.trajectory)
        temperature = _HOTTEST * objective.scale / _COOLING**self._cooled
        damping = np.where(self._is_stiff, min(temperature, 1.0), 1.0)
        self.advance(budget, np.where(objective.summed, 1.0, temperature), damping)
        left = min(passes_left, _MOST_COOLING_PASSES - done) - 1
        self.is_over = self._cooled >= 1 or left < 1
        self._cooled = 1.0 if left < 2 else self._cooled + (1 - self._cooled) / left

    def gives_way(self, leader: Run | None, pass_seconds: float, tol: float) -> bool:
        return self.is_over
