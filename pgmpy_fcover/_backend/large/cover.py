"""The regions of a plan in rounds, which become Python objects only if they are read."""

from typing import NamedTuple

import numpy as np

from ..model.arrays import FloatArray, IntArray, joined, label_rows
from ..runtime.allocation import collector_paused
from ..solver import WeightedRegion
from .scopes import Scopes
from .stage import Batch, Stage


class RoundCover(NamedTuple):
    cards: IntArray
    stages: tuple[Stage, ...]
    weights: FloatArray

    @collector_paused()
    def regions(self) -> list[WeightedRegion]:
        batches, pad = self._batches(), len(self.cards)
        scopes = [tuple(v for v in row if v != pad) for batch in batches for row in batch.scopes.tolist()]
        first_columns = joined([batch.first_column + batch.width * np.arange(len(batch.scopes)) for batch in batches])
        receivers = np.full(len(scopes), -1)
        for batch in batches:
            if batch.messages is not None:
                starts, owners = batch.messages.ends
                receivers[np.searchsorted(first_columns, starts)] = batch.first_region + owners
        parents = [scopes[receiver] if receiver >= 0 else () for receiver in receivers.tolist()]
        return list(map(WeightedRegion, scopes, self.weights.tolist(), parents))

    def count_sets(self) -> int:
        """Count the distinct scopes of regions and of messages, and the variables that need no region."""
        if not (batches := self._batches()):
            return len(self.cards)
        messages = [batch.scopes[:, 1:] for batch in batches if batch.width > 1]
        rows = Scopes(self.cards).stacked([*(np.sort(batch.scopes, axis=1) for batch in batches), *messages])
        return len(label_rows(rows)[0]) + int((self.cards == 1).sum())

    def _batches(self) -> list[Batch]:
        return [batch for stage in self.stages for batch in stage.batches]
