"""Variable elimination with almost no planning, for problems so small that a search would cost more than it saves."""

import heapq
import math
from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np

from ..model.arrays import FloatArray, Scope
from .tensors import Tensor, contract

LogTable = tuple[Scope, FloatArray]


def greedy_order(
    tensors: Iterable[Tensor],
    cards: Mapping[int, int],
    stages: Sequence[Collection[int]],
    max_states: float,
    max_entries: float,
) -> list[list[int]] | None:
    """Order each stage's variables, smallest bucket first; ``None`` if a bucket or their sum is too large."""
    buckets: dict[int, set[int]] = {variable: {variable} for variable in cards}
    for tensor in tensors:
        for variable in tensor.variables:
            buckets[variable].update(tensor.variables)

    def size(variable: int) -> int:
        return math.prod(map(cards.__getitem__, buckets[variable]))

    orders: list[list[int]] = []
    for stage in stages:
        sizes = {variable: size(variable) for variable in stage}
        heap = sorted((states, variable) for variable, states in sizes.items())
        orders.append([])
        while heap:
            states, variable = heapq.heappop(heap)
            if sizes.get(variable) != states:
                continue
            max_entries -= states
            if states > max_states or max_entries < 0:
                return None
            del sizes[variable]
            orders[-1].append(variable)
            rest = buckets.pop(variable) - {variable}
            for other in rest:
                buckets[other] |= rest
                buckets[other].remove(variable)
                if other in sizes:
                    sizes[other] = size(other)
                    heapq.heappush(heap, (sizes[other], other))
    return orders


def sum_out(tensors: Iterable[Tensor], order: Sequence[int]) -> list[LogTable]:
    """Return log tables over the other variables, whose sum is the log of the sum over those in ``order``."""
    place = _Places(order)
    buckets: list[list[Tensor]] = [[] for _ in range(len(order) + 1)]
    for tensor in tensors:
        buckets[place.first(tensor.variables)].append(tensor)
    for variable, bucket in zip(order, buckets, strict=False):
        *smaller, largest = sorted(bucket, key=lambda tensor: tensor.values.size)
        if not smaller:
            smaller = [Tensor((variable,), np.ones(largest.values.shape[largest.variables.index(variable)]))]
        product = smaller[0]
        for tensor in smaller[1:]:
            product = contract(tensor, product, tensor.variables + product.variables, place.__getitem__)
        kept = {*largest.variables, *product.variables} - {variable}
        buckets[place.first(kept)].append(contract(largest, product, kept, place.__getitem__))
        bucket.clear()
    return [(tensor.variables, np.asarray(tensor.logs())) for tensor in buckets[-1]]


def maximise_out(tables: Iterable[LogTable], order: Sequence[int]) -> tuple[list[LogTable], list[LogTable]]:
    """Return log tables for the maximum over the variables in ``order``, and each one's best state given later ones."""
    place = _Places(order)
    buckets: list[list[LogTable]] = [[] for _ in range(len(order) + 1)]
    for table in tables:
        buckets[place.first(table[0])].append(table)
    choices = []
    for variable, bucket in zip(order, buckets, strict=False):
        rest = tuple({other for scope, _ in bucket for other in scope} - {variable})
        total = added(bucket, (variable, *rest))
        choices.append((rest, total.argmax(axis=0)))
        buckets[place.first(rest)].append((rest, total.max(axis=0)))
    return buckets[-1], choices


def added(tables: Iterable[LogTable], variables: Sequence[int]) -> FloatArray:
    """Return the sum of log tables, with one axis for each of ``variables``."""
    total = np.zeros((1,) * len(variables))
    for scope, logs in tables:
        lengths = dict(zip(scope, logs.shape, strict=True))
        axes = [scope.index(variable) for variable in variables if variable in lengths]
        total = total + logs.transpose(axes).reshape([lengths.get(variable, 1) for variable in variables])
    return total


class _Places(dict[int, int]):
    """Each variable's place in an order. Those that it leaves out share the place after its end."""

    def __init__(self, order: Sequence[int]) -> None:
        super().__init__(zip(order, range(len(order)), strict=True))

    def __missing__(self, variable: int) -> int:
        return len(self)

    def first(self, variables: Iterable[int]) -> int:
        return min(map(self.__getitem__, variables), default=len(self))
