"""Sequential tree-reweighted message passing (Kolmogorov's TRW-S), at any temperature."""

import math
from typing import Any, NamedTuple

# Kernels get arrays, or memory views of them.
Vector = Any

# A term this many nats under the largest is lost in the rounding of their sum.
_NEGLIGIBLE = 40.0
# Exponents are raised to this, so that a product of two does not underflow. That can only raise a sum.
_LEAST_EXPONENT = -340.0


class PairArrays(NamedTuple):
    """A pairwise model. A link is an edge as one of its ends sees it, and the other end is its ``neighbours`` entry.

    The links of the variable at a place of the ``order`` run from ``starts`` to the next. Those before ``middles``
    lead to earlier variables. An edge's message begins at ``message_starts``, and its log table is ``scales`` times
    the ``values`` at ``offsets``.

    If ``reaches`` is 0, those are a row for each of the variable's own states. Otherwise the table depends only on the
    distance between two states, up to that reach, and has a value for each distance. If ``slopes`` is not 0, it falls
    by so much with each step.
    """

    order: Vector
    state_starts: Vector
    starts: Vector
    middles: Vector
    neighbours: Vector
    message_starts: Vector
    offsets: Vector
    scales: Vector
    reaches: Vector
    slopes: Vector
    values: Vector
    # Scratch, each for the states of one variable.
    source: Vector
    sums: Vector


def sweep(
    model: PairArrays,
    unary: Vector,
    weights: Vector,
    temperature: float,
    is_backward: bool,
    messages: Vector,
    beliefs: Vector,
    terms: Vector,
    progress: Vector,
    last: int,
) -> None:
    """Go on with a pass up to its ``last`` step. ``progress`` holds the number of steps that are done.

    A variable's log ``beliefs`` are its table plus all its messages. Each link that leads onward takes its share of
    them, by ``weights``, and replaces its message. The ``terms`` of a whole pass add up to an upper bound.
    """
    order, state_starts, starts, middles, neighbours, message_starts = model[:6]
    for step in range(progress[0], last):
        place = len(order) - 1 - step if is_backward else step
        start, end = state_starts[order[place]], state_starts[order[place] + 1]
        card, own = end - start, beliefs[start:end]
        source = model.source[:card]
        _fill(own, 0.0)
        _add(own, unary[start:end], 1.0)
        for link in range(starts[place], starts[place + 1]):
            _add(own, messages[message_starts[link] :], 1.0)
        peak, unshared = _peak(own), 1.0
        terms[place] = peak
        if peak == -math.inf:
            continue
        for state in range(card):
            own[state] -= peak
        first, stop = (starts[place], middles[place]) if is_backward else (middles[place], starts[place + 1])
        for link in range(first, stop):
            share, other, old = weights[link], neighbours[link], messages[message_starts[link] :]
            for state in range(card):
                source[state] = share * own[state] - old[state] if own[state] > -math.inf else -math.inf
            top = _peak(source)
            for state in range(card):
                source[state] -= top
            new, unshared = old[: state_starts[other + 1] - state_starts[other]], unshared - share
            _send(model, link, source, share * temperature, new)
            for state in range(len(new)):
                new[state] += top
        if temperature > 0 and unshared > 0:
            mass = 0.0
            for state in range(card):
                if own[state] > -_NEGLIGIBLE * temperature:
                    mass += math.exp(own[state] / temperature)
            terms[place] += unshared * temperature * math.log(mass)
    progress[0] = last


def decode(
    model: PairArrays, messages: Vector, is_backward: bool, unary: Vector, states: Vector, first: int, last: int
) -> None:
    """Choose each state given those chosen before it and the messages of the others, from a pass the other way."""
    order, state_starts, starts, middles, neighbours, message_starts, offsets, scales, reaches, _, values = model[:11]
    for step in range(first, last):
        place = len(order) - 1 - step if is_backward else step
        start, end = state_starts[order[place]], state_starts[order[place] + 1]
        own = model.source[: end - start]
        _fill(own, 0.0)
        _add(own, unary[start:end], 1.0)
        for link in range(starts[place], starts[place + 1]):
            other, table = neighbours[link], values[offsets[link] :]
            if (link < middles[place]) == is_backward:
                _add(own, messages[message_starts[link] :], 1.0)
            elif reaches[link]:
                for state in range(len(own)):
                    own[state] += scales[link] * table[min(abs(state - states[other]), reaches[link])]
            else:
                width = state_starts[other + 1] - state_starts[other]
                for state in range(len(own)):
                    own[state] += scales[link] * table[state * width + states[other]]
        best = 0
        for state in range(len(own)):
            if own[state] > own[best]:
                best = state
        states[order[place]] = best


