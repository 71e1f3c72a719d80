"""A model as stacked arrays. pgmpy takes seconds to import, so only the conversions load it."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._backend.model.arrays import FloatArray, IntArray, groups_of
from .._backend.model.problem import FactorGroup
from .._backend.runtime.allocation import collector_paused
from .._limits import LARGEST_LOG
from .._messages import warn
from . import array_checks
from .indexed import IndexedModel


class ArrayModel:
    """A discrete model whose factors are stacked arrays of log tables. It is accepted wherever a pgmpy model is.

    It takes no Python object for a factor, so a million variables are ready in a moment. The arrays are copied,
    and the model never changes.

    Parameters
    ----------
    cardinalities : array of int
        The number of states of each variable. Variables and states are numbered from 0.
    groups : list of (scopes, log_tables) or (scopes, log_table, scales)
        Factors of one shape each: ``scopes`` is ``(factors, arity)``, and ``log_tables`` is ``(factors, *shape)``
        with natural logarithms, ``-inf`` for a zero. Factors may share a scope, and a variable may be in none.
        In the second form, factor ``i`` has the logs ``scales[i] * log_table``, and the table is held once, as is one
        from ``np.broadcast_to``. Scales are finite, and positive if the table has a ``-inf``.
    variables : list, optional
        Names for the variables, in place of their numbers. Scopes hold numbers either way.
    state_names : dict, optional
        ``{variable: names}``, in place of the numbers of some variables' states.
    bayesian : bool
        Whether each factor is the CPD of the first variable in its scope.

    Raises
    ------
    TypeError, ValueError
        If the arrays are no model. The message names the group and the factor.

    Warns
    -----
    UserWarning
        If logs below -1e15, such as -1e30, are taken as ``-inf``.

    Examples
    --------
    >>> import numpy as np
    >>> from pgmpy_fcover import ArrayModel, ConditionalCoveringInference
    >>> agree = np.log([[2.0, 1.0], [1.0, 2.0]])
    >>> model = ArrayModel([2, 2, 2], [([[0, 1], [1, 2]], [agree, agree])])
    >>> model
    ArrayModel(3 variables, 2 factors)
    >>> round(float(np.exp(ConditionalCoveringInference(model).log_partition_upper_bound())))
    18

    One table can serve many factors, each at a strength of its own:

    >>> ArrayModel([2, 2, 2], [([[0, 1], [1, 2]], np.eye(2), [0.5, -2.0])]).groups[0][1][:, 0, 0].tolist()
    [0.5, -2.0]
    """

    def __init__(
        self,
        cardinalities: ArrayLike,
        groups: Iterable[tuple[ArrayLike, ArrayLike] | tuple[ArrayLike, ArrayLike, ArrayLike]],
        *,
        variables: Iterable[Hashable] | None = None,
        state_names: Mapping[Any, Iterable[Hashable]] | None = None,
        bayesian: bool = False,
    ) -> None:
        cards = array_checks.checked_cardinalities(cardinalities)
        checked = array_checks.checked_groups(cards, groups)
        names: Sequence[Hashable] = range(len(cards))
        if variables is not None:
            names = array_checks.checked_names(variables, len(cards), "variables")
        states = array_checks.checked_state_names({} if state_names is None else state_names, names, cards)
        if bayesian:
            array_checks.check_bayesian(cards, checked)
        if count := array_checks.zero_the_penalties([tables for _, tables in checked]):
            warn(
                f"{count:,} logarithm(s) below {-LARGEST_LOG:g} are taken as -inf, "
                "so assignments that meet them count as impossible."
            )
        self._cardinalities, self._groups = cards, tuple(group.to_plain() for group in checked)
        self._variables, self._state_names, self._bayesian = names, states, bool(bayesian)
        self._freeze()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._freeze()

    def __len__(self) -> int:
        return len(self._cardinalities)

    def __repr__(self) -> str:
        factors = sum(len(group[0]) for group in self._groups)
        return f"ArrayModel({len(self):,} variables, {factors:,} {'CPDs' if self._bayesian else 'factors'})"

    @property
    def cardinalities(self) -> IntArray:
        """The number of states of each variable, as a read-only array.

        Examples
        --------
        >>> ArrayModel([2, 3], []).cardinalities.tolist()
        [2, 3]
        """
        return self._cardinalities

    @property
    def groups(self) -> tuple[tuple[IntArray, FloatArray], ...]:
        """The ``(scopes, log_tables)`` of each group that has factors, as read-only arrays.

        A shared table comes as a broadcast view, but with scales other than 1, each read copies it for every factor.

        Examples
        --------
        >>> ArrayModel([2], [([[0]], [[0, 1]])]).groups
        ((array([[0]]), array([[0., 1.]])),)
        """
        groups = (FactorGroup.of(*group) for group in self._groups)
        return tuple((scopes, np.broadcast_to(tables, tables.shape)) for scopes, tables in groups)

    @property
    def variables(self) -> Sequence[Hashable]:
        """The variables' names, which by default are their numbers.

        Examples
        --------
        >>> ArrayModel([2, 3], []).variables
        range(0, 2)
        """
        return self._variables

    @property
    def state_names(self) -> Mapping[Hashable, Sequence[Hashable]]:
        """The names of the states of those variables that were given any.

        Examples
        --------
        >>> ArrayModel([2], [], state_names={0: ["off", "on"]}).state_names[0]
        ('off', 'on')
        """
        return MappingProxyType(self._state_names)

    @property
    def bayesian(self) -> bool:
        """Whether each factor is the CPD of the first variable in its scope.

        Examples
        --------
        >>> ArrayModel([2], []).bayesian
        False
        """
        return self._bayesian

    @staticmethod
    def from_pgmpy(model: Any) -> "ArrayModel":
        """Return a pgmpy model as arrays, with its names.

        Parameters
        ----------
        model : DiscreteMarkovNetwork, DiscreteBayesianNetwork, FactorGraph or JunctionTree
            Variables that are all integers are numbered in ascending order, and others in the order of its nodes.

        Returns
        -------
        ArrayModel
            With one group for each shape of factor.

        Examples
        --------
        >>> from pgmpy_fcover import spin_glass
        >>> [log_tables.shape for _, log_tables in ArrayModel.from_pgmpy(spin_glass(3)).groups]
        [(9, 2), (12, 2, 2)]
        """
        from .from_pgmpy import read_pgmpy

        indexed = read_arrays(model) if isinstance(model, ArrayModel) else read_pgmpy(model)
        named = zip(indexed.variables, indexed.states, strict=True)
        return ArrayModel(
            indexed.network.cards,
            [group.to_plain() for group in indexed.groups],  # type: ignore[misc]
            variables=None if are_own_numbers(indexed.variables) else indexed.variables,
            state_names={variable: states for variable, states in named if not are_own_numbers(states)},
            bayesian=indexed.parents is not None,
        )

    def to_pgmpy(self) -> Any:
        """Return the same model in pgmpy's classes, which take about 2 KiB for each factor.

        Returns
        -------
        DiscreteMarkovNetwork or DiscreteBayesianNetwork
            A variable that is in no factor gets a table of ones.

        Examples
        --------
        >>> ArrayModel([2], [([[0]], [[0.0, -float("inf")]])], variables=["A"]).to_pgmpy().factors[0].values.tolist()
        [1.0, 0.0]
        """
        from .to_pgmpy import equivalent_model

        return equivalent_model(read_arrays(self))

    def _freeze(self) -> None:
        for array in (self._cardinalities, *(array for group in self._groups for array in group)):
            array.flags.writeable = False


@collector_paused()
def read_arrays(model: ArrayModel) -> IndexedModel:
    """Share the arrays, which were checked and cannot change."""
    cards, variables = model.cardinalities, list(model.variables)
    numbered = {card: range(card) for card in np.unique(cards).tolist()}
    states: list[Sequence[Hashable]] = list(map(numbered.__getitem__, cards.tolist()))
    states = list(map(model.state_names.get, variables, states)) if model.state_names else states
    groups = [FactorGroup.of(*group) for group in model._groups]
    unused = array_checks.unused_variables(cards, groups)
    for alike in (unused[rows] for rows in groups_of(cards[unused])):
        groups.append(FactorGroup(alike[:, None], np.zeros((len(alike), cards[alike[0]]))))
    parents = None
    if model.bayesian:
        parents_of = {child: tuple(rest) for scopes, _ in groups for child, *rest in scopes.tolist()}
        parents = [parents_of[child] for child in range(len(cards))]
    return IndexedModel(variables, states, groups, parents, [])


def are_own_numbers(names: Iterable[Hashable]) -> bool:
    """Say whether the names are 0, 1, and so on."""
    if isinstance(names, range):
        return names == range(len(names))
    return all(type(name) is int and name == number for number, name in enumerate(names))
