"""Write pgmpy models and evidence as UAI files."""

import numbers
import os
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .._adapter.array_model import ArrayModel
from .._backend.model.softmax import exponentiated, fits_floats, log_of
from .._messages import warn
from .compression import names_logs
from .storage import FilePath, write_text
from .tokens import HUGE_INTEGER

if TYPE_CHECKING:
    from .._adapter.indexed import IndexedModel

_Table = tuple[Sequence[int], NDArray[np.floating]]
_ENTRIES_PER_PIECE = 2**16


def write_uai(model: Any, path: FilePath, *, log_tables: bool | None = None) -> None:
    """Write a model in the UAI format, with every entry exact.

    The format has no names. Variables that are all integers are numbered in ascending order, so ``0`` to
    ``n - 1`` keep their numbers; others are numbered in the order of the model's nodes. States are numbered
    as the variable's CPD, or else the first factor that names them, lists them.

    Parameters
    ----------
    model : DiscreteMarkovNetwork, DiscreteBayesianNetwork, FactorGraph, JunctionTree or ArrayModel
        A Bayesian network is written as ``BAYES``, and the others as ``MARKOV``.
    path : str or os.PathLike
        Compressed if it ends in ``.gz``, ``.bz2`` or ``.xz``. An existing file is replaced only once the new
        one is complete.
    log_tables : bool, optional
        Whether to write natural logarithms, which are exact up to rounding. By default, if the name ends in ``.LG``.

    Raises
    ------
    TypeError, ValueError
        If ``model`` is not a valid discrete model.
    OSError
        If the file cannot be written.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from pgmpy.factors.discrete import TabularCPD
    >>> from pgmpy.models import DiscreteBayesianNetwork
    >>> model = DiscreteBayesianNetwork([("rain", "wet")])
    >>> model.add_cpds(
    ...     TabularCPD("rain", 2, [[0.8], [0.2]]),
    ...     TabularCPD("wet", 2, [[0.9, 0.3], [0.1, 0.7]], ["rain"], [2]),
    ... )
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "rain.uai")
    ...     write_uai(model, path)
    ...     print(*path.read_text().split())
    BAYES 2 2 2 2 1 0 2 0 1 2 0.8 0.2 4 0.9 0.1 0.3 0.7
    """
    from .._adapter.from_pgmpy import aligned_log_tables, aligned_tables
    from .._adapter.model import read_model

    indexed = read_model(model)
    logs: list[_Table]
    if isinstance(model, ArrayModel):
        plain, logs = [], [table for scopes, own in indexed.groups for table in zip(scopes.tolist(), own, strict=True)]
        fit = all(fits_floats(own) for _, own in indexed.groups)
    else:
        plain, logs = list(aligned_tables(model, indexed)), list(aligned_log_tables(model, indexed))
        fit = not logs
    if names_logs(os.fsdecode(path)) if log_tables is None else log_tables:
        tables = [*((scope, log_of(values)) for scope, values in plain), *logs]
    elif fit:
        tables = [*plain, *((scope, exponentiated(own)) for scope, own in logs)]
    else:
        raise ValueError("Some of the model's entries fit a float only as logarithms; write a .LG file.")
    is_bayes = indexed.parents is not None
    if is_bayes:
        # The child goes last. Some readers also take table i to be that of variable i.
        tables.sort(key=lambda table: table[0][0])
        tables = [([*scope[1:], scope[0]], np.moveaxis(values, 0, -1)) for scope, values in tables]
    cardinalities = [len(states) for states in indexed.states]
    write_text(_model_text("BAYES" if is_bayes else "MARKOV", cardinalities, tables), path)


