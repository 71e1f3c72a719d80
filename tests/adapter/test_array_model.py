"""An array model is checked, never changes, and gives the answers of the same model in pgmpy."""

import itertools
import math
import pickle

import numpy as np
import pytest
from pgmpy.factors.discrete import DiscreteFactor

from pgmpy_fcover import ArrayModel, ConditionalCoveringInference, image_grid, read_uai, spin_glass, write_uai
from pgmpy_fcover.plots._layout import variable_graph
from tests.answers import Enumeration, slack
from tests.models import hard_case, random_bayesian, random_model

PAIR, ZEROS = [[0, 1]], np.zeros((1, 2, 2))


def log_z(model):
    return ConditionalCoveringInference(model).log_partition_upper_bound()


def with_entry(value):
    return [(PAIR, [[[0.0, value], [0.0, 0.0]]])]


@pytest.mark.parametrize("seed", range(6))
def test_answers_match_enumeration(inference, seed):
    model, evidence = hard_case(seed)
    arrays, truth = ArrayModel.from_pgmpy(model), Enumeration(model, evidence)
    infer = inference(arrays)
    assert infer.model is arrays
    for found in (infer.log_partition_upper_bound(evidence), Enumeration(arrays.to_pgmpy(), evidence).log_z):
        assert found == pytest.approx(truth.log_z, abs=slack(truth.log_z))
    if truth.log_z > -math.inf:
        free = [v for v in infer.variables if v not in evidence][:2]
        np.testing.assert_allclose(infer.query(free, evidence).values, truth.joint(free), atol=1e-8)
        assert infer.map_estimate(evidence=evidence).log_score == pytest.approx(truth.logs.max())


def test_a_bayesian_network_keeps_its_names_and_arrows(inference):
    model, evidence = random_bayesian(1), {"v5": "s1"}
    arrays = ArrayModel.from_pgmpy(model)
    assert arrays.bayesian and set(arrays.to_pgmpy().edges) == set(model.edges)
    likelihood = DiscreteFactor(["v6"], [card := model.get_cardinality("v6")], np.arange(1.0, card + 1))
    found = inference(arrays).query(["v0"], evidence, [likelihood])
    assert found == inference(model).query(["v0"], evidence, [likelihood])
    assert {frozenset(edge) for edge in variable_graph(arrays, list(model)).edges} == {
        frozenset(edge) for edge in model.moralize().edges
    }


def test_constants_empty_groups_and_variables_in_no_factor(inference):
    groups = [(np.zeros((2, 0), int), [1, 0.5]), ([], []), ([[0], [0]], np.ones((2, 2), np.float32))]
    infer = inference(model := ArrayModel([2, 3, 1], groups))
    for found in (infer.log_partition_upper_bound(), log_z(model.to_pgmpy())):
        assert found == pytest.approx(3.5 + math.log(6))
    np.testing.assert_allclose(infer.query([1]).values, 1 / 3)


