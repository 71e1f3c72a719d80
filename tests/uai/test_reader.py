import bz2
import gzip
import lzma
import pickle
import tracemalloc

import numpy as np
import pgmpy
import pytest

from pgmpy_fcover._limits import FILE_SIZE
from pgmpy_fcover._uai import UAIFormatError, read_uai, storage, tokens
from tests.uai.reference import BAYES, MARKOV, MARKOV_Z, joint_of_model, joint_of_text

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def one_table(*entries):
    return f"MARKOV\n1\n{len(entries)}\n1\n1 0\n{len(entries)}\n{' '.join(entries)}\n"


def test_markov_file_with_unsorted_scopes_and_scientific_notation(save):
    model = read_uai(save(MARKOV))
    assert model.check_model()
    assert sorted(map(sorted, model.edges())) == [[0, 1], [1, 2]]
    assert model.states == {0: [0, 1], 1: [0, 1, 2], 2: [0, 1]}
    assert joint_of_model(model).sum() == pytest.approx(MARKOV_Z)
    np.testing.assert_allclose(joint_of_model(model), joint_of_text(MARKOV))


def test_bayes_file_has_the_child_last(save):
    model = read_uai(str(save(BAYES)))
    assert model.check_model()
    assert sorted(model.edges()) == [(0, 1), (2, 0), (2, 1)]
    assert joint_of_model(model)[1, 2, 0] == pytest.approx(0.4 * 0.1 * 0.4)
    np.testing.assert_allclose(joint_of_model(model), joint_of_text(BAYES))


@pytest.mark.parametrize(
    ("text", "z"),
    [
        ("MARKOV 3 2 5 3 1 1 0 2 1 2", 3 * 5 * 3),
        ("MARKOV 1 2 2 0 1 0 1 2.5 2 1 3", 10),
        ("MARKOV 2 2 2 2 2 0 1 2 0 1 4 1 2 3 4 4 1 2 3 4", 30),
        ("MARKOV 2 1 2 1 2 0 1 2 3 4", 7),
        ("MARKOV 2 2 3 0", 6),
    ],
    ids=["variables in no factor", "constant", "equal factors", "cardinality 1", "no factors"],
)
def test_everything_counts_toward_z(save, text, z):
    model = read_uai(save(text))
    assert model.check_model()
    assert joint_of_model(model).sum() == z


