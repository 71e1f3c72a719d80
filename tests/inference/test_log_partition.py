"""ln Z as a function of the tables: exact values against enumeration, and bounds against their finite differences."""

import itertools
import math
import pickle
import re

import numpy as np
import pytest
from scipy.special import logsumexp

from pgmpy_fcover import ArrayModel, LogPartition, image_grid, spin_glass
from tests.answers import slack
from tests.models import hard_case, random_bayesian
from tests.released.test_new_pickles import PublicUnpickler


def enumerated(model, log_tables):
    """Return ln Z and the factors' marginals."""
    states = np.array(list(itertools.product(*map(range, model.cardinalities))))
    places = [(np.arange(len(scopes)), *states[:, scopes].transpose(2, 0, 1)) for scopes, _ in model.groups]
    places = [np.broadcast_arrays(np.zeros((len(states), 1)), *own)[1:] for own in places]
    scores = sum(tables[tuple(own)].sum(axis=1) for tables, own in zip(log_tables, places, strict=True))
    marginals, log_z = [np.zeros(tables.shape) for tables in log_tables], logsumexp(scores)
    for marginal, own in zip(marginals, places, strict=True) if log_z > -math.inf else ():
        np.add.at(marginal, tuple(own), np.exp(scores - log_z)[:, None])
    return log_z, marginals


def new_tables(model, rng, spread=1.0, zeros=0.0, batch=()):
    shapes = [(*batch, *tables.shape) for _, tables in model.groups]
    return [np.where(rng.random(shape) < zeros, -np.inf, spread * rng.normal(size=shape)) for shape in shapes]


@pytest.mark.parametrize("seed", range(16))
@pytest.mark.parametrize("states", [None, 10**4, 4])
def test_values_and_gradients_alone_and_in_batches(states, seed):
    model, rng = ArrayModel.from_pgmpy(hard_case(seed)[0]), np.random.default_rng(seed)
    function = LogPartition(model, max_region_states=states)
    for spread, zeros in [(1, 0.1), (500, 0), (1e9, 0), (1, 0)]:
        batch = new_tables(model, rng, spread, zeros, (3,))
        found = function(batch, max_iter=seed % 4)
        for place in range(3):
            log_z, marginals = enumerated(model, tables := [own[place] for own in batch])
            alone = function(tables)
            assert min(found.upper_bound[place], alone.upper_bound) >= log_z - slack(log_z)
            assert found.exact or states == 4
            if found.exact:
                assert [found.upper_bound[place], alone.upper_bound] == pytest.approx([log_z] * 2, abs=slack(log_z))
                for own, single, truth in zip(found.gradients, alone.gradients, marginals, strict=True):
                    np.testing.assert_allclose([own[place], single], [truth] * 2, atol=1e-9 + 1e-13 * spread)


@pytest.mark.parametrize("passes", [0, 1, 5])
def test_the_gradient_is_that_of_the_bound_returned(passes):
    model, rng = spin_glass(5, as_arrays=True), np.random.default_rng(passes)
    function, tables, move = (
        LogPartition(model, max_region_states=8),
        new_tables(model, rng),
        new_tables(model, rng, 1e-6),
    )
    function(new_tables(model, rng))
    found = function(tables, max_iter=passes)
    ahead, behind, same = (
        function([own + sign * step for own, step in zip(tables, move, strict=True)], max_iter=0).upper_bound
        for sign in (1, -1, 0)
    )
    assert not found.exact and same == pytest.approx(found.upper_bound, abs=1e-12)
    assert (ahead - behind) / 2 == pytest.approx(sum(map(np.vdot, found.gradients, move)), abs=1e-12)


def test_calls_start_warm_and_never_loosen_for_the_same_tables():
    model = spin_glass(6, as_arrays=True)
    tables, function = [own for _, own in model.groups], LogPartition(model, max_region_states=8)
    bounds = [function(tables, max_iter=1).upper_bound for _ in range(12)]
    assert bounds == sorted(bounds, reverse=True) and bounds[-1] < bounds[0] - 0.3
    assert bounds[-1] == pytest.approx(LogPartition(model, max_region_states=8)(tables, max_iter=12).upper_bound)
    nearby = [1.01 * own for own in tables]
    assert function(nearby).upper_bound < LogPartition(model, max_region_states=8)(nearby, max_iter=1).upper_bound - 0.3