@pytest.mark.parametrize(
    ("cards", "groups", "options", "message"),
    [
        ([2, 0], [], {}, "Variable 1 has the cardinality 0"),
        ([2.0, 2.0], [], {}, "cardinalities must hold integers"),
        (2, [], {}, "one number for each variable"),
        ([2**40], [], {}, "limit on table size"),
        ([2**21], [], {}, "variables in no factor"),
        ([2, 2], None, {}, "list of .scopes, log_tables. pairs"),
        ([2, 2], (PAIR, ZEROS), {}, "Group 0 is no"),
        ([2, 2], [([0, 1], np.zeros((2, 2)))], {}, r"must be \(factors, arity\)"),
        ([2, 2], [([[0.0, 1.0]], ZEROS)], {}, "must hold integers, not float64"),
        ([2, 2], [([[True, False]], ZEROS)], {}, "must hold integers, not bool"),
        ([2, 2], [([[0, 1], [0]], ZEROS)], {}, "ragged"),
        ([2, 2], [([[0, -1]], ZEROS)], {}, r"scope \[0, -1\]"),
        ([2, 2], [(PAIR, ZEROS), ([[0, 2]], ZEROS)], {}, r"group 1 has the scope \[0, 2\]"),
        ([2, 2], [([[1, 1]], ZEROS)], {}, "repeats a variable"),
        ([2, 2], [(PAIR, ZEROS[0])], {}, "np.broadcast_to"),
        ([2, 2], [(PAIR, [])], {}, "1 scope"),
        ([2, 3], [(PAIR, ZEROS)], {}, r"cardinalities \[2, 3\]"),
        ([2, 2], with_entry(np.nan), {}, "entry NaN"),
        ([2, 2], with_entry(np.inf), {}, "entry inf"),
        ([2, 2], with_entry(1e30), {}, "subtract a constant"),
        ([2, 2], with_entry(1j), {}, "real numbers, not complex"),
        ([2, 2], [(PAIR, np.ma.masked_equal(ZEROS, 0))], {}, "masked"),
        ([2, 2], [(PAIR, ZEROS - 1e30)], {}, "add a constant"),
        ([2, 2], [], {"variables": ["A"]}, "must have 2 names"),
        ([2, 2], [], {"variables": ["A", "A"]}, "repeats a name"),
        ([2, 2], [], {"state_names": {2: ["a", "b"]}}, "not among the variables"),
        ([2, 2], [], {"state_names": {0: [[], []]}}, "keys of a dict"),
        ([2, 2], [(PAIR, ZEROS - math.log(2))], {"bayesian": True}, "Variable 1 comes first in 0"),
        ([2], [([[0]], [[0, 0]])], {"bayesian": True}, "does not sum to 1"),
        ([2, 2], [([[0, 1], [1, 0]], np.full((2, 2, 2), -math.log(2)))], {"bayesian": True}, "cycle"),
    ],
)
def test_bad_arrays_are_refused_by_name(cards, groups, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ArrayModel(cards, groups, **options)


def test_a_huge_penalty_is_a_zero(loose):
    tables = np.tile([[0.0, -1e30], [0.3, 0.0]], (3, 1, 1))
    with pytest.warns(UserWarning, match="3 logarithm"):
        model = ArrayModel([2, 2, 2], [([[0, 1], [1, 2], [2, 0]], tables)])
    assert tables.min() == -1e30
    assert loose(model).tighten(max_iter=5, show_progress=False).upper_bound >= math.log(2) - 1e-9


def test_neither_later_edits_nor_pickling_change_it(inference):
    cards, scopes, tables = np.array([2, 2]), np.array(PAIR), ZEROS.copy()
    model = ArrayModel(cards, [(scopes, tables)])
    cards[0], scopes[0, 0], tables[0] = 5, 1, 9.0
    infer = pickle.loads(pickle.dumps(inference(model)))
    assert infer.log_partition_upper_bound() == pytest.approx(math.log(4))
    for each in (model, infer.model):
        for array in (each.cardinalities, *each.groups[0]):
            with pytest.raises(ValueError, match="read-only"):
                array[0] = 1


@pytest.mark.parametrize("name", ["m.uai", "m.LG"])
@pytest.mark.parametrize("model", [hard_case(1)[0], random_bayesian(2)], ids=["markov", "bayesian"])
def test_files_hold_the_same_model(tmp_path, model, name):
    arrays = ArrayModel.from_pgmpy(model)
    write_uai(arrays, tmp_path / name)
    read = read_uai(tmp_path / name, as_arrays=True)
    assert read.bayesian == arrays.bayesian
    for each in (read.to_pgmpy(), read_uai(tmp_path / name)):
        for number, variable in enumerate(arrays.variables):
            np.testing.assert_allclose(Enumeration(each).log_joint([number]), Enumeration(model).log_joint([variable]))


def test_logs_beyond_floats_survive_conversion(tmp_path):
    model = ArrayModel([2, 2], with_entry(5000.0))
    assert log_z(model.to_pgmpy()) == log_z(ArrayModel.from_pgmpy(model.to_pgmpy())) == pytest.approx(5000)
    with pytest.raises(ValueError, match="only as logarithms"):
        write_uai(model, tmp_path / "m.uai")


def test_the_spin_glass_is_the_same_as_arrays():
    assert log_z(spin_glass(4, as_arrays=True)) == pytest.approx(Enumeration(spin_glass(4)).log_z)


def test_an_image_grid_scores_pixels_and_their_neighbours():
    rng = np.random.default_rng(0)
    unary, across, down = rng.normal(size=(2, 3, 2)), rng.normal(size=(2, 2, 2, 2)), rng.normal(size=(2, 2))
    image = rng.integers(2, size=(2, 3))
    score = sum(unary[r, c, image[r, c]] for r in range(2) for c in range(3))
    score += sum(across[r, c, image[r, c], image[r, c + 1]] for r in range(2) for c in range(2))
    score += down[image[0], image[1]].sum()
    infer = ConditionalCoveringInference(image_grid(unary, across, down))
    assert infer.log_partition_upper_bound(dict(enumerate(image.ravel()))) == pytest.approx(score)
    assert log_z(image_grid(np.zeros((1, 1, 3)), np.eye(3))) == pytest.approx(math.log(3))
    for arguments, message in [((unary[0], down), "unary"), ((unary, across), "vertical="), ((unary, [1]), "pairwise")]:
        with pytest.raises(ValueError, match=message):
            image_grid(*arguments)


@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("shape", [(3, 4), (1, 3), (2, 3, 2), (1, 2, 2)])
def test_each_direction_of_a_grid_has_its_own_scales(shape, diagonal):
    rng = np.random.default_rng(0)
    unary, (table, down) = rng.normal(size=(*shape, 2)), rng.normal(size=(2, 2, 2))
    steps = [(0, 1), (1, 0), (1, 1), (1, -1)][: 4 if diagonal else 2]
    if len(shape) == 3:
        slanted = [(1, 1, 1), (1, 1, 0), (1, 1, -1), (1, 0, 1), (1, 0, -1), (1, -1, 1), (1, -1, 0), (1, -1, -1)]
        steps = [(0, 0, 1), (0, 1, 0), (1, 0, 0), *slanted, (0, 1, 1), (0, 1, -1)][: 13 if diagonal else 3]
    scales = [0.5, *(rng.normal(size=np.subtract(shape, np.abs(step))) for step in steps[1:])]
    states = np.indices([2] * math.prod(shape)).reshape(*shape, -1)
    logs = np.take_along_axis(unary, states, -1).reshape(-1, states.shape[-1]).sum(axis=0)
    for pixel, (number, step) in itertools.product(np.ndindex(shape), enumerate(steps)):
        if (other := tuple(np.add(pixel, step))) in set(np.ndindex(shape)):
            scale = scales[number][tuple(np.minimum(pixel, other))] if number else 0.5
            logs += scale * (down if number == 1 else table)[states[pixel], states[other]]
    model = image_grid(unary, table, down, scales=scales, diagonal=diagonal)
    assert log_z(model) == pytest.approx(np.logaddexp.reduce(logs))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scales": 2.0}, "each of the 2 directions"),
        ({"scales": np.ones((2, 3))}, "each of the 2 directions"),
        ({"scales": [1, 1], "diagonal": True}, "each of the 4 directions"),
        ({"scales": [np.ones((1, 3)), np.ones((2, 2))]}, r"scales\[0\] has the shape \(1, 3\).*\(2, 2\)"),
        ({"scales": [1, np.nan]}, "finite"),
        ({"scales": [1, 1], "vertical": np.zeros((1, 3, 2, 2))}, "vertical has a table for each"),
        ({"pairwise": np.zeros((2, 2, 2, 2)), "diagonal": True}, "must be one table"),
        ({"diagonal": "no"}, "True or False"),
    ],
)
def test_bad_scales_and_directions_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        image_grid(**{"unary": np.zeros((2, 3, 2)), "pairwise": np.eye(2), **options})