RESAVED = {
    "tabs": lambda text: text.replace(" ", "\t"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "one line": lambda text: " ".join(text.split()),
    "one column": lambda text: "\n".join(text.split()),
    "padded": lambda text: "\n \n" + text.replace(" ", "   ").replace("\n", " \n\n "),
    "lower case": str.lower,
    "title case": str.title,
    "utf-8 mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 big-endian": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-le"),
    "utf-16 big-endian unmarked": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
    "comments": lambda text: "c made by hand, 2 3\n" + text.replace("\n", "\n  c 1 \u00e9\ncomment\r", 6) + "c",
    "gzip of utf-16": lambda text: gzip.compress(text.encode("utf-16")),
}


@pytest.mark.parametrize("text", [MARKOV, BAYES], ids=["markov", "bayes"])
@pytest.mark.parametrize("change", RESAVED)
def test_resaved_copies_give_the_same_model(save, text, change):
    np.testing.assert_allclose(joint_of_model(read_uai(save(RESAVED[change](text)))), joint_of_text(text))


@pytest.mark.parametrize(
    ("text", "flaw"),
    [
        (BAYES.replace("0.4 0.6", "0.4 0.9"), "variable 2 is not normalised"),
        (BAYES.replace("1 0 0", "0 0 0"), "variable 1 is not normalised"),
        ("BAYES 2 2 2 1 1 0 2 .5 .5", "variable 1 is the child in 0 tables"),
        ("BAYES 1 2 2 1 0 1 0 2 .5 .5 2 .1 .9", "variable 0 is the child in 2 tables"),
        ("BAYES 2 2 2 2 2 0 1 2 1 0 4 .1 .9 .3 .7 4 .6 .4 .8 .2", "cycle"),
        ("BAYES 1 2 2 1 0 0 2 .5 .5 1 3", "factor 1 has no variable"),
    ],
)
def test_bayes_file_that_is_no_network_is_the_product_of_its_tables(save, text, flaw):
    with pytest.warns(UserWarning, match=f"model.uai: .*{flaw}") as caught:
        model = read_uai(save(text))
    assert caught[0].filename == __file__
    assert not model.is_directed()
    np.testing.assert_allclose(joint_of_model(model), joint_of_text(text))


@pytest.mark.parametrize(("third", "is_network"), [("0.33333", False), ("0.333333333333", True)])
def test_rounded_probabilities_are_kept_as_written_without_a_warning(save, third, is_network):
    model = read_uai(save(f"BAYES 1 3 1 1 0 3 {third} {third} {third}"))
    assert model.is_directed() == is_network
    assert joint_of_model(model).tolist() == [float(third)] * 3


def test_small_errors_add_up_over_the_tables(save):
    scopes = " ".join(f"1 {variable}" for variable in range(20))
    assert not read_uai(save(f"BAYES 20 {'2 ' * 20} 20 {scopes} {'2 0.5 0.5000000001 ' * 20}")).is_directed()


def test_tokens_after_the_last_table_warn(save):
    with pytest.warns(UserWarning, match=r"line 21: ignored 3 token.*'end'"):
        model = read_uai(save(MARKOV + "end of file"))
    assert joint_of_model(model).sum() == pytest.approx(MARKOV_Z)


def test_every_spelling_of_a_number(save):
    words = ["1.", ".5", "+2", "007", "1E3", "-0.0", "0e-999", "1.7e308", "5e-324", "1e-310", "1" + "0" * 30]
    assert read_uai(save(one_table(*words))).factors[0].values.tolist() == [float(word) for word in words]


@pytest.mark.parametrize(
    ("word", "cause"),
    [
        ("-1", "negative"),
        ("-1e-999", "negative"),
        ("1e999", "too large"),
        ("9" * 5000, "too large"),
        ("1e-999", "too small"),
        ("1e-" + "9" * 30, "too small"),
        ("7e-324", "too small"),
        ("0,5", "decimal comma"),
        ("1,000", "thousands"),
        ("1;", "semicolons"),
        ("\u0661", "ASCII"),
        ("1\u00a0000", "ASCII"),
        ("%", "starts with c"),
        *[(word, "finite decimal") for word in ("nan", "inf", "Infinity", "1_0", "0x10", "1e", ".", "1.2.3")],
    ],
    ids=lambda value: ascii(value[:12]),
)
def test_bad_entries_are_named(save, word, cause):
    with pytest.raises(UAIFormatError, match=f"line 7: expected entry 2 of 2 in the table of factor 0.*{cause}"):
        read_uai(save(one_table("1", word)))


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("text", "line", "message"),
    [
        ("", 1, "expected MARKOV or BAYES, but the file is empty"),
        ("\nnetwork x {", 2, "expected MARKOV or BAYES, found 'network'"),
        (MARKOV.replace("2 3 2", "2 0 2"), 3, "cardinality of variable 1"),
        (MARKOV.replace("2 3 2", "2 3.0 2"), 3, "cardinality of variable 1"),
        (MARKOV.replace("2 1 2", "2 1 3"), 6, r"a variable of factor 1 \(0 to 2\), found '3'"),
        (MARKOV.replace("2 1 2", "2 1 -1"), 6, "found '-1'"),
        (MARKOV.replace("2 1 2", "2 1 1"), 6, "cannot repeat a variable"),
        (MARKOV.replace("2 1 2", "7 1 2"), 6, "number of variables of factor 1"),
        (MARKOV.replace("6\n1 2", "5\n1 2"), 14, r"table length of factor 1 \(6, by its scope\), found '5'"),
        (MARKOV.replace("3 4\n", ""), 19, "table length of factor 2"),
        (MARKOV[: MARKOV.index("5 6.5")], 16, "entry 5 of 6 in the table of factor 1, but the file ends"),
        (MARKOV[: MARKOV.index("1 2\n\n")], 6, "factor 2 .* but the file ends"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else None,
)
def test_errors_give_the_file_the_line_and_what_was_expected(save, monkeypatch, text, line, message, line_end):
    monkeypatch.setattr(tokens, "_CHUNK_BYTES", 7)
    path = save(text.replace("\n", line_end))
    with pytest.raises(UAIFormatError, match=message) as caught:
        read_uai(path)
    assert (caught.value.path, caught.value.line) == (str(path), line)
    assert str(caught.value).startswith(f"{path}, line {line}: ")
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def one_scope(length, cardinality):
    return f"MARKOV {length} {f'{cardinality} ' * length} 1 {length} {' '.join(map(str, range(length)))} "


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("MARKOV 1000000000 2 2", "number of variables that fits"),
        (f"MARKOV 1 2 {10**30} 1 0", "number of factors that fits"),
        (one_scope(27, 2) + f"{2**27} 1 1", "entry 3 of 134,217,728"),
        (one_scope(28, 2), "limit on table size"),
        (one_scope(60, 2**27), "limit on table size"),
        (one_scope(61, 1) + "1 1", "limit on a scope's size"),
        (f"MARKOV 1 {'9' * 400} 0", "limit on table size"),
        ("MARKOV 2 2 100000000 0", "variable 1.*limit on the states of variables in no factor"),
    ],
    ids=lambda value: value[:20],
)
def test_huge_claims_are_refused_before_allocation(save, text, message):
    path = save(text)
    tracemalloc.start()
    try:
        with pytest.raises(UAIFormatError, match=message):
            read_uai(path)
        assert tracemalloc.get_traced_memory()[1] < 4 * 2**20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
