"""How a fit reads its model, its states, its ties and its data, and what it refuses."""

import copy

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from pgmpy import config
from pgmpy.models import FactorGraph

from pgmpy_fcover import ArrayModel, ConditionalCoveringInference, MarkovNetworkMLE, spin_glass
from pgmpy_fcover._backend.learning import rows
from pgmpy_fcover._limits import Limit
from tests.likelihood import Enumeration
from tests.models import MarkovNetwork, factor, markov, random_bayesian

EDGE, PATH = MarkovNetwork([("A", "B")]), MarkovNetwork([("A", "B"), ("B", "C")])
DATA = pd.DataFrame({"A": list("xxyyxyxx"), "B": [0, 1, 1, 1, 0, 0, 0, 1], "C": [1, 0, 0, 1, 1, 1, 1, 0]})


def fitted(model=EDGE, data=DATA, sample_weight=None, **options):
    return MarkovNetworkMLE(**options).fit(model, data, sample_weight)


def scopes(fit):
    return [tuple(each.variables) for each in fit.parameters_]


def test_the_result_is_a_new_valid_model_with_state_names_and_the_inputs_are_untouched():
    model = markov(factor("BA", [1, 2, 3, 4], state_names={"A": ["y", "x"], "B": [0, 1]}), factor("C", [1, 0]))
    before, data = copy.deepcopy(model), DATA.assign(other=0.5)
    fit = fitted(model, data, l2=0)
    assert type(fit.model_) is MarkovNetwork and fit.model_.check_model()
    assert fit.parameters_ == fit.model_.factors and scopes(fit) == [("B", "A"), ("C",)]
    assert fit.state_names_ == {"B": [0, 1], "A": ["y", "x"], "C": [0, 1]}
    assert ConditionalCoveringInference(fit.model_).query(["A"]).get_value(A="x") == pytest.approx(5 / 8, abs=1e-5)
    assert model.factors == before.factors and model.edges == before.edges and data.equals(DATA.assign(other=0.5))


def test_variables_in_no_factor_get_one_and_one_for_each_edge():
    assert scopes(fitted(PATH)) == [("A",), ("B",), ("C",), ("A", "B"), ("B", "C")]
    model = markov(factor("AB", [1] * 4))
    model.add_edge("B", "C")
    assert scopes(fitted(model)) == [("A", "B"), ("C",), ("B", "C")]


def test_other_kinds_of_model_give_the_same_fit():
    data = Enumeration(model := spin_glass(2)).sample(50)
    graph = FactorGraph([(variable, each) for each in model.factors for variable in each.variables])
    graph.add_factors(*model.factors)
    values = [
        fitted(kind, data).log_likelihood_ for kind in (graph, ArrayModel.from_pgmpy(model), nx.Graph(model.edges))
    ]
    assert values == pytest.approx([fitted(model, data).log_likelihood_] * 3, abs=1e-6)


@pytest.mark.parametrize(
    ("cells", "states"),
    [
        ([1, 2, np.nan, 2], [1, 2]),
        (pd.array([1, 2, pd.NA, 2], dtype="Int64"), [1, 2]),
        (pd.array([False, True, pd.NA, True], dtype="boolean"), [False, True]),
        (pd.array(["a", "b", pd.NA, "b"], dtype="string"), ["a", "b"]),
        (pd.Series([False, True, None, True], dtype=object), [False, True]),
        (pd.Series([1, "b", pd.NA, "b"], dtype=object), [1, "b"]),
        (pd.Categorical(["b", "a", None, "a"], categories=["b", "a"]), ["b", "a"]),
        (["a", "b", " ", "b"], ["a", "b"]),
        ([0.5, 1.5, None, 1.5], [0.5, 1.5]),
        ([(0, 1), (1, 0), None, (1, 0)], [(0, 1), (1, 0)]),
        (pd.to_datetime(["2020", "2021", None, "2021"]), [pd.Timestamp("2020"), pd.Timestamp("2021")]),
    ],
)
def test_every_kind_of_column_keeps_its_states_and_its_empty_cells(cells, states):
    fit = fitted(nx.empty_graph(["A"]), pd.DataFrame({"A": cells}), l2=0)
    assert [(state, type(state)) for state in fit.state_names_["A"]] == [(state, type(state)) for state in states]
    assert fit.log_likelihood_ == pytest.approx(np.log(4 / 27) / 4)
    assert fit.parameters_[0].values[1] == pytest.approx(2 * fit.parameters_[0].values[0], rel=1e-4)


