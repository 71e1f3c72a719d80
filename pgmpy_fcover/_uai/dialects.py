"""Recognise the files of pgmpy and pyAgrum, and bring their tables into the format's order."""

import re
from dataclasses import replace

import numpy as np

from .._backend.model.arrays import groups_of, label_rows, starts_of
from . import bayes
from .errors import UAIFormatError
from .parser import ParsedModel, parse_model
from .tokens import Tokens

DIALECTS = ("uai", "pgmpy", "pyagrum")

_COMMENT = re.compile(rb"#[^\r\n]*")
_BLANK_LINE = re.compile(rb"\n\r?\n")
# pyAgrum ends the cardinalities and each row of a table with a space, and indents the rows by two.
_PYAGRUM_HEAD = re.compile(rb"(BAYES|MARKOV)\r?\n\d+ ?\r?\n[\d ]+ \r?\n")
_PYAGRUM_TABLE = re.compile(rb"[\r\n]*\d+ ?\r?\n  \S[^\r\n]* \r?\n")
# The axes of a pyAgrum MARKOV table, fastest first. Its scope lists them in an arbitrary order.
_PYAGRUM_AXES = re.compile(rb"#[ \t]*\{([\d, ]*)\}")
# How far a row's sum may be from 1 if it is exact, rounded in print, or just accepted by pgmpy's check_model.
_GRADES = (bayes.NEGLIGIBLE_TOTAL_ERROR, bayes.ROUNDING_ERROR, 0.0101)


def parse_dialect(text: bytes, path: str, holds_logs: bool, dialect: str | None) -> ParsedModel:
    """Parse a UAI model. With no ``dialect``, go by the file's layout and row sums, and warn of the choice."""
    bare = _COMMENT.sub(b"", text)
    gap, tokens = _BLANK_LINE.search(bare), Tokens(bare, path, holds_logs)
    by_pyagrum = bool(gap and _PYAGRUM_HEAD.match(bare) and _PYAGRUM_TABLE.match(bare, gap.end()))
    try:
        parsed = parse_model(tokens)
    except UAIFormatError as error:
        if by_pyagrum and error.args[2].startswith("expected a variable"):
            advice = "pyAgrum leaves gaps in the numbers of erased variables; build the model without them."
            raise UAIFormatError(path, error.line, f"{error.args[2]} {advice}") from None
        raise
    if dialect == "uai" or tokens.word(0).upper().startswith(b"SPARSE"):
        return parsed
    del tokens
    if not parsed.is_bayes:
        return parsed if dialect == "pgmpy" else _markov(parsed, text, path, dialect, by_pyagrum)
    if dialect == "pgmpy":
        return _from_pgmpy(parsed)
    if dialect == "pyagrum" or by_pyagrum:
        ordered = _with_parents_reversed(parsed)
        if dialect or ordered.scopes == parsed.scopes:
            return ordered
        return _warned(ordered, f"{path}: it has pyAgrum's layout, so {_read_as('pyAgrum')}")
    if not holds_logs and (guessed := _by_row_sums(parsed, text, path)) is not None:
        return guessed
    if len(bare) < len(text) and any(len(scope) > 2 for scope in parsed.scopes):
        head = 3 + len(parsed.cardinalities) + sum(1 + len(scope) for scope in parsed.scopes)
        if len(text[: text.index(b"#")].split(maxsplit=head)) <= head:
            problem = "it has # comments as pyAgrum writes them, whose tables are not in the format's order"
            raise UAIFormatError(path, None, f"{problem}; pass {_option('pyagrum')} or {_option('uai')}.")
    return parsed


