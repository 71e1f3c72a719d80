"""Data frames as they come from files, in a fit, a score and rows of evidence."""

import io
import math
import unicodedata

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from pgmpy_fcover import ConditionalCoveringInference, MarkovNetworkMLE
from tests.models import factor, markov

pytestmark = [pytest.mark.usefixtures("quiet"), pytest.mark.filterwarnings("error::UserWarning")]
EDGE = nx.Graph([("A", "B")])
COUNTS = {(0, 0): 16, (0, 1): 8, (1, 0): 4, (1, 1): 12}
CLEAN = pd.DataFrame([pair for pair, count in COUNTS.items() for _ in range(count)], columns=["A", "B"])
TEXT = CLEAN.to_csv(index=False)
CITIES = CLEAN.assign(A=CLEAN.A.map({0: "Nice", 1: "Orléans"}))
LOG_LIKELIHOOD = sum(count / 40 * math.log(count / 40) for count in COUNTS.values())


def fitted(data, model=EDGE, sample_weight=None, **options):
    return MarkovNetworkMLE(l2=0, **options).fit(model, data, sample_weight)


def csv(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


def log_probabilities(fit, rows):
    scores = ConditionalCoveringInference(fit.model_).score_evidence(rows)
    return scores.upper_bound.to_numpy() - fit.log_partition_upper_bound_


def check_like(data, clean):
    """Check that the data gives the clean data's states and numbers, in every call that reads rows."""
    fit, truth = fitted(data), fitted(clean)
    assert repr(fit.state_names_) == repr(truth.state_names_)
    values = [fit.log_likelihood_, fit.score(clean), truth.score(data), log_probabilities(truth, data).mean()]
    assert values == pytest.approx([truth.log_likelihood_] * 4, abs=1e-6)
    rows = [data.iloc[0], data.iloc[-1], data.iloc[-1].to_dict()]
    np.testing.assert_allclose(log_probabilities(truth, rows), log_probabilities(truth, clean)[[0, -1, -1]])


@pytest.mark.parametrize("backend", ["masked", "pyarrow"])
def test_nan_that_is_not_masked_is_an_empty_cell(backend):
    cells = np.append(CLEAN.A[:-1], np.nan)
    if backend == "masked":
        column = pd.arrays.FloatingArray(cells, np.zeros(40, dtype=bool))
    else:
        column = pd.arrays.ArrowExtensionArray(pytest.importorskip("pyarrow").array(cells, from_pandas=False))
    check_like(CLEAN.assign(A=column), CLEAN.assign(A=cells))


@pytest.mark.parametrize("cells", [CLEAN.A, CLEAN.A / 2 - 1, CLEAN.A == 1])
def test_a_space_in_a_short_file_is_an_empty_cell(cells):
    text = CLEAN.assign(A=cells).to_csv(index=False)
    check_like(csv(text + " ,1\n"), csv(text + ",1\n"))


@pytest.mark.filterwarnings("ignore::pandas.errors.DtypeWarning")
def test_a_space_in_a_long_file_does_not_double_the_states():
    data = csv(TEXT + TEXT[4:] * 7499 + " ,1\n")
    assert {0, "0"} <= set(data.A)
    fit = fitted(data)
    assert fit.state_names_ == {"A": [0, 1], "B": [0, 1]}
    assert fit.score(CLEAN) == pytest.approx(LOG_LIKELIHOOD, abs=1e-5)


def test_text_that_was_meant_stays_text_and_still_meets_numbers():
    fit = fitted(csv(TEXT, dtype=str))
    assert fit.state_names_["A"] == ["0", "1"]
    assert [fit.score(CLEAN), log_probabilities(fit, CLEAN).mean()] == pytest.approx([LOG_LIKELIHOOD] * 2)
    with pytest.raises(ValueError, match="unknown state '01'"):
        fit.score(CLEAN.assign(A="01"))
    assert fitted(CLEAN.assign(A=["01", "02", " ", "02"] * 10)).state_names_["A"] == ["01", "02"]
    both = fitted(CLEAN.assign(A=[1, "1", "1", "1"] * 10), nx.empty_graph("A"), state_names={"A": [1, "1"]})
    assert both.score(pd.DataFrame({"A": [1]})) == pytest.approx(math.log(0.25), abs=1e-5)


def test_a_number_is_not_taken_for_the_text_of_a_truth_value():
    infer = ConditionalCoveringInference(markov(factor("A", [1, 3], state_names={"A": ["True", "False"]})))
    assert np.exp(infer.score_evidence(csv("A\nTRUE\nFALSE\n")).upper_bound).tolist() == pytest.approx([1, 3])
    with pytest.raises(ValueError, match="'A'=0 is not a state"):
        infer.score_evidence(csv("A\n0\n"))


def test_a_header_meets_variables_that_are_numbers_or_have_no_padding():
    fit = fitted(csv(TEXT.replace("A,B", "0,1")), nx.path_graph(2))
    assert log_probabilities(fit, csv(TEXT.replace("A,B", "0,1"))).mean() == pytest.approx(LOG_LIKELIHOOD)
    check_like(csv(TEXT.replace(",", ", ")), CLEAN)
    with pytest.raises(ValueError, match=r"'A;B'.*separator"):
        fitted(csv(TEXT.replace(",", ";")))


@pytest.mark.parametrize(
    "cell", [" Nice ", "NICE", unicodedata.normalize("NFD", "Orléans"), "#DIV/0!", "?", "Total", "A", "<b>Nice</b>"]
)
def test_a_stray_cell_is_named(cell):
    data = CITIES.copy()
    data.loc[7, "A"] = cell
    for frame in (data, data.astype("category")):
        with pytest.warns(UserWarning) as caught:
            assert len(fitted(frame).state_names_["A"]) == 3
        assert f"Column 'A' has {cell!r} (see row 7)" in str(caught[0].message) and caught[0].filename == __file__
    fitted(data, state_names={"A": ["Nice", "Orléans", cell]})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT + "16,20\n", "Column 'A' has 16 .*Column 'B' has 20 "),
        (TEXT + ",20\n", "Column 'B' has 20 "),
        (TEXT + "0.4,0.5\n", "Column 'A' has 0.4 .*Column 'B' has 0.5 "),
        (TEXT.replace("B\n", "B\nkg,m\n"), "Column 'A' has 'kg' .*Column 'B' has 'm' "),
        (TEXT + "O,1\n", "Column 'A' has 'O' "),
    ],
    ids=["totals", "one total", "means", "units", "a letter"],
)
def test_a_row_that_is_no_observation_is_named(text, message):
    with pytest.warns(UserWarning, match=message):
        fitted(csv(text))


