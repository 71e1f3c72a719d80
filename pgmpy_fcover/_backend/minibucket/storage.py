"""The arrays in which kernels split buckets. They grow as a kernel asks for room."""

import math

import numpy as np

from ..kernels.splitting import Buckets, SplittingRules, TableArrays
from ..model.arrays import IntArray
from ..model.flat import flat_scopes
from ..model.problem import Problem


def ints(length: int, value: int = 0) -> IntArray:
    return np.full(length, value, dtype=np.int32) if value else np.zeros(length, dtype=np.int32)


def empty_buckets(cards: IntArray, rules: SplittingRules) -> Buckets:
    count = len(cards)
    return Buckets(
        cards=cards.astype(np.int32),
        lasts=ints(count, -1),
        masks=np.zeros(count, dtype=np.int64),
        stamps=ints(count),
        marks=ints(count, -1),
        offered=ints(4 * rules.open_regions + 1),
        parts=ints(rules.open_regions),
        counts=ints(2 * rules.window),
    )


def factor_tables(problem: Problem, order: IntArray) -> TableArrays:
    """Return the factors with their variables as places in the ``order``, and with room for regions."""
    factors, place, (starts, variables) = problem.factor_count, ints(len(problem.cards)), flat_scopes(problem)
    place[order], room = np.arange(len(order)), factors + 2 * len(order) + 2
    tables = TableArrays(
        starts=ints(room),
        sizes=np.zeros(room),
        homes=ints(room),
        levels=ints(room, -1),
        following=ints(room),
        latest=ints(room),
        input_starts=ints(room),
        inputs=ints(room),
        weak=ints(room),
        scopes=ints(len(variables) + 10 * len(order)),
    )
    tables.starts[: factors + 1], tables.scopes[: len(variables)] = starts, place[variables]
    sizes = [float(math.prod(group.tables.shape[1:])) for group in problem.groups]
    tables.sizes[:factors] = np.repeat(sizes, [len(group.scopes) for group in problem.groups])
    return tables


def make_room(vectors: list[IntArray], length: int) -> None:
    for vector in vectors:
        if len(vector) <= length:
            vector.resize(3 * length // 2 + 1, refcheck=False)
