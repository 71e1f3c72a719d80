import errno
import gzip
import itertools
import os

import numpy as np
import pytest
from pgmpy import models
from pgmpy.factors.discrete import DiscreteFactor, TabularCPD

from pgmpy_fcover._uai import (
    read_uai,
    read_uai_evidence,
    read_uai_evidence_sets,
    storage,
    write_uai,
    write_uai_evidence,
)
from tests.uai.reference import BAYES, MARKOV, joint_of_model, joint_of_text, plain_model


def markov_network(*factors):
    model = (getattr(models, "DiscreteMarkovNetwork", None) or models.MarkovNetwork)()
    for factor in factors:
        model.add_nodes_from(factor.variables)
        model.add_edges_from(itertools.combinations(factor.variables, 2))
    model.factors.extend(factors)
    return model


@pytest.fixture
def path(tmp_path):
    return tmp_path / "written.uai"


@pytest.fixture
def named_model():
    pair = ("grid", 1)
    return markov_network(
        DiscreteFactor(["a", pair], [2, 3], [1, 2, 3, 4, 5, 6], {"a": ["x", "y"], pair: ["r", "g", "b"]}),
        DiscreteFactor(["a"], [2], [10, 1], {"a": ["y", "x"]}),
    )


@pytest.mark.parametrize("text", [MARKOV, BAYES, "MARKOV 2 1 3 2 0 1 0 1 2.5 1 4"])
def test_round_trip(save, path, text):
    write_uai(read_uai(save(text)), path)
    written = path.read_text()
    assert written.split()[0] == text.split()[0]
    np.testing.assert_allclose(joint_of_text(written), joint_of_text(text), rtol=1e-15)
    write_uai(read_uai(path), path)
    assert path.read_text() == written


def test_entries_round_trip_exactly(path):
    spread = np.exp(np.random.default_rng(0).uniform(-745, 709, 2000))
    values = np.append(spread, [0, 5e-324, 1 / 3, np.finfo(float).max])
    write_uai(markov_network(DiscreteFactor([0], [len(values)], values)), path)
    assert read_uai(path).factors[0].values.tolist() == values.tolist()


def test_integer_variables_keep_their_numbers(path):
    write_uai(markov_network(DiscreteFactor([1, 0], [3, 2], range(6))), path)
    assert plain_model(path.read_bytes()) == ([2, 3], [([1, 0], [0, 1, 2, 3, 4, 5])])


def test_names_become_numbers_and_states_are_aligned(named_model, path):
    write_uai(named_model, path)
    assert joint_of_text(path.read_text()).tolist() == [[1, 2, 3], [40, 50, 60]]


def test_bayesian_tables_have_the_child_last_and_fastest(path):
    model = models.DiscreteBayesianNetwork([("a", "c"), ("b", "c")])
    first_row = np.array([0.125, 0.25, 0.375, 0.5, 0.625, 0.75])
    model.add_cpds(
        TabularCPD("b", 3, [[0.5], [0.25], [0.25]]),
        TabularCPD("c", 2, [first_row, 1 - first_row], ["b", "a"], [3, 2]),
        TabularCPD("a", 2, [[0.75], [0.25]]),
    )
    write_uai(model, path)
    cardinalities, factors = plain_model(path.read_bytes())
    assert cardinalities == [2, 2, 3]
    assert [scope for scope, _ in factors] == [[0], [2, 0, 1], [2]]
    assert factors[1][1][:4] == [0.125, 0.875, 0.25, 0.75]
    assert read_uai(path).check_model()


@pytest.mark.parametrize("kind", ["factor graph", "junction tree"])
def test_other_model_types(path, kind):
    left, right = (DiscreteFactor(["a", "b"], [2, 2], [1, 2, 3, 4]), DiscreteFactor(["b", "c"], [2, 3], range(6)))
    if kind == "factor graph":
        model = models.FactorGraph()
        model.add_edges_from([("a", left), ("b", left), ("b", right), ("c", right)])
    else:
        model = models.JunctionTree([(("a", "b"), ("b", "c"))])
    model.add_factors(left, right)
    write_uai(model, path)
    assert joint_of_model(read_uai(path)).sum() == 4 * 3 + 6 * 12


def test_gz_suffix_compresses(named_model, path):
    packed = path.with_suffix(".uai.gz")
    write_uai(named_model, path)
    write_uai(named_model, packed)
    assert gzip.decompress(packed.read_bytes()) == path.read_bytes()


def test_failed_writes_leave_the_old_file_whole(path):
    def disk_fills_up():
        yield "MARKOV\n"
        raise OSError(errno.ENOSPC, "No space left on device")

    path.write_text("old")
    with pytest.raises(OSError, match=r"No space.*written\.uai"):
        storage.write_text(disk_fills_up(), path)
    with pytest.raises(ValueError):
        write_uai(markov_network(DiscreteFactor(["a"], [2], [1, -1])), path)
    assert path.read_text() == "old"
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs links and modes")
def test_overwriting_keeps_links_and_permissions(path):
    path.write_text("old")
    path.chmod(0o600)
    link = path.with_name("link")
    link.symlink_to(path)
    write_uai_evidence({}, link)
    assert link.is_symlink()
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("0\n", 0o600)


def test_all_small_evidence_round_trips(path):
    sets = [{}, {0: 0}, {0: 1}, {1: 0}, {2: 0}, {0: 1, 1: 0}, {1: 0, 3: 0}, {np.int64(2): np.int8(1)}]
    for evidence in sets:
        write_uai_evidence(evidence, path)
        assert read_uai_evidence(path) == evidence
    for count in (1, 2, 3, 4):
        for samples in itertools.product(sets if count < 3 else sets[::3], repeat=count):
            write_uai_evidence(samples, path)
            assert read_uai_evidence_sets(path) == list(samples)


def test_evidence_names_are_translated(named_model, path):
    write_uai_evidence([{("grid", 1): "b", "a": "y"}, {"a": "x"}], path, model=named_model)
    assert read_uai_evidence_sets(path) == [{1: 2, 0: 1}, {0: 0}]
    for evidence, unknown in [({"a": "z"}, "'z'"), ({"q": "x"}, "'q'")]:
        with pytest.raises(ValueError, match=unknown):
            write_uai_evidence(evidence, path, model=named_model)


@pytest.mark.parametrize(
    ("evidence", "error", "message"),
    [
        ({"a": "x"}, ValueError, "pass model="),
        ({0: -1}, ValueError, "counted from 0"),
        ({0: 0.5}, ValueError, "0=0.5"),
        ([], ValueError, "empty"),
        ([(0, 1)], TypeError, "dict"),
        (None, TypeError, "dict"),
    ],
)
def test_bad_evidence_is_not_written(path, evidence, error, message):
    with pytest.raises(error, match=message):
        write_uai_evidence(evidence, path)
    assert not path.exists()
