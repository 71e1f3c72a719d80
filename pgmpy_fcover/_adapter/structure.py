"""The scopes, states and ties of a model that is to be fitted."""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any

import networkx as nx
from pgmpy import models
from pgmpy.factors.discrete import DiscreteFactor

from .._messages import listed, warn
from .array_model import ArrayModel
from .model import read_model
from .observations import Column, in_order
from .state_names import States, agreed_states

Names = tuple[Hashable, ...]
# Each tied factor's number, and its variables in the order in which they correspond to the others'.
Tie = list[tuple[int, Names]]


class Structure:
    """What a model says before any data is seen. A variable in no factor gets one, and one for each of its edges."""

    def __init__(self, model: Any, tied: Any) -> None:
        if isinstance(model, ArrayModel):
            model = model.to_pgmpy()
        if not isinstance(model, nx.Graph) or model.is_directed():
            raise TypeError(
                f"Cannot fit a {type(model).__name__}; pass a Markov network. A Bayesian network has pgmpy's own "
                "estimators, and its moralize() gives a Markov network's edges."
            )
        self.factors = list(getattr(model, "factors", ()))
        for factor in self.factors:
            if not isinstance(factor, DiscreteFactor):
                raise TypeError(f"The model holds a {type(factor).__name__}; only DiscreteFactor is supported.")
        self.factors = [factor for factor in self.factors if factor.variables]
        if isinstance(model, models.FactorGraph | models.ClusterGraph):
            nodes, self.edges = read_model(model).variables, []
        else:
            nodes, self.edges = list(model.nodes()), [edge for edge in model.edges() if edge[0] != edge[1]]
        self.states = agreed_states(lambda: ((f, axis) for f in self.factors for axis in range(len(f.variables))))
        self.variables = list(dict.fromkeys([*nodes, *self.states]))
        if not self.variables:
            raise ValueError("The model has no variables.")
        self.scopes: list[Names] = [tuple(factor.variables) for factor in self.factors]
        self.scopes += [(name,) for name in self.variables if name not in self.states]
        self.scopes += [edge for edge in self.edges if edge[0] not in self.states or edge[1] not in self.states]
        self._latents = latents = set(getattr(model, "latents", None) or ())
        self.latents = [name for name in self.variables if name in latents]
        self.observed = [name for name in self.variables if name not in latents]
        self.ties = [] if tied is None else self._read_ties(tied)

    def _read_ties(self, tied: Any) -> list[Tie]:
        over: dict[frozenset[Hashable], list[int]] = defaultdict(list)
        for number, scope in enumerate(self.scopes):
            over[frozenset(scope)].append(number)
        ties: list[Tie] = []
        for group in _items(tied.values() if isinstance(tied, dict) else tied):
            ties.append([])
            for member in _items(group):
                names = tuple(member.variables if isinstance(member, DiscreteFactor) else _items(member))
                is_plain = all(isinstance(name, Hashable) for name in names) and len(set(names)) == len(names)
                if not is_plain or frozenset(names) not in over:
                    raise ValueError(f"tied names the scope {names!r}, but the model has no factor over it.")
                if not over[frozenset(names)]:
                    raise ValueError(f"tied names the scope {names!r} twice; a factor is in one group at most.")
                ties[-1].append((over[frozenset(names)].pop(0), names))
                if len(names) != len(ties[-1][0][1]):
                    raise ValueError(f"Cannot tie the scopes {ties[-1][0][1]!r} and {names!r}, which differ in length.")
        return [tie for tie in ties if len(tie) > 1]

    def given_states(self, state_names: Any) -> dict[Hashable, States]:
        """Check ``state_names``, and return those of the model's variables."""
        state_names = {} if state_names is None else state_names
        if not isinstance(state_names, Mapping):
            raise TypeError(f"state_names must be a dict from variables to lists of states, not {state_names!r}.")
        for role, names in (("state_names", state_names), ("The model's latents", self._latents)):
            if unknown := in_order(set(names).difference(self.variables)):
                warn(f"{role}: {listed(unknown)} is ignored, since the model's variables are {listed(self.variables)}.")
        return {name: _checked_states(name, state_names[name]) for name in self.variables if name in state_names}

    def settled_states(self, given: dict[Hashable, States], columns: dict[Hashable, Column]) -> dict[Hashable, States]:
        """Take each variable's states from ``given``, its factors or its column. Tied columns pool theirs."""
        states = {**self.states, **given}
        for name, column in columns.items():
            if name in self.states and name not in given and _renames(column, self.states[name]):
                states[name] = column.states()
        linked = nx.Graph()
        linked.add_nodes_from(self.variables)
        linked.add_edges_from(p for tie in self.ties for _, own in tie for p in zip(tie[0][1], own, strict=True))
        place = {name: number for number, name in enumerate(self.variables)}
        for group in nx.connected_components(linked):
            names = sorted(group, key=place.__getitem__)
            shown = {name: columns[name].states() for name in names if name in columns and name not in states}
            pooled = _pooled([*(states[name] for name in names if name in states), *shown.values()])
            for name in (name for name in names if name not in states):
                if not pooled and name in columns:
                    raise ValueError(f"Column {name!r} is empty, so its states are unknown; give them in state_names.")
                states[name] = pooled or [0, 1]
        return {name: list(states[name]) for name in self.variables}


def _items(collection: Any) -> list[Any]:
    # An iterator would be empty, and tie nothing, in a second fit.
    if isinstance(collection, str | bytes) or not isinstance(collection, Collection):
        raise TypeError(
            f"tied must be a list of groups, each a list of scopes, such as [[('A', 'B'), ('B', 'C')], [('A',), "
            f"('B',)]]; it has {collection!r} where a list or tuple belongs."
        )
    return list(collection)


def _checked_states(name: Hashable, states: Any) -> list[Hashable]:
    if isinstance(states, str | bytes) or not isinstance(states, Iterable):
        raise TypeError(f"state_names[{name!r}] must be a list of states, not {states!r}.")
    own = states.tolist() if hasattr(states, "tolist") else in_order(states) if isinstance(states, set) else [*states]
    if not own or not all(isinstance(state, Hashable) for state in own) or len(set(own)) < len(own):
        raise ValueError(f"state_names[{name!r}] must list distinct, hashable states, and at least one, not {own!r}.")
    return own


def _renames(column: Column, states: States) -> bool:
    """Say whether a column has names of its own for states that the factors only number."""
    if list(states) != list(range(len(states))) or not all(type(state) is int for state in states):
        return False
    if column.declared is not None and set(column.declared) != set(states):
        return len(column.declared) == len(states)
    is_boolean = bool(column.values) and isinstance(column.values[0], bool) and len(states) == 2
    return is_boolean or (len(column.values) == len(states) and set(column.values) != set(states))


def _pooled(lists: Sequence[States]) -> list[Hashable]:
    """Return the first list that has all the states, or else all of them in order."""
    every = dict.fromkeys(state for states in lists for state in states)
    return next((list(states) for states in lists if len(states) == len(every)), in_order(every))
