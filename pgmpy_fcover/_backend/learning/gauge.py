"""The zero-sum gauge, in which a distribution has one set of parameters, and the strengths of pairs."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from ..._limits import TABLE_SIZE
from ..model.arrays import BoolArray, FloatArray, IntArray, Scope, starts_of


def zero_sum_terms(cards: IntArray, scopes: Sequence[Scope], logs: FloatArray) -> dict[Scope, FloatArray]:
    """Return tables that add up to the log score less a constant, and that each add up to 0 along every axis.

    Every part of a scope gets a table. Its variables are in the order of the first factor over just those, if any.
    """
    shapes, named = [cards[list(scope)].tolist() for scope in scopes], {frozenset(s): s for s in reversed(scopes)}
    TABLE_SIZE.check(max((math.prod(card + 1 for card in shape) for shape in shapes), default=0), "The zero-sum gauge")
    by_length: dict[int, dict[Scope, FloatArray]] = defaultdict(dict)

    def add(scope: Scope, table: FloatArray) -> None:
        own, tables = named.setdefault(frozenset(scope), scope), by_length[len(scope)]
        tables[own] = tables.get(own, 0.0) + table.transpose([*map(scope.index, own)])

    for scope, shape, table in zip(
        scopes, shapes, np.split(logs, starts_of([*map(math.prod, shapes)])[1:]), strict=False
    ):
        add(scope, table.reshape(shape))
    for length in range(max(by_length, default=0), 0, -1):
        for scope, table in by_length[length].items():
            for axis in range(length):
                table -= (means := table.mean(axis, keepdims=True))
                add(scope[:axis] + scope[axis + 1 :], means.squeeze(axis))
    return {scope: table for length in sorted(by_length) if length for scope, table in by_length[length].items()}


def pair_strengths(terms: Mapping[Scope, FloatArray], kept: Sequence[BoolArray], is_corrected: bool) -> FloatArray:
    """Return the Frobenius norms of the pairs' tables, centred over each variable's ``kept`` states."""
    strengths = np.zeros((len(kept), len(kept)))
    for scope, whole in terms.items():
        if len(scope) == 2 and (table := whole[kept[scope[0]]][:, kept[scope[1]]]).size:
            table -= table.mean(axis=0)
            strengths[scope] = strengths[scope[::-1]] = np.linalg.norm(table - table.mean(axis=1, keepdims=True))
    if is_corrected and strengths.any():
        means = strengths.sum(axis=1) / (len(kept) - 1)
        strengths -= np.outer(means, means) / means.mean()
        np.fill_diagonal(strengths, 0.0)
    return strengths
