"""The grammar of a model file, from tokens to scopes and tables. Nothing here knows pgmpy."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._backend.model.arrays import Scope
from .._limits import SCOPE_SIZE, TABLE_SIZE, UNUSED_STATES
from .tables import parse_sparse_tables, parse_tables
from .tokens import NOT_AN_INTEGER, Tokens, quote

_FIRST_CARDINALITY = 2


@dataclass(frozen=True)
class ParsedModel:
    """A model as its file gives it. ``entries`` holds all the tables, end to end."""

    is_bayes: bool
    cardinalities: list[int]
    scopes: list[Scope]
    table_sizes: list[int]
    entries: NDArray[np.float64]
    unused_variables: list[int]
    warnings: list[str]

    def tables(self) -> Iterator[tuple[Scope, NDArray[np.float64]]]:
        """Yield each scope with its flat table, in which the last variable runs fastest."""
        start = 0
        for scope, size in zip(self.scopes, self.table_sizes, strict=True):
            yield scope, self.entries[start : start + size]
            start += size


def parse_model(tokens: Tokens) -> ParsedModel:
    """Parse a model. Nothing is ever sized by a count that the file only claims."""
    kind = tokens.word(0).upper() if len(tokens) else b""
    if kind not in (b"MARKOV", b"BAYES", b"SPARSEMARKOV", b"SPARSEBAYES"):
        raise tokens.unexpected(
            0, "MARKOV or BAYES", "a UAI model starts with one of these words, or SPARSEMARKOV or SPARSEBAYES"
        )
    cardinalities = parse_cardinalities(tokens, _FIRST_CARDINALITY - 1)
    scopes, sizes, position = _parse_scopes(tokens, _FIRST_CARDINALITY + len(cardinalities), cardinalities)
    if kind.startswith(b"SPARSE"):
        entries, end = parse_sparse_tables(tokens, position, scopes, cardinalities)
    else:
        entries, end = parse_tables(tokens, position, sizes)
    return ParsedModel(
        is_bayes=kind.endswith(b"BAYES"),
        cardinalities=cardinalities,
        scopes=scopes,
        table_sizes=sizes,
        entries=entries,
        unused_variables=_unused_variables(tokens, cardinalities, scopes),
        warnings=leftover_warnings(tokens, end),
    )


def parse_count(tokens: Tokens, position: int, things: str) -> int:
    if position >= len(tokens) or tokens.integers[position] == NOT_AN_INTEGER:
        raise tokens.unexpected(position, f"the number of {things}")
    count, remaining = int(tokens.integers[position]), len(tokens) - position - 1
    if count > remaining:
        expected = f"a number of {things} that fits the {remaining:,} tokens after it"
        raise tokens.unexpected(position, expected, "the file is cut off, or the count is wrong")
    return count


def parse_cardinalities(tokens: Tokens, start: int) -> list[int]:
    """Parse the number of variables, which is at ``start``, and their cardinalities."""
    count = parse_count(tokens, start, "variables")
    cardinalities = tokens.integers[start + 1 : start + 1 + count]
    faulty = (cardinalities < 1) | (cardinalities > TABLE_SIZE.maximum)
    if faulty.any():
        variable = int(faulty.argmax())
        position = start + 1 + variable
        if cardinalities[variable] > 0:
            subject = f"a table over variable {variable}"
            tokens.check_limit(position, TABLE_SIZE, tokens.values[position], subject)
        raise tokens.unexpected(position, f"the cardinality of variable {variable} (an integer from 1)")
    return cardinalities.tolist()


def _parse_scopes(tokens: Tokens, position: int, cardinalities: list[int]) -> tuple[list[Scope], list[int], int]:
    """Return the scopes, the sizes of their tables, and the position after the last scope."""
    count = parse_count(tokens, position, "factors")
    position += 1
    scopes, sizes = [], []
    for factor in range(count):
        scope, size = parse_scope(tokens, position, cardinalities, factor)
        scopes.append(scope)
        sizes.append(size)
        position += 1 + len(scope)
    return scopes, sizes, position


def parse_scope(tokens: Tokens, position: int, cardinalities: list[int], factor: int) -> tuple[Scope, int]:
    """Parse a count and that many variables; return them with the size of their table."""
    integers = tokens.integer_view
    token_count, variable_count = len(integers), len(cardinalities)
    length = integers[position] if position < token_count else NOT_AN_INTEGER
    if not 0 <= length <= variable_count:
        raise tokens.unexpected(position, f"the number of variables of factor {factor} (0 to {variable_count})")
    if length > SCOPE_SIZE.maximum:
        tokens.check_limit(position, SCOPE_SIZE, length, f"factor {factor}")
    scope: list[int] = []
    size = 1
    for place in range(position + 1, position + 1 + length):
        variable = integers[place] if place < token_count else NOT_AN_INTEGER
        if not 0 <= variable < variable_count:
            raise tokens.unexpected(place, f"a variable of factor {factor} (0 to {variable_count - 1})")
        if variable in scope:
            expected = f"another variable of factor {factor}"
            raise tokens.unexpected(place, expected, "a scope cannot repeat a variable")
        scope.append(variable)
        size *= cardinalities[variable]
    if size > TABLE_SIZE.maximum:
        tokens.check_limit(position, TABLE_SIZE, size, f"the table of factor {factor}")
    return tuple(scope), size  # Unlike lists, tuples cost the garbage collector nothing.


def _unused_variables(tokens: Tokens, cardinalities: list[int], scopes: list[Scope]) -> list[int]:
    used = {variable for scope in scopes for variable in scope}
    unused = [variable for variable in range(len(cardinalities)) if variable not in used]
    if unused:
        widest = max(unused, key=cardinalities.__getitem__)
        states = sum(cardinalities[variable] for variable in unused)
        subject = f"variable {widest}, with any others that are in no factor,"
        tokens.check_limit(_FIRST_CARDINALITY + widest, UNUSED_STATES, states, subject)
    return unused


def leftover_warnings(tokens: Tokens, end: int) -> list[str]:
    if end == len(tokens):
        return []
    return [
        f"{tokens.path}, line {tokens.line(end)}: ignored {len(tokens) - end:,} token(s) after the last "
        f"table, starting with {quote(tokens.word(end))}; check the number of factors."
    ]