@pytest.mark.parametrize(
    ("named", "given", "cells", "states", "counts"),
    [
        (None, None, [1, 1], [0, 1], [0, 2]),
        (None, None, [-1, 1, 1], [-1, 1], [1, 2]),
        (None, None, [True, True], [False, True], [0, 2]),
        (None, None, pd.Categorical(["b"], ["a", "b"]), ["a", "b"], [0, 1]),
        ([True, False], None, [1, 0, 0], [True, False], [1, 2]),
        ([1, 0], None, [True, False, False], [1, 0], [1, 2]),
        (["a", "b"], ["c", "b", "a"], ["a", "c", "c"], ["c", "b", "a"], [2, 0, 1]),
        (None, [None, ""], pd.Series([None, "", "", np.nan], dtype=object), [None, ""], [1, 2]),
    ],
)
def test_cells_go_to_the_states_of_their_names(named, given, cells, states, counts):
    model = markov(factor("A", [1, 1], state_names={"A": named} if named else {}))
    fit = fitted(model, pd.DataFrame({"A": cells}), l2=0, state_names=given and {"A": given})
    assert repr(fit.state_names_) == repr({"A": states})
    values = fit.parameters_[0].values
    np.testing.assert_allclose(values / values.sum(), np.divide(counts, sum(counts)), atol=1e-5)


def test_constant_columns_have_one_state():
    assert fitted(data=DATA.assign(B=7), l2=0).log_likelihood_ == pytest.approx(np.log(5**5 * 3**3 / 8**8) / 8)
    fit = fitted(data=DATA[:1])
    assert (fit.log_likelihood_, fit.exact_, fit.score(DATA[:1])) == (0, True, 0) and fit.model_.check_model()


def test_ties_follow_the_order_of_their_scopes_and_the_names_of_states():
    data = DATA.assign(A=[0, 0, 1, 1, 0, 1, 0, 0], C=1)
    fit = fitted(PATH, data, tied=[[("A", "B"), ("C", "B")]], state_names={"A": [1, 0]})
    assert fit.state_names_["C"] == [1, 0]
    np.testing.assert_array_equal(fit.parameters_[3].values, fit.parameters_[4].values.T)
    fit = fitted(PATH, data, tied={"ends": [("A",), ("C",)]}, state_names={"A": [1, 0], "C": [0, 1]})
    np.testing.assert_array_equal(fit.parameters_[0].values, fit.parameters_[2].values[::-1])


def test_tables_keep_their_digits_whatever_pgmpys_precision(monkeypatch):
    monkeypatch.setattr(config, "DTYPE", "float32")
    assert fitted().parameters_[0].values.dtype == np.float64


