"""Greedy min-fill, and the buckets of an order."""

from typing import Any, NamedTuple

# Kernels get arrays, or memory views of them.
Vector = Any


class FillGraph(NamedTuple):
    """A graph whose variables are eliminated one by one, with a binary heap of those that wait.

    ``neighbours[starts[v]:stops[v]]`` may list eliminated variables too, and there is room up to ``ends[v]``.
    ``fill`` counts the missing edges among a variable's neighbours, and ``weights`` adds up their ``bits``.
    A variable's score is ``stretch * fill + weights + bias``.
    """

    neighbours: Vector
    starts: Vector
    stops: Vector
    ends: Vector
    degrees: Vector
    fill: Vector
    bits: Vector
    weights: Vector
    stretch: Vector
    bias: Vector
    scores: Vector
    heap: Vector
    # Each variable's place in the heap, or -1 if it is not there.
    places: Vector
    marks: Vector
    changed: Vector
    is_changed: Vector
    order: Vector


def count_fill(starts: Vector, neighbours: Vector, marks: Vector, fill: Vector, first: int, last: int) -> None:
    """Add to ``fill`` twice the number of edges among each variable's neighbours. An edge is met at its larger end."""
    for one in range(first, last):
        degree = starts[one + 1] - starts[one]
        for other in neighbours[starts[one] : starts[one + 1]]:
            marks[other] = one
        for other in neighbours[starts[one] : starts[one + 1]]:
            other_degree = starts[other + 1] - starts[other]
            if other_degree < degree or (other_degree == degree and other < one):
                common = 0
                for witness in neighbours[starts[other] : starts[other + 1]]:
                    if marks[witness] == one:
                        common += 1
                fill[one] += common
                fill[other] += common


def min_fill(
    graph: FillGraph, done: int, waiting: int, used: int, widest: int, widest_filled: int, most_steps: int
) -> tuple[int, int, int, int]:
    """Eliminate the variables of least score, and return the new ``done`` and ``used``, the steps, and a stop code.

    ``waiting`` variables are in the heap, and ``used`` entries of ``neighbours`` are taken. The code is 1 if the next
    variable has over ``widest`` neighbours, or over ``widest_filled`` that are no clique yet. It is 2 if
    ``neighbours`` needs more room.
    """
    neighbours, starts, stops, ends, degrees, fill, bits, weights, stretch, bias, scores, heap, places = graph[:13]
    marks, changed, is_changed, order = graph[13:]
    steps = 0
    while waiting and steps < most_steps:
        variable = heap[0]
        if degrees[variable] > (widest_filled if fill[variable] else widest):
            return done, used, steps, 1
        _drop_eliminated(neighbours, starts, stops, places, variable)
        clique, room = neighbours[starts[variable] : stops[variable]], 0
        for one in clique:
            room += 2 * (degrees[one] + len(clique))
        if fill[variable] and used + room > len(neighbours):
            return done, used, steps, 2
        count = 0
        for one in clique:
            changed[count], is_changed[one] = one, 1
            count += 1
        is_changed[variable] = 1
        for position in range(len(clique)):
            if fill[variable] == 0:
                break
            one = clique[position]
            _drop_eliminated(neighbours, starts, stops, places, one)
            for other in neighbours[starts[one] : stops[one]]:
                marks[other] = one
            steps += 2 * degrees[one]
            for other in clique[position + 1 :]:
                if marks[other] == one:
                    continue
                common = 0
                for witness in neighbours[starts[other] : stops[other]]:
                    if marks[witness] == one and places[witness] >= 0:
                        common += 1
                        fill[witness] -= 1
                        if not is_changed[witness]:
                            changed[count], is_changed[witness] = witness, 1
                            count += 1
                steps += 20 + stops[other] - starts[other]
                marks[other] = one
                for end, far_end in ((one, other), (other, one)):
                    if stops[end] == ends[end]:
                        _drop_eliminated(neighbours, starts, stops, places, end)
                        used = _move(neighbours, starts, stops, ends, end, used, 2 * degrees[end] + len(clique))
                    neighbours[stops[end]] = far_end
                    stops[end] += 1
                    fill[end] += degrees[end] - common
                    degrees[end] += 1
                    weights[end] += bits[far_end]
        for one in clique:
            fill[one] -= degrees[one] - len(clique)
            degrees[one] -= 1
            weights[one] -= bits[variable]
        order[done], places[variable] = variable, -1
        done, waiting = done + 1, waiting - 1
        if waiting:
            _sift(heap, places, scores, heap[waiting], 0, waiting)
        for other in changed[:count]:
            is_changed[other] = 0
            scores[other] = stretch[other] * fill[other] + weights[other] + bias[other]
            _sift(heap, places, scores, other, places[other], waiting)
        steps += 60 + 20 * count
    return done, used, steps, 0


