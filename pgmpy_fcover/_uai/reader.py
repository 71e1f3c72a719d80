"""Build a pgmpy model from a UAI file."""

import itertools
import os
import warnings
from typing import Any

import networkx as nx
import numpy as np

from . import bayes
from .errors import UAIFormatError
from .parser import ParsedModel, parse_model
from .storage import FilePath, read_text
from .tokens import Tokens


def read_uai(path: FilePath) -> Any:
    r"""Read a model in the UAI format.

    Parameters
    ----------
    path : str or os.PathLike
        A ``MARKOV`` or ``BAYES`` file in UTF-8, UTF-16 or UTF-32, plain or compressed with gzip.

    Returns
    -------
    DiscreteMarkovNetwork or DiscreteBayesianNetwork
        Variables and states are the file's integers. A ``BAYES`` file gives a Bayesian network if it has
        one table per variable, no cycle, and rows that sum to 1 (within 1e-9 over all tables). Any other
        file gives a Markov network with the product of the tables, in which a variable that is in no
        factor gets a table of ones.

    Raises
    ------
    UAIFormatError
        If the file is malformed or past a stated limit.
    OSError
        If the file cannot be opened.

    Warns
    -----
    UserWarning
        If tokens follow the last table, or a ``BAYES`` file is no Bayesian network beyond rounding.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "pair.uai")
    ...     _ = path.write_text("MARKOV\n2\n2 2\n1\n2 0 1\n4\n1 2 3 4\n")
    ...     model = read_uai(path)
    >>> model.factors[0].variables, model.factors[0].values.tolist()
    ([0, 1], [[1.0, 2.0], [3.0, 4.0]])
    """
    name = os.fsdecode(path)
    parsed = parse_model(Tokens(read_text(name), name))
    _check_fits_pgmpy_floats(parsed, name)
    for message in parsed.warnings:
        warnings.warn(message, stacklevel=2)
    if parsed.is_bayes:
        verdict = bayes.judge(parsed)
        if verdict.is_network:
            return _bayesian_network(parsed)
        if verdict.flaw is not None:
            warnings.warn(
                f"{name}: the file says BAYES, but {verdict.flaw}; "
                "it is read as a Markov network with the product of the tables.",
                stacklevel=2,
            )
    return _markov_network(parsed)


def _check_fits_pgmpy_floats(parsed: ParsedModel, name: str) -> None:
    from pgmpy import config

    # pgmpy's torch backend passes every table through float32, whatever its dtype.
    dtype = np.dtype(config.get_dtype() if config.get_backend() == "numpy" else np.float32)
    if dtype == np.float64 or dtype.kind != "f":
        return
    limits, positive = np.finfo(dtype), parsed.entries[parsed.entries > 0]
    if ((positive < float(limits.tiny)) | (positive > float(limits.max))).any():
        problem = (
            f"some entries do not fit {dtype}, which pgmpy is set to use; "
            "call pgmpy.config.set_backend('numpy', dtype='float64') first."
        )
        raise UAIFormatError(name, None, problem)


def _markov_network(parsed: ParsedModel) -> Any:
    from pgmpy import models
    from pgmpy.factors.discrete import DiscreteFactor

    # pgmpy 1.1 renamed the class; its old name still imports, but raises when built.
    model = (getattr(models, "DiscreteMarkovNetwork", None) or models.MarkovNetwork)()
    cardinalities = parsed.cardinalities
    model.add_nodes_from(range(len(cardinalities)))
    model.add_edges_from(pair for scope in parsed.scopes for pair in itertools.combinations(scope, 2))
    ones = (((variable,), np.ones(cardinalities[variable])) for variable in parsed.unused_variables)
    # add_factors takes quadratic time.
    model.factors.extend(
        DiscreteFactor(scope, [cardinalities[variable] for variable in scope], table)
        for scope, table in itertools.chain(parsed.tables(), ones)
    )
    return model


def _bayesian_network(parsed: ParsedModel) -> Any:
    from pgmpy.factors.discrete import TabularCPD
    from pgmpy.models import DiscreteBayesianNetwork

    model = DiscreteBayesianNetwork()
    cardinalities = parsed.cardinalities
    model.add_nodes_from(range(len(cardinalities)))
    # pgmpy's own methods search for a cycle at every edge, and scan all CPDs at every CPD.
    nx.DiGraph.add_edges_from(model, bayes.arcs(parsed), weight=None)
    for (*parents, child), table in parsed.tables():
        model.cpds.append(
            TabularCPD(
                child,
                cardinalities[child],
                table.reshape(-1, cardinalities[child]).T,
                evidence=parents or None,
                evidence_card=[cardinalities[parent] for parent in parents] or None,
            )
        )
    return model
