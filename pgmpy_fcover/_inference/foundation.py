"""What the methods of an inference object share: names, sessions, a lock, and pickling."""

import functools
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np
from pgmpy.factors.discrete import DiscreteFactor
from pgmpy.inference import Inference

from .._adapter.array_model import ArrayModel
from .._adapter.indexed import IndexedModel
from .._adapter.questions import read_evidence
from .._backend.conditional.solver import ConditionalMethod
from .._backend.model.arrays import FloatArray, Slices
from .._backend.runtime import prices
from .._backend.runtime.budget import POLL_SECONDS
from .._backend.session.session import Session
from .._backend.solver import Method
from .._limits import SAMPLE_SIZE
from .._queries.network import Evidence
from .._queries.session_cache import SessionCache
from . import pickling
from .deferred import MOST_EAGER_ENTRIES, MarginalFactors

States = Mapping[Any, Any]
Likelihoods = Sequence[DiscreteFactor]

Self = TypeVar("Self", bound="Foundation")
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def exclusive(method: Callable[Concatenate[Self, Arguments], Result]) -> Callable[Concatenate[Self, Arguments], Result]:
    """Make threads take turns at a method, since they share the object's remembered work."""

    @functools.wraps(method)
    def locked(self: Self, /, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with self._lock:
            return method(self, *arguments, **keywords)

    return locked


class Foundation(Inference, ABC):
    """Translates names to integers and back, and leaves the work to a `Method`."""

    def __init__(self, model: Any, indexed: IndexedModel, method: Method, arguments: dict[str, Any]) -> None:
        # pgmpy's constructor is skipped for its check_model, which the adapter replaces.
        self.model, self.variables = model, list(indexed.variables)
        self._indexed, self._arguments = indexed, arguments
        self._sessions = SessionCache(indexed.network, method)
        self._lock = threading.RLock()
        if prices.LISTED * self._sessions.network.factor_count > POLL_SECONDS / 4:
            # This takes a noticeable time, and no time limit could interrupt it later.
            _ = self._sessions.network.problem.crude_bound

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            return pickling.pack(pickling.Contents(self.model, self._indexed, self._arguments, self._sessions))

    def __setstate__(self, state: dict[str, Any]) -> None:
        model, indexed, arguments, sessions = pickling.unpack(state)
        if sessions is None:
            self.__dict__.update(type(self)(indexed, **arguments).__dict__, model=model)
        else:
            Foundation.__init__(self, model, indexed, sessions.method, arguments)
            self._sessions = sessions

    @abstractmethod
    def _cover_of(self, session: Session) -> Mapping[frozenset[Hashable], Any]:
        """Return the covering numbers of a session's best bound."""

    def _optimality_gap(self, session: Session) -> float | None:
        return None

    def _require_bounds(self, name: str) -> None:
        """Refuse a method that needs upper bounds, if this object gives none."""

    def _warn_unless_converged(self, session: Session) -> None:
        """Warn if the beliefs come from an iteration that did not settle."""

    def _session(self, evidence: States | None, virtual_evidence: Likelihoods | None) -> Session:
        return self._sessions.session(read_evidence(self._indexed, evidence, virtual_evidence))

    @property
    def _eliminates(self) -> bool:
        """Whether its own bound is exact where elimination fits. Not so if the paper's class was given regions."""
        return self._sessions.method.seeks_exact or isinstance(self._sessions.method, ConditionalMethod)

    def _reported(self, value: float, side: int = 0) -> float:
        return self._sessions.network.reported(value, side)

    def _unobserved(self, given: Evidence) -> list[int]:
        return np.delete(np.arange(len(self.variables)), [variable for variable, _ in given.observed]).tolist()

    def _region(self, scope: Iterable[int]) -> frozenset[Hashable]:
        return frozenset(map(self._indexed.variables.__getitem__, scope))

    def _factor(self, scope: list[int], values: FloatArray) -> DiscreteFactor:
        names = self._indexed.named(scope)
        states = {name: list(self._indexed.states[v]) for name, v in zip(names, scope, strict=True)}
        return DiscreteFactor(names, values.shape, values / values.sum(), state_names=states)

    def _factors(self, variables: list[int], tables: Sequence[FloatArray]) -> Mapping[Hashable, DiscreteFactor]:
        """Return each variable's marginal, by its name."""
        names, states = self._indexed.named(variables), list(map(self._indexed.states.__getitem__, variables))
        factors = MarginalFactors(names, states, tables)
        return self._delivered(factors) if len(factors) > MOST_EAGER_ENTRIES else dict(factors)

    def _delivered(self, entries: Mapping[Any, Any]) -> Mapping[Any, Any]:
        """Return a plain dict, except on an array model: only its users have been told to expect less."""
        return entries if isinstance(entries, dict) or isinstance(self.model, ArrayModel) else dict(entries)

    def _stacked(self, variables: list[int], tables: Sequence[FloatArray]) -> FloatArray:
        """Return each variable's marginal as a row, with zeros beyond its states."""
        width = int(self._sessions.network.cards[variables].max(initial=0))
        SAMPLE_SIZE.check(width * len(variables), "The array of marginals")
        rows = Slices.of(tables).padded(width)
        return rows / rows.sum(axis=1, keepdims=True)
