"""Bounds that small models never need, because they are solved exactly, forced and checked by enumeration."""

import copy
import math

import numpy as np
import pytest
from scipy.special import entr, softmax

from pgmpy_fcover import ConditionalCoveringInference, spin_glass
from pgmpy_fcover._backend.exact.orders import OrderFinder
from pgmpy_fcover._backend.lower import rounds
from pgmpy_fcover._backend.lower.cut_planning import CutPlanner, cluster_sides, slab_cut
from pgmpy_fcover._backend.lower.local import LocalSearch
from pgmpy_fcover._backend.lower.losses import losses_of
from pgmpy_fcover._backend.lower.schedule import LowerBound
from pgmpy_fcover._backend.lower.side_solvers import solve_by_tree, solve_in_batches
from pgmpy_fcover._backend.lower.structured import Cut, Remainder
from pgmpy_fcover._backend.runtime.budget import Budget
from tests.answers import Enumeration, slack
from tests.models import factor, hard_case, markov, mostly_weak, pairwise, problem_of, random_model


def uniform(problem):
    return 1 / problem.cards[problem.state_owner]


def improved(problem, work, seed=0, search=None):
    search = search or LowerBound(LocalSearch(problem, 2**24, seed))
    search.improve(uniform(problem), Budget(work=work), try_exact=False)
    return search


def keep_cuts_narrow(monkeypatch, entries):
    narrowed = CutPlanner._narrowed
    monkeypatch.setattr(CutPlanner, "_narrowed", lambda self, *given: narrowed(self, *given[:3], entries, *given[4:]))


def ladder(seed):
    """A long model with mixed cardinalities, and now and then a zero or a table over three variables."""
    rng = np.random.default_rng(seed)
    cards = rng.choice([1, 2, 2, 2, 3], 10)
    scopes = [[v, v + step] for step in (1, 2) for v in range(10 - step)] + [[2, 3, 5]] * (seed % 2)
    tables = [np.exp(rng.normal(0, 1, cards[scope])) for scope in scopes]
    if seed % 3 == 0 and tables[6].size > 2:
        tables[6][0, 0] = 0
    return markov(*map(factor, scopes, tables))