def test_rare_states_are_no_strays():
    assert fitted(csv(TEXT + "2,1\n1,2\n")).state_names_ == {"A": [0, 1, 2], "B": [0, 1, 2]}
    fitted(CLEAN.assign(A=["0", "1", "2", "3+"] * 10, B=["+", "-"] * 20))


def test_a_known_state_is_found_through_padding_and_decomposed_unicode():
    data = CITIES.assign(A=[unicodedata.normalize("NFD", f" {city}\xa0") for city in CITIES.A])
    assert fitted(CITIES).score(data) == pytest.approx(LOG_LIKELIHOOD)


def test_a_state_that_pandas_read_as_empty_is_named():
    fit = fitted(data := CLEAN.assign(A=CLEAN.A.map({0: "None", 1: "Mild"})))
    for call in (fit.score, ConditionalCoveringInference(fit.model_).score_evidence):
        with pytest.warns(UserWarning, match="Column 'A'.*'None'.*keep_default_na"):
            call(csv(data.to_csv(index=False)))


def test_an_empty_column_that_is_no_variable_is_ignored():
    data = csv(TEXT.replace("\n", ",,\n"))
    assert "Unnamed: 2" in data
    check_like(data, CLEAN)
    with pytest.raises(ValueError, match="'b' is not in the model"):
        log_probabilities(fitted(CLEAN), CLEAN.rename(columns={"B": "b"}))


