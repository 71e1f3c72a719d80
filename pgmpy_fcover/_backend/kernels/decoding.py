"""Decode or draw an assignment from the messages of mini-buckets. Variables are places in the order of elimination."""

import math

from .passes import BucketArrays, Vector


def walk(
    tree: BucketArrays, messages: Vector, logs: Vector, uniform: Vector, states: Vector, first: int, last: int
) -> None:
    """Choose the ``states`` of some variables, from the last to the first, given those that are eliminated later.

    With a ``uniform`` number for each, they are drawn. With none, each takes its best state.
    """
    factors, cards = len(tree.scales), tree.cards
    for bucket in range(last - 1, first - 1, -1):
        card, regions = cards[bucket], tree.buckets[bucket : bucket + 2]
        for state in range(card):
            logs[state] = 0.0
        for source in tree.inputs[tree.region_inputs[regions[0]] : tree.region_inputs[regions[1]]]:
            entry, stride, own_stride, is_message = tree.offsets[source], 1, 0, source >= factors
            for position in range(tree.starts[source + 1] - 1, tree.starts[source] + is_message - 1, -1):
                variable = tree.scopes[position]
                if variable == bucket:
                    own_stride = stride
                else:
                    entry += stride * states[variable]
                stride *= cards[variable]
            values, scale = (messages, 1.0) if is_message else (tree.values, tree.scales[source])
            for state in range(card):
                logs[state] += scale * values[entry + state * own_stride]
        best = 0
        for state in range(card):
            if logs[state] > logs[best]:
                best = state
        if len(uniform) and logs[best] > -math.inf:
            peak, total = logs[best], 0.0
            for state in range(card):
                total += math.exp(logs[state] - peak)
                logs[state] = total
            best = 0
            while best < card - 1 and logs[best] <= uniform[bucket - first] * total:
                best += 1
        states[bucket] = best
