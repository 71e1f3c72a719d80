"""Passes over mini-buckets, one bucket after another. Variables are places in the order of elimination.

No region's table is stored. It is added up anew from its factors and messages whenever a pass comes to it, as
``(states of its first variable, columns)``.
"""

import math
from typing import Any, NamedTuple

# Kernels get arrays, or memory views of them.
Vector = Any

# Terms this far below a column's largest are raised to it, which can only raise a bound.
_FLOOR = -100.0
# These stand in for a belief of 0 under a logarithm, and for -inf where it would be subtracted.
_SMALLEST_BELIEF, _FAR_BELOW = 1e-30, -1e200
# A zero counts as this log while `average` chooses a belief.
_ZERO_LOG = -1e7


class BucketArrays(NamedTuple):
    """A bucket tree with its factors. Tables are numbered as in `TableArrays`, and ``buckets`` delimits the regions.

    ``offsets`` has each factor's place in ``values``, and each region's first column among the messages. The other
    arrays are by region, by link or by match, as their names say.
    """

    cards: Vector
    state_starts: Vector
    buckets: Vector
    starts: Vector
    scopes: Vector
    offsets: Vector
    scales: Vector
    values: Vector
    region_sizes: Vector
    region_inputs: Vector
    inputs: Vector
    region_links: Vector
    link_shifts: Vector
    link_matches: Vector
    match_slots: Vector
    match_starts: Vector
    match_scopes: Vector


class Scratch(NamedTuple):
    """Room for one bucket's tables, one region's terms and indices, and one bucket's shifts and slots."""

    tables: Vector
    terms: Vector
    index: Vector
    strides: Vector
    changes: Vector
    slots: Vector


def forward(
    tree: BucketArrays,
    scratch: Scratch,
    messages: Vector,
    marginals: Vector,
    shifts: Vector,
    weights: Vector,
    pulls: Vector,
    first: int,
    last: int,
) -> None:
    """Send the messages of some buckets. Regions with positive ``pulls`` first move their shifts toward agreement."""
    for bucket in range(first, last):
        low, high = tree.buckets[bucket], tree.buckets[bucket + 1]
        _assemble(tree, scratch, messages, shifts, low, high)
        if high > low + 1 and pulls[low] > 0:
            _match(tree, scratch, messages, marginals, shifts, weights, pulls, low, high, tree.cards[bucket])
        start = 0
        for region in range(low, high):
            table = scratch.tables[start : start + tree.region_sizes[region]]
            _send(table, tree.cards[bucket], weights[region], messages[_column(tree, region) :])
            start += len(table)


def assemble(tree: BucketArrays, scratch: Scratch, messages: Vector, shifts: Vector, region: int) -> None:
    """Leave a region's log table at the start of the scratch tables."""
    _assemble(tree, scratch, messages, shifts, region, region + 1)


def backward(
    tree: BucketArrays,
    scratch: Scratch,
    messages: Vector,
    marginals: Vector,
    shifts: Vector,
    weights: Vector,
    shares: Vector,
    averaged: Vector,
    entropies: Vector,
    beliefs: Vector,
    gradient: Vector,
    first: int,
    last: int,
) -> None:
    """Send beliefs down to the incoming messages' ``marginals``, from the last bucket to the first.

    Each region notes the entropy of its variable given the rest, and adds its share to that variable's ``beliefs``.
    If ``averaged`` is not empty, it holds the distributions of the variables of split buckets.
    If ``gradient`` is not empty, it receives the belief of each factor's entries, laid out as their values are.
    """
    factors = len(tree.scales)
    for bucket in range(last - 1, first - 1, -1):
        low, high, card = tree.buckets[bucket], tree.buckets[bucket + 1], tree.cards[bucket]
        for region in range(low, high):
            table, own = scratch.tables[: tree.region_sizes[region]], marginals[_column(tree, region) :]
            width, states = len(table) // card, tree.state_starts[bucket]
            if len(averaged) and high > low + 1:
                for state in range(card):
                    for column in range(width):
                        table[state * width + column] = averaged[states + state] * own[column]
            else:
                _assemble(tree, scratch, messages, shifts, region, region + 1)
                sent = messages[_column(tree, region) :]
                entropies[region] = _condition(table, card, max(weights[region], 1e-12), sent, own)
            for state in range(card):
                total = 0.0
                for belief in table[state * width : (state + 1) * width]:
                    total += belief
                beliefs[states + state] += shares[region] * total
            for source in tree.inputs[tree.region_inputs[region] : tree.region_inputs[region + 1]]:
                is_message = source >= factors
                if is_message or len(gradient):
                    scope = tree.scopes[tree.starts[source] + is_message : tree.starts[source + 1]]
                    sums = marginals if is_message else gradient
                    _sum_down(tree, scratch, region, scope, table, sums[tree.offsets[source] :])


