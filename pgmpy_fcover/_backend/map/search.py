"""The best assignment for one choice of summed variables, and the ways to improve it and its bound."""

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..gibbs.annealing import annealed
from ..lower.averaging import ascent
from ..lower.local import LocalSearch
from ..minibucket.compiled import CompiledPasses
from ..model.arrays import BoolArray, IntArray
from ..model.flat import is_slow_in_python
from ..model.objective import BoundUpdate, Objective, is_tight, scores_of
from ..model.restriction import Restriction
from ..pairwise.links import edge_entries
from ..presolve.presolved import PresolvedModel
from ..runtime.allowances import ATTEMPT_SHARE, MAIN_SHARE, PREPARATION_SHARE, SHORT_WORK, SIDE_MEMORY
from ..runtime.budget import Budget
from ..session.record import Incumbent, Record
from ..spectral.maxima import SpectralMaximum, spectral_maximum
from .message_passing import MessagePassing
from .neighbourhood_search import MEMBERS, NeighbourhoodSearch
from .presolve import presolve_maximum, presolved_assignment
from .relaxation import Relaxation
from .toulbar2 import Toulbar2

# A presolve that used a quarter of its time may have been cut short, so a call with four times as much repeats it.
_HURRY = 4
# The last round relaxes even if the shortest run takes this many times its share, since it is the last chance.
_LAST_OVERRUN = 4
# States are dropped once the others have less than this share of the bits.
_FAR_SMALLER = 0.7
# Mini-buckets may yet overtake the spectral bound if their gap is at most this many times as wide.
_CLOSE = 1.5
# Large regions hold much of a model with so few spins, so a short trial would underrate them.
_FEW_SPINS = 64


class _Engines(NamedTuple):
    presolved: PresolvedModel
    objective: Objective
    moves: NeighbourhoodSearch
    relaxation: Relaxation
    toulbar2: Toulbar2
    spectral: SpectralMaximum | None


