"""Logarithms, sparse tables, Ergo, comments and compression."""

import copy
import math
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pgmpy
import pytest
from scipy.special import logsumexp

from pgmpy_fcover import UAIFormatError, read_uai, read_uai_evidence_sets, write_uai, write_uai_evidence
from tests.models import factor, markov
from tests.uai.reference import BAYES, ERGO, MARKOV, SPARSE, joint_of_model, joint_of_text

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def pair(entries):
    return "MARKOV 2 2 2 1 2 0 1 4 " + " ".join(map(str, entries))


@pytest.mark.parametrize("name", ["m.LG", "m.lg", "m.uai.LG", "m.LG.xz"])
def test_the_suffix_marks_logarithms(save, inference, name):
    model = read_uai(save(pair([3, 0, 0, 3]), name))
    assert inference(model).log_partition_upper_bound() == pytest.approx(3.7417345)


def test_the_option_overrules_the_suffix(save):
    logs = pair(["-inf", "-Infinity", "-1.5", "1e-999"])
    assert joint_of_model(read_uai(save(logs), log_tables=True)).ravel() == pytest.approx([0, 0, math.exp(-1.5), 1])
    assert joint_of_model(read_uai(save(pair([3, 0, 0, 3]), "m.LG"), log_tables=False)).sum() == 6
    with pytest.raises(UAIFormatError, match="log_tables=True"):
        read_uai(save(logs))


@pytest.mark.parametrize("word", ["inf", "nan", "1e999", "-1e999", "1e16", "x"])
def test_bad_logarithms_are_named(save, word):
    with pytest.raises(UAIFormatError, match=r"entry 2 of 4.*or -inf"):
        read_uai(save(pair([0, word, 0, 0]), "m.LG"))


@pytest.mark.parametrize("logs", [[1000, 999, 0, -math.inf], [-800, -801, -745, -2000], [0, 1, -1e6, -1e6 + 1]])
def test_logarithms_beyond_the_range_of_exp(save, inference, tmp_path, logs):
    model = read_uai(save(pair(logs), "m.LG"))
    write_uai(model, tmp_path / "again.LG")
    for same in (model, model.copy(), pickle.loads(pickle.dumps(model)), read_uai(tmp_path / "again.LG")):
        infer = inference(same)
        assert infer.log_partition_upper_bound() == pytest.approx(logsumexp(logs), rel=1e-12)
        assert infer.log_partition_upper_bound({0: 1}) == pytest.approx(logsumexp(logs[2:]), rel=1e-12)
    with pytest.raises(ValueError, match=r"write a \.LG file"):
        write_uai(model, tmp_path / "plain.uai")


def test_huge_penalties_are_zeros_with_a_warning(save):
    with pytest.warns(UserWarning, match="2 logarithm.* read as -inf"):
        assert joint_of_model(read_uai(save(pair([0, -1e30, -1e18, 0]), "m.LG"))).tolist() == [[1, 0], [0, 1]]
    with pytest.raises(UAIFormatError, match="factor 0 are too far below 0"):
        read_uai(save(pair([-1e18] * 4), "m.LG"))


def test_an_edit_to_such_a_factor_counts(save, inference):
    model = read_uai(save(pair([0, 0, 0, -900]), "m.LG"))
    edited = copy.deepcopy(model)
    edited.factors[0].values *= 2
    assert inference(edited).log_partition_upper_bound() == pytest.approx(math.log(6))


def test_a_bayesian_network_in_logarithms(save, tmp_path, inference):
    write_uai(read_uai(save(BAYES)), tmp_path / "m.LG")
    assert "-inf" in (tmp_path / "m.LG").read_text()
    model = read_uai(tmp_path / "m.LG")
    assert model.is_directed()
    np.testing.assert_allclose(joint_of_model(model), joint_of_text(BAYES))
    rare = read_uai(save("BAYES 1 2 1 1 0 2 0 -900", "rare.LG"))
    assert inference(rare).log_partition_upper_bound({0: 1}) == -900


