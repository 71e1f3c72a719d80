"""Files that pgmpy and pyAgrum save, whose tables are not in the format's order."""

import itertools
import re

import numpy as np
import pytest
from pgmpy.factors.discrete import TabularCPD
from pgmpy.models import DiscreteBayesianNetwork
from pgmpy.readwrite import UAIWriter

from pgmpy_fcover import UAIFormatError, read_uai
from tests.models import factor, markov
from tests.uai.reference import BAYES, ERGO, MARKOV, SPARSE, joint_of_model, joint_of_text

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def random_cpds(seed):
    """Return each (scope, table) of a network with sorted cardinalities, so that pgmpy keeps its numbers."""
    rng = np.random.default_rng(seed)
    cards, order = np.sort(rng.integers(2, 4, 5)), rng.permutation(5)
    scopes = [[*rng.permutation(order[:place])[:3].tolist(), int(child)] for place, child in enumerate(order)]
    return [(scope, rng.dirichlet(np.ones(cards[scope[-1]]), cards[scope[:-1]])) for scope in scopes]


def product(factors):
    variables = sorted({variable for scope, _ in factors for variable in scope})
    return np.einsum(*itertools.chain.from_iterable((table, scope) for scope, table in factors), variables)


def by_pgmpy(cpds, **options):
    model = DiscreteBayesianNetwork()
    for (*parents, child), table in cpds:
        model.add_node(child)
        model.add_edges_from((parent, child) for parent in parents)
        columns = table.reshape(-1, table.shape[-1]).T
        model.add_cpds(TabularCPD(child, len(columns), columns, parents or None, table.shape[:-1] or None))
    return str(UAIWriter(model, **options))


def by_pyagrum(kind, factors):
    """Lay a model out as saveBN or saveMRF of pyAgrum 3.3 does, but with all digits."""
    scopes, tables, is_bayes = "", "", kind == "BAYES"
    for scope, table in factors:
        fastest_first = [scope[-1], *scope[:-1]] if is_bayes else scope
        rows = table.transpose([scope.index(variable) for variable in fastest_first[::-1]])
        listed = " ".join(map(str, scope if is_bayes else sorted(scope)))
        scopes += f"{len(scope)} {listed} " + (f"  # v{scope[-1]}\n" if is_bayes else "\n")
        tables += f"\n{table.size}" + ("\n" if is_bayes else f" # {{{', '.join(map(str, scope))}}}\n")
        tables += "".join(f"  {' '.join(map(str, row))} \n" for row in rows.reshape(-1, rows.shape[-1]))
    cards = "".join(f"{card} " for card in product(factors).shape)
    if is_bayes:
        return f"BAYES\n{len(factors)}\n{cards}\n{len(factors)}\n{scopes}\n{tables}\n\n"
    return f"MARKOV\n{len(cards.split())} # nbr Nodes\n{cards}\n{len(factors)} # nbr Factors \n{scopes}{tables}\n\n"


def uncommented(text):
    return re.sub(" *#.*", "", text)


def assert_reads(path, factors, **options):
    arrays = read_uai(path, as_arrays=True, **options)
    tables = [(scope.tolist(), np.exp(logs)) for group in arrays.groups for scope, logs in zip(*group, strict=True)]
    for joint in (joint_of_model(read_uai(path, **options)), product(tables)):
        np.testing.assert_allclose(joint, product(factors))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("writer", ["pgmpy", "pyAgrum"])
def test_bayesian_networks_keep_their_distribution(save, writer, seed):
    cpds = random_cpds(seed)
    text = by_pgmpy(cpds) if writer == "pgmpy" else by_pyagrum("BAYES", cpds)
    for variant in (text, text.replace("\n", "\r\n"), uncommented(text)):
        with pytest.warns(UserWarning, match=f"read in {writer}'s order.*dialect='{writer.lower()}'"):
            assert_reads(save(variant), cpds)
    path = save(" ".join(uncommented(text).split()))
    assert_reads(path, cpds, dialect=writer.lower())
    assert read_uai(path, dialect=writer.lower()).check_model()


