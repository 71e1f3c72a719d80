"""Carry messages over from one region graph to the next.

A message is added to one table and taken from another, so any set of them leaves the dual a bound.
"""

import numpy as np

from ...model.arrays import FloatArray, IntArray, groups_of, joined, ragged_range, starts_of, sum_by
from ...model.problem import Problem
from ...runtime.budget import Budget
from ..descent import Iterate
from ..inclusion import homes_of
from ..regions import RegionDag, Regions
from ..wiring import Messages, Wiring

# The estimated work of compiling a graph: a fixed part, and one in its own sweeps.
_SECONDS_TO_COMPILE, _SWEEPS_TO_COMPILE = 0.01, 8


def rewired(problem: Problem, iterate: Iterate, dag: RegionDag, budget: Budget) -> Wiring:
    """Compile ``dag`` so that its blank state holds the messages of ``iterate``."""
    messages = _messages_for(dag.regions, iterate.dual.wiring, iterate.state)
    wiring = Wiring(problem, dag, [homes_of(dag.regions, group.scopes) for group in problem.groups], messages)
    budget.charge(_SECONDS_TO_COMPILE + _SWEEPS_TO_COMPILE * wiring.sweep_seconds)
    return wiring


def _messages_for(regions: Regions, wiring: Wiring, state: FloatArray) -> Messages:
    """Return all messages behind ``state`` that have a place among ``regions``, numbered as there."""
    old = wiring.dag.regions
    children, parents, states, values = _entries(wiring, state)
    position = old.positions_in(regions)
    heir = _heirs(wiring.dag, position)
    kept = (position[children] >= 0) & (heir[parents] >= 0)
    pairs, pair = np.unique(position[children[kept]] * len(regions) + heir[parents[kept]], return_inverse=True)
    senders, receivers = np.divmod(pairs, len(regions))
    starts = starts_of(regions.sizes(wiring.cards).astype(np.intp)[senders])
    return Messages(senders, receivers, sum_by(starts[pair] + states[kept], values[kept], starts[-1]))


def _heirs(dag: RegionDag, position: IntArray) -> IntArray:
    """Return who takes over what each region received: itself, or if it is dropped a parent's heir, or else -1."""
    heirs = position.copy()
    orphaned = np.flatnonzero(position[dag.children] < 0)
    for edges in groups_of(-dag.regions.lengths[dag.children[orphaned]]):
        np.maximum.at(heirs, dag.children[orphaned[edges]], heirs[dag.parents[orphaned[edges]]])
    return heirs


def _entries(wiring: Wiring, state: FloatArray) -> tuple[IntArray, IntArray, IntArray, FloatArray]:
    """Return the sender, the receiver, the sender's state and the value of every entry of every message."""
    children, parents, states, values = [], [], [], []
    for step, span in zip(wiring.steps, wiring.message_slices, strict=True):
        children.append(step.region_of_entry[step.entry_of_column])
        parents.append(step.parent_of_column)
        states.append(wiring.states_at(step.region_of_entry, step.child_entries)[step.entry_of_column])
        values.append(state[span])
    if (earlier := wiring.inherited) is not None:
        pair, own_state = ragged_range(wiring.sizes[earlier.children])
        children.append(earlier.children[pair])
        parents.append(earlier.parents[pair])
        states.append(own_state)
        values.append(earlier.values)
    return joined(children), joined(parents), joined(states), joined(values, float)
