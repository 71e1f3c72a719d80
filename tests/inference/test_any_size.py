"""Models of tens of thousands of variables get the answers that small ones do."""

import math
import pickle
import tracemalloc

import numpy as np
import pytest
from scipy.special import logsumexp

from pgmpy_fcover import ArrayModel, ConditionalCoveringInference, image_grid, spin_glass

pytestmark = [pytest.mark.usefixtures("quiet"), pytest.mark.filterwarnings("error::UserWarning")]
pytestmark.append(pytest.mark.filterwarnings("ignore:Numba had to compile"))
SIZE = 22_500


def chain(length, table):
    return image_grid(np.zeros((1, length, len(table))), table)


def four_tree(count):
    """Return a random 4-tree with three states, and its ln Z and best score by elimination from the last variable."""
    rng, cliques, earlier = np.random.default_rng(0), [(0, 1, 2, 3)], [tuple(range(v)) for v in range(4)]
    for variable in range(4, count):
        earlier.append(clique := cliques[rng.integers(len(cliques))])
        cliques += [(*clique[:i], *clique[i + 1 :], variable) for i in range(4)]
    edges = np.array([(other, variable) for variable in range(count) for other in earlier[variable]])
    tables, buckets = rng.normal(size=(len(edges), 3, 3)), [[] for _ in range(count)]
    for edge, table in zip(edges.tolist(), tables, strict=True):
        buckets[edge[1]].append((edge, table[None]))
    for variable in reversed(range(count)):
        scope, total = (*earlier[variable], variable), np.zeros((2, *[3] * (len(earlier[variable]) + 1)))
        for own, table in buckets[variable]:
            total += table.reshape(-1, *[3 if v in own else 1 for v in scope])
        message = np.stack([np.logaddexp.reduce(total[0], axis=-1), total[1].max(axis=-1)])
        buckets[max(earlier[variable], default=0)].append((earlier[variable], message))
    return ArrayModel(np.full(count, 3), [(edges, tables)]), *message


def test_a_pair_beside_a_wide_grid_is_exact(inference):
    table = np.array([[0.7, 1e-6], [1e-6, 0.3]])
    groups = [*spin_glass(150, 0.2, as_arrays=True).groups, ([[SIZE, SIZE + 1]], np.log([table]))]
    infer = inference(ArrayModel(np.full(SIZE + 2, 2), groups))
    np.testing.assert_allclose(infer.query([SIZE], time_limit=3).values, table.sum(axis=1) / table.sum())
    np.testing.assert_allclose(infer.query([SIZE + 1, SIZE], time_limit=3).values, table.T / table.sum())


def test_a_ferromagnet_with_two_phases_gets_a_warning():
    infer = ConditionalCoveringInference(image_grid(np.zeros((150, 150, 2)), 1.4 * np.eye(2)), max_region_states=16)
    with pytest.warns(UserWarning, match="not reliable"):
        infer.query([7777])


def test_chains_keep_out_of_a_zero_that_other_tables_pull_into(regime):
    regime.large_models()
    pulls, exclusion = ([[100], [101]], [[0, 50.0], [0, 40.0]]), ([[100, 101]], [[[0, 0], [0, -np.inf]]])
    ties = [[100, 0], [100, 5], [101, 50], [101, 99]], np.random.default_rng(0).normal(size=(4, 2, 2))
    model = ArrayModel(np.full(102, 2), [*spin_glass(10, 0.2, as_arrays=True).groups, pulls, exclusion, ties])
    infer = ConditionalCoveringInference(model, max_region_states=4)
    with pytest.warns(UserWarning, match="not reliable"):
        assert infer.query([100, 101], method="estimate", as_arrays=True)[1, 1] == 0


def test_map_on_a_colouring_is_near_its_bound(regime):
    regime.simulated_clock()
    model = image_grid(np.random.default_rng(0).normal(size=(120, 120, 4)), np.where(np.eye(4), -np.inf, 0))
    best = ConditionalCoveringInference(model).map_estimate(time_limit=3, use_toulbar2=False)
    assert best.log_score > 0.9 * best.upper_bound


def test_marginal_map_on_separate_pairs_is_optimal():
    pairs, table = np.arange(SIZE).reshape(-1, 2), np.log([[0.4, 0.001], [0.3, 0.299]])
    model = ArrayModel(np.full(SIZE, 2), [(pairs, table, np.ones(len(pairs)))])
    best = ConditionalCoveringInference(model).map_estimate(range(14))
    assert best.optimal and best.log_score == pytest.approx(7 * math.log(0.4))


