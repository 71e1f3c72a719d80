import itertools
import math

import numpy as np
import pytest
from scipy.special import logsumexp

from pgmpy_fcover import image_grid
from pgmpy_fcover._backend.pairwise.fusion import expand, fuse
from pgmpy_fcover._backend.pairwise.links import Links
from pgmpy_fcover._backend.pairwise.messages import SequentialMessages
from pgmpy_fcover._backend.runtime.budget import Budget, OutOfTimeError
from tests.answers import slack
from tests.backend.pairwise.cases import pairwise_case, table_of
from tests.models import problem_of
from tests.shared_models import always_share


@pytest.fixture(autouse=True)
def shared(monkeypatch):
    always_share(monkeypatch)


def links_and_logs(seed):
    model, logs = pairwise_case(seed)
    problem = problem_of(model)
    # Large constants are taken out of the tables when a model is read.
    best = np.array(np.unravel_index(logs.argmax(), logs.shape))
    return Links(problem, Budget()), logs if logs.max() == -math.inf else logs - logs.max() + problem.score(best)


@pytest.mark.parametrize("temperature", [0.0, 1.0])
@pytest.mark.parametrize("seed", range(105))
def test_every_pass_is_a_bound(seed, temperature):
    links, logs = links_and_logs(seed)
    messages, truth = SequentialMessages(links, temperature), logsumexp(logs) if temperature else logs.max()
    for _ in range(20):
        messages.advance(Budget())
    assert truth - slack(truth) <= messages.upper_bound < math.inf


@pytest.mark.parametrize("seed", range(105))
def test_no_state_has_a_better_assignment_than_its_bound(seed):
    links, logs = links_and_logs(seed)
    messages, axes = SequentialMessages(links, 0.0), range(logs.ndim)
    truth = np.concatenate([logs.max(axis=tuple(set(axes) - {axis})) for axis in axes])
    messages.advance(Budget())
    for _ in range(6):
        messages.advance(Budget())
        assert (messages.max_marginal_bounds() >= truth - 1e-10).all()


@pytest.mark.parametrize("seed", range(60))
def test_a_chain_is_exact_with_every_form_of_table(seed):
    rng = np.random.default_rng(seed)
    unary, table = 3 * rng.normal(size=(1, 5, 7)), table_of(rng, 7, 7, [1, 20][seed % 2], seed % 3 == 0)
    links, grids = Links(problem_of(image_grid(unary, table)), Budget()), np.indices([7] * 5, sparse=True)
    logs = sum(unary[0, v, grids[v]] for v in range(5)) + sum(table[pair] for pair in itertools.pairwise(grids))
    sums, maxima = SequentialMessages(links, 1.0), SequentialMessages(links, 0.0)
    for messages in (sums, maxima) * 2:
        messages.advance(Budget())
    assert (sums.upper_bound, maxima.upper_bound) == pytest.approx((logsumexp(logs), logs.max()), abs=1e-9)
    assert logs[tuple(maxima.decode(Budget()))] == pytest.approx(logs.max())
    middle = logsumexp(logs, axis=(0, 1, 3, 4))
    assert np.exp(sums.beliefs[14:21]) == pytest.approx(np.exp(middle - middle.max()))


@pytest.mark.parametrize(
    ("profile", "change", "reach", "slope"),
    [
        ([0, 1, 1, 1, 1, 1, 1], 0, 1, 0),
        ([0, 1, 1, 1, 1, 1, 1], 1e-12, 0, 0),
        ([0, 1, 4, 4, 4, 4, 4], 0, 2, 0),
        ([0, 1, 2, 3, 4, 4.5, 4.5], 0, 5, 1),
        ([0, 1, 2, 3 + 1e-9, 4, 4.5, 4.5], 0, 5, 0),
    ],
)
def test_quick_forms_are_recognised_from_the_numbers(profile, change, reach, slope):
    table = -np.array(profile, dtype=float)[np.abs(np.subtract.outer(range(7), range(7)))]
    table[2, 5] += change
    arrays = Links(problem_of(image_grid(np.zeros((2, 2, 7)), table)), Budget()).arrays
    assert set(arrays.reaches) == {reach} and set(arrays.slopes) == {slope}


@pytest.mark.parametrize("temperature", [0.0, 1.0])
@pytest.mark.parametrize("seed", range(8))
def test_interrupted_passes_end_as_whole_ones_do(seed, temperature, regime):
    links, checks = links_and_logs(seed)[0], itertools.count()
    whole, broken = SequentialMessages(links, temperature), SequentialMessages(links, temperature)
    for _ in range(5):
        whole.advance(Budget())

    def now_and_then():
        if next(checks) % 4 == 3:
            raise OutOfTimeError

    broken._stride = 1
    regime.before_each_deadline_check(now_and_then)
    while len(broken.trajectory) < 5:
        try:
            broken.advance(Budget())
        except OutOfTimeError:
            assert broken.trajectory == whole.trajectory[: len(broken.trajectory)]
    assert broken.trajectory == whole.trajectory and next(checks) > 20


@pytest.mark.parametrize("seed", range(40))
def test_a_move_gains_what_it_says_and_never_loses(seed):
    (links, logs), rng = links_and_logs(seed), np.random.default_rng(seed)
    cards = links.problem.cards
    assignment = np.array(np.unravel_index(rng.choice(np.flatnonzero(logs >= min(logs.max(), -1e300))), logs.shape))
    for _ in range(4):
        before = logs[tuple(assignment)]
        gain = fuse(links, assignment, np.arange(len(cards)), rng.integers(cards), Budget())
        gain += expand(links, assignment, rng.random(cards.sum()), Budget())
        assert gain >= 0 and (before == -math.inf or logs[tuple(assignment)] == pytest.approx(before + gain))


@pytest.mark.parametrize("seed", range(12))
def test_an_expansion_is_the_best_of_all_under_a_metric(seed):
    rng = np.random.default_rng(seed)
    table = -0.7 * np.minimum(np.abs(np.subtract.outer(range(5), range(5))), 1 + seed % 3)
    problem = problem_of(image_grid(rng.normal(size=(3, 3, 5)), table, diagonal=seed % 2 == 1))
    assignment, label = rng.integers(5, size=9), seed % 5
    best = max(problem.score(np.where(changes, label, assignment)) for changes in itertools.product([0, 1], repeat=9))
    fuse(Links(problem, Budget()), assignment, np.arange(9), np.full(9, label), Budget())
    assert problem.score(assignment) == pytest.approx(best, abs=1e-3)
