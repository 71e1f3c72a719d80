"""The sums over empty cells and the preconditioner, against enumeration and finite differences."""

import numpy as np
import pytest

from pgmpy_fcover._backend.learning.preconditioner import Preconditioner
from pgmpy_fcover._backend.learning.rows import ClampedPartition, separated
from pgmpy_fcover._backend.planned import peeling
from pgmpy_fcover._backend.runtime.budget import Budget
from tests.backend.planned.cases import SEEDS, Case


@pytest.mark.parametrize("seed", SEEDS)
def test_rows_with_empty_cells_are_summed_exactly_in_any_batches(seed, regime):
    regime.small_batches_of_rows([2**16, 300][seed % 2])
    case = Case(seed)
    data = case.rows(40, empty=0.4)
    clamped = ClampedPartition(case.layout, *separated(case.layout, data), 1e9, Budget(), map)
    (value, counts), (true_value, true_counts) = clamped.at(case.logs, Budget()), case.clamped(data)
    assert clamped.exact
    assert value == pytest.approx(true_value, abs=1e-9)
    np.testing.assert_allclose(counts, true_counts, atol=1e-10)


@pytest.mark.parametrize("seed", SEEDS)
def test_mean_field_bounds_the_rows_that_are_too_wide_and_settles_on_its_slopes(seed, regime, monkeypatch):
    regime.rows_too_wide_to_sum()
    monkeypatch.setattr(peeling, "_PARTIAL_BITS", [0, 4][seed % 2])
    case = Case(seed)
    data = case.rows(12, empty=0.7)
    clamped = ClampedPartition(case.layout, *separated(case.layout, data), 0, Budget(), map)
    values = [clamped.at(case.logs, Budget())[0] for _ in range(40)]
    assert not clamped.exact
    assert np.diff(values).min() > -1e-9 and values[-1] <= case.clamped(data)[0] + 1e-9
    value, counts = clamped.at(case.logs, Budget())
    move = 1e-6 * case.rng.normal(size=len(counts))
    assert clamped.at(case.logs + move, Budget())[0] - value == pytest.approx(counts @ move, abs=1e-8)


@pytest.mark.parametrize("seed", SEEDS)
def test_coordinates_span_exactly_the_directions_that_change_a_probability(seed):
    case = Case(seed)
    data = case.rows(50, empty=0)
    preconditioner = Preconditioner(case.layout, case.layout.counts(*data), ridge=0.01, rarest=0.01)
    if seed % 2:
        preconditioner.whiten(data, Budget())
    centred = case.features - case.features.mean(axis=0)
    projection = np.linalg.pinv(centred, rcond=1e-10) @ centred
    steps = np.array([preconditioner.step(unit) for unit in np.eye(preconditioner.size)]).T
    assert preconditioner.size == np.linalg.matrix_rank(steps) == round(np.trace(projection))
    np.testing.assert_allclose(projection @ steps, steps, atol=1e-9)
    np.testing.assert_allclose(preconditioner.gradient(case.logs), case.logs @ steps, atol=1e-9)
    np.testing.assert_allclose(preconditioner.shortest(case.logs), projection @ case.logs, atol=1e-9)


@pytest.mark.parametrize("links", [0, 1e9])
def test_sums_that_are_rebuilt_give_the_numbers_of_those_that_are_kept(links, regime):
    regime.rows_too_wide_to_sum()
    case = Case(1)
    data = separated(case.layout, case.rows(12, empty=0.7))
    kept, rebuilt = (ClampedPartition(case.layout, *data, links, Budget(), map, memory) for memory in (np.inf, 1))
    assert kept.nbytes > rebuilt.nbytes == 0 and kept.exact == rebuilt.exact == bool(links)
    for _ in range(3):
        np.testing.assert_equal(rebuilt.at(case.logs, Budget()), kept.at(case.logs, Budget()))