WIDE = markov(factor("AB", [1] * 4, state_names={"A": ["x", "y"], "B": [0, 1]}))
LONG = pd.DataFrame({"A": np.arange(200) % 2, "B": np.arange(200)})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"data": DATA[["A"]]}, "missing a column for 'B'.*latents"),
        ({"data": DATA.set_axis(list("ABB"), axis=1)}, "Column 'B' appears twice"),
        ({"data": DATA.assign(B=np.linspace(0, 1, 8))}, "Column 'B' looks continuous"),
        ({"data": LONG}, "Column 'B' looks continuous"),
        ({"data": LONG.assign(B=LONG.B % 30 / 7)}, "Column 'B' looks continuous"),
        ({"model": WIDE, "data": DATA.assign(B=np.linspace(0, 1, 8))}, "Column 'B' looks continuous"),
        ({"data": DATA.assign(B=[np.inf, 0] * 4)}, "Column 'B' has infinite"),
        ({"data": DATA.assign(B=np.nan)}, "Column 'B' is empty"),
        ({"data": DATA.assign(B=[[0]] * 8)}, "Column 'B' has cells that cannot be states"),
        ({"model": WIDE, "data": DATA.assign(A=list("xxyyxyxz"))}, "Column 'A' has the unknown state 'z'.*'x', 'y'"),
        ({"model": WIDE, "data": DATA.assign(B=[0, 1, 2, 0] * 2)}, "Column 'B' has the unknown state 2"),
        ({"model": WIDE, "data": DATA.assign(A=None, B=None)}, "nothing to fit"),
        ({"state_names": {"B": ["1", "2"]}}, "Column 'B' has the unknown state 0"),
        ({"state_names": {"B": [0, 1, True]}}, r"state_names\['B'\] must list distinct"),
        ({"state_names": {"A": "xy"}}, r"state_names\['A'\] must be a list"),
        ({"state_names": [0, 1]}, "state_names must be a dict"),
        ({"state_names": {"A": [*"xy", *range(4000)], "B": range(4000)}}, "largest factor is over 'A', 'B'"),
        ({"data": DATA[:0]}, "no rows"),
        ({"data": DATA.to_numpy()}, "must be a pandas DataFrame"),
        ({"sample_weight": [1, 2]}, "length 2, but data has 8"),
        ({"sample_weight": [1] * 7 + [-1]}, "is -1.0 for row 7"),
        ({"sample_weight": [np.nan] * 8}, "is nan for row 0"),
        ({"sample_weight": [0] * 8}, "adds up to 0"),
        ({"sample_weight": "A"}, "one number for each row"),
        ({"model": random_bayesian(0)}, "Cannot fit a DiscreteBayesianNetwork"),
        ({"model": MarkovNetwork()}, "no variables"),
        ({"tied": [("A", "B")]}, "list of groups"),
        ({"tied": EDGE.edges}, "list of groups"),
        ({"tied": [zip("AB")]}, "list of groups"),
        ({"tied": [[("A",), ("C",)]]}, r"scope \('C',\), but the model has no factor"),
        ({"tied": [[("A", "B"), ("B", "A")]]}, "twice"),
        ({"tied": [[("A",), ("A", "B")]]}, "differ in length"),
        ({"tied": [[("A",), ("B",)]], "state_names": {"A": [*"xyz"], "B": [0, 1]}}, "Cannot tie 'B' to 'A'"),
        ({"model": markov(factor("B", [1, 0])), "warm_start": True}, "Cannot start from the factor over 'B'"),
        ({"l2": -1}, "l2 must be at least 0"),
        ({"l2": np.inf}, "l2 must be finite"),
        ({"time_limit": "1"}, "time_limit must be a number"),
        ({"n_jobs": 0}, "n_jobs must be"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fitted(**arguments)


def test_a_refusal_loses_nothing(monkeypatch):
    with pytest.raises(ValueError, match="not fitted"):
        MarkovNetworkMLE().score(DATA)
    fit = fitted()
    with pytest.raises(ValueError, match="Column 'B' has the unknown state 5"):
        fit.score(DATA.assign(B=5))
    monkeypatch.setattr(rows, "EMPTY_CELL_LINKS", Limit("the sums", 1, "links"))
    with pytest.raises(ValueError, match="rows with empty cells"):
        fit.fit(PATH, DATA.assign(A=[None, *DATA.A[1:]]))
    assert fit.score(DATA) == pytest.approx(fit.log_likelihood_) and len(fit.parameters_) == 3