def average(
    tree: BucketArrays,
    scratch: Scratch,
    messages: Vector,
    marginals: Vector,
    beliefs: Vector,
    temperature: float,
    updates: bool,
    first: int,
    last: int,
) -> float:
    """As `forward`, but average each split bucket over its variable's belief. Return those beliefs' entropy.

    If it ``updates``, each such belief first becomes the best one for the ``marginals``.
    """
    entropy = 0.0
    for bucket in range(first, last):
        low, high, card = tree.buckets[bucket], tree.buckets[bucket + 1], tree.cards[bucket]
        _assemble(tree, scratch, messages, messages[:0], low, high)
        if high == low + 1:
            _send(scratch.tables[: tree.region_sizes[low]], card, temperature, messages[_column(tree, low) :])
            continue
        belief = beliefs[tree.state_starts[bucket] : tree.state_starts[bucket] + card]
        if updates:
            _choose_belief(tree, scratch, marginals, belief, temperature, low, high)
        start = 0
        for region in range(low, high):
            width, message = tree.region_sizes[region] // card, messages[_column(tree, region) :]
            for column in range(width):
                message[column] = 0.0
            for state in range(card):
                for column in range(width if belief[state] > 0 else 0):
                    message[column] += belief[state] * scratch.tables[start + column]
                start += width
        for chance in belief:
            entropy -= chance * math.log(max(chance, 1e-300))
    return entropy


def _column(tree: BucketArrays, region: int) -> int:
    return tree.offsets[len(tree.scales) + region]


def _index(tree: BucketArrays, scratch: Scratch, region: int, scope: Vector) -> int:
    """Note the entry of a table over ``scope`` that each entry of the region reads. Return that table's size."""
    cards, strides, index, size, length = tree.cards, scratch.strides, scratch.index, 1, 1
    for position in range(len(scope) - 1, -1, -1):
        strides[scope[position]] = size
        size *= cards[scope[position]]
    table = len(tree.scales) + region
    for position in range(tree.starts[table + 1] - 1, tree.starts[table] - 1, -1):
        variable = tree.scopes[position]
        stride, strides[variable] = strides[variable], 0
        for state in range(1, cards[variable]):
            run = index[state * length :]
            for entry in range(length):
                run[entry] = index[entry] + state * stride
        length *= cards[variable]
    return size


def _add(
    tree: BucketArrays, scratch: Scratch, region: int, scope: Vector, logs: Vector, scale: float, table: Vector
) -> None:
    if len(scope) == 1:
        width = len(table) // tree.cards[scope[0]]
        for state in range(tree.cards[scope[0]]):
            row, value = table[state * width :], scale * logs[state]
            for column in range(width):
                row[column] += value
        return
    _index(tree, scratch, region, scope)
    for entry in range(len(table)):
        table[entry] += scale * logs[scratch.index[entry]]


def _sum_down(tree: BucketArrays, scratch: Scratch, region: int, scope: Vector, table: Vector, sums: Vector) -> int:
    size = _index(tree, scratch, region, scope)
    for entry in range(size):
        sums[entry] = 0.0
    for entry in range(len(table)):
        sums[scratch.index[entry]] += table[entry]
    return size


def _assemble(tree: BucketArrays, scratch: Scratch, messages: Vector, shifts: Vector, low: int, high: int) -> None:
    """Add up the log tables of some regions, one after another. Empty ``shifts`` count as zeros."""
    factors, start = len(tree.scales), 0
    for region in range(low, high):
        table = scratch.tables[start : start + tree.region_sizes[region]]
        start += len(table)
        for entry in range(len(table)):
            table[entry] = 0.0
        for source in tree.inputs[tree.region_inputs[region] : tree.region_inputs[region + 1]]:
            is_message = source >= factors
            scope = tree.scopes[tree.starts[source] + is_message : tree.starts[source + 1]]
            values, scale = (messages, 1.0) if is_message else (tree.values, tree.scales[source])
            _add(tree, scratch, region, scope, values[tree.offsets[source] :], scale, table)
        for link in range(tree.region_links[region], tree.region_links[region + 1] if len(shifts) else 0):
            match = tree.link_matches[link]
            scope = tree.match_scopes[tree.match_starts[match] : tree.match_starts[match + 1]]
            _add(tree, scratch, region, scope, shifts[tree.link_shifts[link] :], 1.0, table)


def _send(table: Vector, card: int, weight: float, message: Vector) -> None:
    """Write ``weight * log(sum(exp(table / weight)))`` down the columns, which is the maximum at weight 0."""
    width, inverse = len(table) // card, 1 / max(weight, 1e-12)
    for column in range(width):
        peak = table[column]
        for state in range(1, card):
            peak = max(peak, table[state * width + column])
        if weight > 0 and peak > -math.inf:
            if card == 2:
                total = 1 + math.exp(max(-abs(table[column] - table[width + column]) * inverse, _FLOOR))
            else:
                total = 0.0
                for state in range(card):
                    total += math.exp(max((table[state * width + column] - peak) * inverse, _FLOOR))
            peak += weight * math.log(total)
        message[column] = peak


