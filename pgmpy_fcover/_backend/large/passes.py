"""The tables of a plan in rounds: the usual passes, walks back through them, and passes that bound from below."""

from collections.abc import Sequence

import numpy as np
from scipy.special import entr

from ..minibucket.blocks import Block
from ..minibucket.descent import Descent
from ..minibucket.levels import Level
from ..minibucket.passes import LevelPasses
from ..model.arrays import BoolArray, FloatArray, IntArray, joined, sum_by
from ..model.problem import Problem
from ..model.softmax import inverse_of, log_of, soft_max
from ..runtime.budget import Budget
from .planning import RoundPlan, factor_entries
from .stage import Batch, Links, Stage

# A zero counts as this log while a belief is chosen.
_ZERO_LOG = -1e7
# Beliefs under this become 0.
_NEGLIGIBLE = 1e-9


class PatternBlock(Block):
    """Regions of one size, whose inputs are found through shared patterns."""

    def __init__(self, batch: Batch, card: int, factors: FloatArray) -> None:
        count = len(batch.scopes)
        regions = batch.first_region + np.arange(count)
        super().__init__(regions, np.full(count, batch.width), card, batch.first_column, batch.shifts is not None)
        self.batch = batch
        self._base: FloatArray = np.zeros(())
        if batch.factors is not None:
            self._base = self._gathered(batch.factors, factors)[..., : None if batch.has_longer_factors else 1].copy()

    def by_region(self, table: FloatArray) -> FloatArray:
        """Return a view as ``(states, regions, columns)``."""
        return table.reshape(len(table), -1, self.batch.width)

    def columns_at(self, states: IntArray, cards: IntArray) -> IntArray:
        """Return each region's column for each of ``(variables, count)`` states. Both arguments cover the padding."""
        columns = np.zeros((len(self.regions), states.shape[1]), dtype=np.intp)
        for others in self.batch.scopes.T[1:]:
            columns *= cards[others, None]
            columns += states[others]
        return columns + self.starts[:, None]

    def spread(self, values: FloatArray) -> FloatArray:
        return np.repeat(values, self.batch.width, axis=-1)

    def assemble(self, messages: FloatArray, shifts: FloatArray) -> None:
        """As for any block, but empty ``shifts`` count as zeros."""
        incoming = 0.0 if self.batch.messages is None else self._gathered(self.batch.messages, messages)
        np.add(self._base, incoming, out=self.by_region(self.table))
        if self.is_matched and len(shifts):
            self.shift(shifts)

    def shift(self, change: FloatArray) -> None:
        assert self.batch.shifts is not None
        self.by_region(self.table)[...] += self._gathered(self.batch.shifts, change)

    def to_shifts(self, beliefs: FloatArray, marginals: FloatArray) -> None:
        assert self.batch.shifts is not None
        self.batch.shifts.scatter(self.by_region(beliefs), marginals)

    def to_messages(self, beliefs: FloatArray, marginals: FloatArray) -> None:
        if self.batch.messages is not None:
            self.batch.messages.scatter(self.by_region(beliefs), marginals)

    def _gathered(self, links: Links, vector: FloatArray) -> FloatArray:
        return links.gathered(vector).reshape(-1, len(self.table), self.batch.width).swapaxes(0, 1)


