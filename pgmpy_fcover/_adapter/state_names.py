"""One order of states for each variable, whatever its factors call them.

pgmpy numbers the states of a factor that was given no names, and 0 == False == 0.0. So equality alone cannot tell
whether such an axis goes by name or by position.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from pgmpy.factors.discrete import TabularCPD

from .._messages import listed

States = Sequence[Hashable]
# Under this key, a fitted model's ``graph`` has the categories of the columns that were ordered.
CATEGORY_ORDERS = "ordered_categories"


class _Naming(NamedTuple):
    """What one factor calls a variable's states."""

    states: list[Hashable]
    is_numbered: bool
    is_unnamed: bool
    is_cpd: bool


def agreed_states(axes: Callable[[], Iterable[tuple[Any, int]]]) -> dict[Hashable, States]:
    """Return each variable's states, as the first of the (factor, axis) pairs that names them has them.

    Refuses a variable whose unnamed axes could be read in two ways.
    """
    states: dict[Hashable, States] = {}
    disputed: dict[Hashable, list[_Naming]] = {}
    for factor, axis in axes():
        variable = factor.variables[axis]
        own = factor.state_names.get(variable) or list(range(factor.cardinality[axis]))
        if not own:
            raise ValueError(f"Variable {variable!r} has no states.")
        if (known := states.get(variable)) is None:
            states[variable] = list(own)
        elif own != known or type(own[0]) is not type(known[0]):
            disputed[variable] = []
    for factor, axis in axes() if disputed else ():
        if (variable := factor.variables[axis]) in disputed:
            disputed[variable].append(_naming(factor, variable, factor.cardinality[axis]))
    return states | {variable: _settled(variable, namings) for variable, namings in disputed.items()}


def category_orders(model: Any) -> dict[Hashable, Any]:
    """Return ``{variable: states, least first}`` for the variables that were fitted to ordered columns."""
    return getattr(model, "graph", {}).get(CATEGORY_ORDERS, {})


def positions(factor: Any, variable: Hashable, card: int, wanted: States) -> list[int]:
    """Return where an axis of one of the model's factors has each of the agreed states."""
    own = _naming(factor, variable, card)
    by_position = own.is_numbered and (own.is_unnamed or not _is_shuffle(wanted))
    return _positions(variable, own.states, card, wanted, by_position)


def likelihood_positions(factor: Any, variable: Hashable, card: int, wanted: States) -> list[int]:
    """Return the same for virtual evidence, which without names always goes by position."""
    own = _naming(factor, variable, card)
    if own.is_numbered and not own.is_unnamed and _is_shuffle(wanted) and _are_booleans(wanted):
        raise ValueError(
            f"Variable {variable!r} has the states {listed(wanted)}, and its virtual evidence calls them "
            f"{listed(own.states)}; give that the same names, or none."
        )
    by_position = own.is_unnamed or (own.states == list(range(card)) and not _is_shuffle(wanted))
    return _positions(variable, own.states, card, wanted, by_position)


def _naming(factor: Any, variable: Hashable, card: int) -> _Naming:
    states = list(factor.state_names.get(variable) or range(card))
    is_numbered = states == list(range(len(states))) and all(type(state) is int for state in states)
    # Only where it made up the names does pgmpy use one dict for both directions.
    is_made_up = factor.name_to_no.get(variable) is factor.no_to_name.get(variable)
    return _Naming(states, is_numbered, is_numbered and is_made_up, isinstance(factor, TabularCPD))


def _settled(variable: Hashable, namings: list[_Naming]) -> States:
    named = [naming.states for naming in namings if not naming.is_numbered]
    numbered = [naming for naming in namings if naming.is_numbered]
    if not named or not numbered:
        return namings[0].states
    states = named[0]
    # The copy of an unnamed CPD looks named, so only other factors can be known to mean their numbers.
    if all(not naming.is_unnamed and not naming.is_cpd for naming in numbered) and _are_numbers(states):
        if set(states) == set(numbered[0].states):
            return namings[0].states
        raise _mismatch(variable, states, numbered[0].states)
    if any(other != states for other in named):
        cause = "in another order in a second, and by number in a third"
    elif _spells_shuffle(states) or (_is_shuffle(states) and not all(naming.is_unnamed for naming in numbered)):
        cause = "and numbered from 0 in another, which could go by name or by position"
    else:
        return states
    raise ValueError(
        f"Variable {variable!r} has the states {listed(states)} in one factor, {cause}; "
        "give it the same state_names everywhere."
    )


def _is_shuffle(states: States) -> bool:
    """Say whether the states equal 0, 1, ... in another order."""
    numbers = range(len(states))
    return list(states) != list(numbers) and set(states) == set(numbers)


def _spells_shuffle(states: States) -> bool:
    """Say whether a reader would take the states for the numbers 0, 1, ... in another order."""
    numbers = [int(state) if isinstance(state, str) and state.isdecimal() else state for state in states]
    return _is_shuffle(numbers) and not _are_booleans(states)


def _are_booleans(states: States) -> bool:
    return all(isinstance(state, bool | np.bool_) for state in states)


def _are_numbers(states: States) -> bool:
    return all(isinstance(state, int | float | np.number) for state in states) and not _are_booleans(states)


def _positions(variable: Hashable, own: States, card: int, wanted: States, by_position: bool) -> list[int]:
    if len(own) != card:
        raise ValueError(f"Variable {variable!r} has {card} states in a factor that names {len(own)} of them.")
    if by_position and card == len(wanted):
        return list(range(card))
    position = {state: number for number, state in enumerate(own)}
    if position.keys() != set(wanted):
        raise _mismatch(variable, wanted, own)
    return [position[state] for state in wanted]


def _mismatch(variable: Hashable, one: States, other: States) -> ValueError:
    return ValueError(
        f"Variable {variable!r} has the states {listed(one)} in one factor and {listed(other)} in another; "
        "give it the same state names everywhere."
    )