def _drop_eliminated(neighbours: Vector, starts: Vector, stops: Vector, places: Vector, variable: int) -> None:
    stop = starts[variable]
    for other in neighbours[stop : stops[variable]]:
        if places[other] >= 0:
            neighbours[stop] = other
            stop += 1
    stops[variable] = stop


def _move(neighbours: Vector, starts: Vector, stops: Vector, ends: Vector, variable: int, used: int, room: int) -> int:
    """Move a variable's neighbours to a longer run at the end."""
    stop = used
    for other in neighbours[starts[variable] : stops[variable]]:
        neighbours[stop] = other
        stop += 1
    starts[variable], stops[variable], ends[variable] = used, stop, used + room
    return used + room


def _sift(heap: Vector, places: Vector, scores: Vector, variable: int, place: int, size: int) -> None:
    """Put a variable at that place in the heap, and move it up or down to where it belongs. Ties go by number."""
    score = scores[variable]
    while place:
        other = heap[(place - 1) // 2]
        if scores[other] < score or (scores[other] == score and other < variable):
            break
        heap[place], places[other] = other, place
        place = (place - 1) // 2
    while 2 * place + 1 < size:
        child = 2 * place + 1
        other, rival = heap[child], heap[min(child + 1, size - 1)]
        if scores[rival] < scores[other] or (scores[rival] == scores[other] and rival < other):
            child, other = child + 1, rival
        if score < scores[other] or (score == scores[other] and variable < other):
            break
        heap[place], places[other] = other, place
        place = child
    heap[place], places[variable] = variable, place


class Cliques(NamedTuple):
    """The buckets of an order. Bucket ``i`` holds ``members[starts[i]:starts[i + 1]]``, its own variable first.

    ``children`` and ``siblings`` link the buckets that send their messages to one bucket, and end with -1.
    """

    members: Vector
    starts: Vector
    bits: Vector
    children: Vector
    siblings: Vector
    marks: Vector


def find_cliques(
    starts: Vector,
    neighbours: Vector,
    bits: Vector,
    order: Vector,
    places: Vector,
    cliques: Cliques,
    first: int,
    widest: int,
) -> int:
    """Go on from bucket ``first`` while there is room, and return the next one; -1 if one has over ``widest``."""
    members, edges, sizes, children, siblings, marks = cliques
    used = edges[first]
    for place in range(first, len(order)):
        if used + widest > len(members):
            return place
        variable, child, limit = order[place], children[place], used + widest
        members[used], marks[variable] = variable, place
        used += 1
        size, parent, others = bits[variable], len(order), neighbours[starts[variable] : starts[variable + 1]]
        while True:
            for other in others:
                if places[other] > place and marks[other] != place:
                    if used == limit:
                        return -1
                    members[used], marks[other] = other, place
                    used += 1
                    size, parent = size + bits[other], min(parent, places[other])
            if child < 0:
                break
            others, child = members[edges[child] : edges[child + 1]], siblings[child]
        edges[place + 1], sizes[place] = used, size
        if parent < len(order):
            siblings[place], children[parent] = children[parent], place
    return len(order)