def write_uai_evidence(
    evidence: Mapping[Any, Any] | Iterable[Mapping[Any, Any]], path: FilePath, model: Any = None
) -> None:
    """Write evidence in the UAI format.

    Parameters
    ----------
    evidence : dict, Series, list of those, or DataFrame
        ``{variable: state}``, or a row whose empty cells are unobserved. A list or a DataFrame is written as a
        sample count and one sample to a line.
    path : str or os.PathLike
        Compressed if it ends in ``.gz``, ``.bz2`` or ``.xz``. An existing file is replaced only once the new
        one is complete.
    model : pgmpy model or ArrayModel, optional
        Translates names to the numbers that `write_uai` gives them. Without it, variables and states must
        be those numbers already.

    Raises
    ------
    TypeError, ValueError
        If a variable or a state is not in ``model``, or is no number when there is no ``model``.
    OSError
        If the file cannot be written.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "model.uai.evid")
    ...     write_uai_evidence({6: 0, 3: 1}, path)
    ...     print(path.read_text(), end="")
    2 6 0 3 1
    """
    import pandas as pd

    is_one_set = isinstance(evidence, Mapping | pd.Series) or not isinstance(evidence, Iterable)
    if isinstance(evidence, pd.Series) and len(evidence) and all(isinstance(cell, Mapping) for cell in evidence):
        is_one_set = False
    if isinstance(evidence, pd.DataFrame):
        evidence = [row for _, row in evidence.astype(object).iterrows()]
    sets: list[Any] = [evidence] if is_one_set else list(evidence)
    if not all(isinstance(observed, Mapping | pd.Series) for observed in sets):
        raise TypeError("Evidence must be a {variable: state} dict or a list of such dicts.")
    if not sets:
        raise ValueError("The list of evidence sets is empty; pass {} to write a file without evidence.")
    indexed = None
    if model is not None:
        from .._adapter.model import read_model

        indexed = read_model(model)
    sets = [observed if isinstance(observed, Mapping) else _row_as_dict(observed, indexed) for observed in sets]
    if indexed is None and any(isinstance(state, bool) for observed in sets for state in observed.values()):
        warn(
            "True is written as state 1 and False as state 0, which is wrong for a variable with the states "
            "[True, False]; pass model= to have names translated."
        )
    lines = [] if is_one_set else [_line([len(sets)])]
    for observed in sets:
        pairs = [_numbered(variable, state, indexed) for variable, state in observed.items()]
        lines.append(_line([len(pairs), *(number for pair in pairs for number in pair)]))
    write_text(lines, path)


def _row_as_dict(row: Any, indexed: "IndexedModel | None") -> dict[Hashable, Any]:
    from .._adapter.questions import filled_cells

    cells = filled_cells(indexed, row, "Evidence")
    # An empty cell turns a column of integers into floats.
    return {name: int(cell) if isinstance(cell, float) and cell.is_integer() else cell for name, cell in cells.items()}


def _numbered(variable: Hashable, state: Hashable, indexed: "IndexedModel | None") -> tuple[int, int]:
    if isinstance(state, list | set):
        raise ValueError(f"Evidence {variable!r}={state!r} cannot be written: a UAI file holds one state for each.")
    if indexed is not None:
        state_number = indexed.state_index(variable, state)
        return indexed.index[variable], state_number
    if isinstance(variable, numbers.Integral) and isinstance(state, numbers.Integral):
        pair = int(variable), int(state)
        if min(pair) >= 0 and max(pair) < HUGE_INTEGER:
            return pair
    raise ValueError(
        f"Evidence {variable!r}={state!r} is not a variable's and a state's number, counted from 0; "
        "pass model= to have names translated."
    )


def _model_text(kind: str, cardinalities: list[int], tables: list[_Table]) -> Iterator[str]:
    yield f"{kind}\n{len(cardinalities)}\n{_line(cardinalities)}{len(tables)}\n"
    for scope, _ in tables:
        yield _line([len(scope), *scope])
    for _, values in tables:
        yield f"\n{values.size}\n"
        rows = values.reshape(-1, values.shape[-1] if values.ndim else 1)
        step = max(1, _ENTRIES_PER_PIECE // rows.shape[1])
        for start in range(0, len(rows), step):
            yield "".join(map(_line, rows[start : start + step].tolist()))


def _line(values: Iterable[float]) -> str:
    # str gives the shortest spelling that reads back as the same float.
    return " ".join(map(str, values)) + "\n"