def _condition(table: Vector, card: int, weight: float, message: Vector, marginal: Vector) -> float:
    """Turn a log table into beliefs, and return the entropy of its first variable given the rest."""
    width, inverse, entropy = len(table) // card, 1 / weight, 0.0
    for column in range(width):
        sent, total, mean = max(message[column], _FAR_BELOW), 0.0, 0.0
        for state in range(card):
            log = max(min((table[state * width + column] - sent) * inverse, 0.0), _FLOOR)
            table[state * width + column] = term = math.exp(log)
            total, mean = total + term, mean + term * log
        # The floor keeps products of small beliefs away from subnormal numbers, which are slow.
        scale = (marginal[column] + 1e-100) / total
        entropy -= scale * mean
        for state in range(card):
            table[state * width + column] *= scale
    return entropy


def _match(
    tree: BucketArrays,
    scratch: Scratch,
    messages: Vector,
    marginals: Vector,
    shifts: Vector,
    weights: Vector,
    pulls: Vector,
    low: int,
    high: int,
    card: int,
) -> None:
    """Move the marginals of a bucket's regions toward their weighted geometric mean, and update the tables."""
    links, offsets, changes, slots = tree.region_links, tree.link_shifts, scratch.changes, scratch.slots
    first_shift, first_slot, last_slot, start = offsets[links[low]], tree.match_slots[-1], 0, 0
    for match in tree.link_matches[links[low] : links[high]]:
        first_slot, last_slot = min(first_slot, tree.match_slots[match]), max(last_slot, tree.match_slots[match + 1])
    # A slot is one state of one match. It adds up its pulls, its pulled logs, its shifts, and its regions.
    for entry in range(4 * (last_slot - first_slot)):
        slots[entry] = 0.0
    for region in range(low, high):
        table, column = scratch.tables[start : start + tree.region_sizes[region]], _column(tree, region)
        terms, start = scratch.terms[: len(table)], start + len(table)
        total = _believe(table, card, max(weights[region], 1e-12), messages[column:], marginals[column:], terms)
        for link in range(links[region], links[region + 1]):
            logs, own = changes[offsets[link] - first_shift :], shifts[offsets[link] :]
            match = tree.link_matches[link]
            sums = slots[4 * (tree.match_slots[match] - first_slot) :]
            scope = tree.match_scopes[tree.match_starts[match] : tree.match_starts[match + 1]]
            for entry in range(_sum_down(tree, scratch, region, scope, terms, logs)):
                logs[entry] = math.log(logs[entry] / total + _SMALLEST_BELIEF)
                sums[4 * entry] += pulls[region]
                sums[4 * entry + 1] += pulls[region] * logs[entry]
                sums[4 * entry + 2] += own[entry]
                sums[4 * entry + 3] += 1.0
    start = 0
    for region in range(low, high):
        table = scratch.tables[start : start + tree.region_sizes[region]]
        start += len(table)
        for link in range(links[region], links[region + 1]):
            change, own = changes[offsets[link] - first_shift :], shifts[offsets[link] :]
            match = tree.link_matches[link]
            sums = slots[4 * (tree.match_slots[match] - first_slot) :]
            for entry in range(offsets[link + 1] - offsets[link]):
                # The bound rests on shifts that cancel, so what rounding has left of their sum is taken out.
                step = pulls[region] * (sums[4 * entry + 1] / sums[4 * entry] - change[entry])
                change[entry] = step - sums[4 * entry + 2] / sums[4 * entry + 3]
                own[entry] += change[entry]
            scope = tree.match_scopes[tree.match_starts[match] : tree.match_starts[match + 1]]
            _add(tree, scratch, region, scope, change, 1.0, table)


def _believe(table: Vector, card: int, weight: float, message: Vector, marginal: Vector, terms: Vector) -> float:
    """Write a region's beliefs from its new table and the last passes, up to a factor, and return their sum."""
    width, inverse, peak, total = len(table) // card, 1 / weight, _FAR_BELOW, 1e-300
    for state in range(card):
        for column in range(width):
            terms[state * width + column] = log = table[state * width + column] - max(message[column], _FAR_BELOW)
            peak = max(peak, log)
    for state in range(card):
        row = terms[state * width :]
        for column in range(width):
            row[column] = (marginal[column] + 1e-100) * math.exp(max((row[column] - peak) * inverse, 4 * _FLOOR))
            total += row[column]
    return total


def _choose_belief(
    tree: BucketArrays, scratch: Scratch, marginals: Vector, belief: Vector, temperature: float, low: int, high: int
) -> None:
    """Write the belief that is best for the mean of the bucket's tables under the ``marginals``."""
    card, start, best, total = len(belief), 0, 0, 0.0
    for state in range(card):
        belief[state] = 0.0
    for region in range(low, high):
        width, marginal = tree.region_sizes[region] // card, marginals[_column(tree, region) :]
        for state in range(card):
            for column in range(width):
                belief[state] += marginal[column] * max(scratch.tables[start + column], _ZERO_LOG)
            start += width
    for state in range(card):
        if belief[state] > belief[best]:
            best = state
    peak = belief[best]
    for state in range(card):
        # An all but impossible state would forbid its neighbours' states for no gain.
        is_kept = temperature > 0 and belief[state] > peak - 20 * temperature
        belief[state] = math.exp((belief[state] - peak) / temperature) if is_kept else 1.0 * (state == best)
        total += belief[state]
    for state in range(card):
        belief[state] /= total
