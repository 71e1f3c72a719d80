import math

import numpy as np
import pytest
from scipy.special import logsumexp

from pgmpy_fcover import ArrayModel, ConditionalCoveringInference, image_grid
from pgmpy_fcover._backend.presolve.negligible import pruning_of
from pgmpy_fcover._backend.runtime.budget import Budget
from tests.answers import slack
from tests.backend.pairwise.cases import pairwise_case
from tests.models import problem_of
from tests.shared_models import always_share, shared_case

pytestmark = pytest.mark.filterwarnings("ignore:These probabilities", "ignore:Exact sampling", "ignore:ln Z is exact")


def with_strong_fields(seed):
    """A model whose unary tables rule out many states, and its log scores. Some factors have three variables."""
    model, logs = pairwise_case(4 * seed + seed % 3) if seed % 2 else shared_case(seed // 2)
    rng, grids = np.random.default_rng(seed), np.indices(logs.shape, sparse=True)
    fields = [rng.exponential(12, card) for card in logs.shape]
    groups = [group.to_plain() for group in problem_of(model).groups]
    groups += [([[v]], [field]) for v, field in enumerate(fields)]
    logs = logs - problem_of(model).constant + sum(field[grid] for field, grid in zip(fields, grids, strict=True))
    return ArrayModel(logs.shape, groups), logs


@pytest.fixture(autouse=True)
def shared(monkeypatch):
    always_share(monkeypatch)


def test_the_price_covers_the_mass_that_is_dropped(monkeypatch):
    monkeypatch.setattr("pgmpy_fcover._backend.presolve.negligible._FAR_SMALLER", 1)
    losses = []
    for seed in range(200):
        (model, logs), most = with_strong_fields(seed), [1e-3, 1.0, 100.0][seed // 2 % 3]
        problem = problem_of(model)
        if (pruning := pruning_of(problem, most, math.inf, Budget())) is not None and logs.max() > -math.inf:
            kept = logs[np.ix_(*np.split(pruning.kept, problem.state_starts[1:-1]))]
            losses.append(logsumexp(logs) - logsumexp(kept))
            assert losses[-1] - 1e-12 <= pruning.price <= most
    assert len(losses) > 100 and max(losses) > 0.1


def test_a_state_that_its_neighbour_rescues_is_kept():
    fields = np.tile([0.0, -60.0, -60.0, -60.0], (2, 1))
    table = np.zeros((4, 4))
    table[1, 1] = 130
    problem = problem_of(ArrayModel([4, 4], [([[0], [1]], fields), ([[0, 1]], [table])]))
    kept = pruning_of(problem, 1e-3, math.inf, Budget()).kept
    assert kept.tolist() == [True, True, False, False] * 2


@pytest.mark.parametrize("seed", range(36))
def test_answers_hold_where_dropped_states_were_not_negligible(seed, inference, regime):
    model, logs = with_strong_fields(seed)
    regime.drop_states([100.0, 1e-3][seed % 5 == 0])
    if seed % 4 == 3:
        regime.eliminate_what_is_left()
    regime.default_work(search=0.05, sampling=0.02, interval=0.05)
    infer, log_z = inference(model), logsumexp(logs)
    result = infer.tighten(max_iter=5)
    assert result.upper_bound >= log_z - slack(log_z) and (
        not result.exact or result.upper_bound == pytest.approx(log_z)
    )
    if log_z > -math.inf:
        assert infer.map_estimate(use_toulbar2=False).upper_bound >= logs.max() - slack(log_z)
        assert infer.log_partition_lower_bound() <= log_z + slack(log_z)
        masses = np.exp(logsumexp(logs.reshape(len(logs), -1), axis=1) - log_z)
        low, high = infer.probability_bounds({0: int(masses.argmin())})
        assert low * (1 - 1e-9) <= masses.min() <= high * (1 + 1e-9)
        found = infer.estimate()
        assert found.lower_bound - slack(log_z) <= log_z <= found.upper_bound + slack(log_z)
        assert 0 not in found.exact_marginals or found.marginals[0].values == pytest.approx(masses)


def test_intervals_at_a_confidence_cover_where_dropped_states_were_not_negligible(regime):
    regime.drop_states(3.0)
    regime.default_work(search=0.02, sampling=0.02, interval=0.02)
    held, dropped = [], 0
    for seed in range(1, 60, 2):
        model, logs = with_strong_fields(seed)
        if (log_z := logsumexp(logs)) > -math.inf:
            infer, masses = ConditionalCoveringInference(model), np.exp(logs - log_z).reshape(len(logs), -1).sum(axis=1)
            low, high = infer.estimate().interval
            held.append(low - slack(log_z) <= log_z <= high + slack(log_z))
            dropped += infer._session(None, None).presolved.drops_states
            low, high = infer.probability_bounds({0: int(masses.argmin())}, confidence=0.95)
            held.append(low * (1 - 1e-9) <= masses.min() <= high * (1 + 1e-9))
    assert dropped >= 10 and np.mean(held) >= 0.95


def test_a_sharp_picture_with_many_labels_is_bounded_closely():
    rng, labels = np.random.default_rng(0), np.arange(40)
    noisy = np.kron(rng.integers(40, size=(2, 2)), np.ones((8, 8))) + rng.normal(0, 0.3, (16, 16))
    infer = ConditionalCoveringInference(image_grid(-8 * (noisy[..., None] - labels) ** 2, 0.5 * np.eye(40)))
    assert 0 <= infer.tighten(max_iter=40).upper_bound - infer.log_partition_lower_bound() < 0.01
