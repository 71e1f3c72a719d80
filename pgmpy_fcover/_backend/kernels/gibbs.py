"""Single-site Gibbs moves on one assignment."""

import math
from typing import Any, NamedTuple

# Kernels get arrays, or memory views of them.
Vector = Any


class SiteArrays(NamedTuple):
    """Factors over several variables as flat vectors, and those ``around`` each variable. Binary pairs are apart.

    From those, state 1 of a variable gains its bias plus the ``couplings`` to its ``neighbours`` that are in state 1.

    No entry of a factor counts as less than its ``floors``. ``unary`` is a vector over states.
    """

    cards: Vector
    state_starts: Vector
    unary: Vector
    biases: Vector
    neighbour_starts: Vector
    neighbours: Vector
    couplings: Vector
    around_starts: Vector
    around: Vector
    starts: Vector
    scopes: Vector
    offsets: Vector
    scales: Vector
    floors: Vector
    values: Vector
    # Scratch, for the energy of each of a variable's states and for its weight.
    energies: Vector
    weights: Vector


def sweep(
    model: SiteArrays,
    states: Vector,
    beta: float,
    unary_beta: float,
    uniform: Vector,
    chances: Vector,
    freshness: float,
    first: int,
    last: int,
) -> float:
    """Redraw some variables in turn, each by its ``uniform`` number, and return the change in energy.

    ``chances`` is a running mean of the distributions that were drawn from, in which these weigh ``freshness``.
    """
    cards, state_starts, unary, biases, neighbour_starts, neighbours, couplings, around_starts, around = model[:9]
    starts, scopes, offsets, scales, floors, values, energies, weights = model[9:]
    change = 0.0
    for variable in range(first, last):
        card, start, field = cards[variable], state_starts[variable], biases[variable]
        for position in range(neighbour_starts[variable], neighbour_starts[variable + 1]):
            field += couplings[position] * states[neighbours[position]]
        if card == 2 and around_starts[variable] == around_starts[variable + 1]:
            # Comparing log odds keeps the slow functions out of the wait for the last variable's state.
            log_odds, number = beta * field + unary_beta * (unary[start + 1] - unary[start]), uniform[variable - first]
            drawn = int(math.log(number / (1 - number)) < log_odds)
            if freshness:
                chance = 1 / (1 + math.exp(-log_odds))
                chances[start] += freshness * (1 - chance - chances[start])
                chances[start + 1] += freshness * (chance - chances[start + 1])
            change, states[variable] = change + field * (drawn - states[variable]), drawn
            continue
        for state in range(card):
            energies[state] = field * state
        for factor in around[around_starts[variable] : around_starts[variable + 1]]:
            entry, stride, own_stride = offsets[factor], 1, 0
            for position in range(starts[factor + 1] - 1, starts[factor] - 1, -1):
                other = scopes[position]
                if other == variable:
                    own_stride = stride
                else:
                    entry += stride * states[other]
                stride *= cards[other]
            for state in range(card):
                energies[state] += max(scales[factor] * values[entry + state * own_stride], floors[factor])
        peak, total = -math.inf, 0.0
        for state in range(card):
            weights[state] = beta * energies[state] + unary_beta * unary[start + state]
            peak = max(peak, weights[state])
        for state in range(card):
            weights[state] = 1.0 if weights[state] == peak else math.exp(weights[state] - peak)
            total += weights[state]
        drawn, target, below = 0, uniform[variable - first] * total, 0.0
        for state in range(card - 1):
            below += weights[state]
            drawn += below <= target
        for state in range(card if freshness else 0):
            chances[start + state] += freshness * (weights[state] / total - chances[start + state])
        change += energies[drawn] - energies[states[variable]]
        states[variable] = drawn
    return change