def test_file_size_is_limited_also_once_decompressed(save, monkeypatch, pack):
    monkeypatch.setattr(storage, "FILE_SIZE", FILE_SIZE._replace(maximum=1000))
    with pytest.raises(UAIFormatError, match="limit on file size is 1,000"):
        read_uai(save(pack(MARKOV.encode() + b" " * 5000)))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (gzip.compress(MARKOV.encode())[:-9], "gzip data is cut off"),
        (bz2.compress(MARKOV.encode())[:-9], "bzip2 data is cut off"),
        (lzma.compress(MARKOV.encode())[:40] + bytes(99), "xz data is cut off or damaged"),
        (MARKOV.encode("utf-16")[:-1], "UTF-16"),
        (b"PK\x03\x04...", "zip"),
    ],
    ids=["gzip", "bzip2", "xz", "utf-16", "zip"],
)
def test_unreadable_bytes_are_named(save, content, cause):
    with pytest.raises(UAIFormatError, match=cause):
        read_uai(save(content))


def test_entries_are_not_lost_to_a_float32_pgmpy(save, monkeypatch):
    monkeypatch.setattr(pgmpy.config, "DTYPE", "float32")
    assert read_uai(save(one_table("0", "0.5"))).factors[0].values.tolist() == [0, 0.5]
    words = ["0.1", "1e-60", "1e300"]
    assert read_uai(save(one_table(*words))).factors[0].values.tolist() == [0.1, 1e-60, 1e300]
    np.testing.assert_allclose(joint_of_model(read_uai(save(BAYES))), joint_of_text(BAYES), rtol=1e-15)


def test_long_chain_numbered_against_its_arcs(save):
    length = 3000
    scopes = " ".join(f"2 {child + 1} {child}" for child in range(length - 1))
    text = f"BAYES {length} {'2 ' * length} {length} {scopes} 1 {length - 1} "
    model = read_uai(save(text + "4 .5 .5 .1 .9 " * (length - 1) + "2 .5 .5"))
    assert model.is_directed()
    assert model.number_of_edges() == length - 1
