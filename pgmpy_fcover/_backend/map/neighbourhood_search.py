"""Large neighbourhood search: improve several assignments by exact block moves, under fading noise, and fuse them."""

import math
from collections.abc import Iterator

import numpy as np

from ..model.arrays import TINY, FloatArray, IntArray
from ..model.objective import BoundUpdate, Objective, scores_of
from ..model.problem import Problem
from ..model.restriction import restrict
from ..runtime import prices
from ..runtime.allowances import ATTEMPT_SHARE, MAIN_SHARE, SHORT_WORK
from ..runtime.budget import Budget
from .block_moves import ENTRY_BYTES, Move, moved, plan_move

# A move works on this many assignments at once, with buckets of this many bits. Fewer would save no time.
MEMBERS = 16
_FIRST_BITS = 10
# Each generation that gains nothing adds a bit, up to this many more.
_SPARE_BITS = 4
# Summed variables are pinned until their buckets have this many bits.
_SUM_BITS = 12
# The sums of all members have at most this many entries. Members are dropped before variables are pinned.
_SUM_ENTRIES = 2**22
# The range of the members' first noise, as multiples of the objective's scale.
_HEATS = 0.02, 0.6
# Clamping a variable counts as a loss that grows by this factor with each move in a row that has clamped it.
_AGEING = 1.5
# The loss stops growing after this many moves.
_OLDEST = 30