class MapSearch(Incumbent):
    """The search for one objective. Its steps yield `BoundUpdate` about the whole problem, for `note`."""

    def __init__(self, local: LocalSearch, summed: BoolArray, restriction: Restriction, record: Record) -> None:
        super().__init__(Objective(local.problem, summed), restriction, record)
        self._local, self._rng = local, np.random.default_rng(local.seed)
        self._engines: _Engines | None = None
        self._anneals = True
        self._passing: MessagePassing | None = None
        # The states that the next presolve keeps, once messages have ruled out many.
        self._promising: BoolArray | None = None
        # The seconds that were allowed for preparing, if they may have been too few.
        self._hurried_in = math.inf
        # The seconds of all rounds so far.
        self.spent = 0.0

    @property
    def size(self) -> int:
        """The number of variables that the presolve has left."""
        return self._ready.presolved.problem.free_count

    @property
    def pinned(self) -> int:
        """How many summed variables the moves treat as maximised, which makes their scores lower bounds."""
        return self._ready.moves.pinned

    @property
    def decoded(self) -> IntArray | None:
        """The latest relaxation's assignment, which an inexact score may have passed over."""
        presolved, _, _, relaxation, *_ = self._ready
        return None if relaxation.decoded is None else presolved.postsolve_assignment(relaxation.decoded)

    def gains_by_preparing(self, budget: Budget) -> bool:
        """Whether it is unprepared, or was prepared in a hurry and now has far more time."""
        return budget.remaining > _HURRY * self._hurried_in or self._engines is None

    def find_possible(self, budget: Budget) -> Iterator[BoundUpdate]:
        if self.score == -math.inf:
            yield BoundUpdate(assignment=self._local.feasible(np.ones(len(self.objective.problem.state_owner)), budget))

    def anneal_whole(self, budget: Budget) -> Iterator[BoundUpdate]:
        """Anneal the problem as it stands, which needs the least preparation of all moves."""
        for assignment in annealed(self.objective, 1, self._local.max_bytes, self._rng, budget).T:
            yield BoundUpdate(assignment=assignment)

    def passing(self, budget: Budget) -> MessagePassing:
        self._passing = self._passing or MessagePassing(self.objective.problem, budget)
        return self._passing

    @property
    def cards(self) -> IntArray:
        """The number of each variable's states that are not ruled out."""
        problem, promising = self.objective.problem, self._promising
        return problem.cards if promising is None else np.add.reduceat(promising, problem.state_starts[:-1], dtype=int)

    def prune(self, budget: Budget) -> None:
        """Drop the states that messages prove worse than the incumbent, if what is left is worth preparing anew."""
        if self._passing is not None and not self._passing.is_loose:
            problem, promising = self.objective.problem, self._passing.promising_states(self, budget)
            promising &= True if self._promising is None else self._promising | problem.indicator(self.assignment)
            cards = np.add.reduceat(promising, problem.state_starts[:-1], dtype=int)
            # Tables that were shared are then copied out.
            fits = 8 * edge_entries(problem, cards) < SIDE_MEMORY * self._local.max_bytes
            if fits and np.log(cards).sum() < _FAR_SMALLER * np.log(self.cards).sum():
                self._promising, self._engines = promising, None

    def prepare(self, budget: Budget) -> Iterator[BoundUpdate]:
        """Presolve, and solve what is left if it is narrow."""
        max_bytes, rng, allowed = self._local.max_bytes, self._rng, budget.remaining
        presolved, objective = presolve_maximum(self.objective, budget, self._promising)
        moves = NeighbourhoodSearch(objective, max_bytes, rng, budget)
        relaxation = Relaxation(objective, max_bytes, rng)
        spectral = None if objective.summed.any() else spectral_maximum(objective.problem, max_bytes, rng, budget)
        self._engines = _Engines(presolved, objective, moves, relaxation, Toulbar2(objective, max_bytes), spectral)
        self._hurried_in = max(allowed, 0.0) if _HURRY * budget.spent > allowed else math.inf
        yield BoundUpdate(objective.crude_bound)
        yield self._postsolved(relaxation.solved(budget.part(SHORT_WORK)))

    def take(self, states: IntArray, budget: Budget) -> Iterator[BoundUpdate]:
        """Start the next moves from the best of ``(variables, assignments)`` of the whole problem too."""
        presolved, _, moves, *_ = self._ready
        problem = self.objective.problem
        is_kept = presolved.restriction.allowed[problem.state_starts[:-1, None] + states].all(axis=0)
        scores = np.where(is_kept, scores_of(problem, states), -math.inf)
        best = np.unique(scores, return_index=True)[1][::-1][: MEMBERS // 4]
        for assignment in states[:, best[scores[best] > -math.inf]].T.astype(np.intp):
            yield BoundUpdate(assignment=assignment)
            yield self._postsolved(moves.take(presolved_assignment(presolved, assignment, budget)[:, None], budget))

    def relax(self, budget: Budget, *, is_last: bool) -> Iterator[BoundUpdate]:
        """Lower the bound. Where a spectral one applies, mini-buckets get more than a trial only if they come close."""
        _, objective, moves, *_, spectral = self._ready
        if spectral is not None:
            known = BoundUpdate(self.upper_bound, moves.best, objective.problem.score(moves.best))
            yield from spectral.tighten(known, budget)
            if self.size > _FEW_SPINS and not self._are_buckets_close:
                yield from self._relax_in_buckets(budget.fraction(PREPARATION_SHARE), is_last=is_last)
                if not self._are_buckets_close:
                    return
        yield from self._relax_in_buckets(budget, is_last=is_last)

    @property
    def _are_buckets_close(self) -> bool:
        return self._ready.relaxation.upper_bound - self.score <= _CLOSE * (self.upper_bound - self.score)

    def _relax_in_buckets(self, budget: Budget, *, is_last: bool) -> Iterator[BoundUpdate]:
        _, objective, moves, relaxation, *_ = self._ready
        if budget.remaining > relaxation.least_seconds(budget) / (_LAST_OVERRUN if is_last else 1):
            entropy = moves.score - objective.problem.score(moves.best) if moves.score > -math.inf else math.inf
            yield from map(self._postsolved, relaxation.tighten(budget, entropy))
            if relaxation.decoded is not None:
                yield self._postsolved(moves.take(relaxation.decoded[:, None], budget))

    def move(self, budget: Budget) -> Iterator[BoundUpdate]:
        """Anneal, and search neighbourhoods if there is time. That takes the place of annealing that ends on zeros."""
        _, objective, moves, *_ = self._ready
        if not is_tight(moves.score, self.score):
            yield from self.take(self.assignment[:, None], budget)
        is_slow = is_slow_in_python(objective.problem)
        can_search = not is_slow or moves.move_seconds < budget.remaining
        if (self._anneals or not can_search) and not budget.expired:
            # Exact moves gain little on a model without small separators.
            is_wide = self._ready.spectral is not None
            share = budget.fraction(ATTEMPT_SHARE if is_wide else PREPARATION_SHARE if can_search else MAIN_SHARE)
            states = annealed(objective, MEMBERS // 2, self._local.max_bytes, self._rng, share)
            self._anneals = not states.size or scores_of(objective.problem, states).max() > -math.inf
            yield self._postsolved(moves.take(states, budget))
        if is_slow and not objective.summed.any() and not budget.expired:
            yield self._postsolved(self._moved_in_buckets(budget))
        if not budget.expired and can_search:
            yield from map(self._postsolved, moves.generation(budget))

    def _moved_in_buckets(self, budget: Budget) -> BoundUpdate:
        """Change the variables of the relaxation's split buckets one by one, and maximise over all the others."""
        _, objective, moves, relaxation, *_ = self._ready
        if relaxation.tree is None or moves.score == -math.inf:
            return BoundUpdate()
        passes = CompiledPasses(objective.problem, relaxation.tree)
        best = max(ascent(passes, objective.problem.indicator(moves.best).astype(float), 0.0, budget))
        return moves.take(passes.decode(budget)[:, None], budget) if best > moves.score else BoundUpdate()

    def prove(self, budget: Budget) -> Iterator[BoundUpdate]:
        """Hand the problem to toulbar2, which cannot sum variables out."""
        _, _, moves, _, toulbar2, _ = self._ready
        known = BoundUpdate(self.upper_bound, moves.best, self.score)
        with contextlib.closing(toulbar2.search(known, budget)) as search:
            for update in search:
                if update.assignment is not None:
                    yield self._postsolved(moves.take(update.assignment[:, None], budget))
                yield BoundUpdate(update.upper_bound)

    @property
    def _ready(self) -> _Engines:
        assert self._engines is not None
        return self._engines

    def _postsolved(self, update: BoundUpdate) -> BoundUpdate:
        if update.assignment is None or update.score == -math.inf:
            return BoundUpdate(update.upper_bound)
        return update._replace(assignment=self._ready.presolved.postsolve_assignment(update.assignment))
