"""A pickle holds what the object read, and outlives the classes around it."""

import enum
import math
import pickle
import pickletools
import sys
import warnings

import cloudpickle
import numpy as np
import pytest

from pgmpy_fcover import spin_glass
from pgmpy_fcover._inference import pickling
from tests.answers import Enumeration
from tests.models import factor, markov, random_bayesian, random_model


def loaded(kind, state):
    infer = kind.__new__(kind)
    infer.__setstate__(state)
    return infer


def test_another_release_gives_the_objects_own_answer_after_the_model_was_edited(inference, monkeypatch):
    model = markov(factor("AB", [1, 2, 3, 4]))
    infer = inference(model)
    model.factors[0].values *= 10
    stored = pickle.dumps(infer)
    monkeypatch.setattr(pickling, "_code_digest", lambda: "another release")
    assert pickle.loads(stored).log_partition_upper_bound() == pytest.approx(math.log(10))


def test_only_numpy_and_the_public_class_are_needed(loose):
    infer = loose(random_bayesian(0))
    infer.tighten({"v6": "s0"}, max_iter=1, show_progress=False)
    stored = pickle.dumps(infer, protocol=3)
    modules = {name.split()[0] for code, name, _ in pickletools.genops(stored) if code.name == "GLOBAL"}
    assert {module for module in modules if not module.startswith("numpy")} == {type(infer).__module__}


@pytest.mark.parametrize("model", [random_bayesian(0, count=4), random_model(1, zeros=0.1)], ids=["bayesian", "markov"])
def test_a_model_and_work_that_cannot_be_loaded_are_replaced(inference, model):
    gone = (b"cpgmpy.models.gone\nGone\n.", [])
    infer = loaded(inference, inference(model).__getstate__() | {"model": gone, "work": gone})
    truth = Enumeration(model)
    assert type(infer.model) is type(model) and infer.model.check_model()
    assert infer.log_partition_upper_bound() == pytest.approx(truth.log_z, abs=1e-9)
    np.testing.assert_allclose(Enumeration(infer.model).joint(truth.names), truth.joint(truth.names))


def test_a_model_that_cannot_be_pickled_is_not_fatal(inference):
    model = markov(factor("A", [1, 3]))
    model.note = lambda: None
    assert pickle.loads(pickle.dumps(inference(model))).model.factors[0].values == pytest.approx([1, 3])


def test_a_newer_format_asks_for_an_upgrade(inference):
    with pytest.raises(ValueError, match="upgrade"):
        loaded(inference, {"format": pickling.FORMAT + 1})


def test_states_defined_in_the_main_script_reach_a_worker(loose, monkeypatch):
    """Joblib sends with cloudpickle, to a process whose ``__main__`` lacks the class."""
    sky = enum.Enum("Sky", "WET DRY", module="__main__")
    model = markov(factor("A", [1, 3], state_names={"A": list(sky)}))
    with monkeypatch.context() as patch:
        patch.setattr(sys.modules["__main__"], "Sky", sky, raising=False)
        sent = cloudpickle.dumps(loose(model))
    arrived = pickle.loads(sent)
    assert arrived.map_query() == {"A": sky.DRY}
    assert arrived.model.factors[0].values.tolist() == [1, 3] and arrived.model.states == {"A": list(sky)}


@pytest.mark.parametrize("model", [spin_glass(3), random_bayesian(0)], ids=["Markov", "Bayesian"])
def test_the_work_of_every_question_can_be_pickled(inference, model, quiet, regime):
    regime.default_work(sampling=0.02)
    infer, (first, second, *_, last) = inference(model, max_region_states=4), list(model)
    evidence = {last: infer._indexed.states[-1][0]}
    infer.tighten(evidence, max_iter=2)
    infer.log_partition_lower_bound(evidence, time_limit=0.05)
    infer.log_partition_estimate(evidence)
    infer.estimate(evidence)
    infer.probability_bounds({first: infer._indexed.states[0][0]}, evidence, time_limit=0.1, confidence=0.9)
    infer.map_estimate(evidence=evidence)
    infer.map_estimate([first, second], evidence)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        infer.query([first, second], evidence)
        infer.sample(3, evidence)
    again = pickle.loads(pickle.dumps(infer))
    assert again._sessions._by_evidence.keys() == infer._sessions._by_evidence.keys()
    assert again.estimate(evidence).interval == infer.estimate(evidence).interval
