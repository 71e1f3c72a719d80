"""ln Z with its gradient, as a function of the stacked log tables of fixed scopes."""

from collections.abc import Sequence

import numpy as np

from .._backend.model.arrays import FloatArray, IntArray
from .._backend.model.problem import FactorGroup, is_ordinary
from .._backend.planned.partition import Bound
from .._backend.planned.planning import planned_partition
from .._backend.planned.stacked import entries_of, layout_of, stacked_like
from .._backend.runtime.budget import Budget
from .._backend.solver import Limits
from .network import Network


class PlannedFunction:
    """Every variable with several states is in one of the ``groups``, of which only the scopes and shapes count."""

    def __init__(self, cards: IntArray, groups: Sequence[FactorGroup], limits: Limits) -> None:
        self._cards, self._groups, layout = cards, groups, layout_of(cards, groups)
        self._entry_count = layout.entry_count
        self._partition = planned_partition(layout, limits) if layout.entry_count else None
        self.exact = self._partition is None or self._partition.exact

    def at(self, batch: Sequence[Sequence[FloatArray]], passes: int | None) -> tuple[FloatArray, list[FloatArray]]:
        """Return a bound for each list of tables, and each group's gradients, which are 0 where Z is."""
        networks = [
            Network(
                self._cards,
                [FactorGroup(group.scopes, own) for group, own in zip(self._groups, tables, strict=True)],
                None,
            )
            for tables in batch
        ]
        logs, values = np.empty((len(batch), self._entry_count)), np.empty(len(batch))
        for place, network in enumerate(networks):
            logs[place], values[place] = entries_of(network.centred_groups)
        found = Bound(0.0, logs.T)
        if self._partition is not None and len(batch):
            found = self._partition.tightened(logs.T, passes, Budget())
        values += found.value
        bounds = np.array([self._reported(*each) for each in zip(networks, values.tolist(), strict=True)])
        gradients = stacked_like(self._groups, found.marginals)
        for own in gradients:
            own[values == -np.inf] = 0.0
        return bounds, gradients

    def _reported(self, network: Network, value: float) -> float:
        if not self.exact and not all(is_ordinary(tables) for _, tables in network.centred_groups):
            value += network.problem.rounding
        return network.reported(value, 1)