def _send(model: PairArrays, link: int, source: Vector, weight: float, out: Vector) -> None:
    """Set ``out`` to the soft maximum of ``source``, whose peak is 0, plus the link's table. ``source`` is spoilt."""
    table, scale, reach = model.values[model.offsets[link] :], model.scales[link], model.reaches[link]
    if not reach:
        _dense(source, table, scale, weight, model.sums, out)
    elif weight:
        _banded_sums(source, table[: reach + 1], scale, weight, model.sums[: len(out)], out)
    else:
        _banded_maxima(source, table[: reach + 1], scale, model.slopes[link], out)


def _dense(source: Vector, table: Vector, scale: float, weight: float, sums: Vector, out: Vector) -> None:
    _fill(out, -math.inf)
    for state in range(len(source)):
        shift, row = source[state], table[state * len(out) :]
        for other in range(len(out) if shift > -math.inf else 0):
            out[other] = max(out[other], shift + scale * row[other])
    if weight:
        _fill(sums[: len(out)], 0.0)
        for state in range(len(source)):
            shift, row = source[state], table[state * len(out) :]
            for other in range(len(out) if shift > -math.inf else 0):
                below = shift + scale * row[other] - out[other]
                if below > -_NEGLIGIBLE * weight:
                    sums[other] += math.exp(below / weight) if below else 1.0
        for other in range(len(out)):
            if sums[other] > 1:
                out[other] += weight * math.log(sums[other])


def _banded_maxima(source: Vector, profile: Vector, scale: float, slope: float, out: Vector) -> None:
    card, reach = len(out), len(profile) - 1
    far, is_attractive = scale * profile[reach], True
    for distance in range(reach):
        is_attractive &= scale * profile[distance] >= far
    _fill(out, far if is_attractive else -math.inf)
    if slope:
        # This is Felzenszwalb and Huttenlocher's distance transform.
        near, left, right = scale * profile[0], -math.inf, -math.inf
        for state in range(card):
            mirrored = card - 1 - state
            left, right = max(left - slope, source[state]), max(right - slope, source[mirrored])
            out[state] = max(out[state], near + left)
            out[mirrored] = max(out[mirrored], near + right)
        return
    left = right = -math.inf
    for state in range(0 if is_attractive else card - reach):
        left, right = max(left, source[state]), max(right, source[card - 1 - state])
        out[state + reach] = max(out[state + reach], far + left)
        out[card - 1 - state - reach] = max(out[card - 1 - state - reach], far + right)
    _raise_to(out, source, scale * profile[0])
    for distance in range(1, reach):
        _raise_to(out[distance:], source, scale * profile[distance])
        _raise_to(out[: card - distance], source[distance:], scale * profile[distance])


def _banded_sums(source: Vector, profile: Vector, scale: float, weight: float, sums: Vector, out: Vector) -> None:
    card, reach, top = len(out), len(profile) - 1, -math.inf
    for distance in range(reach + 1):
        top = max(top, scale * profile[distance])
    for state in range(card):
        source[state] = _exp(source[state] / weight)
    _fill(sums, 0.0)
    # The far states are summed from both ends, since subtracting the near ones from a total would cancel digits.
    far, left, right = _exp((scale * profile[reach] - top) / weight), 0.0, 0.0
    for state in range(card - reach):
        left, right = left + source[state], right + source[card - 1 - state]
        sums[state + reach] += far * left
        sums[card - 1 - state - reach] += far * right
    for distance in range(reach):
        factor = _exp((scale * profile[distance] - top) / weight)
        _add(sums[distance:], source, factor)
        if distance:
            _add(sums[: card - distance], source[distance:], factor)
    for state in range(card):
        out[state] = top + weight * math.log(sums[state]) if sums[state] > 0 else -math.inf


def _exp(exponent: float) -> float:
    return math.exp(max(exponent, _LEAST_EXPONENT)) if exponent > -math.inf else 0.0


def _peak(logs: Vector) -> float:
    # Four maxima at once do not wait for each other.
    one = two = three = four = logs[len(logs) - 1]
    for start in range(0, len(logs) - 4, 4):
        one, two = max(one, logs[start]), max(two, logs[start + 1])
        three, four = max(three, logs[start + 2]), max(four, logs[start + 3])
    for state in range((len(logs) - 1) // 4 * 4, len(logs) - 1):
        one = max(one, logs[state])
    return max(max(one, two), max(three, four))


def _fill(out: Vector, value: float) -> None:
    for state in range(len(out)):
        out[state] = value


def _add(out: Vector, terms: Vector, factor: float) -> None:
    for state in range(len(out)):
        out[state] += factor * terms[state]


def _raise_to(out: Vector, logs: Vector, shift: float) -> None:
    for state in range(len(out)):
        out[state] = max(out[state], logs[state] + shift)
