"""Check and copy the arrays that a model is given as."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from .._backend.model.arrays import BoolArray, FloatArray, IntArray, joined, row_maxima
from .._backend.model.problem import FactorGroup
from .._backend.model.shared import SharedTables, measured, unscaled
from .._limits import LARGEST_LOG, SCOPE_SIZE, TABLE_SIZE, UNUSED_STATES
from .._messages import listed

# As in pgmpy's own check of a Bayesian network.
NORMALISATION_TOLERANCE = 0.01 + 1e-5


def numeric_array(given: Any, subject: str, *, whole: bool = False) -> NDArray[Any]:
    """Return ``given`` as an array of real or of ``whole`` numbers, which may share its memory."""
    if np.ma.is_masked(given):
        raise ValueError(f"{subject} has masked entries; fill them.")
    try:
        array = np.asarray(given)
    except ValueError:
        raise ValueError(f"{subject} is ragged; factors of different shapes go in different groups.") from None
    if array.size and array.dtype.kind not in ("iu" if whole else "iuf"):
        raise TypeError(f"{subject} must hold {'integers' if whole else 'real numbers'}, not {array.dtype} values.")
    return array


def checked_cardinalities(given: Any) -> IntArray:
    cards = numeric_array(given, "cardinalities", whole=True)
    if cards.ndim != 1:
        raise ValueError(f"cardinalities must list one number for each variable, not have the shape {cards.shape}.")
    for variable in np.flatnonzero(cards < 1)[:1]:
        raise ValueError(f"Variable {variable} has the cardinality {cards[variable]}; each needs at least one state.")
    if len(cards):
        TABLE_SIZE.check(int(cards.max()), f"A table over variable {cards.argmax()}")
    return cards.astype(np.intp)


def checked_groups(cards: IntArray, given: Any) -> list[FactorGroup]:
    """Return copies of the groups that have any factors. Equal shared tables are held once."""
    if not isinstance(given, Iterable) or isinstance(given, str | bytes | Mapping):
        raise TypeError(f"groups must be a list of (scopes, log_tables) pairs, not a {type(given).__name__}.")
    groups, held = [], dict[tuple[tuple[int, ...], bytes], FloatArray]()
    for number, arrays in enumerate(given):
        if not isinstance(arrays, tuple | list) or len(arrays) not in (2, 3):
            raise TypeError(
                f"Group {number} is no (scopes, log_tables) pair, nor (scopes, log_table, scales); pass a list of such."
            )
        scopes = numeric_array(arrays[0], f"The array of scopes in group {number}", whole=True)
        tables = numeric_array(arrays[1], f"The array of log tables in group {number}")
        scales = numeric_array(arrays[2], f"The array of scales in group {number}") if len(arrays) == 3 else None
        if scopes.shape[:1] == (0,) == (tables if scales is None else scales).shape[:1]:
            continue
        scopes = _checked_scopes(cards, scopes, number)
        _check_shapes(cards, scopes, tables, scales, number)
        if scales is None and len(tables) > 1 and tables.strides[0] == 0:
            tables, scales = tables[0, ...], np.ones(len(tables))
        tables = np.array(tables, dtype=np.float64, order="C")
        check_logs(tables if scales is None else tables[None], number)
        if scales is not None:
            table = held.setdefault((tables.shape, tables.tobytes()), tables)
            tables = SharedTables(table, checked_scales(table, scales, number))
        groups.append(FactorGroup(scopes, tables if scopes.shape[1] else np.array(tables)))
    UNUSED_STATES.check(int(cards[unused_variables(cards, groups)].sum()), "The model")
    return groups


def unused_variables(cards: IntArray, groups: Iterable[FactorGroup]) -> IntArray:
    is_unused = np.ones(len(cards), dtype=bool)
    for scopes, _ in groups:
        is_unused[scopes] = False
    return np.flatnonzero(is_unused)


def _first(wrong: BoolArray) -> list[int]:
    """Return the first factor with a wrong entry, if there is one."""
    return [int(wrong.reshape(len(wrong), -1).any(axis=1).argmax())] if wrong.any() else []


def _checked_scopes(cards: IntArray, scopes: IntArray, number: int) -> IntArray:
    if scopes.ndim != 2:
        raise ValueError(
            f"The scopes of group {number} have the shape {scopes.shape}, and must be (factors, arity); "
            "for factors over one variable, write variables[:, None]."
        )
    SCOPE_SIZE.check(scopes.shape[1], f"Each factor of group {number}")
    for row in _first((scopes < 0) | (scopes >= len(cards))):
        raise ValueError(
            f"Factor {row} of group {number} has the scope {scopes[row].tolist()}, "
            f"but the {len(cards):,} variables are numbered from 0."
        )
    ordered = np.sort(scopes, axis=1)
    for row in _first(ordered[:, 1:] == ordered[:, :-1]):
        raise ValueError(f"Factor {row} of group {number} repeats a variable in its scope {scopes[row].tolist()}.")
    return np.array(scopes, dtype=np.intp, order="C")


def _check_shapes(
    cards: IntArray, scopes: IntArray, tables: FloatArray, scales: FloatArray | None, number: int
) -> None:
    if scales is not None:
        if scales.shape != (len(scopes),) or tables.ndim != scopes.shape[1]:
            raise ValueError(
                f"Group {number} has {len(scopes):,} scope(s) of {scopes.shape[1]} variable(s), a log table of shape "
                f"{tables.shape} and scales of shape {scales.shape}; it needs one table, and one scale for each scope."
            )
    elif tables.ndim != 1 + scopes.shape[1] or len(tables) != len(scopes):
        raise ValueError(
            f"Group {number} has {len(scopes):,} scope(s) of {scopes.shape[1]} variable(s), but its log tables have "
            f"the shape {tables.shape}; they must be (factors, *shape). To share one table, use np.broadcast_to."
        )
    shape = tables.shape[scales is None :]
    for row in _first(cards[scopes] != np.array(shape, dtype=np.intp)):
        raise ValueError(
            f"Factor {row} of group {number} has a table of shape {shape}, but its variables "
            f"{scopes[row].tolist()} have the cardinalities {cards[scopes[row]].tolist()}."
        )
    TABLE_SIZE.check(math.prod(shape), f"Each factor of group {number}")


def check_logs(tables: FloatArray, number: int) -> None:
    for row in _first(~(tables <= LARGEST_LOG)):
        worst = tables[row].max()
        advice = "; subtract a constant from the table" if np.isfinite(worst) else ""
        raise ValueError(
            f"Factor {row} of group {number} has the log entry {'NaN' if np.isnan(worst) else worst}; "
            f"logs are numbers up to {LARGEST_LOG:g}, or -inf{advice}."
        )
    if (is_penalty := _penalties(tables)).any():
        is_all_low = tables.reshape(len(tables), -1).max(axis=1) < -LARGEST_LOG / 2
        for row in _first(is_all_low[:, None] & is_penalty.reshape(len(tables), -1)):
            raise ValueError(
                f"The logs of factor {row} of group {number} are too far below 0 to be summed precisely; "
                "add a constant."
            )


def checked_scales(table: FloatArray, given: FloatArray, number: int) -> FloatArray:
    scales, is_zero = np.array(given, dtype=np.float64), table < -LARGEST_LOG
    with np.errstate(over="ignore", invalid="ignore"):
        is_too_large = np.abs(scales) * np.abs(table).max(where=~is_zero, initial=0.0) > LARGEST_LOG
        is_too_small = scales * table.max(where=is_zero, initial=-np.inf) >= -LARGEST_LOG
    for wrong, cause in [
        (~np.isfinite(scales), "scales must be finite numbers"),
        ((scales <= 0) & is_zero.any(), "its table has a zero (a log of -inf), so scales must be positive"),
        (is_too_large, f"that takes a log past ±{LARGEST_LOG:g}, which is too large to be summed precisely"),
        (is_too_small & is_zero.any(), f"a log below {-LARGEST_LOG:g} then no longer stands for a zero; write -inf"),
    ]:
        for row in _first(wrong):
            raise ValueError(f"Factor {row} of group {number} has the scale {scales[row]:g}; {cause}.")
    return scales


def _penalties(tables: FloatArray) -> BoolArray:
    return (tables < -LARGEST_LOG) & (tables > -np.inf)


def zero_the_penalties(arrays: Sequence[FloatArray]) -> int:
    """Overwrite logs such as -1e30, which stand for a zero, with -inf. Return how many there were."""
    scales = [logs.scales if isinstance(logs, SharedTables) else np.ones(1) for logs in arrays]
    parts = [(logs, _penalties(logs), own) for logs, own in zip(map(unscaled, arrays), scales, strict=True)]
    if count := sum(int(mask.sum()) * len(own) for _, mask, own in parts):
        with np.errstate(over="ignore"):
            highest = max(logs[mask].max() * own.min() for logs, mask, own in parts if mask.any())
        others = sum(np.abs(logs).sum(where=logs >= -LARGEST_LOG) * np.abs(own).sum() for logs, _, own in parts)
        if -highest < 2 * others:
            raise ValueError(
                f"The log {highest:g} is too far below 0 to be summed precisely, and too near the other logs to stand "
                "for a zero; write -inf for a zero, or scale the penalties down."
            )
        for logs, mask, _ in parts:
            logs[mask] = -np.inf
    return count


def check_bayesian(cards: IntArray, groups: Sequence[FactorGroup]) -> None:
    """Refuse factors that are not one CPD for each variable, which leads its scope, without a cycle."""
    if any(scopes.shape[1] == 0 for scopes, _ in groups):
        raise ValueError("A factor over no variables is no CPD; leave it out, or drop bayesian=True.")
    counts = np.bincount(joined([scopes[:, 0] for scopes, _ in groups]), minlength=len(cards))
    for variable in _first(counts != 1):
        raise ValueError(f"Variable {variable} comes first in {counts[variable]} scopes; it needs exactly one CPD.")
    for scopes, tables in groups:
        with np.errstate(over="ignore", under="ignore"):
            errors = measured(lambda cpds: row_maxima(np.abs(np.exp(cpds).sum(axis=1) - 1)), tables)
        for row in _first(errors > NORMALISATION_TOLERANCE):
            raise ValueError(
                f"The CPD of variable {scopes[row, 0]} does not sum to 1; normalise it, or drop bayesian=True."
            )
    parents = joined([scopes[:, 1:].ravel() for scopes, _ in groups])
    children = joined([np.repeat(scopes[:, 0], scopes.shape[1] - 1) for scopes, _ in groups])
    if len(parents):
        graph = csr_array((np.ones(len(parents)), (parents, children)), shape=(len(cards),) * 2)
        component = connected_components(graph, connection="strong")[1]
        for variable in _first(np.bincount(component)[component] > 1):
            raise ValueError(f"Variable {variable} is its own ancestor; a Bayesian network has no cycle.")


def checked_names(given: Any, count: int, subject: str) -> tuple[Hashable, ...]:
    if not isinstance(given, Iterable) or isinstance(given, str | bytes | set | frozenset):
        raise TypeError(f"{subject} must be a list of names, not a {type(given).__name__}.")
    names = tuple(given.tolist() if isinstance(given, np.ndarray) else given)
    if len(names) != count:
        raise ValueError(f"{subject} must have {count:,} names, not {len(names):,}.")
    try:
        is_distinct = len(set(names)) == count
    except TypeError:
        raise TypeError(f"{subject} must have names that can be keys of a dict, not {listed(names)}.") from None
    if not is_distinct:
        raise ValueError(f"{subject} repeats a name among {listed(names)}.")
    return names


def checked_state_names(
    given: Any, variables: Sequence[Hashable], cards: IntArray
) -> dict[Hashable, tuple[Hashable, ...]]:
    if not isinstance(given, Mapping):
        raise TypeError(f"state_names must be a dict of variable: names, not a {type(given).__name__}.")
    card_of = dict(zip(variables, cards.tolist(), strict=True)) if given else {}
    for variable in given.keys() - card_of.keys():
        raise ValueError(f"state_names has {variable!r}, which is not among the variables {listed(variables)}.")
    return {name: checked_names(states, card_of[name], f"state_names[{name!r}]") for name, states in given.items()}
