"""Remember the work done under a bounded number of evidence sets."""

import math
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from .._backend.model.arrays import FloatArray
from .._backend.model.objective import BoundUpdate
from .._backend.session.record import Record
from .._backend.session.session import Session
from .._backend.solver import Method
from .direct import DirectQuestion, Room
from .event_sampling import EventSampling
from .intervals import IntervalSearch
from .network import Allowed, Evidence, Network
from .posterior import Posterior

_MOST_EVIDENCE_SETS = 16
_MOST_PER_EVIDENCE_SET = 8
_RETAINED_SHARE = 1 / 8
# Records are small, so they outlast the work. This many are kept, if they list no more variables than this in all.
_MOST_RECORDS = 1024
_MOST_RECORDED_VARIABLES = 2**18
# After this many single marginals in a row under one evidence set, a pass that gives them all is likely to pay.
_MOST_DIRECT = 3
_POSTERIOR = "posterior"

Work = TypeVar("Work", Session, Posterior, IntervalSearch, EventSampling)


class SessionCache:
    """Sessions, and the searches and samples that build on them, by evidence; the least recently used go first."""

    def __init__(self, network: Network, method: Method) -> None:
        self.network, self.method = replace(network, keeps_scopes=method.has_fixed_regions), method
        self._by_evidence: OrderedDict[Evidence, OrderedDict[Hashable, Any]] = OrderedDict()
        self._records: OrderedDict[Evidence, Record] = OrderedDict()
        self._direct_streak = Evidence(), 0

    @property
    def record_room(self) -> int:
        """How many records are kept."""
        return min(_MOST_RECORDS, _MOST_RECORDED_VARIABLES // (len(self.network.cards) + 1)) + _MOST_EVIDENCE_SETS + 1

    def records(self, evidence_sets: Sequence[Evidence]) -> list[Record]:
        """Return what has been proved under each set. None of them is forgotten to make room for another."""
        known, found = self._records, []
        for evidence in evidence_sets:
            found.append(known.get(evidence) or known.setdefault(evidence, Record()))
            known.move_to_end(evidence)
        while len(known) > self.record_room:
            # A record lasts as long as the sessions that write to it.
            if (oldest := next(iter(known))) in self._by_evidence:
                known.move_to_end(oldest)
            else:
                del known[oldest]
        return found

    def record(self, evidence: Evidence, wanted: Sequence[int] = ()) -> Record:
        """Return the record of the model that holds the evidence and the ``wanted`` variables."""
        (record,), network = self.records([evidence]), self.network
        if network.parents is None or not wanted or not network.drift:
            return record
        is_upstream = set(wanted).issubset(network.ancestors(evidence.variables))
        return record if is_upstream else Record(record, network.drift)

    def session(self, evidence: Evidence, wanted: Sequence[int] = ()) -> Session:
        """Return the session that holds the evidence and the ``wanted`` variables."""
        barren = self.network.barren([*evidence.variables, *wanted])

        def make() -> Session:
            return Session(self.method, *self.network.given(evidence, barren), self.record(evidence, wanted))

        return self._recall(evidence, barren, make)

    def whole(self, evidence: Evidence) -> Session:
        """Return the session that leaves out no variable."""
        return self.session(evidence, range(len(self.network.cards)))

    def posterior(self, evidence: Evidence) -> Posterior:
        session = self.session(evidence)
        return self._recall(evidence, _POSTERIOR, lambda: Posterior(self.network, evidence, session))

    def direct_question(self, evidence: Evidence, wanted: Sequence[int]) -> DirectQuestion | None:
        """Return a question for direct elimination, unless the user has a say in the regions or the order."""
        if not self.method.seeks_exact:
            return None
        room = Room(math.inf, self.method.max_bytes)
        return DirectQuestion(self.network, evidence, wanted, room, record=lambda: self.record(evidence))

    def direct_maximum(self, evidence: Evidence, wanted: Sequence[int]) -> tuple[list[int], float] | None:
        """Return the most probable states and their log score, if direct elimination gives them."""
        question = self.direct_question(evidence, wanted)
        found = None if question is None else question.maximum()
        if found is not None:
            (states, score), cards = found, self.network.cards
            maximised, assignment = np.ones_like(cards), np.zeros_like(cards)
            maximised[wanted], assignment[wanted] = cards[wanted], states
            self.record(evidence, wanted).note_maximum(maximised, BoundUpdate(score, assignment, score))
        return found

    def direct_marginals(self, evidence: Evidence, wanted: Sequence[int]) -> list[FloatArray] | None:
        """Return a few marginals by direct elimination, unless one pass for all would serve this evidence better."""
        last, count = self._direct_streak
        self._direct_streak = evidence, count * (last == evidence) + len(wanted)
        if self._direct_streak[1] > _MOST_DIRECT or _POSTERIOR in self._by_evidence.get(evidence, ()):
            return None
        marginals = []
        for variable in wanted:
            question = self.direct_question(evidence, [variable])
            if question is None or (marginal := question.joint()) is None:
                return None
            marginals.append(marginal)
        return marginals

    def event_sampling(self, evidence: Evidence, event: Allowed, seed: int) -> EventSampling:
        session = self.session(evidence, [variable for variable, _ in event]).conditional
        return self._recall(evidence, ("samples", event, seed), lambda: EventSampling(session, event, seed))

    def interval(self, evidence: Evidence, event: Allowed) -> IntervalSearch:
        whole = self.session(evidence, [variable for variable, _ in event])
        return self._recall(evidence, ("event", event), lambda: IntervalSearch(whole, event))

    def _recall(self, evidence: Evidence, key: Hashable, make: Callable[[], Work]) -> Work:
        known = self._by_evidence.get(evidence, OrderedDict())
        if key not in known:
            known[key] = make()
        known.move_to_end(key)
        self._by_evidence[evidence] = known
        self._by_evidence.move_to_end(evidence)
        if len(known) > _MOST_PER_EVIDENCE_SET:
            # These hold what `tighten` and `estimate` did.
            pinned = self.network.barren(evidence.variables), _POSTERIOR
            del known[next(other for other in known if other not in pinned)]
        while len(self._by_evidence) > _MOST_EVIDENCE_SETS or self._others_retain_too_much():
            self._by_evidence.popitem(last=False)
        return known[key]

    def _others_retain_too_much(self) -> bool:
        others = list(self._by_evidence.values())[:-1]
        retained = sum(work.retained_bytes for known in others for work in known.values())
        return retained > max(_RETAINED_SHARE * self.method.max_bytes, 2**22)
