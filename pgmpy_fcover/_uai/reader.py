"""Build a model from a UAI file."""

import itertools
import os
from dataclasses import replace
from importlib import import_module
from typing import Any

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from .._adapter.array_checks import zero_the_penalties
from .._backend.model.softmax import exponentiated, fits_floats, log_of
from .._limits import LARGEST_LOG
from .._messages import warn
from . import bayes
from .arrays import array_model
from .comments import without_comment_lines
from .compression import format_suffix, names_logs
from .dialects import DIALECTS, parse_dialect
from .ergo import is_ergo, parse_ergo
from .errors import UAIFormatError
from .parser import ParsedModel
from .storage import FilePath, read_text


def read_uai(
    path: FilePath, *, log_tables: bool | None = None, as_arrays: bool = False, dialect: str | None = None
) -> Any:
    r"""Read a model in the UAI or the Ergo format.

    Parameters
    ----------
    path : str or os.PathLike
        A ``MARKOV``, ``BAYES``, ``SPARSEMARKOV``, ``SPARSEBAYES`` or Ergo file in UTF-8, UTF-16 or UTF-32,
        plain or compressed with gzip, bzip2 or xz.
    log_tables : bool, optional
        Whether entries are natural logarithms. By default they are if the name ends in ``.LG``.
    as_arrays : bool
        Whether to return an `ArrayModel`, which takes far less time and memory than pgmpy's factors.
    dialect : {"uai", "pgmpy", "pyagrum"}, optional
        The order of the tables' entries: the format's, or that of the library that saved the file. By default
        it is told from the file's layout and row sums.

    Returns
    -------
    DiscreteMarkovNetwork, DiscreteBayesianNetwork or ArrayModel
        Variables and states are the file's integers. A ``BAYES`` file gives a Bayesian network if it has
        one table per variable, no cycle, and rows that sum to 1 (within 1e-9 over all tables). Any other
        file gives a Markov network with the product of the tables, in which a variable that is in no
        factor gets a table of ones.

    Raises
    ------
    UAIFormatError
        If the file is malformed, past a stated limit, or needs a ``dialect``.
    OSError
        If the file cannot be opened.

    Warns
    -----
    UserWarning
        If the dialect is guessed, tokens follow the last table, a ``BAYES`` file is no network beyond rounding, or
        logarithms below -1e15 are read as ``-inf``, or pgmpy's torch backend rounds the entries.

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
    if dialect is not None and dialect not in DIALECTS:
        raise ValueError(f"dialect={dialect!r} is unknown; choose from {', '.join(map(repr, DIALECTS))}.")
    name = os.fsdecode(path)
    holds_logs = names_logs(name) if log_tables is None else bool(log_tables)
    parsed = parse_text(read_text(name), name, holds_logs, dialect)
    for message in parsed.warnings:
        warn(message)

    plain = replace(parsed, entries=exponentiated(parsed.entries)) if holds_logs else parsed
    needs_logs = holds_logs and not fits_floats(parsed.entries)
    verdict = bayes.judge(plain) if parsed.is_bayes else bayes.Verdict(False, None)
    if verdict.flaw is not None:
        warn(
            f"{name}: the file says BAYES, but {verdict.flaw}; "
            "it is read as a Markov network with the product of the tables."
        )
    is_bayesian = verdict.is_network and not needs_logs
    if as_arrays:
        logs = parsed if holds_logs else replace(parsed, entries=log_of(parsed.entries).astype(np.float64, copy=False))
        return array_model(logs, bayesian=is_bayesian)
    _check_torch_precision(plain, name)
    if is_bayesian:
        return _bayesian_network(plain)
    model = _markov_network(plain)
    if needs_logs:
        _keep_logs(model.factors, parsed)
    return model


def parse_text(text: bytes, path: str, holds_logs: bool, dialect: str | None = None) -> ParsedModel:
    text = without_comment_lines(text)
    if is_ergo(text, format_suffix(path)):
        parsed = parse_ergo(text, path, holds_logs)
    else:
        parsed = parse_dialect(text, path, holds_logs, dialect)
    return _with_penalties_as_zeros(parsed, path) if holds_logs else parsed


def _with_penalties_as_zeros(parsed: ParsedModel, path: str) -> ParsedModel:
    """Read logs such as -1e30, which stand for the impossible and would swamp all digits of a sum, as -inf."""
    is_penalty = (parsed.entries < -LARGEST_LOG) & np.isfinite(parsed.entries)
    if not is_penalty.any():
        return parsed
    starts = np.cumsum(parsed.table_sizes) - parsed.table_sizes
    is_all_low = np.maximum.reduceat(parsed.entries, starts) < -LARGEST_LOG / 2
    for factor in np.flatnonzero(is_all_low & np.logical_or.reduceat(is_penalty, starts)):
        problem = f"the logarithms of factor {factor} are too far below 0 to be summed precisely; add a constant."
        raise UAIFormatError(path, None, problem)
    try:
        count = zero_the_penalties([entries := parsed.entries.copy()])
    except ValueError as error:
        raise UAIFormatError(path, None, str(error)) from None
    warning = (
        f"{path}: {count:,} logarithm(s) below {-LARGEST_LOG:g} are read as -inf, "
        "so assignments that meet them count as impossible."
    )
    return replace(parsed, entries=entries, warnings=[*parsed.warnings, warning])


def _keep_logs(factors: list[Any], parsed: ParsedModel) -> None:
    from .._adapter.log_factor import LogFactor

    for number, (scope, logs) in enumerate(parsed.tables()):
        if not fits_floats(logs):
            factors[number] = LogFactor(scope, logs.reshape([parsed.cardinalities[variable] for variable in scope]))


def _check_torch_precision(parsed: ParsedModel, name: str) -> None:
    """Torch does not mix types, so there the tables must be of the type that pgmpy is set to."""
    from pgmpy import config

    if config.get_backend() == "numpy" or (dtype := config.get_dtype()).itemsize >= 8:
        return
    torch = import_module("torch")
    rounded = torch.tensor(parsed.entries).to(dtype).double().numpy()
    advice = f"{dtype}, which pgmpy is set to use; call pgmpy.config.set_backend('numpy') first."
    if (((rounded < torch.finfo(dtype).tiny) & (parsed.entries > 0)) | np.isinf(rounded)).any():
        raise UAIFormatError(name, None, f"some entries do not fit {advice}")
    if (rounded != parsed.entries).any():
        warn(f"{name}: entries are rounded to {advice}")


def _unrounded(factor: Any, table: NDArray[np.float64]) -> Any:
    """Undo the rounding to pgmpy's dtype, and the torch backend's detour through float32."""
    values = factor.values
    if not isinstance(values, np.ndarray):
        factor.values = values.new_tensor(table.reshape(values.shape))
    elif values.dtype != np.float64:
        factor.values = table.reshape(values.shape).copy()
    return factor


@np.errstate(over="ignore", invalid="ignore")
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
        _unrounded(DiscreteFactor(scope, [cardinalities[variable] for variable in scope], table), table)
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
        columns = table.reshape(-1, cardinalities[child]).T
        parent_cards = [cardinalities[parent] for parent in parents]
        cpd = TabularCPD(child, cardinalities[child], columns, parents or None, parent_cards or None)
        model.cpds.append(_unrounded(cpd, columns))
    return model
