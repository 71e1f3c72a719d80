"""Whatever takes a seed also takes a NumPy generator, or None."""

import pickle

import numpy as np
import pytest

from pgmpy_fcover import ConditionalCoveringInference, MarkovNetworkMLE, spin_glass
from tests.answers import Enumeration

pytestmark = pytest.mark.usefixtures("quiet")
MODEL = spin_glass(3)
LOG_Z = Enumeration(MODEL).log_z


@pytest.mark.parametrize("seed", [None, np.random.default_rng(0), np.random.RandomState(0), np.random.SeedSequence(0)])
def test_objects_pickle_and_go_on(seed):
    infer = ConditionalCoveringInference(MODEL, seed=seed)
    infer.log_partition_upper_bound({0: 1})
    twin = pickle.loads(pickle.dumps(infer))
    assert [twin.tighten().upper_bound, twin.estimate(seed=seed).log_partition] == pytest.approx([LOG_Z] * 2)
    data = twin.sample(50, seed=seed)
    fit = pickle.loads(pickle.dumps(MarkovNetworkMLE(seed=seed).fit(MODEL, data)))
    assert fit.fit(MODEL, data).log_likelihood_ == pytest.approx(MarkovNetworkMLE().fit(MODEL, data).log_likelihood_)


def test_a_generator_repeats_from_the_same_state_and_moves_on():
    one, other, infer = np.random.default_rng(1), np.random.default_rng(1), ConditionalCoveringInference(MODEL)
    first = infer.sample(20, seed=one)
    assert first.equals(infer.sample(20, seed=other)) and not first.equals(infer.sample(20, seed=one))


def test_a_generator_seeds_the_samplers():
    rng = np.random.default_rng(2)
    found = ConditionalCoveringInference(MODEL, max_region_states=4, seed=rng).estimate(seed=rng, marginals=False)
    assert not found.exact and found.log_partition == pytest.approx(LOG_Z, abs=0.02)
    truth = Enumeration(MODEL).probability({0: 1})
    for seed in (rng, None):
        low, high = ConditionalCoveringInference(MODEL).probability_bounds({0: 1}, confidence=0.95, seed=seed)
        assert [low, high] == pytest.approx([truth] * 2)


def test_a_bad_seed_is_named():
    with pytest.raises(TypeError, match="seed must be a number, a NumPy Generator or None"):
        ConditionalCoveringInference(MODEL, seed="1")