@pytest.mark.parametrize("states", [[None, "x"], [None, 0], [None, (0, 1)]])
def test_samples_hold_the_state_none(states):
    model = markov(factor("A", [3, 1], state_names={"A": states}))
    rows = ConditionalCoveringInference(model).sample(400, seed=0)
    assert {repr(cell) for cell in rows.A} == set(map(repr, states))
    values = fitted(rows, model).parameters_[0].values
    assert values[0] / values.sum() == pytest.approx(0.75, abs=0.06)


def test_weights_go_by_position_and_warn_if_their_index_disagrees():
    data = pd.DataFrame({"A": [0, 0, 1, 1], "B": [0, 1, 0, 1], "weight": list(COUNTS.values())})
    with pytest.warns(UserWarning, match="by position"):
        fit = fitted(data[::-1], EDGE, data.weight)
    assert fit.score(data[:1]) == pytest.approx(math.log(12 / 40), abs=1e-5)
    with pytest.warns(UserWarning, match="by position"):
        fit.score(data[::-1], data[["weight"]])
    assert fitted(data.set_axis(list("wxyz")), EDGE, data.weight).log_likelihood_ == pytest.approx(LOG_LIKELIHOOD)


def test_pgmpys_column_of_weights_is_not_ignored_in_silence():
    data = pd.DataFrame({"A": [0, 0, 1, 1], "B": [0, 1, 0, 1], "_weight": list(COUNTS.values())})
    fit = fitted(data, EDGE, data["_weight"])
    for call in (fitted, fit.score):
        with pytest.warns(UserWarning, match="'_weight' is ignored; pass it as sample_weight"):
            call(data)
    for rows in (data, data.to_dict("records")):
        np.testing.assert_allclose(40 * np.exp(log_probabilities(fit, rows)), data["_weight"], rtol=1e-4)


def test_a_misspelt_variable_is_named():
    with pytest.warns(UserWarning, match="state_names: 'a' is ignored"):
        fitted(CLEAN, state_names={"a": [0, 1, 2]})
    (model := EDGE.copy()).latents = ["b"]
    with pytest.warns(UserWarning, match="latents: 'b' is ignored"):
        fitted(CLEAN, model)


@pytest.mark.parametrize("scale", [1, 1e-3])
def test_a_table_of_counts_does_not_look_continuous(scale):
    data, counts = pd.DataFrame({"A": [0.5, 0.5, 1, 1, 1.5], "B": [0, 1, 0, 1, 0]}), np.array([300, 200, 100, 250, 150])
    value = counts / 1000 @ np.log(counts / 1000)
    assert fitted(data, EDGE, scale * counts).log_likelihood_ == pytest.approx(value, abs=1e-5)
    with pytest.warns(UserWarning, match="looks continuous"):
        fitted(pd.DataFrame({"A": range(60)}), nx.empty_graph("A"), [100] * 60)
    with pytest.raises(ValueError, match="looks continuous"):
        fitted(pd.DataFrame({"A": np.arange(60) / 7}), nx.empty_graph("A"), [100] * 60)


@pytest.mark.parametrize("source", ["categorical", "other state_names", "parquet", "second fit"])
def test_samples_keep_the_order_of_categories(source):
    kind = pd.CategoricalDtype(["low", "mid", "high"], ordered=True)
    data = CLEAN.assign(A=pd.Series(["mid"] * 30 + ["high", "low"] * 5, dtype=kind))
    if source == "parquet":
        pytest.importorskip("pyarrow")
        data = pd.read_parquet(io.BytesIO(data.to_parquet()), dtype_backend="pyarrow")
    fit = fitted(data, state_names={"A": ["high", "low", "mid"]} if source == "other state_names" else None)
    if source == "second fit":
        fit = fitted(data.astype({"A": str}), fit.model_)
    rows = ConditionalCoveringInference(fit.model_).sample(400, seed=0)
    assert rows.A.dtype == kind and rows.A.max() == "high" and (rows.A == "mid").mean() == pytest.approx(0.75, abs=0.06)


def test_ordered_numbers_still_have_a_mean():
    fit = fitted(CLEAN.astype(pd.CategoricalDtype([0, 1], ordered=True)))
    assert ConditionalCoveringInference(fit.model_).sample(400, seed=0).A.mean() == pytest.approx(0.4, abs=0.07)
