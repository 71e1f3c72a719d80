"""A model and its data as numbers, and fitted numbers as a model."""

import itertools
import math
from collections.abc import Hashable
from typing import Any

import networkx as nx
import numpy as np
from pgmpy.factors.discrete import DiscreteFactor

from .._backend.learning.stacked import is_dense_pairwise
from .._backend.model.arrays import FloatArray, IntArray
from .._backend.model.softmax import fits_floats, log_of
from .._backend.planned.layout import Layout
from .._backend.runtime.allocation import collector_paused
from .._limits import LEARNED_ENTRIES, SCOPE_SIZE, STACKED_ENTRIES
from .._messages import listed
from .from_pgmpy import MarkovNetwork
from .log_factor import LogFactor
from .observations import read_data, read_rows
from .state_names import CATEGORY_ORDERS, States, category_orders
from .strays import warn_of_strays
from .structure import Names, Structure


class Training:
    """Checks everything that a fit is given. The layout leaves out the factors that have a single entry."""

    @collector_paused()
    def __init__(
        self, model: Any, data: Any, sample_weight: Any, state_names: Any, tied: Any, samples: bool = True
    ) -> None:
        self.structure = structure = Structure(model, tied)
        given = structure.given_states(state_names)
        known = {**structure.states, **given}
        columns, weights = read_data(data, sample_weight, structure.observed, known)
        self.states = structure.settled_states(given, columns)
        # The variables of an earlier fit keep their order, unless the data has one.
        self._orders = category_orders(model) | {name: own.declared for name, own in columns.items() if own.is_ordered}
        self.rows, self.total_weight = read_rows(columns, self.states, weights), float(weights.sum())
        drawn = {name: own for name, own in columns.items() if self.states[name] != list(known.get(name, ()))}
        warn_of_strays(drawn, data.index)

        scopes, index = structure.scopes, {name: number for number, name in enumerate(self.states)}
        sizes = [math.prod(self._shape(scope)) for scope in scopes]
        SCOPE_SIZE.check(len(longest := max(scopes, key=len)), f"The factor over {listed(longest)}")
        largest = scopes[sizes.index(max(sizes))]
        needed = sum(size * len(scope) for size, scope in zip(sizes, scopes, strict=True))
        kept, cards = [number for number, size in enumerate(sizes) if size > 1], np.array(self._shape(tuple(index)))
        numbered = [tuple(map(index.__getitem__, scopes[number])) for number in kept]
        is_plain = samples and not structure.ties and not self.rows.has_hidden
        self.is_stacked = is_plain and is_dense_pairwise(cards, numbered)
        limit = STACKED_ENTRIES if self.is_stacked else LEARNED_ENTRIES
        limit.check(needed, f"A model whose largest factor is over {listed(largest)}")
        if kept and not len(self.rows.weights):
            raise ValueError("data has nothing to fit: in the rows with a weight, every cell that could vary is empty.")
        self._place = {number: place for place, number in enumerate(kept)}
        self.layout = Layout(cards, numbered, self._ties())

    def present_parameters(self) -> FloatArray:
        """Return the logs of the model's own factors, averaged over ties. Those that it lacks are flat."""
        layout, logs = self.layout, np.zeros(self.layout.entry_count)
        for number, factor in enumerate(self.structure.factors):
            if (place := self._place.get(number)) is not None:
                logs[layout.starts[place] : layout.starts[place + 1]] = self._logs_of(factor).ravel()
        return layout.pooled(logs) / layout.uses

    @collector_paused()
    def fitted_model(self, logs: FloatArray) -> Any:
        """Return a new Markov network whose factors have these entries."""
        structure, model, starts = self.structure, MarkovNetwork(), self.layout.starts.tolist()
        model.latents = list(structure.latents)
        if self._orders:
            model.graph[CATEGORY_ORDERS] = self._orders
        model.add_nodes_from(structure.variables)
        pairs = (pair for scope in structure.scopes for pair in itertools.combinations(scope, 2))
        # pgmpy's own methods take far longer, and add_factors takes quadratic time.
        nx.Graph.add_edges_from(model, itertools.chain(structure.edges, pairs), weight=None)
        all_fit = fits_floats(logs)
        for number, scope in enumerate(structure.scopes):
            place, names = self._place.get(number), {name: list(self.states[name]) for name in scope}
            own = np.zeros(1) if place is None else logs[starts[place] : starts[place + 1]]
            own = own.reshape(self._shape(scope))
            model.factors.append(_factor(own, names) if all_fit or fits_floats(own) else LogFactor(scope, own, names))
        return model

    def _shape(self, scope: Names) -> tuple[int, ...]:
        return tuple([len(self.states[name]) for name in scope])

    def _ties(self) -> dict[int, tuple[int, IntArray]]:
        scopes = self.structure.scopes
        ties: dict[int, tuple[int, IntArray]] = {}
        for (leader, leading), *others in self.structure.ties:
            entries = np.arange(math.prod(shape := self._shape(scopes[leader]))).reshape(shape)
            entries = entries.transpose([*map(scopes[leader].index, leading)])
            for number, names in others:
                own = entries
                for axis, (name, other) in enumerate(zip(names, leading, strict=True)):
                    if self.states[name] != self.states[other]:
                        own = own.take(self._matching(name, other), axis)
                if number in self._place:
                    own = own.transpose([*map(names.index, scopes[number])])
                    ties[self._place[number]] = self._place[leader], own.ravel()
        return ties

    def _matching(self, name: Hashable, other: Hashable) -> list[int]:
        states = self.states
        if len(states[name]) != len(states[other]):
            raise ValueError(
                f"Cannot tie {name!r} to {other!r}: one has the states {listed(states[name])}, and the other "
                f"{listed(states[other])}."
            )
        return _positions(states[name], states[other])

    def _logs_of(self, factor: Any) -> FloatArray:
        scope, values = tuple(factor.variables), np.asarray(factor.values, dtype=float)
        if values.shape != self._shape(scope):
            raise ValueError(f"Cannot start from the factor over {listed(scope)}: its number of states has changed.")
        logs = factor.current_logs() if isinstance(factor, LogFactor) else None
        logs = log_of(np.maximum(values, 0)) if logs is None else logs
        if not np.isfinite(logs).all():
            raise ValueError(f"Cannot start from the factor over {listed(scope)}: an entry is not positive and finite.")
        return logs[np.ix_(*(_positions(self.states[name], factor.state_names[name]) for name in scope))]


def _positions(states: States, others: States) -> list[int]:
    """Return where each state is among the others: by name if they have the same names, and else by position."""
    return [*map(others.index, states)] if set(states) == set(others) else [*range(len(states))]


def _factor(logs: FloatArray, names: dict[Hashable, list[Hashable]]) -> DiscreteFactor:
    factor = DiscreteFactor(list(names), logs.shape, values := np.exp(logs), state_names=names)
    if isinstance(factor.values, np.ndarray):
        # The bounds are for these very numbers, whatever precision pgmpy is set to.
        factor.values = values
    return factor
