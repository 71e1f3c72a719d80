"""Gibbs sweeps over a batch of particles, one colour of variables that share no factor at a time."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..model.arrays import FloatArray, IntArray, groups_of, joined, starts_of, strides_of
from ..model.draws import cumulated, drawn, free_variables, state_type
from ..model.graph import colour_variables
from ..model.problem import FactorGroup, Problem
from ..runtime import prices
from ..runtime.budget import Budget
from .couplings import couplings_of, is_binary_pair, with_penalty

# A colour's couplings are stored as a dense matrix if this share of its entries is not 0.
_DENSE_SHARE = 0.06
# A binary pair or a unary table takes this many bytes while the couplings are built.
_PAIR_BYTES = 150


class _Lookups(NamedTuple):
    """Factors as one of their variables sees them: ``strides @ states + offsets`` is a column of ``tables``."""

    strides: csr_array
    offsets: IntArray
    tables: FloatArray
    owners: csr_array


class _Colour(NamedTuple):
    """Variables with equally many states that are redrawn together. Logs are relative to each one's state 0."""

    rows: IntArray
    states: IntArray  # (states, variables): their places in a vector over states
    unary: FloatArray  # (states - 1, variables, 1)
    # Pairs of binary variables are linear in the states of the ``neighbours``, and need no look-up.
    couplings: csr_array | FloatArray | None
    neighbours: IntArray | slice
    biases: FloatArray
    links: _Lookups | None


