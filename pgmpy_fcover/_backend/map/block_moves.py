"""Clamp some variables, and solve exactly for all the others, in many assignments at once.

Every table has a last axis for the members of the population, along which NumPy runs at full speed.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..exact.cutsets import greedy_cutset
from ..model.arrays import BoolArray, FloatArray, IntArray, groups_of, joined, label_rows, sum_by
from ..model.objective import Objective
from ..model.problem import Problem
from ..model.softmax import soft_max
from ..runtime import prices
from ..runtime.allocation import collector_paused
from ..runtime.budget import Budget

# A bucket's entry takes this many bytes, with its message and scratch space.
ENTRY_BYTES = 20
# Up to this many entries, np.logaddexp is quicker than the several calls of `soft_max`.
_SMALL_SUM = 512

# A table's variables by their places in the order, ascending, and its logs with one axis for each and for the members.
_Table = tuple[Sequence[int], FloatArray]


class Move(NamedTuple):
    """The variables that move, in order of elimination, and the entries of a member's buckets and of the widest."""

    order: list[int]
    clamped: BoolArray
    entries: float
    widest: float


def plan_move(objective: Objective, sums: Sequence[int], max_bits: float, losses: FloatArray, budget: Budget) -> Move:
    """Clamp maximised variables until no bucket has over ``max_bits``. ``sums`` is the order of the summed ones."""
    clamped, order, cliques = greedy_cutset(objective.problem, max_bits, losses, budget, first=sums)
    cards = objective.problem.cards.tolist()
    is_clamped = np.zeros(len(cards), dtype=bool)
    is_clamped[clamped] = True
    sizes = [float(math.prod(map(cards.__getitem__, clique))) for clique in cliques]
    return Move(order, is_clamped, sum(sizes), max(sizes, default=1.0))


@collector_paused()
def moved(
    objective: Objective, block: Move, states: IntArray, noise: FloatArray | None, budget: Budget
) -> tuple[IntArray, FloatArray]:
    """Return the best ``(variables, members)`` that agree with ``states`` where those are clamped, and their scores.

    ``noise`` is added to the logs of the states that move, and is no part of a score. It is 0 for summed variables,
    which come back in likely states.
    """
    problem, order, members = objective.problem, block.order, np.arange(states.shape[1])
    scores, fields, buckets = _conditioned(problem, order, states, budget)
    budget.charge(prices.VARIABLE * len(order) + prices.GATHERED * block.entries * len(members))
    if noise is not None:
        fields += noise
    cards, starts = problem.cards[order].tolist(), problem.state_starts[order].tolist()
    totals: list[_Table] = []
    for place, is_summed in enumerate(objective.summed[order].tolist()):
        budget.check()
        scope, total = _added(place, fields[starts[place] : starts[place] + cards[place]], buckets[place], cards)
        buckets[place].clear()
        totals.append((rest := scope[1:], total))
        message = _log_sum(total) if is_summed else np.maximum.reduce(total)
        if rest:
            buckets[rest[0]].append((rest, message))
        else:
            scores += message
    chosen = np.zeros((len(order), len(members)), dtype=np.intp)
    for place in reversed(range(len(order))):
        rest, total = totals.pop()
        chosen[place] = total[(slice(None), *map(chosen.__getitem__, rest), members)].argmax(axis=0)
    states = states.copy()
    states[order] = chosen
    if noise is not None:
        scores -= noise[problem.state_starts[order, None] + chosen, members].sum(axis=0)
    return states, scores


def _added(place: int, field: FloatArray, tables: list[_Table], cards: list[int]) -> _Table:
    scope = sorted({place}.union(*[own for own, _ in tables]))
    total = field.reshape(len(field), *[1] * (len(scope) - 1), -1)
    for own, logs in sorted(tables, key=lambda table: len(table[0])):
        total = total + logs.reshape([cards[other] if other in own else 1 for other in scope] + [-1])
    return scope, total


def _log_sum(total: FloatArray) -> FloatArray:
    if total.size <= _SMALL_SUM:
        return np.logaddexp.reduce(total)
    flat = total.reshape(len(total), -1)
    return soft_max(flat, 1.0, 1.0, np.empty_like(flat))[0].reshape(total.shape[1:])


def _conditioned(
    problem: Problem, order: list[int], states: IntArray, budget: Budget
) -> tuple[FloatArray, FloatArray, list[list[_Table]]]:
    """Put in the clamped states. Return each member's constant, its logs of single states, and the longer tables."""
    count, places = states.shape[1], np.full(len(problem.cards), -1)
    places[order] = np.arange(len(order))
    constants, targets, logs = np.full(count, problem.constant), [], []
    buckets: list[list[_Table]] = [[] for _ in order]
    for scopes, tables in problem.groups:
        moves = places[scopes] >= 0
        for rows in groups_of(label_rows(moves.astype(np.intp))[1]):
            budget.check()
            free, clamped = np.flatnonzero(moves[rows[0]]), np.flatnonzero(~moves[rows[0]])
            sliced = tables.transpose(0, *(clamped + 1), *(free + 1))[(rows[:, None], *states[scopes[rows].T[clamped]])]
            variables = scopes[rows][:, free]
            budget.charge(
                2 * prices.CALLS + 2 * prices.GATHERED * sliced.size + prices.FACTOR * len(rows) * (len(free) > 1)
            )
            if len(free) == 0:
                constants += sliced.sum(axis=0)
            elif len(free) == 1:
                own = problem.state_starts[variables] + np.arange(sliced.shape[2])
                targets.append((count * own[:, None] + np.arange(count)[:, None]).ravel())
                logs.append(np.broadcast_to(sliced, (len(rows), count, sliced.shape[2])).ravel())
            else:
                _deal(places[variables], sliced, buckets)
    fields = sum_by(joined(targets), joined(logs, float), count * len(problem.state_owner))
    return constants, fields.reshape(-1, count), buckets


def _deal(places: IntArray, tables: FloatArray, buckets: list[list[_Table]]) -> None:
    """Put ``(factors, members, *shape)`` into the buckets of their first variables."""
    axes = np.argsort(places, axis=1)
    tables = np.ascontiguousarray(np.moveaxis(tables, 1, -1))
    for scope, own, table in zip(np.sort(places, axis=1).tolist(), axes.tolist(), tables, strict=True):
        buckets[scope[0]].append((scope, table.transpose(*own, -1)))