class NeighbourhoodSearch:
    """Keeps the ``best`` assignment. Its ``score`` is exact, or a lower bound if the sum is too wide.

    To narrow the sum, some of its variables are pinned, which is to say maximised too.
    """

    def __init__(self, objective: Objective, max_bytes: float, rng: np.random.Generator, budget: Budget) -> None:
        problem, self._max_bytes, self._rng = objective.problem, max(max_bytes, 2**22), rng
        self.best, self.score = np.zeros_like(problem.cards), -math.inf
        self._seeds: IntArray = np.zeros((len(problem.cards), 0), dtype=np.intp)
        largest = max((math.log2(tables[0].size) for _, tables in problem.groups), default=0.0)
        # One member would fit in memory if all its buckets had this many bits.
        roomy_bits = math.log2(self._max_bytes / ENTRY_BYTES / max(len(problem.cards), 1))
        self._scoring = _sums_block(objective, max(_SUM_BITS, largest), roomy_bits, budget)
        summed = objective.summed & ~self._scoring.clamped
        member_bytes = ENTRY_BYTES * (4 * _size_of(problem) + self._scoring.entries)
        most = min(self._max_bytes / member_bytes, _SUM_ENTRIES / (self._scoring.entries + 1))
        self._members = int(np.clip(most, 1, MEMBERS))
        self._safe_bits = roomy_bits - math.log2(self._members)
        room = max(2, math.log2(problem.cards.max(initial=1))) * bool(summed.any())
        self._bits = max(_FIRST_BITS, largest, math.log2(self._scoring.widest) + room)
        self.pinned = int((summed != objective.summed).sum())
        # Moves count zeros as penalties, which lets them repair impossible seeds.
        soft, self._floor, self._scale = objective.softened(), objective.floor, objective.scale
        self._objective, self._soft = Objective(problem, summed), Objective(soft, summed)
        self._plain = Objective(soft, np.zeros_like(summed))
        self._most_bits, self._ages = self._bits + _SPARE_BITS, np.zeros(len(summed))
        budget.charge(sum(prices.GROUP + prices.COPIED * tables.size for _, tables in problem.groups))

    @property
    def move_seconds(self) -> float:
        """The price of the shortest `generation`, which is one move and one fusion."""
        return 8 * prices.VARIABLE * self._soft.problem.free_count

    def take(self, states: IntArray, budget: Budget) -> BoundUpdate:
        """Let the best few of ``(variables, assignments)`` join the next generation."""
        if not states.shape[1]:
            return BoundUpdate()
        problem = self._soft.problem
        scores = scores_of(problem, states)
        budget.charge(sum(2 * prices.CALLS + prices.ENTRY * scopes.size * len(scores) for scopes, _ in problem.groups))
        best = np.unique(scores, return_index=True)[1][::-1][: (self._members + 3) // 4]
        states, scores = states[:, best].astype(np.intp), scores[best]
        if self._scoring.order:
            states, scores = moved(self._soft, self._scoring, states, None, budget)
        self._seeds = np.column_stack([states, self._seeds])[:, : self._members - self._members // 4]
        return self._keep(states, scores)

    def generation(self, budget: Budget) -> Iterator[BoundUpdate]:
        """Spend ``budget`` on the seeds and on copies of the best."""
        before, whole, rng = self.score, max(budget.remaining, TINY), self._rng
        states = np.column_stack([self._seeds, *[self.best] * self._members])[:, : self._members]
        heats = rng.permutation(np.geomspace(*_HEATS, self._members)) * self._scale
        # Without sums far more variables move at once, which helps while the members are still hot.
        roams = rng.random() < 0.5
        while True:
            progress = 1 - budget.remaining / whole
            heat = max(1 - progress / MAIN_SHARE, 1e-4)
            objective = self._plain if roams and heat > 0.5 else self._soft
            block = self._block(objective, self._bits, states, budget)
            noise = heat * heats * self._noise(objective, budget)
            states, scores = moved(objective, block, states, noise, budget)
            yield self._keep(states, scores)
            if budget.remaining <= (1 - ATTEMPT_SHARE) * whole:
                break
        states = states[:, np.argsort(-scores, kind="stable")]
        for others in np.array_split(states, (self._members + 3) // 4, axis=1):
            yield self._fuse(others, budget)
            if budget.expired:
                break
        # The best members go on, since they may lie near other maxima than the best assignment does.
        self._seeds = states[:, : (self._members + 3) // 4]
        self._bits = min(self._bits + (self.score < before + 1e-6), self._most_bits)

    def _fuse(self, others: IntArray, budget: Budget) -> BoundUpdate:
        """Make a fusion move: each variable chooses among the states that it has in ``best`` and in ``others``."""
        problem, summed = self._soft.problem, self._soft.summed
        allowed = problem.indicator(self.best) | summed[problem.state_owner]
        allowed[problem.state_starts[:-1, None] + others] = True
        budget.charge(sum(prices.GROUP + prices.ENTRY * tables.size for _, tables in problem.groups))
        few = restrict(problem, allowed)
        objective, best = Objective(few.problem, summed), few.presolve_assignment(self.best)[:, None]
        fused, scores = moved(objective, self._block(objective, self._most_bits, best, budget), best, None, budget)
        return self._keep(few.postsolve_assignment(fused[:, 0])[:, None], scores)

    def _block(self, objective: Objective, bits: float, states: IntArray, budget: Budget) -> Move:
        rng, sums = self._rng, [variable for variable in self._scoring.order if objective.summed[variable]]
        losses = rng.lognormal(0, 1, len(objective.summed)) * _AGEING**self._ages
        while True:
            block = plan_move(objective, sums, bits, losses, budget)
            excess = ENTRY_BYTES * block.entries * states.shape[1] / self._max_bytes
            if excess <= 1 or bits <= self._safe_bits:
                break
            bits -= 1 + math.log2(excess)
        self._ages = np.minimum(self._ages + 1, _OLDEST) * block.clamped
        return block

    def _noise(self, objective: Objective, budget: Budget) -> FloatArray:
        owner = objective.problem.state_owner
        budget.charge(2 * prices.ENTRY * len(owner) * self._members)
        return self._rng.gumbel(size=(len(owner), self._members)) * ~objective.summed[owner, None]

    def _keep(self, states: IntArray, scores: FloatArray) -> BoundUpdate:
        if scores.max() <= max(self.score, self._floor):
            return BoundUpdate()
        self.best, self.score = states[:, scores.argmax()].astype(np.intp), float(scores.max())
        return BoundUpdate(assignment=self.best, score=self.score)


def _sums_block(objective: Objective, bits: float, most_bits: float, budget: Budget) -> Move:
    """Return an order for the summed variables alone, with those clamped that must be pinned."""
    problem, summed = objective.problem, objective.summed
    if not summed.any() or 2 * prices.VARIABLE * summed.sum() > max(budget.remaining, SHORT_WORK):
        return Move([], summed, 0.0, 1.0)
    allowed = problem.indicator(np.zeros_like(problem.cards)) | summed[problem.state_owner]
    sums, even = Objective(restrict(problem, allowed).problem, summed), np.ones(len(summed))
    block = plan_move(sums, [], min(bits, most_bits), even, budget)
    if block.clamped.any():
        whole = plan_move(sums, [], min(math.log2(_SUM_ENTRIES), most_bits), even, budget)
        return whole if not whole.clamped.any() and 4 * whole.entries < _SUM_ENTRIES else block
    return block


def _size_of(problem: Problem) -> int:
    return 1 + len(problem.state_owner) + sum(tables.size for _, tables in problem.groups)
