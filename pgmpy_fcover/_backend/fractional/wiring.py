"""Compile a region DAG into index arrays over one flat vector of table entries.

Regions of one size form ``(states, regions)`` blocks of that vector. Edges are batched by the number of
parent states that they sum over, not by shape, so irregular models make few batches too.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..model.arrays import (
    CACHED_ENTRIES,
    BoolArray,
    FloatArray,
    IntArray,
    chunks_of,
    groups_of,
    ragged_range,
    starts_of,
    sum_by,
)
from ..model.graph import checked_runs, colour_greedily
from ..model.problem import Problem
from ..runtime import prices
from ..runtime.budget import Budget
from .inclusion import homes_of
from .projections import Lattices, projections
from .regions import RegionDag

# A table of this many states is contiguous, since a step visits few such tables. Smaller ones are interleaved.
_STATES_IN_ONE_PIECE = 128
# Past this many entries in a sweep, indices are stored in 32 bits, and are widened as they are used.
_MOST_WITH_WIDE_INDICES = 2**22


class TableBlock(NamedTuple):
    """Some regions of one size, and where their ``(states, regions)`` block lies."""

    regions: IntArray
    entries: slice
    is_by_region: bool

    def view(self, tables: FloatArray) -> FloatArray:
        own = tables[self.entries]
        return own.reshape(len(self.regions), -1).T if self.is_by_region else own.reshape(-1, len(self.regions))


class ParentBatch(NamedTuple):
    """Columns of a step that sum over equally many entries of a parent."""

    parent_entries: IntArray  # (summed states, columns)
    columns: slice


@dataclass(frozen=True, eq=False)
class Step:
    """Regions that step together. A column is one state of one of them, seen from one of its parents."""

    child_entries: IntArray
    region_of_entry: IntArray
    entry_of_column: IntArray  # a position in child_entries
    parent_of_column: IntArray
    batches: list[ParentBatch]

    def wide_batches(self) -> list[ParentBatch]:
        """Return the batches with indices of the type that NumPy would convert them to at every use."""
        if not self.batches or self.batches[0].parent_entries.dtype == np.intp:
            return self.batches
        return [ParentBatch(entries.astype(np.intp), columns) for entries, columns in self.batches]


class Messages(NamedTuple):
    """Messages apart from any wiring: for each pair of a region and a superset, one value for each of its states."""

    children: IntArray
    parents: IntArray
    values: FloatArray


class Wiring:
    """The fixed layout of a region DAG.

    ``inherited`` messages, from an earlier DAG, are built into the potentials, whose sum they do not change.
    """

    def __init__(
        self, problem: Problem, dag: RegionDag, inherited: Messages | None = None, budget: Budget | None = None
    ) -> None:
        (budget := budget or Budget()).check()
        self.dag, self.cards, self.constant = dag, problem.cards, problem.constant
        self.sizes = dag.regions.sizes(problem.cards).astype(np.intp)
        self._lay_out_tables()
        self.potentials = self._place_factors(problem)
        budget.check()
        self.inherited = inherited
        if inherited is not None:
            self._build_in(inherited)
        self.has_short_indices = (
            int(self.sizes[dag.parents].sum()) > _MOST_WITH_WIDE_INDICES and self._entry_count < 2**31
        )
        self.steps = list(self._compile_steps(budget))
        self.visited = sum(batch.parent_entries.size for step in self.steps for batch in step.batches)
        batches = sum(len(step.batches) for step in self.steps)
        self.sweep_seconds = 3 * prices.STREAMED * self.visited + prices.VARIABLE * (batches + len(self.steps) + 1)
        # A step of the descent is a sweep and an evaluation of the dual.
        self.step_seconds = 1.5 * self.sweep_seconds
        self.feasible = self._remove_impossible_entries()
        self.impossible = np.flatnonzero(self.potentials == -np.inf)
        edges = (len(self.potentials) + starts_of([len(step.entry_of_column) for step in self.steps])).tolist()
        self.message_slices = list(map(slice, edges, edges[1:]))
        self._state_length = edges[-1]

    @property
    def working_bytes(self) -> int:
        """About what the indices, the potentials, a dual's weights and a state take."""
        return 8 * self.visited + 16 * len(self.potentials) + 64 * (self._state_length - len(self.potentials))

    def blank_state(self) -> FloatArray:
        """Return the solver's state with no messages: the tables, then one message entry for each column."""
        state = np.zeros(self._state_length)
        state[: len(self.potentials)] = self.potentials
        return state

    def rebuild(self, state: FloatArray) -> None:
        """Recompute the tables from the messages, in place, which clears the rounding that steps leave."""
        state[: len(self.potentials)] = self.potentials
        for step, span in zip(self.steps, self.message_slices, strict=True):
            messages = state[span]
            for entries, columns in step.wide_batches():
                parents = state.take(entries, mode="wrap")
                parents += messages[columns]
                state[entries] = parents
            state[step.child_entries] -= sum_by(step.entry_of_column, messages)

    def entries_of(self, regions: IntArray, states: IntArray) -> IntArray:
        """Return where flat ``states`` of ``regions`` lie; the arguments broadcast."""
        return self._offsets[regions] + self._strides[regions] * states

    def states_at(self, regions: IntArray, entries: IntArray) -> IntArray:
        """Return the flat states of ``regions`` that lie at ``entries``."""
        return (entries - self._offsets[regions]) // self._strides[regions]

    def _lay_out_tables(self) -> None:
        self.blocks: list[TableBlock] = []
        self._offsets, self._strides = np.zeros_like(self.sizes), np.zeros_like(self.sizes)
        start = 0
        alike = groups_of(self.sizes)
        for regions in (each[chunk] for each in alike for chunk in chunks_of(self.sizes[each], CACHED_ENTRIES)):
            size = int(self.sizes[regions[0]])
            stop, is_by_region = start + len(regions) * size, size >= _STATES_IN_ONE_PIECE
            self._offsets[regions] = start + np.arange(len(regions)) * (size if is_by_region else 1)
            self._strides[regions] = 1 if is_by_region else len(regions)
            self.blocks.append(TableBlock(regions, slice(start, stop), is_by_region))
            start = stop
        self._entry_count = start

    def _place_factors(self, problem: Problem) -> FloatArray:
        tables = np.zeros(self._entry_count)
        for scopes, logs in problem.groups:
            self._add(tables, homes_of(self.dag.regions, scopes), scopes, logs.reshape(len(logs), -1))
        return tables

    def _build_in(self, messages: Messages) -> None:
        children, parents, values = messages
        starts = starts_of(self.sizes[children])
        for alike in groups_of(self.sizes[children]):
            states = np.arange(self.sizes[children[alike[0]]])
            rows = values[starts[alike, None] + states]
            self._add(self.potentials, parents[alike], self.dag.regions.padded_rows(children[alike]), rows)
            np.subtract.at(self.potentials, self.entries_of(children[alike, None], states).ravel(), rows.ravel())

    def _add(self, tables: FloatArray, regions: IntArray, scopes: IntArray, rows: FloatArray) -> None:
        """Add each of ``rows``, a flat table over its scope, to the table of a region that holds the scope."""
        width = rows.shape[1]
        if (self.sizes[regions] == width).all():
            np.add.at(tables, self.entries_of(regions[:, None], np.arange(width)).ravel(), rows.ravel())
            return
        kept, summed = projections(self.cards, self.dag.regions, regions, scopes)
        for chunk in chunks_of(self.sizes[regions], CACHED_ENTRIES):
            own = regions[chunk]
            row, rest = ragged_range(self.sizes[own] // width)
            entries = self.entries_of(own[:, None], kept.states[kept.starts[chunk, None] + np.arange(width)])[row]
            entries += (summed.states[summed.starts[chunk][row] + rest] * self._strides[own][row])[:, None]
            np.add.at(tables, entries.ravel(), rows[chunk][row].ravel())

    def _compile_steps(self, budget: Budget) -> Iterator[Step]:
        regions, parents, children = self.dag.regions, self.dag.parents, self.dag.children
        if not len(parents):
            return
        scopes = regions.padded_rows(np.arange(children.max() + 1)).take(children, axis=0)
        kept, summed = projections(self.cards, regions, parents, scopes, budget)
        del scopes
        edge_counts = np.bincount(children)
        stepping = np.flatnonzero(edge_counts)
        edge_counts = edge_counts[stepping]
        first_edge = starts_of(edge_counts)[:-1]
        needs = np.insert(parents, first_edge, stepping)
        # Long regions first: they are the parents of the others, so fewer colours are wasted.
        backwards = checked_runs(needs[::-1], starts_of(edge_counts[::-1] + 1), budget)
        colours = colour_greedily(backwards, len(regions))[::-1]
        costs = np.add.reduceat(self.sizes[parents], first_edge)
        for group in groups_of(colours):
            for chunk in chunks_of(costs[group], CACHED_ENTRIES):
                budget.check()
                chosen = group[chunk]
                child, nth = ragged_range(edge_counts[chosen])
                step = self._step(stepping[chosen], first_edge[chosen][child] + nth, child, kept, summed)
                yield _narrowed(step) if self.has_short_indices else step

    def _step(
        self, regions: IntArray, edges: IntArray, child_of_edge: IntArray, kept: Lattices, summed: Lattices
    ) -> Step:
        widths = self.sizes[regions][child_of_edge]
        depths = self.sizes[self.dag.parents[edges]] // widths
        order = np.argsort(-depths, kind="stable")
        edges, child_of_edge, widths, depths = (edges[order], child_of_edge[order], widths[order], depths[order])
        edge, state = ragged_range(widths)
        parent_of_edge = self.dag.parents[edges]
        parents = parent_of_edge[edge]
        first_entries = self.entries_of(parents, kept.states[kept.starts[edges][edge] + state])
        column_starts = starts_of(widths)
        batches = []
        for alike in groups_of(-depths):
            columns = slice(column_starts[alike[0]], column_starts[alike[-1] + 1])
            offsets = summed.states.take(summed.starts[edges[alike]] + np.arange(depths[alike[0]])[:, None])
            entries = np.repeat(offsets * self._strides[parent_of_edge[alike]], widths[alike], axis=1)
            entries += first_entries[columns]
            batches.append(ParentBatch(entries, columns))
        region, own_state = ragged_range(self.sizes[regions])
        entry_of_column = starts_of(self.sizes[regions])[child_of_edge][edge] + state
        child_entries = self.entries_of(regions[region], own_state)
        return Step(child_entries, regions[region], entry_of_column, parents, batches)

    def _remove_impossible_entries(self) -> bool:
        """Broadcast zeros along the edges, then drop their columns, so that no step subtracts ``-inf``."""
        possible = self.potentials > -np.inf
        if possible.all():
            return True
        steps, previous, count = self.steps, -1, len(possible)
        while count != previous:
            for step in steps:
                _spread_zeros(step, possible)
            steps, previous, count = steps[::-1], count, int(possible.sum())
        self.potentials[~possible] = -np.inf
        self.steps = [_without_zeros(step, possible) for step in self.steps]
        return all(np.isfinite(block.view(self.potentials).max(axis=0)).all() for block in self.blocks)


def _narrowed(step: Step) -> Step:
    batches = [ParentBatch(entries.astype(np.int32), columns) for entries, columns in step.batches]
    regions, entries, parents = (
        each.astype(np.int32) for each in (step.region_of_entry, step.entry_of_column, step.parent_of_column)
    )
    return Step(step.child_entries, regions, entries, parents, batches)


def _spread_zeros(step: Step, possible: BoolArray) -> None:
    supported = np.concatenate([possible[batch.parent_entries].any(axis=0) for batch in step.batches])
    possible[step.child_entries[step.entry_of_column[~supported]]] = False
    excluded = supported & ~possible[step.child_entries][step.entry_of_column]
    for parent_entries, columns in step.batches:
        possible[parent_entries[:, excluded[columns]]] = False


def _without_zeros(step: Step, possible: BoolArray) -> Step:
    entries = possible[step.child_entries]
    columns = entries[step.entry_of_column]
    position = starts_of(columns)
    batches = [
        ParentBatch(np.ascontiguousarray(parent_entries[:, columns[span]]), slice(*position[[span.start, span.stop]]))
        for parent_entries, span in step.batches
    ]
    entry_of_column = starts_of(entries)[step.entry_of_column[columns]]
    return Step(
        step.child_entries[entries],
        step.region_of_entry[entries],
        entry_of_column,
        step.parent_of_column[columns],
        batches,
    )
