"""Stack a parsed file's tables by shape."""

import itertools

import numpy as np

from .._adapter.array_model import ArrayModel
from .._backend.model.arrays import groups_of, label_rows, starts_of
from .._backend.model.problem import FactorGroup
from .parser import ParsedModel


def array_model(parsed: ParsedModel, *, bayesian: bool) -> ArrayModel:
    """Return the model of a file whose entries are logs."""
    cards = np.array(parsed.cardinalities, dtype=np.intp)
    arities = np.fromiter(map(len, parsed.scopes), np.intp, len(parsed.scopes))
    variables = np.fromiter(itertools.chain.from_iterable(parsed.scopes), np.intp)
    scope_starts, table_starts, groups = starts_of(arities), starts_of(parsed.table_sizes), []
    for factors in groups_of(arities):
        scopes = variables[scope_starts[factors, None] + np.arange(arities[factors[0]])]
        for rows in groups_of(label_rows(cards[scopes])[1]):
            shape = cards[scopes[rows[0]]]
            entries = parsed.entries[table_starts[factors[rows], None] + np.arange(shape.prod())]
            group = FactorGroup(scopes[rows], entries.reshape(len(rows), *shape))
            groups.append(_with_child_first(group) if bayesian else group)
    return ArrayModel(cards, groups, bayesian=bayesian)


def _with_child_first(group: FactorGroup) -> FactorGroup:
    return FactorGroup(np.roll(group.scopes, 1, axis=1), np.moveaxis(group.tables, -1, 1))
