"""The steps of MAP that use the solver for ln Z: exact joints, samples, a bound, and the scores of wide sums."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..conditional.solver import ConditionalMethod
from ..model.arrays import IntArray
from ..model.draws import with_all_rows
from ..model.objective import BoundUpdate
from ..model.restriction import clamping
from ..presolve.reduce import reduce_sum
from ..runtime.allowances import ATTEMPT_SHARE, MAIN_SHARE, PROPOSAL_TOLERANCE, QUERY_WORK
from ..runtime.budget import Budget
from ..sampling.sequential import resampling_run
from ..session.session import Session
from ..session.tightening import tighten
from .search import MapSearch

# Marginal MAP enumerates the query if it has at most this many joint states.
_MOST_ENUMERATED = 2**12
# The sum is consulted if its presolve leaves under this share of the variables that the maximum's does.
_FAR_SMALLER = 0.25
# ln Z is tightened if an exact answer is forecast within this many times its time, since forecasts fall as it goes.
_REACH = 16.0
# Up to this many samples are drawn. Each takes this many bytes for each factor.
_DRAWS = 1024
_BYTES_PER_FACTOR = 64


class SumQuestions:
    """One call's questions to the conditional method. Its steps yield `BoundUpdate` for the search."""

    def __init__(self, session: Session, search: MapSearch) -> None:
        self._own, self._search, self._problem = session, search, search.objective.problem
        self._queried = np.flatnonzero(search.objective.maximised).tolist()
        self._has_consulted = False

    @cached_property
    def _session(self) -> Session:
        """The caller's session, unless that has limits on its regions, which are not meant for maxima."""
        own, method = self._own, self._own.method
        if method.seeks_exact:
            return own.conditional
        without_limits = ConditionalMethod(math.inf, method.max_bytes, None, method.seed)
        return Session(without_limits, own.source, own.allowed, own.record)

    def enumerate(self, budget: Budget) -> Iterator[BoundUpdate]:
        """Take the largest entry of the exact joint, if few variables are maximised over and the rest is summed."""
        queried, cards = self._queried, self._problem.cards
        if not self._search.objective.summed.any() or np.log2(cards[queried]).sum() > math.log2(_MOST_ENUMERATED):
            return
        yield self._bound(Budget(work=QUERY_WORK) if budget.is_counted else budget.within(MAIN_SHARE))
        if not (session := self._session).exact:
            return
        with session.working():
            joint = session.solver.exact_joint(queried, budget.halved()) if queried else np.ones(())
            if joint is not None:
                assignment = np.zeros_like(cards)
                assignment[queried] = np.unravel_index(joint.argmax(), joint.shape)
                score = session.upper_bound + math.log(joint.max() / joint.sum())
                yield BoundUpdate(score, assignment, score)

    def consult(self, budget: Budget) -> Iterator[BoundUpdate]:
        """Bound ln Z and sample, if the sum simplifies much further than the maximum does, as noisy ORs do."""
        if self._has_consulted or all(scopes.shape[1] < 3 for scopes, _ in self._problem.groups):
            return
        self._has_consulted = True
        reduction = reduce_sum(self._problem, budget)
        is_small = reduction.problem.free_count < _FAR_SMALLER * self._search.size
        if not is_small and not reduction.adds_variables:
            return
        yield self._bound(budget.within(ATTEMPT_SHARE))
        with (session := self._session).working():
            yield from self._search.take(self._samples(budget), budget)
        session.presolved_solver.release()

    def rescore(self, budget: Budget, count: int, *, trusts_moves: bool) -> Iterator[BoundUpdate]:
        """Bound the scores of up to ``count`` assignments, from the search and the relaxation."""
        search = self._search
        candidates = [search.assignment] if trusts_moves else []
        if (decoded := search.decoded) is not None and self._problem.score(decoded) > -math.inf:
            candidates.append(decoded)
        distinct = list({each[self._queried].tobytes(): each for each in [*candidates, search.assignment]}.values())
        for done, assignment in enumerate(chosen := distinct[:count]):
            budget.check()
            yield BoundUpdate(
                assignment=assignment, score=self.clamped_log_z(assignment, budget.within(1 / (len(chosen) - done)))[0]
            )

    def _bound(self, budget: Budget) -> BoundUpdate:
        """Return a first bound on ln Z, or ln Z itself if that is within reach."""
        session = self._session
        session.start(budget.counted(budget.remaining))
        if not session.exact and session.solver.outlook().exact_seconds < _REACH * budget.remaining:
            tighten(session, budget, None, PROPOSAL_TOLERANCE)
        return BoundUpdate(session.upper_bound)

    def _samples(self, budget: Budget) -> IntArray:
        solver, method = self._session.presolved_solver, self._session.method
        problem, rng = solver.problem, np.random.default_rng(method.seed)
        count = int(np.clip(method.max_bytes / _BYTES_PER_FACTOR / (1 + self._problem.factor_count), 1, _DRAWS))
        if (states := solver.exact_samples(count, rng, budget.counted(budget.remaining))) is None:
            if solver.can_propose(budget):
                proposal = solver.proposal(budget, budget.part(budget.remaining / 4))
                states = with_all_rows(problem, resampling_run(proposal, count, rng, budget).states)
            else:
                states = solver.draws(1, rng, budget)
        return self._session.presolved.postsolve_samples(states, rng)

    def clamped_log_z(self, assignment: IntArray, budget: Budget) -> tuple[float, float]:
        """Return bounds on ln Z with the queried states clamped, which meet where that is affordable."""
        session = self._session
        states = session.restriction.postsolve_assignment(assignment)[self._queried].tolist()
        branch = session.narrowed(clamping(session.source, zip(self._queried, states, strict=True)))
        branch.improve_lower_bound(budget, settle=False)
        return branch.lower_bound, branch.upper_bound
