"""Calls that were written for VariableElimination give its answers."""

import itertools
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from pgmpy import models
from pgmpy.factors.discrete import DiscreteFactor, TabularCPD
from pgmpy.inference import VariableElimination

from pgmpy_fcover import ConditionalCoveringInference, spin_glass
from pgmpy_fcover._queries import session_cache
from tests.answers import Enumeration
from tests.models import factor, markov, random_bayesian


def random_states(rng):
    card = int(rng.integers(2, 4))
    kinds = [list("xyz")[:card], [True, False], [False, True], rng.permutation(card).tolist(), [5, 3, 4][:card]]
    return kinds[rng.integers(len(kinds))]


def random_network(seed):
    """Bayesian for even seeds and Markov for odd ones, with string, boolean and shuffled integer states."""
    rng = np.random.default_rng(seed)
    states = {name: random_states(rng) for name in "ABCDEFG"[: rng.integers(4, 8)]}
    names, factors = list(states), []
    for number, name in enumerate(names):
        parents = [names[other] for other in rng.permutation(number)[: rng.integers(seed % 2, 4)]]
        own, cards = {v: states[v] for v in (name, *parents)}, [len(states[v]) for v in parents]
        values = rng.dirichlet(np.ones(len(states[name])), math.prod(cards)).T
        if seed % 2:
            factors.append(DiscreteFactor(list(own), [len(values), *cards], 3 * rng.random(values.shape), own))
        else:
            factors.append(TabularCPD(name, len(values), values, parents or None, cards or None, own))
    if seed % 2:
        return markov(*factors), states, rng
    model = models.DiscreteBayesianNetwork([(parent, cpd.variable) for cpd in factors for parent in cpd.variables[1:]])
    model.add_nodes_from(names)
    model.add_cpds(*factors)
    return model, states, rng


def assert_same(ours, theirs):
    theirs = theirs.normalize(inplace=False)
    assert set(ours.variables) == set(theirs.variables)
    for name in ours.variables:
        assert [(type(s), s) for s in ours.state_names[name]] == [(type(s), s) for s in theirs.state_names[name]]
    axes = [theirs.variables.index(name) for name in ours.variables]
    np.testing.assert_allclose(ours.values, theirs.values.transpose(axes), atol=1e-12)


@pytest.mark.parametrize("seed", range(32))
def test_the_same_calls_give_the_same_answers(seed, regime):
    if seed % 8 > 5:
        regime.no_direct_elimination()
    model, states, rng = random_network(seed)
    ours = ConditionalCoveringInference(model)
    for _ in range(2):
        names = [str(name) for name in rng.permutation(list(states))]
        wanted, observed = names[: rng.integers(1, 3)], names[2 : 2 + rng.integers(3)]
        evidence = {name: states[name][rng.integers(len(states[name]))] for name in observed}
        order = ["greedy", "MinFill", "MinWeight", None][rng.integers(4)]
        theirs = VariableElimination(model)
        assert_same(ours.query(wanted, evidence, None, order), theirs.query(wanted, evidence, None, order))
        singles = [infer.query(wanted, evidence, None, order, False, False) for infer in (ours, theirs)]
        assert singles[0].keys() == singles[1].keys()
        for name in wanted:
            assert_same(singles[0][name], singles[1][name])
        for arguments in ((wanted, evidence), ([],), ()):
            assert ours.map_query(*arguments, elimination_order="MinFill") == theirs.map_query(*arguments)
            assert ours.max_marginal(*arguments) == pytest.approx(theirs.max_marginal(*arguments))
        if seed % 2 == 0:
            name = names[-1] if names[-1] not in observed else wanted[0]
            likelihood = [TabularCPD(name, len(states[name]), rng.random((len(states[name]), 1)))]
            # pgmpy reads a likelihood by position, and adds a node for it to the model that it was given.
            named = [TabularCPD(name, len(states[name]), likelihood[0].get_values(), state_names={name: states[name]})]
            expected = VariableElimination(model.copy()).query(wanted, evidence, named)
            assert_same(ours.query(wanted, evidence, likelihood), expected)


def test_an_order_may_stand_in_fourth_place_and_a_flag_there_keeps_its_meaning(inference):
    infer = inference(random_bayesian(0))
    expected = infer.query(["v1", "v4"], {"v6": "s0"})
    for order in ("MinFill", "greedy", None, ["v0", "v2", "v3", "v5"]):
        assert infer.query(["v1", "v4"], {"v6": "s0"}, None, order) == expected
        assert infer.query(["v1", "v4"], {"v6": "s0"}, elimination_order=order) == expected
        assert set(infer.query(["v1", "v4"], None, None, order, False)) == {"v1", "v4"}
        assert set(infer.query(["v1", "v4"], None, None, order, joint=False)) == {"v1", "v4"}
        assert infer.map_query(["v1"], None, None, order, False) == infer.map_query(["v1"], None, None, False)
    for flag in (False, 0, np.False_):
        assert isinstance(infer.query(["v1"], None, None, flag), dict)
    for call in (infer.query, infer.map_query, infer.max_marginal):
        with pytest.raises(ValueError, match="elimination_order='MinFil' is unknown"):
            call(["v1"], elimination_order="MinFil")


def test_no_variables_means_all_and_the_evidence_counts(inference):
    model, evidence = random_bayesian(1), {"v3": "s1"}
    infer, truth = inference(model), Enumeration(model, evidence)
    assert infer.map_query([], evidence) == infer.map_query(None, evidence)
    assert truth.log_mass(infer.map_query([], evidence)) == pytest.approx(truth.logs.max())
    assert infer.max_marginal([], evidence) == pytest.approx(math.exp(truth.logs.max()))


def test_a_max_marginal_beyond_floats_warns(inference):
    with pytest.warns(UserWarning, match="no float holds"):
        assert inference(markov(*(factor(name, [1e200, 1]) for name in "ABC"))).max_marginal() == math.inf


def test_predict_on_threads_agrees_with_pgmpy(inference):
    model = random_bayesian(2)
    columns = ["v0", "v2", "v3", "v6"]
    data = pd.DataFrame(itertools.product(*(model.states[name] for name in columns)), columns=columns)
    expected = model.predict(data, n_jobs=1)
    pd.testing.assert_frame_equal(model.predict(data, algo=inference, n_jobs=4), expected, check_like=True)


def test_threads_that_share_an_object_get_what_each_would_alone(loose, monkeypatch):
    monkeypatch.setattr(session_cache, "_MOST_EVIDENCE_SETS", 2)
    model, infer = spin_glass(3, coupling=2), loose(spin_glass(3, coupling=2))
    active, most = [], []
    recall = session_cache.SessionCache._recall

    def watched(*arguments):
        active.append(1)
        try:
            return recall(*arguments)
        finally:
            most.append(len(active))
            active.pop()

    def ask(number):
        evidence = {number % 4: 0}
        return infer.tighten(evidence, max_iter=2).upper_bound, infer.query([8], evidence, method="bound").values.sum()

    monkeypatch.setattr(session_cache.SessionCache, "_recall", watched)
    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(ask, range(8)))
    assert max(most) == 1
    for number, (bound, total) in enumerate(answers):
        assert bound >= Enumeration(model, {number % 4: 0}).log_z - 1e-9 and total == pytest.approx(1)