@pytest.mark.parametrize("states", [None, 4])
def test_shared_tables_and_arrays_that_serve_a_whole_batch(states):
    rng = np.random.default_rng(0)
    unary, table, scales = rng.normal(size=(2, 6, 2)), rng.normal(size=(2, 2)), rng.normal(size=(2, 2))
    model = image_grid(np.zeros((2, 3, 2)), np.eye(2), scales=[scales, 1.0])
    function, across = LogPartition(model, max_region_states=states), scales.reshape(-1, 1, 1) * table
    found = function([unary, table, np.tile(table, (3, 1, 1))])
    whole = function([unary, [across] * 2, np.tile(table, (2, 3, 1, 1))], max_iter=0)
    np.testing.assert_allclose(found.upper_bound, whole.upper_bound)
    np.testing.assert_allclose(found.gradients[1], np.einsum("bfxy,f->xy", whole.gradients[1], scales.ravel()))
    np.testing.assert_allclose(found.gradients[2], whole.gradients[2].sum(axis=0))
    assert function([unary[:0], table, table]).upper_bound.shape == (0,)


def test_constants_unused_variables_and_pgmpy_models():
    model = ArrayModel(
        [3, 1, 2], [([[1]], [[0.0]]), (np.zeros((2, 0), int), [0.0, 0.0]), ([[2, 1]], np.zeros((1, 2, 1)))]
    )
    found = LogPartition(model)([[[1e12]], [2.0, -1e12], [[[0], [math.log(3)]]]])
    assert found.upper_bound == pytest.approx(2 + math.log(3 * 4), abs=1e-9)
    assert [own.ravel().round(9).tolist() for own in found.gradients] == [[1], [1, 1], [0.25, 0.75]]
    assert LogPartition(ArrayModel([1], [([[0]], [[0.0]])]))([[[5.0]]]).upper_bound == 5
    network = random_bayesian(0)
    tables = [own for _, own in ArrayModel.from_pgmpy(network).groups]
    assert LogPartition(network)(tables).upper_bound == pytest.approx(0, abs=1e-12)


def test_bad_tables_are_refused_and_nothing_is_lost():
    model = spin_glass(3, as_arrays=True)
    function, (fields, couplings) = LogPartition(model, max_region_states=4), (own for _, own in model.groups)
    before, spoilt = function([fields, couplings]).upper_bound, couplings.copy()
    spoilt[3, 0, 1] = np.nan
    for tables, error, message in [
        (fields, TypeError, "must be a list"),
        ([fields], ValueError, "has 1 array(s), and needs one for each"),
        ([fields, couplings[0]], ValueError, "log_tables[1] has the shape (2, 2), and must have (12, 2, 2)"),
        ([[fields] * 2, [couplings] * 3], ValueError, "different lengths: [2, 3]"),
        ([fields, [couplings, spoilt]], ValueError, "place 1 of the batch: Factor 3 of group 1 has the log entry NaN"),
        ([fields + 0j, couplings], TypeError, "must hold real numbers"),
    ]:
        with pytest.raises(error, match=re.escape(message)):
            function(tables)
    with pytest.raises(ValueError, match="max_iter must be at least 0"):
        function([fields, couplings], max_iter=-1)
    assert function([fields, couplings], max_iter=0).upper_bound == before


def test_the_callers_arrays_may_change_in_place_between_calls():
    model = spin_glass(3, as_arrays=True)
    function, tables = LogPartition(model, max_region_states=4), [own.copy() for _, own in model.groups]
    first = function(tables)
    first.gradients[0][:] = 7
    assert function(tables, max_iter=0).gradients[0].max() <= 1
    tables[0] += 1
    assert function(tables, max_iter=0).upper_bound == pytest.approx(first.upper_bound + 9)


def test_pickles_name_only_public_classes(tmp_path):
    model = spin_glass(3, as_arrays=True)
    tables = [own for _, own in model.groups]
    found = (function := LogPartition(model, max_region_states=4))(tables)
    (tmp_path / "stored").write_bytes(pickle.dumps((function, found)))
    with (tmp_path / "stored").open("rb") as file:
        twin, stored = PublicUnpickler(file).load()
    assert twin(tables).upper_bound == stored.upper_bound == found.upper_bound


@pytest.mark.parametrize("change", [lambda own: 1e4 * own, lambda own: np.where(own > 0.7, -np.inf, own)])
def test_very_different_tables_leave_no_trace(change):
    model = spin_glass(5, as_arrays=True)
    function, tables = LogPartition(model, max_region_states=8), [own for _, own in model.groups]
    first = function(tables).upper_bound
    function([change(own) for own in tables])
    assert function(tables).upper_bound == first


def test_ctrl_c_while_beliefs_are_mixed_spoils_no_later_gradient():
    model = spin_glass(4, as_arrays=True)
    function, tables = LogPartition(model, max_region_states=4), [own for _, own in model.groups]
    function(tables)
    # That is what an interrupt between the two steps of mixing leaves behind.
    function._function._partition._descents[0]._passes._marginals *= 0.75
    np.testing.assert_allclose(function([1.1 * own for own in tables]).gradients[0].sum(axis=1), 1)