@pytest.mark.parametrize("step", [1, 2000])
def test_marginal_map_on_a_chain_of_three_colours_is_exact(step):
    allowed = 1 - np.eye(3)
    best = ConditionalCoveringInference(chain(SIZE, np.where(allowed, 0, -np.inf))).map_estimate(
        range(0, 10 * step, step)
    )
    between = np.linalg.matrix_power(allowed / 2, step).max()
    assert best.optimal and best.log_score == pytest.approx((SIZE - 1) * math.log(2) + 9 * math.log(between))


def test_a_four_tree_is_exact_from_any_first_call(inference):
    model, log_z, best_score = four_tree(15_000)
    found, best = inference(model).estimate(as_arrays=True), inference(model).map_estimate()
    assert found.exact and found.log_partition == pytest.approx(log_z)
    assert best.optimal and best.log_score == pytest.approx(best_score)
    assert inference(model).log_partition_upper_bound() == pytest.approx(log_z)
    assert inference(model).log_partition_lower_bound() == pytest.approx(log_z)
    assert inference(model).probability_bounds({5: 1}) == pytest.approx((found.marginals[5, 1],) * 2)
    joint = inference(model).query([14_000, 5], as_arrays=True)
    np.testing.assert_allclose([joint.sum(axis=1), joint.sum(axis=0)], found.marginals[[14_000, 5]])


def test_samples_of_a_sticky_chain_are_exact_or_said_to_be_far_off():
    model = chain(SIZE, np.log([[0.99, 0.01], [0.01, 0.99]]))
    with pytest.warns(UserWarning, match="may be far off"):
        ConditionalCoveringInference(model).sample(20, time_limit=0, as_arrays=True)
    rows = ConditionalCoveringInference(model).sample(20, seed=0, as_arrays=True)
    assert len(np.unique(rows, axis=0)) == 20 and np.abs(np.diff(rows)).mean() == pytest.approx(0.01, rel=0.1)


def test_the_last_node_of_a_bayesian_chain_is_exact():
    children = np.column_stack([np.arange(1, SIZE), np.arange(SIZE - 1)])
    groups = [([[0]], np.log([[0.5, 0.5]])), (children, np.log([[0.9, 0.2], [0.1, 0.8]]), np.ones(SIZE - 1))]
    infer = ConditionalCoveringInference(ArrayModel(np.full(SIZE, 2), groups, bayesian=True))
    np.testing.assert_allclose(infer.query([SIZE - 1]).values, [2 / 3, 1 / 3])


def test_a_chain_is_not_split_to_save_memory(inference):
    table = np.random.default_rng(0).normal(size=(4, 4))
    logs = np.zeros(4)
    for _ in range(SIZE - 1):
        logs = np.logaddexp.reduce(logs[:, None] + table)
    result = inference(chain(SIZE, table), max_memory=2**22).tighten()
    assert result.exact and result.upper_bound == pytest.approx(logsumexp(logs))


def test_map_on_a_spin_glass_uses_its_time_and_goes_on(regime):
    clock, infer = regime.simulated_clock(), ConditionalCoveringInference(spin_glass(120, as_arrays=True))
    first = infer.map_estimate(time_limit=2, use_toulbar2=False)
    assert clock.now > 1.9
    second = pickle.loads(pickle.dumps(infer)).map_estimate(time_limit=4, use_toulbar2=False)
    assert second.upper_bound - second.log_score < first.upper_bound - first.log_score < 0.03 * first.log_score


def test_passes_and_chains_hold_a_shared_table_once(regime):
    side, labels = 36, 64
    model = image_grid(np.random.default_rng(0).normal(size=(side, side, labels)), np.eye(labels))
    regime.large_models()
    ConditionalCoveringInference(spin_glass(3), max_region_states=4).estimate()
    tracemalloc.start()
    found = ConditionalCoveringInference(model, max_region_states=labels**2).estimate(as_arrays=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.lower_bound <= found.log_partition <= found.upper_bound < 1.2 * found.lower_bound
    assert peak < 8 * model.groups[-1][1].size / 2


def test_a_grids_first_bound_keeps_to_the_memory_limit():
    model, limit = spin_glass(150, as_arrays=True), 50e6
    ConditionalCoveringInference(model).log_partition_upper_bound()
    infer = ConditionalCoveringInference(model, max_memory=limit)
    tracemalloc.start()
    bound = infer.log_partition_upper_bound()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < limit and bound < 1.03 * SIZE
