import pytest

from pgmpy_fcover._uai import UAIFormatError, read_uai_evidence, read_uai_evidence_sets
from tests.uai.test_reader import RESAVED


@pytest.mark.parametrize(
    ("text", "evidence"),
    [
        ("1 6 0", {6: 0}),
        ("1\n 1 0\n\n", {1: 0}),
        ("1\n0\n1\n", {0: 1}),
        ("2\n4 1\n0 2\n", {4: 1, 0: 2}),
        ("2 4 1 4 1", {4: 1}),
        ("1\n2 7 1 3 0", {7: 1, 3: 0}),
        ("1 1 6 0", {6: 0}),
        ("1\n2\n7 1\n3 0\n", {7: 1, 3: 0}),
        *[(text, {}) for text in ("", " \n", "0", "0\n2 0\n", "0 2 0", "1\n0\n")],
        # These also add up to two samples, one of them empty.
        ("2 1 0 3 0", {1: 0, 3: 0}),
        ("2\n0 1\n3 1", {0: 1, 3: 1}),
        ("2\n0 1 3 1", {0: 1, 3: 1}),
    ],
)
def test_one_set(save, text, evidence):
    assert read_uai_evidence(save(text)) == evidence
    assert read_uai_evidence_sets(save(text)) == [evidence]


@pytest.mark.parametrize(
    ("text", "sets"),
    [
        ("2\n1 0 1\n2 0 0 1 1\n", [{0: 1}, {0: 0, 1: 1}]),
        ("2 1 0 1 1 0 0", [{0: 1}, {0: 0}]),
        ("2\n1\n0 1\n1\n0 0\n", [{0: 1}, {0: 0}]),
        ("3\n0\n0\n0\n", [{}, {}, {}]),
        # These also add up to one set of two pairs.
        ("2\n1 0 3\n0\n", [{0: 3}, {}]),
        ("2\n0\n1 3 1\n", [{}, {3: 1}]),
    ],
)
def test_several_samples_are_never_silently_the_first(save, text, sets):
    assert read_uai_evidence_sets(save(text)) == sets
    with pytest.raises(UAIFormatError, match=f"found {len(sets)}; read them with read_uai_evidence_sets"):
        read_uai_evidence(save(text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2 4 1 4 0", "line 1: expected one state for variable 4, found 1 and 0"),
        ("2\n1\n0\n3\n0\n", "both as 2 observations and as 2 samples"),
        ("1", "cut off"),
        ("1 0", "cut off"),
        ("3 5 1 6 1", "expected 3 variable and state pair"),
        ("3 1 0 2 0 0", "cut off"),
        ("2\n1 3 1\n2", r"line 3: expected 2 sample\(s\)"),
        ("2\n1 0\n3 1\n5 0\n", "line 4: .*a count is wrong"),
        ("0 5 1", "a count is wrong"),
        ("1000000000 1 0", "cut off"),
        (f"1 {10**20} 0", "an integer from 0 to"),
        ("1\n6 -1", "line 2: .*found '-1'"),
        ("1 6 0.0", "found '0.0'"),
        ("1 1_0 0", "found '1_0'"),
        ("1,6,0", "commas"),
        ("MARKOV 1 2 0", "found 'MARKOV'"),
    ],
)
def test_malformed_or_ambiguous_files_are_refused(save, text, message):
    with pytest.raises(UAIFormatError, match=message):
        read_uai_evidence_sets(save(text))


@pytest.mark.parametrize("change", RESAVED)
@pytest.mark.parametrize("text", ["2 6 0 3 1\n", "1\n2 6 0 3 1\n"])
def test_resaved_copies_give_the_same_evidence(save, text, change):
    assert read_uai_evidence(save(RESAVED[change](text))) == {6: 0, 3: 1}
