"""Exact answers to small questions, from just the tables that they need and with no session."""

import math
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

from .._backend.exact.direct import LogTable, added, greedy_order, maximise_out, sum_out
from .._backend.exact.tensors import Tensor, clamped_at, from_logs
from .._backend.model.arrays import FloatArray
from .._backend.model.problem import ImpossibleError
from .._backend.session.record import Record
from .network import Evidence, Network

# With more tables or more entries than this, planning a contraction tree pays for itself.
_MOST_TABLES = 600
_MOST_ENTRIES = 2**21
# An entry of a bucket takes this many bytes, with its operands and their copies.
_BYTES_PER_ENTRY = 40


class Room(NamedTuple):
    """An object's limits on the size of tables."""

    max_states: float
    max_bytes: float


class DirectQuestion:
    """A question about the ``wanted`` variables. Each method returns ``None`` if it is not small after all.

    In a Bayesian network, the CPDs that count are those of ``nodes``: by default, of the ancestors of the
    wanted variables and of the evidence. ``record`` is asked for only if the evidence proves impossible.
    """

    def __init__(
        self,
        network: Network,
        evidence: Evidence,
        wanted: Sequence[int],
        room: Room,
        nodes: Collection[int] | None = None,
        record: Callable[[], Record] = Record,
    ) -> None:
        self._wanted, self._room, self._record = wanted, room, record
        if nodes is None:
            nodes = network.ancestors([*wanted, *evidence.variables])
        self._tensors: list[Tensor] | None = None
        if (network.factor_count if network.parents is None else len(nodes)) <= _MOST_TABLES:
            clamped = dict(evidence.observed)
            likelihoods = [from_logs((v,), np.array(logs)) for v, logs in evidence.likelihoods if v in nodes]
            self._tensors = [clamped_at(tensor, clamped) for tensor in (*network.tensors(nodes), *likelihoods)]
        self._cards: dict[int, int] = {}
        for tensor in self._tensors or ():
            self._cards.update(zip(tensor.variables, tensor.values.shape, strict=True))
        self._others = self._cards.keys() - set(wanted)

    def joint(self) -> FloatArray | None:
        """Return the normalised joint, with axes in the order of the wanted variables."""
        if (planned := self._planned([self._others], self._wanted)) is None:
            return None
        tensors, (order,) = planned
        logs = added(sum_out(tensors, order), self._wanted)
        joint = np.exp(logs - self._possible(float(logs.max())))
        return joint / joint.sum()

    def maximum(self) -> tuple[list[int], float] | None:
        """Return the most probable states with the others summed out, and their log score."""
        if (planned := self._planned([self._others, self._wanted])) is None:
            return None
        tensors, (summed, maximised) = planned
        constants, choices = maximise_out(sum_out(tensors, summed), maximised)
        states: dict[int, int] = {}
        for variable, (scope, best) in zip(reversed(maximised), reversed(choices), strict=True):
            states[variable] = int(best[tuple(states[other] for other in scope)])
        return [states[variable] for variable in self._wanted], self._possible(float(added(constants, ())))

    def max_marginals(self) -> FloatArray | None:
        """Return the best log score for each joint state of the wanted variables."""
        if (planned := self._planned([self._others], self._wanted)) is None:
            return None
        tensors, (order,) = planned
        tables: list[LogTable] = [(tensor.variables, np.asarray(tensor.logs())) for tensor in tensors]
        logs = added(maximise_out(tables, order)[0], self._wanted)
        self._possible(float(logs.max()))
        return logs

    def _planned(
        self, stages: Sequence[Collection[int]], kept: Sequence[int] = ()
    ) -> tuple[list[Tensor], list[list[int]]] | None:
        most = min(_MOST_ENTRIES, self._room.max_bytes / _BYTES_PER_ENTRY)
        if self._tensors is None or math.prod(map(self._cards.__getitem__, kept)) > most:
            return None
        orders = greedy_order(self._tensors, self._cards, stages, self._room.max_states, most)
        return None if orders is None else (self._tensors, orders)

    def _possible(self, log_score: float) -> float:
        if log_score == -math.inf:
            self._record().note(upper=log_score)
            raise ImpossibleError
        return log_score