def _markov(parsed: ParsedModel, text: bytes, path: str, dialect: str | None, by_pyagrum: bool) -> ParsedModel:
    """Order each scope as pyAgrum's comments say, if the file has them."""
    axes = [tuple(map(int, re.findall(rb"\d{1,10}", found)))[::-1] for found in _PYAGRUM_AXES.findall(text)]
    if axes and list(map(sorted, axes)) == list(map(sorted, parsed.scopes)):
        ordered = replace(parsed, scopes=axes)
        if dialect or by_pyagrum or axes == parsed.scopes:
            return ordered
        return _warned(ordered, f"{path}: it has pyAgrum's comments, so {_read_as('pyAgrum')}")
    if not (dialect or by_pyagrum or b"# nbr Nodes" in text) or all(len(scope) < 2 for scope in parsed.scopes):
        return parsed
    problem = (
        "pyAgrum gives the order of each MARKOV table in a comment such as # {0, 1}, and these are missing or do not "
        f"match the scopes; use the file as pyAgrum saved it, or pass {_option('uai')} for the format's order."
    )
    if dialect or b"# nbr Nodes" in text:
        raise UAIFormatError(path, None, problem)
    return _warned(parsed, f"{path}: it has pyAgrum's layout, but is read in the format's order. {problem}")


def _by_row_sums(parsed: ParsedModel, text: bytes, path: str) -> ParsedModel | None:
    """Take pgmpy's order if it gives better CPDs than the format's. Return None if nothing points to pgmpy."""
    if not parsed.scopes or not all(parsed.scopes):
        return None
    # pgmpy writes one line for each table, one blank line, and no line end after the last.
    by_pgmpy = not text.endswith(b"\n") and text.count(b"\n") == 3 * len(parsed.scopes) + 4
    error = bayes.normalisation_errors(parsed).max()
    if error <= _GRADES[0] and not by_pgmpy:
        return None
    ordered = _from_pgmpy(parsed)
    other_error = bayes.normalisation_errors(ordered).max()
    grade, other_grade = np.searchsorted(_GRADES, [error, other_error])
    if other_grade < grade:
        return _warned(ordered, f"{path}: its tables are CPDs as pgmpy writes them, so {_read_as('pgmpy')}")
    if by_pgmpy and other_grade == grade and _differ(parsed, ordered):
        doubt = f"it is read in the format's order. If pgmpy saved it, pass {_option('pgmpy')}, else {_option('uai')}."
        return _warned(parsed, f"{path}: it has pgmpy's layout, but its row sums favour neither order, so {doubt}")
    return None


def _from_pgmpy(parsed: ParsedModel) -> ParsedModel:
    """Reorder BAYES tables in which the first variable of the scope runs fastest, and the child slowest."""
    states = [parsed.cardinalities[scope[-1]] if scope else 1 for scope in parsed.scopes]
    shapes = np.array([states, parsed.table_sizes], dtype=np.intp).T
    entries, starts = np.empty_like(parsed.entries), starts_of(parsed.table_sizes)
    for factors in groups_of(label_rows(shapes)[1]) if states else ():
        child_states, size = shapes[factors[0]]
        places = starts[factors, None, None] + np.arange(size).reshape(child_states, -1)
        entries[places.reshape(len(factors), -1, child_states)] = parsed.entries[places].transpose(0, 2, 1)
    return _with_parents_reversed(replace(parsed, entries=entries))


def _with_parents_reversed(parsed: ParsedModel) -> ParsedModel:
    return replace(parsed, scopes=[(*scope[-2::-1], *scope[-1:]) for scope in parsed.scopes])


def _differ(parsed: ParsedModel, ordered: ParsedModel) -> bool:
    """Say whether the two readings give any assignment another value."""
    for (scope, table), (other_scope, other) in zip(parsed.tables(), ordered.tables(), strict=True):
        aligned = other.reshape([parsed.cardinalities[variable] for variable in other_scope])
        if (aligned.transpose([other_scope.index(variable) for variable in scope]).ravel() != table).any():
            return True
    return False


def _warned(parsed: ParsedModel, warning: str) -> ParsedModel:
    return replace(parsed, warnings=[*parsed.warnings, warning])


def _read_as(writer: str) -> str:
    return f"it is read in {writer}'s order. Pass {_option(writer.lower())} to confirm, or 'uai' for the format's."


def _option(dialect: str) -> str:
    return f"dialect={dialect!r} (--dialect {dialect})"