def test_sparse_tables(save):
    model = read_uai(save("SPARSEMARKOV 2 2 3 1 2 0 1 4.7 2  0 0 3.4  0 1 3.6", "m.suai"))
    assert model.factors[0].values.tolist() == [[3.4, 3.6, 4.7], [4.7] * 3]
    np.testing.assert_array_equal(joint_of_model(read_uai(save(SPARSE))), joint_of_text(SPARSE))
    network = read_uai(save("SPARSEBAYES 2 2 2 2 1 0 2 0 1 .5 0 0 2 0 1 1 1 0 1"))
    assert list(network.edges()) == [(0, 1)] and joint_of_model(network).tolist() == [[0, 0.5], [0.5, 0]]
    logs = read_uai(save("SPARSEMARKOV 1 2 2 1 0 0 -inf 1 1 0 9 1 1", "m.LG"))
    assert joint_of_model(logs) == pytest.approx([0, math.e])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("SPARSEMARKOV 1 2 1 1 0 -1 0", "the default entry of factor 0"),
        ("SPARSEMARKOV 1 2 1 1 0 1 1 2 5", r"a state \(0 to 1\) in row 1"),
        ("SPARSEMARKOV 1 2 1 1 0 1 2 0 5 0 6", "row 2 of factor 0 gives another value"),
        ("SPARSEMARKOV 1 2 1 1 0 1 2000000000 0 5", "the file ends here"),
        ("SPARSEMARKOV 2 4096 4096 9 " + "2 0 1 " * 9 + "1 0 " * 9, "limit on the entries that sparse tables"),
        ("SPARSEMARKOV 1 30000000 1 1 0 1 0", "limit on the states in sparse tables"),
        ("SPARSEMARKOV 2 4096 4096 2 2 0 1 2 0 1 1 0 1", "the number of rows of factor 1"),
        (ERGO.replace("1 2\n2 2 0", "1 0\n2 2 0"), "line 3: variable 0 is listed as its own parent"),
        (ERGO.replace("\n12\n", "\n11\n"), "line 12: expected the table length of factor 1"),
        ("2 60000 60000 0 1 0 /* Probabilities */", "limit on table size"),
    ],
    ids=lambda value: value[-25:],
)
def test_faults_are_named_before_anything_large_is_allocated(save, text, message):
    path = save(text)
    tracemalloc.start()
    try:
        with pytest.raises(UAIFormatError, match=message):
            read_uai(path)
        assert tracemalloc.get_traced_memory()[1] < 4 * 2**20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("text", "name"), [(ERGO, "m.txt"), (ERGO.split("/* N")[0].replace("Prob", "x\n"), "m.erg")])
def test_ergo(save, text, name):
    model = read_uai(save(text, name))
    assert sorted(model.edges()) == [(0, 1), (2, 0), (2, 1)]
    np.testing.assert_allclose(joint_of_model(model), joint_of_text(BAYES))


@pytest.mark.parametrize("text", ["c seen\n2\nc first\n1 0 3\n0\nc", "/* Evidence */\n2\n1 0 3\n0"])
def test_comments_in_evidence_do_not_count_as_lines(save, text):
    assert read_uai_evidence_sets(save(text)) == [{0: 3}, {}]


def test_comments_keep_line_numbers_and_only_start_lines(save):
    with pytest.raises(UAIFormatError, match=r"line 3: expected the number of variables, found 'c'"):
        read_uai(save("c one\rc two\nMARKOV c three"))


@pytest.mark.parametrize(("suffix", "mark"), [(".xz", b"\xfd7zXZ"), (".bz2", b"BZh")])
def test_writers_compress_by_suffix(save, tmp_path, suffix, mark):
    path = tmp_path / f"m.uai{suffix}"
    write_uai(read_uai(save(MARKOV)), path)
    assert path.read_bytes().startswith(mark)
    np.testing.assert_array_equal(joint_of_model(read_uai(path)), joint_of_text(MARKOV))


def test_rows_and_boolean_states_are_written_by_number(tmp_path):
    path, model = tmp_path / "e", markov(factor("AB", [1, 2, 3, 4], state_names={"A": [True, False], "B": [1, 0]}))
    data = pd.DataFrame({"A": [True, False], "B": [None, 1]})
    write_uai_evidence(data, path, model)
    assert read_uai_evidence_sets(path) == [{0: 0}, {0: 1, 1: 0}]
    write_uai_evidence(pd.Series({4: 1, 5: None}), path)
    assert path.read_text() == "1 4 1\n"
    with pytest.warns(UserWarning, match="pass model="):
        write_uai_evidence({0: True}, path)


def test_the_torch_backend_keeps_the_digits_or_warns(save):
    torch = pytest.importorskip("torch")
    try:
        pgmpy.config.set_backend("torch", "cpu")
        assert read_uai(save(pair([0.1, 1e-60, 1e60, 1]))).factors[0].values.tolist() == [[0.1, 1e-60], [1e60, 1]]
        pgmpy.config.set_dtype(torch.float32)
        with pytest.warns(UserWarning, match="rounded to torch.float32"):
            read_uai(save(BAYES))
        with pytest.raises(UAIFormatError, match="do not fit"):
            read_uai(save(pair([1e-60, 1, 1, 1])))
    finally:
        pgmpy.config.set_backend("numpy")