@pytest.mark.parametrize("seed", range(24))
def test_a_lower_bound_around_cuts_lies_below_ln_z(seed, monkeypatch):
    keep_cuts_narrow(monkeypatch, [6, 20, 40][seed // 8])
    model, _ = hard_case(seed)
    problem, log_z = problem_of(model), Enumeration(model).log_z
    search = improved(problem, 0.4, seed)
    assert search.value <= log_z + slack(log_z)
    assert (search.value > -math.inf) == (log_z > -math.inf)
    assert not search.exact or search.value == pytest.approx(log_z)


@pytest.mark.parametrize("seed", range(48))
def test_the_sides_of_a_cut_give_the_free_energy_of_their_distribution(seed):
    problem, rng, budget = problem_of(ladder(seed)), np.random.default_rng(seed), Budget()
    count, owner = len(problem.cards), problem.state_owner
    losses = losses_of(problem, uniform(problem), owner >= 0)
    cut = slab_cut(problem, losses, np.arange(count) / 4 + rng.random(), np.ones(count, dtype=bool), budget)
    if seed >= 24:
        cut = Cut(np.zeros(count, dtype=bool), cluster_sides(problem, losses, 1 + seed % 4, budget))
    cut.clamped[rng.integers(count)] = True
    beliefs = rng.random(len(owner))
    beliefs[problem.state_starts[6:8]] = problem.cards[6:8] == 1
    beliefs /= np.bincount(owner, beliefs)[owner]
    remainder, order = Remainder(problem, beliefs, cut, budget), list(range(count))
    batched = remainder.solve(lambda side, _: solve_in_batches(side, order, 2**24, budget))
    by_tree = remainder.solve(
        lambda side, marginals: solve_by_tree(side, order, 2**24, 0, Budget(work=1), marginals=marginals)
    )

    def along(scope, table):
        return table.reshape([problem.cards[v] if v in scope else 1 for v in range(count)])

    def best_given(others, members):
        own = sum((along(s, t) for s, t in problem.factors() if members[list(s)].any()), np.zeros(problem.cards))
        fields = (np.where(others > 0, own, 0) * others).sum(axis=tuple(np.flatnonzero(~members)), keepdims=True)
        return softmax(fields)

    def independent(members):
        return math.prod(
            (along([v], beliefs[problem.states_of(v)]) for v in np.flatnonzero(members)), start=np.ones(())
        )

    joint = independent(cut.clamped)
    for side in np.unique(cut.sides):
        later = independent(~cut.clamped & (cut.sides > side))
        joint = joint * best_given(joint * later, ~cut.clamped & (cut.sides == side))
    logs = sum(along(scope, table) for scope, table in problem.factors()) + problem.constant
    free_energy = (np.where(joint > 0, logs, 0) * joint).sum() + entr(joint).sum()
    assert batched.value == pytest.approx(free_energy) and by_tree.value == pytest.approx(free_energy)
    assert batched.beliefs[problem.states_of(count - 1)] == pytest.approx(joint.sum(axis=tuple(range(count - 1))))
    assert problem.score(batched.assignment) > -math.inf


@pytest.mark.parametrize("seed", range(6))
def test_both_bounds_are_close_where_most_edges_are_weak(seed):
    model, log_z = mostly_weak(seed)
    infer = ConditionalCoveringInference(model, max_region_states=81)
    assert log_z <= infer.tighten(max_iter=150).upper_bound < log_z + 0.05
    assert log_z - 0.05 < infer.log_partition_lower_bound() <= log_z + slack(log_z)


@pytest.mark.parametrize("seed", range(12))
def test_a_misleading_guide_to_the_likely_states_costs_no_validity(seed):
    model = random_model(seed, count=7, max_card=4, zeros=0.1 * (seed % 2))
    problem, truth, rng = problem_of(model), Enumeration(model), np.random.default_rng(seed)
    search = LowerBound(LocalSearch(problem, 2**24, seed))
    best = np.array(np.unravel_index(truth.logs.argmax(), truth.logs.shape))[np.argsort(truth.names)]
    if is_known := seed < 8:
        search.offer(best)
    guide = rng.random(len(problem.state_owner)) ** 30
    search._improve_on_likely_states(
        guide / np.bincount(problem.state_owner, guide)[problem.state_owner], Budget(work=1)
    )
    assert search.value <= truth.log_z + slack(truth.log_z) and not search.exact
    assert search.value >= truth.logs.max() - 1e-9 if is_known else problem.has_zeros or search.value > -math.inf


@pytest.mark.parametrize("entries", [2**9, 2**11])
def test_a_plan_keeps_to_its_entries(entries):
    problem, budget = problem_of(spin_glass(12)), Budget()
    planner = CutPlanner(problem, np.random.default_rng(0))
    losses = losses_of(problem, uniform(problem), problem.state_owner >= 0)
    plain, slabs = (way(uniform(problem), losses, entries, budget) for way in (planner.plain, planner.slabs))
    for plan in (plain, slabs):
        assert 2 ** OrderFinder(plan.remainder.problem, 0).priced(plan.order, budget).log2_cost <= entries + 1.001
    assert 0 < slabs.loss < plain.loss


def test_an_offered_assignment_counts_at_once_and_for_ever(monkeypatch):
    keep_cuts_narrow(monkeypatch, 6)
    needle = np.ones((2,) * 8)
    needle[(1, 0) * 4] = 1e30
    problem = problem_of(markov(factor(range(8), needle)))
    search = LowerBound(LocalSearch(problem, 2**24, 0))
    search.offer(np.array([1, 0] * 4))
    search.offer(np.zeros(8, dtype=int))
    assert search.value == pytest.approx(math.log(1e30))
    assert improved(problem, 0.05, search=search).value == pytest.approx(math.log(1e30))


def test_counted_work_is_repeatable_and_a_small_model_is_exact(monkeypatch):
    model = random_model(3, count=8)
    search = improved(problem_of(model), 1)
    assert search.exact and search.value == pytest.approx(Enumeration(model).log_z)
    keep_cuts_narrow(monkeypatch, 200)
    problem = problem_of(spin_glass(7))
    twin = copy.deepcopy(search := improved(problem, 0.1))
    assert improved(problem, 0.2, search=search).value == improved(problem, 0.2, search=twin).value


@pytest.mark.parametrize("seed", range(16))
def test_a_round_on_a_part_of_the_model_gives_a_bound(seed, monkeypatch):
    monkeypatch.setattr(rounds, "_FEWEST_FREE", 6)
    model = ladder(seed) if seed % 2 else pairwise([(v, v + 1) for v in range(11) if v % 4 < 3], seed=seed, spread=2)
    problem, truth = problem_of(model), Enumeration(model)
    local = LocalSearch(problem, 2**24, seed)
    start = local.feasible(uniform(problem), Budget())
    state = rounds.State(problem.score(start), problem.indicator(start).astype(float), start)
    found = rounds.Rounds(local).narrow(state, Budget(work=0))
    assert state.value < found.value <= truth.log_z + slack(truth.log_z)
    assert found.exact == (problem.free_count <= 6)


def test_the_search_starts_from_the_mode(monkeypatch):
    keep_cuts_narrow(monkeypatch, 4)
    truth = Enumeration(model := spin_glass(4, coupling=4))
    infer = ConditionalCoveringInference(model, max_region_states=4)
    monkeypatch.setattr(LowerBound, "_try_exact", lambda *_: None)
    assert truth.logs.max() < infer.log_partition_lower_bound(time_limit=0.5) < truth.log_z
