"""Evidence and queries, checked and turned into integers. In a row of a DataFrame, an empty cell is unobserved."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import pandas as pd
from pgmpy.factors.discrete import DiscreteFactor

from .._backend.model.softmax import log_of
from .._messages import listed
from .._queries.network import Allowed, Evidence
from .cells import is_empty, is_several, matched, variables_of
from .from_pgmpy import aligned_values, check_entries
from .indexed import IndexedModel
from .observations import WEIGHT_COLUMN
from .state_names import likelihood_positions


def read_states(indexed: IndexedModel, states: Any, role: str) -> Allowed:
    """Return ``{variable: state or states}``, or a row of a DataFrame, in integers."""
    if isinstance(states, pd.Series):
        states = filled_cells(indexed, states, role)
    if not isinstance(states, Mapping):
        hint = " For many evidence sets, use score_evidence." if role == "Evidence" else ""
        raise TypeError(f"{role} must be a dict of variable: state or a Series, not a {type(states).__name__}.{hint}")
    numbers = [indexed.allowed_states(name, state, role) for name, state in states.items()]
    return tuple(sorted(zip((indexed.index[name] for name in states), numbers, strict=True)))


def read_evidence(indexed: IndexedModel, evidence: Any, virtual_evidence: Any) -> Evidence:
    """Check hard and virtual evidence against the model."""
    given = Evidence.allowing(
        () if evidence is None else read_states(indexed, evidence, "Evidence"), indexed.network.cards
    )
    if virtual_evidence is None:
        return given
    if not isinstance(virtual_evidence, list | tuple):
        raise TypeError(f"virtual_evidence must be a list of factors, not a {type(virtual_evidence).__name__}.")
    likelihoods = [*given.likelihoods, *(_likelihood(indexed, factor) for factor in virtual_evidence)]
    return Evidence(given.observed, tuple(sorted(likelihoods)))


def _likelihood(indexed: IndexedModel, factor: Any) -> tuple[int, tuple[float, ...]]:
    if not isinstance(factor, DiscreteFactor):
        raise ValueError(f"Virtual evidence must be a TabularCPD or a DiscreteFactor, not a {type(factor).__name__}.")
    if len(factor.variables) != 1:
        raise ValueError(f"Virtual evidence must be over one variable, not over {listed(factor.variables)}.")
    name = factor.variables[0]
    variable = indexed.variable_index(name, "Virtual evidence variable")
    values = aligned_values(factor, indexed, likelihood_positions)
    check_entries(values, f"The virtual evidence on {name!r}")
    return variable, tuple(log_of(values).tolist())


def read_query(indexed: IndexedModel, variables: Any, evidence: Evidence) -> list[int]:
    """Check the variables of a query."""
    if isinstance(variables, str | bytes) or not isinstance(variables, Iterable):
        raise TypeError(f"variables must be a list; write [{variables!r}].")
    names: list[Hashable] = list(variables)
    if not names:
        raise ValueError("variables is empty; name at least one variable to query.")
    numbers = [indexed.variable_index(name, "Query variable") for name in names]
    observed, seen = dict(evidence.observed), set()
    for name, number in zip(names, numbers, strict=True):
        if number in observed:
            raise ValueError(f"Variable {name!r} is both queried and observed; remove it from one of them.")
        if number in seen:
            raise ValueError(f"Variable {name!r} is repeated in the query; name it once.")
        seen.add(number)
    return numbers


def filled_cells(indexed: IndexedModel | None, row: Mapping[Any, Any] | pd.Series, role: str) -> dict[Hashable, Any]:
    """Return ``{variable: state}`` for the cells that are not empty."""
    index, filled = {} if indexed is None else indexed.index, {}
    seen: set[Hashable] = set()
    for name, (_, cell) in zip(variables_of(list(row.keys()), index), row.items(), strict=True):
        states = indexed.states[index[name]] if indexed is not None and name in index else ()
        if (not states and is_empty(cell)) or (name == WEIGHT_COLUMN and name not in index):
            continue
        if name in seen:
            raise ValueError(f"{role} variable {name!r} appears twice; keep one.")
        seen.add(name)
        if is_several(cell, states):
            filled[name] = matched(list(cell), states)
        elif not is_empty(cell, states):
            filled[name] = matched([cell], states)[0]
    return filled
