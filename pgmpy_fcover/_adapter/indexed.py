"""A model in integers, with the names that they stand for."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._backend.model.arrays import Scope
from .._backend.model.problem import FactorGroup
from .._messages import listed
from .._queries.network import Network
from .cells import is_several


@dataclass(eq=False)
class IndexedModel:
    """A snapshot of a model, with the names that its integers stand for.

    ``groups`` holds log tables with scopes as the user gave them; a Bayesian network's start with the child.
    ``separators`` are those of a cluster graph, such as a junction tree.
    ``scopes`` are those of the model's factors in its own order, unless that is the order of the groups.
    """

    variables: list[Hashable]
    states: list[Sequence[Hashable]]
    groups: list[FactorGroup]
    parents: list[Scope] | None
    separators: list[Scope]
    scopes: list[Scope] | None = None

    @cached_property
    def index(self) -> dict[Hashable, int]:
        return dict(zip(self.variables, range(len(self.variables)), strict=True))

    @cached_property
    def network(self) -> Network:
        return Network(np.fromiter(map(len, self.states), np.intp), self.groups, self.parents)

    def variable_index(self, variable: Hashable, role: str = "Variable") -> int:
        try:
            return self.index[variable]
        except (KeyError, TypeError):
            raise ValueError(
                f"{role} {variable!r} is not in the model; its variables are {listed(self.variables)}."
            ) from None

    def state_index(self, variable: Hashable, state: Hashable, role: str = "Evidence") -> int:
        states = self.states[self.variable_index(variable, f"{role} variable")]
        try:
            return states.index(state)
        except (ValueError, TypeError):
            raise ValueError(
                f"{role} {variable!r}={state!r} is not a state of {variable!r}; its states are {listed(states)}."
            ) from None

    def allowed_states(self, variable: Hashable, value: Any, role: str = "Evidence") -> Scope:
        """Return the number of a state, or those of a list or a set of states, in ascending order."""
        states = self.states[self.variable_index(variable, f"{role} variable")]
        if not is_several(value, states):
            return (self.state_index(variable, value, role),)
        if not len(value):
            raise ValueError(f"{role} {variable!r}={value!r} allows no state; list some of {listed(states)}.")
        return tuple(sorted({self.state_index(variable, state, role) for state in value}))

    def named(self, scope: Sequence[int]) -> list[Hashable]:
        return [self.variables[variable] for variable in scope]


def to_plain(indexed: IndexedModel) -> dict[str, Any]:
    return {
        "variables": indexed.variables,
        "states": indexed.states,
        "groups": [group.to_plain() for group in indexed.groups],
        "parents": indexed.parents,
        "separators": indexed.separators,
        "scopes": indexed.scopes,
    }


def from_plain(plain: dict[str, Any]) -> IndexedModel:
    groups = [FactorGroup.of(*group) for group in plain["groups"]]
    return IndexedModel(
        plain["variables"], plain["states"], groups, plain["parents"], plain["separators"], plain.get("scopes")
    )