def test_answers_come_as_arrays(inference):
    model, evidence = random_model(5, count=6), {1: 1, 4: 0}
    infer, truth = inference(ArrayModel.from_pgmpy(model)), Enumeration(model, evidence)
    rows = np.array([np.pad(own := truth.joint([v]), (0, 3 - len(own))) for v in range(6)])
    found, best = infer.estimate(evidence, as_arrays=True), infer.map_estimate(evidence=evidence, as_arrays=True)
    np.testing.assert_allclose(found.marginals, rows, atol=1e-8)
    marginals = infer.query([5, 0], evidence, joint=False, as_arrays=True)
    np.testing.assert_allclose(marginals, rows[[5, 0], : marginals.shape[1]], atol=1e-8)
    np.testing.assert_allclose(infer.query([5, 0], evidence, as_arrays=True), truth.joint([5, 0]), atol=1e-8)
    assert truth.logs[tuple(best.assignment)] == truth.logs.max()
    assert infer.map_query([5, 0], evidence, as_arrays=True).tolist() == [*infer.map_query([5, 0], evidence).values()]
    assert (infer.sample(9, evidence, seed=1, as_arrays=True) == infer.sample(9, evidence, seed=1).to_numpy()).all()
    assert "6, all exact" in repr(found) and f"assignment   {best.assignment[0]}, 1" in repr(best)
    assert not len(infer.estimate(evidence, marginals=False, as_arrays=True).marginals)
