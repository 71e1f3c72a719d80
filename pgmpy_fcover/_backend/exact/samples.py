"""Exact, independent samples from one backward walk over a contraction tree."""

import numpy as np

from ..model.arrays import CACHED_ENTRIES, FloatArray, IntArray, groups_of, label_rows, lattice, strides_of
from ..model.draws import cumulated, normalised, state_type
from ..runtime import prices
from .elimination import Elimination
from .tensors import Tensor

# With more joint states than this to draw from, samples that agree so far share one distribution.
_SHARING_STATES = 16


def exact_draws(elimination: Elimination, count: int, rng: np.random.Generator) -> IntArray:
    """Return ``(variables, count)`` states. The plan must have room for a backward pass, and Z must not be 0."""
    problem, tree = elimination.problem, elimination.tree
    slices, chosen = list(elimination.slices()), np.zeros(count, dtype=np.intp)
    if len(slices) > 1:
        masses = np.array([float(root.logs()) for root in elimination.roots()])
        chosen = rng.choice(len(slices), count, p=normalised(masses)[0])
    states = np.zeros((len(problem.cards), count), state_type(problem))
    for samples in groups_of(chosen):
        clamped, own = slices[chosen[samples[0]]], np.zeros((len(states), len(samples)), state_type(problem))
        for variable, state in clamped.items():
            own[variable] = state
        for step, tables in elimination.steps_in_reverse(clamped):
            left, right = (tables[child] for child in tree.steps[step])
            if summed := [v for v in left.variables if v not in tree.scopes[tree.leaf_count + step]]:
                shape = problem.cards[summed].tolist()
                entries = _draw_step(left, right, summed, own, rng)
                own[summed] = np.unravel_index(entries, shape)
                elimination.budget.charge(prices.DRAW * len(samples) * len(summed))
        states[:, samples if len(samples) < count else slice(None)] = own
    return states


def _draw_step(left: Tensor, right: Tensor, summed: list[int], states: IntArray, rng: np.random.Generator) -> IntArray:
    """Draw the joint state of the ``summed`` variables in proportion to the two tables, given all their others."""
    (left_starts, left_offsets), (right_starts, right_offsets) = (_places(t, summed, states) for t in (left, right))
    count, size = states.shape[1], len(left_offsets)
    first: IntArray = np.arange(count)
    labels = first
    if size > _SHARING_STATES:
        first, labels = label_rows(np.column_stack([left_starts, right_starts]))
    order, step = np.argsort(labels, kind="stable"), max(1, CACHED_ENTRIES // size)
    cuts = np.searchsorted(labels[order], np.arange(0, len(first) + step, step))
    entries = np.zeros(count, dtype=np.intp)
    for chunk, start in enumerate(range(0, len(first), step)):
        leaders, samples = first[start : start + step], order[cuts[chunk] : cuts[chunk + 1]]
        logs = _logs_at(left, left_offsets[:, None] + left_starts[leaders])
        logs += _logs_at(right, right_offsets[:, None] + right_starts[leaders])
        entries[samples] = _searched(cumulated(logs)[0], labels[samples] - start, rng)
    return entries


def _places(tensor: Tensor, summed: list[int], states: IntArray) -> tuple[IntArray, IntArray]:
    """Return where each sample's part of a table starts, and where each state of ``summed`` lies from there."""
    lengths = dict(zip(tensor.variables, tensor.values.shape, strict=True))
    strides = dict(zip(tensor.variables, strides_of(tensor.values.shape), strict=True))
    offsets = lattice([lengths[v] for v in summed], [strides.pop(v) for v in summed])
    return np.array(list(strides.values()), dtype=np.intp) @ states[list(strides)], offsets


def _logs_at(tensor: Tensor, entries: IntArray) -> FloatArray:
    return tensor._replace(values=tensor.values.take(entries)).logs()


def _searched(sums: FloatArray, columns: IntArray, rng: np.random.Generator) -> IntArray:
    """Draw a row for each of ``columns`` from its running ``sums``, by bisection."""
    targets = rng.random(len(columns)) * sums[-1, columns]
    low, high = np.zeros_like(columns), np.full_like(columns, len(sums) - 1)
    for _ in range((len(sums) - 1).bit_length()):
        middle = (low + high) // 2
        beyond = sums[middle, columns] <= targets
        low, high = np.where(beyond, np.minimum(middle + 1, high), low), np.where(beyond, high, middle)
    return low