class RoundPasses(LevelPasses):
    def __init__(self, problem: Problem, plan: RoundPlan, budget: Budget) -> None:
        factors, levels = factor_entries(problem), []
        self._stages: list[tuple[Stage, list[PatternBlock]]] = []
        for stage in plan.stages:
            budget.check()
            blocks = [PatternBlock(batch, stage.card, factors) for batch in stage.batches]
            levels.append(Level(list(blocks), slice(stage.start.shift, stage.end.shift), *stage.slots))
            self._stages.append((stage, blocks))
        batches = [batch for stage in plan.stages for batch in stage.batches]
        variable_of = joined([batch.scopes[:, 0] for batch in batches]).astype(np.intp)
        roots = joined([batch.first_column + np.arange(len(batch.scopes)) for batch in batches if batch.width == 1])
        super().__init__(problem, levels, variable_of, roots, joined([stage.match_counts for stage in plan.stages]))

    def walk(self, count: int, rng: np.random.Generator | None, budget: Budget) -> IntArray:
        """After a pass that kept its scores, draw ``(variables, count)`` states; without ``rng``, the best ones."""
        cards = np.append(self.problem.cards, 1)
        states = np.zeros((len(cards), count), np.min_scalar_type(int(cards.max())))
        for stage, blocks in reversed(self._stages):
            budget.check()
            scores = np.zeros((stage.card, len(stage.variables) * count))
            for block in blocks:
                columns = block.columns_at(states, cards)
                places = (block.batch.buckets[:, None] * count + np.arange(count)).ravel()
                for score, logs in zip(scores, block.table.take(columns.ravel(), axis=1), strict=True):
                    score += sum_by(places, logs, len(score))
            if rng is not None:
                scores -= np.log(rng.standard_exponential(scores.shape))
            states[stage.variables] = scores.argmax(axis=0).reshape(-1, count)
        return states[:-1]

    def believe(self, assignment: IntArray) -> None:
        """Take the place of a backward pass, with all belief on one assignment."""
        cards, states = np.append(self.problem.cards, 1), np.append(assignment, 0)[:, None]
        self._marginals[:] = 0.0
        for block in (block for _, blocks in self._stages for block in blocks):
            self._marginals[block.columns][block.columns_at(states, cards)] = 1.0

    def region_with(self, variables: Sequence[int]) -> tuple[FloatArray, list[int]] | None:
        """Return what the last pass left in the first region that holds all the variables, and its scope."""
        for block in (block for _, blocks in self._stages for block in blocks):
            for row in np.flatnonzero(np.isin(block.batch.scopes, variables).sum(axis=1) == len(variables)):
                scope = [v for v in block.batch.scopes[row].tolist() if v < len(self.problem.cards)]
                return block.by_region(block.table)[:, row].reshape(self.problem.cards[scope]), scope
        return None

    def averaged(
        self, temperature: float, budget: Budget, clamped: IntArray | None = None, *, scores: bool = False
    ) -> float:
        """Return a lower bound on ln Z at temperature 1, and on the best score at 0. It follows a backward pass.

        An unsplit bucket is summed out. A split one is averaged over a belief ``q`` of its variable, which splitting
        does not change, and Jensen's inequality makes that a bound::

            log sum_x exp(sum_r table_r(x, rest)) >= H(q) + sum_r sum_x q(x) table_r(x, rest)

        Each ``q`` is the best for the last backward pass, so passes ascend. Variables with a ``clamped`` state of 0 or
        more stay in it. The blocks are left as by `forward`.
        """
        entropy = 0.0
        for stage, blocks in self._stages:
            budget.check()
            for block in blocks:
                block.assemble(self._messages, np.zeros(0))
            is_averaged = stage.is_split if clamped is None else stage.is_split | (clamped[stage.variables] >= 0)
            if is_averaged.any():
                beliefs = self._best_beliefs(stage, blocks, temperature)
                if clamped is not None:
                    own = clamped[stage.variables]
                    beliefs = np.where(own >= 0, own == np.arange(stage.card)[:, None], beliefs)
                entropy += float(entr(beliefs[:, is_averaged]).sum())
            for block in blocks:
                rows = is_averaged[block.batch.buckets]
                own_beliefs = beliefs[:, block.batch.buckets[rows], None] if rows.any() else None
                self._send_averaged(block, rows, own_beliefs, temperature, scores)
        return self.problem.constant + temperature * entropy + float(self._messages[self._roots].sum())

    def backward_averaged(self, budget: Budget) -> None:
        """Turn the conditionals that `averaged` left into beliefs."""
        for block in reversed(self._blocks):
            budget.check()
            block.table *= self._marginals[block.columns] + 1e-100
            block.to_messages(block.table, self._marginals)

    def _best_beliefs(self, stage: Stage, blocks: list[PatternBlock], temperature: float) -> FloatArray:
        fields = np.zeros((stage.card, len(stage.variables)))
        for block in blocks:
            weights = self._marginals[block.columns].reshape(-1, block.batch.width)
            means = np.einsum("xrc,rc->xr", block.by_region(np.maximum(block.table, _ZERO_LOG)), weights)
            for field, mean in zip(fields, means, strict=True):
                field += sum_by(block.batch.buckets, mean, len(field))
        if temperature == 0:
            return (fields.argmax(axis=0) == np.arange(stage.card)[:, None]).astype(float)
        fields /= soft_max(fields, temperature, 1 / temperature, fields)[1]
        # An all but impossible state would forbid its neighbours' states for no gain.
        fields[fields < _NEGLIGIBLE] = 0.0
        return fields / fields.sum(axis=0)

    def _send_averaged(
        self, block: PatternBlock, rows: BoolArray, beliefs: FloatArray | None, temperature: float, scores: bool
    ) -> None:
        tables, weights = block.by_region(block.table), np.array(temperature)
        if beliefs is not None:
            means = (np.where(beliefs > 0, tables[:, rows], 0.0) * beliefs).sum(axis=0)
        self._send(block, weights, inverse_of(weights), scores)
        if beliefs is not None:
            self._messages[block.columns].reshape(len(rows), -1)[rows] = means
            tables[:, rows] = log_of(beliefs) if scores else beliefs


class RoundDescent(Descent[RoundPasses]):
    def __init__(self, problem: Problem, plan: RoundPlan) -> None:
        super().__init__(problem, plan.end.region, plan.price)
        self.plan = plan
        self.is_exact = not plan.end.shift

    @property
    def resting_bytes(self) -> float:
        """What it holds without its tables: the wiring, the parameters, and the state of the descent."""
        return self.plan.wiring_bytes + 8 * self.plan.end.shift + 32 * self.plan.end.region

    @property
    def retained_bytes(self) -> float:
        return self.price.bytes if self.holds_tables else self.resting_bytes

    def _allocate(self, budget: Budget) -> RoundPasses:
        return RoundPasses(self.problem, self.plan, budget)