@pytest.mark.parametrize("seed", range(4))
def test_markov_networks_keep_their_distribution(save, seed):
    factors = random_cpds(seed)
    saved = str(UAIWriter(markov(*(factor(scope, table) for scope, table in factors))))
    for dialect, text in (("pgmpy", saved), ("pyagrum", by_pyagrum("MARKOV", factors))):
        assert_reads(save(text), factors)
        assert_reads(save(text), factors, dialect=dialect)


def test_pgmpy_is_recognised_when_rounded_and_when_the_formats_order_is_nearly_normalised(save):
    cpds = random_cpds(0)
    with pytest.warns(UserWarning, match="pgmpy's order|not normalised"):
        rounded = read_uai(save(by_pgmpy(cpds, round_values=2)))
    np.testing.assert_allclose(joint_of_model(rounded), product([(scope, table.round(2)) for scope, table in cpds]))
    rare = [([0], np.array([0.5, 0.5])), ([0, 1], np.array([[0.99999, 0.00001], [0.00002, 0.99998]]))]
    with pytest.warns(UserWarning, match="pgmpy's order"):
        assert_reads(save(by_pgmpy(rare)), rare)


def test_where_both_orders_give_cpds_the_format_wins(save):
    prior, shift = ([0], np.array([0.2, 0.3, 0.5])), np.roll(np.eye(3), 1, axis=1)
    path = save(by_pgmpy([prior, ([0, 1], shift)]))
    with pytest.warns(UserWarning, match="If pgmpy saved it, pass dialect='pgmpy'"):
        assert_reads(path, [prior, ([0, 1], shift.T)])
    assert_reads(path, [prior, ([0, 1], shift.T)], dialect="uai")
    assert_reads(path, [prior, ([0, 1], shift)], dialect="pgmpy")
    assert_reads(save(by_pgmpy([prior, ([0, 1], np.eye(3))])), [prior, ([0, 1], np.eye(3))])


def test_edited_files_of_pyagrum_name_it_and_the_way_out(save):
    cpds = random_cpds(0)
    bayes, field = by_pyagrum("BAYES", cpds), by_pyagrum("MARKOV", cpds)
    with pytest.raises(UAIFormatError, match=r"pyAgrum.*dialect='pyagrum'"):
        read_uai(save(bayes.replace(" \n", "\n")))
    with pytest.raises(UAIFormatError, match=r"line 5: .* found '5'\. pyAgrum leaves gaps"):
        read_uai(save(re.sub(r"\n1 \d ", "\n1 5 ", bayes, count=1)))
    with pytest.warns(UserWarning, match="pyAgrum's comments"):
        assert_reads(save(field.replace(" \n", "\n")), cpds)
    with pytest.warns(UserWarning, match="use the file as pyAgrum saved it"):
        read_uai(save(uncommented(field)))
    for text, dialect in ((uncommented(field), "pyagrum"), (field.replace("# {", "#", 1), None)):
        with pytest.raises(UAIFormatError, match="use the file as pyAgrum saved it"):
            read_uai(save(text), dialect=dialect)


@pytest.mark.parametrize(
    ("text", "dialect"),
    [
        (MARKOV.replace("\n", " # a note\n"), None),
        (BAYES.replace("\n", " # a note\n"), "uai"),
        (BAYES + "# the end", None),
        (SPARSE, "pyagrum"),
        (ERGO, "pgmpy"),
    ],
    ids=["markov", "bayes", "after-the-tables", "sparse", "ergo"],
)
def test_other_files_keep_the_formats_order(save, text, dialect):
    np.testing.assert_allclose(joint_of_model(read_uai(save(text), dialect=dialect)), joint_of_text(uncommented(text)))


def test_an_unknown_dialect_is_refused(save):
    with pytest.raises(ValueError, match="dialect='agrum' is unknown; choose from 'uai', 'pgmpy', 'pyagrum'"):
        read_uai(save(MARKOV), dialect="agrum")
