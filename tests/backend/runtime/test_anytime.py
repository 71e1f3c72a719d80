"""The scheduler, on bounds whose values are known functions of the time that they have had."""

import math

import pytest

from pgmpy_fcover._backend.runtime.anytime import Horizon, Scheduler, Status
from pgmpy_fcover._backend.runtime.budget import Budget, OutOfTimeError


class Decaying:
    """Each step takes a second, and closes a share of the distance to ``limit``."""

    def __init__(self, start, limit, rate, needs=0):
        self.upper_bound, self.steps = math.inf, 0
        self._start, self._limit, self._rate, self._needs = start, limit, rate, needs

    def step(self, horizon, tol):
        if horizon.remaining < self._needs:
            return Status.WAITING
        horizon.budget.charge(1.0)
        self.steps += 1
        self.upper_bound = self._limit + (self._start - self._limit) * (1 - self._rate) ** self.steps
        return Status.CONVERGED if self.upper_bound - self._limit <= tol else Status.GAINING


def run(scheduler, work, tol=1e-3, seek_exact=None):
    budget = Budget(work=work)
    while not budget.expired:
        if scheduler.step(budget, tol, seek_exact):
            return True
    return False


@pytest.mark.parametrize("order", [1, -1])
def test_the_bound_that_will_end_lowest_gets_the_time_although_it_starts_higher(order):
    flat, steep = Decaying(51, 50, 0.01), Decaying(100, 0, 0.05)
    scheduler = Scheduler([flat, steep][::order])
    assert not run(scheduler, 60)
    assert flat.steps <= 2 and scheduler.upper_bound == steep.upper_bound < 6 and scheduler.spent == 60


def test_it_converges_with_the_least_bound_and_goes_on_under_a_smaller_tolerance():
    scheduler = Scheduler([Decaying(11, 10, 0.5), Decaying(9, 1, 0.5)])
    assert run(scheduler, 100, tol=0.1) and 1.01 < scheduler.upper_bound <= 1.1
    assert run(scheduler, 100, tol=1e-6) and scheduler.upper_bound == pytest.approx(1, abs=1e-6)


def test_a_bound_that_needs_more_time_waits_for_a_longer_call():
    quick, slow = Decaying(20, 10, 0.1), Decaying(5, 0, 0.5, needs=50)
    scheduler = Scheduler([quick])
    scheduler.add(slow)
    assert not run(scheduler, 10) and (quick.steps, slow.steps) == (10, 0)
    assert not run(scheduler, 40, tol=5.0), "the bound that waits could still gain"
    assert run(scheduler, 100) and scheduler.upper_bound < 0.01


def test_bounds_get_only_the_time_that_the_search_for_an_exact_answer_leaves_them():
    def seek_exact(horizon, spent_on_bounds):
        if spent_on_bounds < 3:
            return Horizon(horizon.budget, 3 - spent_on_bounds, 3)
        horizon.budget.charge(1.0)
        return None

    bound = Decaying(10, 0, 0.1)
    assert not run(Scheduler([bound]), 20, seek_exact=seek_exact) and bound.steps == 3


def test_a_time_limit_ends_early_if_it_is_too_short_for_any_step_that_would_gain():
    scheduler, budget = Scheduler([Decaying(2, 1, 1.0), Decaying(5, 0, 0.5, needs=10**6)]), Budget(seconds=1000)
    with pytest.raises(OutOfTimeError):
        scheduler.step(budget, 1e-3)
    assert scheduler.upper_bound == 1