class Gibbs:
    """Leaves ``exp(unary tables + beta * energy)`` invariant. The energy is the sum of the longer tables.

    In the energy, a zero counts as ``penalty`` nats below its table's smallest positive entry. The ``colouring`` of an
    earlier sampler on the same scopes saves most of the planning.
    """

    def __init__(
        self, problem: Problem, penalty: float, budget: Budget | None = None, colouring: IntArray | None = None
    ) -> None:
        self.problem, self._free, budget = problem, free_variables(problem), budget or Budget()
        self._row_of = np.cumsum(problem.cards > 1) - 1
        longer = [group for group in problem.groups if group.scopes.shape[1] > 1]
        softened = [with_penalty(group, penalty) for group in longer]
        self._pairs = [group for group in softened if is_binary_pair(group)]
        self._others = [group for group in softened if not is_binary_pair(group)]
        self._with_zeros = [_with_zeros(group) for group in longer if group.tables.min() == -np.inf]
        self._base_energy = sum(float(tables[:, 0, 0].sum()) for _, tables in self._pairs)
        self._unary = problem.unary
        colouring = colour_variables(problem, budget) if colouring is None else colouring
        self.colouring, colours = colouring, colouring[self._free]
        members = list(groups_of(colours * (problem.cards.max(initial=1) + 1) + problem.cards[self._free]))
        self._colour_of, self._place = np.zeros((2, len(self._free)), dtype=np.intp)
        for colour, rows in enumerate(members):
            self._colour_of[rows], self._place[rows] = colour, np.arange(len(rows))
        couplings, biases = couplings_of(self._pairs, self._row_of, len(self._free))
        budget.check()
        links = self._links()
        self._colours = [self._colour(rows, couplings, biases, links[number]) for number, rows in enumerate(members)]
        lookups = sum(len(c.links.offsets) * (len(c.unary) + 2) for c in self._colours if c.links is not None)
        products = sum(_product_price(colour.couplings) for colour in self._colours)
        states = int(problem.cards[self._free].sum())
        self.fixed_seconds = prices.CALLS * sum(1 + (c.links is not None) for c in self._colours)
        self.particle_seconds = 3 * prices.STREAMED * states + products + prices.STREAMED * lookups
        looked_up = sum(len(scopes) for scopes, _ in (*self._others, *self._with_zeros))
        self.particle_bytes = 40.0 * states + 16.0 * lookups + 24.0 * looked_up + 100

    @staticmethod
    def table_bytes(problem: Problem) -> float:
        """Return the memory that one takes for its copies of the tables, each seen from every variable."""
        return sum(
            _PAIR_BYTES * len(group.scopes)
            if is_binary_pair(group) or group.scopes.shape[1] == 1
            else 8.0 * (group.tables.size + 20 * len(group.tables)) * (2 * group.scopes.shape[1] + 1)
            for group in problem.groups
        )

    def temper_a_layer(self) -> bool:
        """If the model is two densely coupled layers, make the stronger unary tables of the two part of the energy.

        Those are mostly there to offset the couplings, as a Boltzmann machine's hidden biases are. Left at full
        strength while the couplings are weak, they lead annealing into a mode that it does not leave in time.
        Return whether the model is of that kind.
        """
        colours = self._colours
        if [isinstance(colour.couplings, np.ndarray) and colour.links is None for colour in colours] != [True, True]:
            return False
        colour = colours[number := int(np.argmax([np.abs(each.unary).mean() for each in colours]))]
        if len(colour.unary) == 1 and np.isfinite(self._unary[colour.states]).all():
            colours[number] = colour._replace(unary=0 * colour.unary, biases=colour.biases + colour.unary[0])
            self._base_energy += float(self._unary[colour.states[0]].sum())
            self._unary[colour.states] = 0.0
        return True

    def start(self, count: int, rng: np.random.Generator) -> tuple[FloatArray, float]:
        """Return independent draws at ``beta = 0``, in floats for the products, and ln Z there."""
        states, log_z = np.zeros((len(self._free), count)), self.problem.constant
        for colour in self._colours:
            sums, peaks = cumulated(self._unary[colour.states])
            log_z += float((peaks + np.log(sums[-1])).sum())
            states[colour.rows] = drawn((sums[:-1] / sums[-1])[:, :, None], rng.random((len(colour.rows), count)))
        return states, log_z

    def energies(self, states: FloatArray, *, softened: bool = True) -> FloatArray:
        """Return each particle's energy; unless ``softened``, ``-inf`` where it meets a zero."""
        total = self._base_energy + self._looked_up(self._others, states)
        for colour in self._colours:
            if colour.couplings is not None:
                # Each pair is met from both of its ends.
                gains = colour.couplings @ states[colour.neighbours] / 2 + colour.biases
                total += np.einsum("vp,vp->p", gains, states[colour.rows])
        return total if softened else np.where(self._looked_up(self._with_zeros, states) > -np.inf, total, -np.inf)

    def sweep(
        self,
        states: FloatArray,
        beta: float | FloatArray,
        rng: np.random.Generator,
        budget: Budget,
        cools_unary: bool = False,
    ) -> FloatArray:
        """Redraw every variable in place, and return the change in each particle's energy.

        ``beta`` may differ by particle. If it ``cools_unary``, it applies to the unary tables too.
        """
        budget.check()
        budget.charge(self.fixed_seconds + self.particle_seconds * states.shape[1])
        change = np.zeros(states.shape[1])
        for colour in self._colours:
            fields, old = _fields(colour, states), states.take(colour.rows, axis=0)
            logs = fields * beta
            logs += beta * colour.unary if cools_unary else colour.unary
            uniform = rng.random(old.shape)
            if len(fields) == 1:
                odds = np.exp(np.clip(logs[0], -700.0, 700.0, out=logs[0]), out=logs[0])
                odds += 1.0
                odds *= uniform
                states[colour.rows] = new = odds >= 1.0
                change -= np.einsum("vp,vp->p", fields[0], np.subtract(old, new, out=old))
            else:
                level = np.zeros((1, *old.shape))
                sums = cumulated(np.concatenate([level, logs]))[0]
                states[colour.rows] = new = drawn(sums[:-1], uniform * sums[-1])
                ends = np.take_along_axis(np.concatenate([level, fields]), np.stack([new, old]).astype(np.intp), 0)
                change += (ends[0] - ends[1]).sum(axis=0)
        return change

    def _looked_up(self, groups: list[FactorGroup], states: FloatArray) -> FloatArray:
        total, whole = np.zeros(states.shape[1]), states.astype(state_type(self.problem))
        for scopes, tables in groups:
            entries = np.arange(len(scopes))[:, None]
            for variables, card in zip(scopes.T, tables.shape[1:], strict=True):
                entries = entries * card + whole[self._row_of[variables]]
            total += tables.take(entries).sum(axis=0)
        return total

    def _links(self) -> dict[int, list[tuple[IntArray, FloatArray]]]:
        """Return, for each colour, the other factors' rows and tables with that colour's variable in front."""
        links: dict[int, list[tuple[IntArray, FloatArray]]] = defaultdict(list)
        for rows, tables in self._seen_from_each_axis():
            for chosen in groups_of(self._colour_of[rows[:, 0]]):
                own = tables[chosen]
                links[int(self._colour_of[rows[chosen[0], 0]])].append((rows[chosen], own[:, 1:] - own[:, :1]))
        return links

    def _seen_from_each_axis(self) -> Iterator[tuple[IntArray, FloatArray]]:
        for scopes, tables in self._others:
            for axis in range(scopes.shape[1]):
                order = [axis, *(other for other in range(scopes.shape[1]) if other != axis)]
                yield self._row_of[scopes[:, order]], np.moveaxis(tables, axis + 1, 1)

    def _colour(
        self, rows: IntArray, couplings: csr_array, biases: FloatArray, links: list[tuple[IntArray, FloatArray]]
    ) -> _Colour:
        variables = self._free[rows]
        states = self.problem.state_starts[variables] + np.arange(self.problem.cards[variables[0]])[:, None]
        logs, own = self._unary[states], couplings[rows]
        neighbours = np.flatnonzero(np.bincount(own.indices))
        linear: tuple[csr_array | FloatArray | None, IntArray | slice] = (own if own.nnz else None), slice(None)
        if own.nnz > _DENSE_SHARE * len(rows) * len(neighbours):
            narrow = own.data, np.searchsorted(neighbours, own.indices), own.indptr
            linear = csr_array(narrow, shape=(len(rows), len(neighbours))).toarray(), neighbours
        joined_links = self._joined(links, len(rows)) if links else None
        return _Colour(rows, states, (logs[1:] - logs[0])[:, :, None], *linear, biases[rows, None], joined_links)

    def _joined(self, links: list[tuple[IntArray, FloatArray]], variable_count: int) -> _Lookups:
        counts = [len(rows) for rows, _ in links]
        lengths = np.repeat([rows.shape[1] - 1 for rows, _ in links], counts)
        strides = joined([np.tile(strides_of(tables.shape[2:]), len(tables)) for _, tables in links]).astype(float)
        others = joined([rows[:, 1:].ravel() for rows, _ in links])
        widths = np.repeat([tables[0, 0].size for _, tables in links], counts)
        owners = joined([self._place[rows[:, 0]] for rows, _ in links])
        return _Lookups(
            csr_array((strides, others, starts_of(lengths)), shape=(len(owners), len(self._free))),
            starts_of(widths)[:-1, None],
            np.concatenate([tables.swapaxes(0, 1).reshape(tables.shape[1], -1) for _, tables in links], axis=1),
            csr_array((np.ones(len(owners)), (owners, np.arange(len(owners)))), shape=(variable_count, len(owners))),
        )


def _fields(colour: _Colour, states: FloatArray) -> FloatArray:
    """Return the energy that each state gains over state 0, as ``(states - 1, variables, particles)``."""
    if colour.couplings is None:
        fields = np.zeros((len(colour.unary), len(colour.rows), states.shape[1]))
    else:
        fields = (colour.couplings @ states[colour.neighbours])[None]
    fields[0] += colour.biases
    if (links := colour.links) is not None:
        columns = (links.strides @ states).astype(np.intp)
        columns += links.offsets
        for field, table in zip(fields, links.tables, strict=True):
            field += links.owners @ table.take(columns, mode="wrap")
    return fields


def _product_price(couplings: csr_array | FloatArray | None) -> float:
    if couplings is None:
        return 0.0
    return 10 * prices.FLOP * couplings.size * (_DENSE_SHARE if isinstance(couplings, np.ndarray) else 1)


def _with_zeros(group: FactorGroup) -> FactorGroup:
    rows = (group.tables == -np.inf).reshape(len(group.tables), -1).any(axis=1)
    return FactorGroup(group.scopes[rows], group.tables[rows])
