"""Loops over a dense pairwise model, whose couplings are one matrix over the states of all variables.

Variable ``v`` has the states ``starts[v]:starts[v + 1]``. Row ``r`` of ``fields`` holds the local field of every
state, given column ``r`` of ``states``.
"""

import math
from typing import Any

# Kernels get arrays.
Array = Any


def add_rows(starts: Array, states: Array, by_state: Array, by_row: Array, is_transposed: bool, width: int) -> None:
    """Add ``X @ by_state`` to ``by_row``, or ``X.T @ by_row`` to ``by_state``, where X holds the one-hot rows.

    It goes through ``width`` columns at a time, so that those of ``by_state`` stay in the cache.
    """
    for left in range(0, by_row.shape[1], width):
        for row in range(len(by_row)):
            own = by_row[row, left : left + width]
            for variable in range(len(states)):
                other = by_state[starts[variable] + states[variable, row], left : left + width]
                if is_transposed:
                    for column in range(len(own)):
                        other[column] += own[column]
                else:
                    for column in range(len(own)):
                        own[column] += other[column]


def conditionals(starts: Array, states: Array, fields: Array, weights: Array) -> float:
    """Overwrite the fields with the conditional distributions times their row's weight.

    Return the weighted sum of the rows' log pseudo-likelihoods.
    """
    value = 0.0
    for row in range(len(fields)):
        for variable in range(len(states)):
            own = fields[row, starts[variable] : starts[variable + 1]]
            seen = own[states[variable, row]]
            peak, total = _peak(own), 0.0
            for state in range(len(own)):
                own[state] = math.exp(own[state] - peak)
                total += own[state]
            scale = weights[row] / total
            for state in range(len(own)):
                own[state] *= scale
            value += weights[row] * (seen - peak - math.log(total))
    return value


def sweep(
    starts: Array,
    couplings: Array,
    loadings: Array,
    states: Array,
    fields: Array,
    scores: Array,
    positions: Array,
    betas: Array,
    uniform: Array,
    sums: Array,
    first: int,
    last: int,
) -> None:
    """Redraw every variable of some chains from ``exp(beta * score) * (1 + position**2)``.

    A chain's position is the sum of its states' ``loadings``. Its fields, score and position are kept up to date.
    """
    for variable in range(len(states)):
        start, card = starts[variable], starts[variable + 1] - starts[variable]
        moves = loadings[start : start + card]
        for chain in range(first, last):
            local, old, beta = fields[chain], states[variable, chain], betas[chain]
            own, rest, number = local[start : start + card], positions[chain] - moves[old], uniform[variable, chain]
            if card == 2:
                against = math.exp(beta * (own[0] - own[1])) * (1 + (rest + moves[0]) ** 2)
                weight = 1 + (rest + moves[1]) ** 2
                new = int(number * (against + weight) < weight)
            else:
                peak, total, new = _peak(own), 0.0, 0
                for state in range(card):
                    total += math.exp(beta * (own[state] - peak)) * (1 + (rest + moves[state]) ** 2)
                    sums[state] = total
                for state in range(card - 1):
                    new += sums[state] <= number * total
            if new != old:
                scores[chain] += own[new] - own[old]
                states[variable, chain], positions[chain] = new, rest + moves[new]
                gained, lost = couplings[start + new], couplings[start + old]
                for column in range(len(local)):
                    local[column] += gained[column] - lost[column]


def _peak(values: Array) -> Any:
    peak = values[0]
    for place in range(1, len(values)):
        peak = max(peak, values[place])
    return peak
