"""The tables of a model file, full or sparse, as one array of entries."""

import math

import numpy as np
from numpy.typing import NDArray

from .._backend.model.arrays import Scope
from .._limits import LARGEST_LOG, SPARSE_ENTRIES, SPARSE_STATES
from .tokens import NOT_AN_INTEGER, Tokens, is_number

Entries = NDArray[np.float64]


def parse_tables(tokens: Tokens, start: int, sizes: list[int]) -> tuple[Entries, int]:
    """Return the entries of all tables, and the position after them."""
    # The scopes fix where every table starts, so all tables are checked at once.
    lengths = np.array(sizes, dtype=np.int64)
    heads = np.cumsum(lengths + 1) - lengths - 1
    needed = len(sizes) + sum(sizes)
    values = tokens.values[start : start + needed]
    faulty = ~_are_entries(tokens, values)
    present = heads < len(values)
    faulty[heads[present]] = tokens.integers[start + heads[present]] != lengths[present]
    first_fault = int(faulty.argmax()) if faulty.any() else len(values)
    if first_fault == needed:
        return _without_negative_zeros(np.delete(values, heads)), start + needed

    factor = int(np.searchsorted(heads, first_fault, side="right")) - 1
    position, entry = start + first_fault, first_fault - int(heads[factor])
    if entry == 0:
        expected = f"the table length of factor {factor} ({sizes[factor]}, by its scope)"
        raise tokens.unexpected(position, expected, "this count or an earlier one does not match the data")
    expected = f"entry {entry:,} of {sizes[factor]:,} in the table of factor {factor}"
    raise tokens.unexpected(position, expected, _entry_advice(tokens, position))


def parse_sparse_tables(
    tokens: Tokens, start: int, scopes: list[Scope], cardinalities: list[int]
) -> tuple[Entries, int]:
    """Do the same for tables that are a default, a count, and that many rows of states and a value."""
    shapes = [[cardinalities[variable] for variable in scope] for scope in scopes]
    sizes = [math.prod(shape) for shape in shapes]
    for limit, amount in ((SPARSE_ENTRIES, sum(sizes)), (SPARSE_STATES, sum(map(sum, shapes)))):
        tokens.check_limit(start, limit, amount - len(tokens), "writing out the sparse tables")
    position, defaults, exceptions = start, [], []
    for factor, shape in enumerate(shapes):
        if position >= len(tokens) or not _are_entries(tokens, tokens.values[position]):
            raise tokens.unexpected(position, f"the default entry of factor {factor}", _entry_advice(tokens, position))
        defaults.append(tokens.values[position])
        places, values = _parse_rows(tokens, position + 1, shape, factor)
        exceptions.append((places, values))
        position += 2 + len(values) * (len(shape) + 1)
    entries, offset = np.repeat(np.array(defaults, dtype=np.float64), sizes), 0
    for (places, values), size in zip(exceptions, sizes, strict=True):
        entries[offset + places] = values
        offset += size
    return _without_negative_zeros(entries), position


def _parse_rows(tokens: Tokens, position: int, shape: list[int], factor: int) -> tuple[NDArray[np.integer], Entries]:
    """Return each row's place in the flat table, and its value. ``position`` is that of their count."""
    if position >= len(tokens) or tokens.integers[position] == NOT_AN_INTEGER:
        raise tokens.unexpected(position, f"the number of rows of factor {factor}")
    count, width, start = int(tokens.integers[position]), len(shape) + 1, position + 1
    end = start + count * width
    if end > len(tokens):
        raise tokens.unexpected(end, f"{count:,} row(s) of states and a value for factor {factor}")
    states, values = (
        tokens.integers[start:end].reshape(count, width)[:, :-1],
        tokens.values[start:end][width - 1 :: width],
    )
    faulty = np.column_stack([(states < 0) | (states >= np.array(shape)), ~_are_entries(tokens, values)])
    if faulty.any():
        fault = int(faulty.argmax())
        row, column = divmod(fault, width)
        place = f"row {row + 1:,} of factor {factor}"
        if column < len(shape):
            raise tokens.unexpected(start + fault, f"a state (0 to {shape[column] - 1}) in {place}")
        raise tokens.unexpected(start + fault, f"the value in {place}", _entry_advice(tokens, start + fault))
    places = states @ np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))], dtype=np.int64)
    _, first, labels = np.unique(places, return_index=True, return_inverse=True)
    for row in np.flatnonzero(values != values[first[labels]])[:1].tolist():
        problem = f"row {row + 1:,} of factor {factor} gives another value to the states of an earlier row."
        raise tokens.error(start + row * width, problem)
    return places, values


def _are_entries(tokens: Tokens, values: Entries) -> NDArray[np.bool_]:
    if tokens.holds_logs:
        return values <= LARGEST_LOG
    return (values >= 0) & (values < math.inf)


def _without_negative_zeros(entries: Entries) -> Entries:
    return np.add(entries, 0.0, out=entries)


def _entry_advice(tokens: Tokens, position: int) -> str:
    if tokens.holds_logs:
        return f"logarithms are decimal numbers up to {LARGEST_LOG:g}, or -inf"
    word = tokens.word(position) if position < len(tokens) else b""
    if word.startswith(b"-") and (is_number(word) or word.lower().startswith(b"-inf")):
        return "entries cannot be negative; for logarithms, name the file .LG or pass log_tables=True (--log-tables)"
    if not is_number(word):
        return "entries are finite decimal numbers such as 0.25 or 4e-3"
    return f"it is too {'large' if float(word) > 1 else 'small'} for a 64-bit float, so rescale the table"
