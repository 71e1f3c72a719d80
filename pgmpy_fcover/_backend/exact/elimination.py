"""Run a contraction tree: ln Z, a joint table, or all marginals from one backward pass."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from ..model.arrays import FloatArray, joined
from ..model.problem import Problem
from ..model.softmax import segment_log_sum
from ..runtime.allocation import keep_freed_memory
from ..runtime.allowances import TIGHTENING_WORK
from ..runtime.budget import Budget
from ..runtime.workers import ROUND_SECONDS, Payload, current_workers
from .direct import added
from .tensors import BATCH, Tensor, clamped_at, contract, from_logs
from .trees import ExactPlan, Segment, leaf_scopes

Tables = dict[int, Tensor]
Result = TypeVar("Result")

# Workers get the slices in about this many rounds. A deadline loses the round that it interrupts.
_ROUNDS = 20


class PartialSum(NamedTuple):
    """The first few slices of a plan, and the log of their sum. No term is negative, so that is at most ln Z."""

    slices: int = 0
    log_sum: float = -math.inf


class Elimination:
    """Exact inference by a plan. It charges the budget step by step, and raises `OutOfTimeError` at the deadline.

    Any ``leaves`` take the place of the problem's tables. Some of them may hold a batch, and the sums then do too.
    """

    def __init__(self, problem: Problem, plan: ExactPlan, budget: Budget, leaves: list[Tensor] | None = None) -> None:
        self.problem, self.plan, self.tree, self.budget = problem, plan, plan.tree, budget
        self._leaves = leaves or leaves_of(problem)
        self._batch = next((leaf.values.shape[-1:] for leaf in self._leaves if BATCH in leaf.variables), ())
        keep_freed_memory()
        order = [*self.tree.elimination_order(), *self.tree.scopes[-1], BATCH]
        self._due = dict(zip(order, itertools.count())).__getitem__
        self.payload = Payload(Elimination, problem, plan, Budget(), leaves)
        # The last slice that was run forward, and those of its tables that another may use again.
        self._previous: tuple[dict[int, int], Tables] | None = None

    def log_joint(self, variables: Sequence[int] = ()) -> FloatArray:
        """Return the log of the unnormalised table over the root's ``variables``; for none, ln Z."""
        joint = np.full(self.problem.cards[list(variables)], -np.inf)
        for clamped, root in zip(self.slices(), self.roots(), strict=True):
            logs = root.logs().transpose([root.variables.index(v) for v in variables if v not in clamped])
            where = tuple(clamped.get(v, slice(None)) for v in variables)
            joint[where] = np.logaddexp(joint[where], logs)
        return joint + self.problem.constant

    def partial_sums(self, partial_sum: PartialSum) -> Iterator[PartialSum]:
        """Go on from ``partial_sum``, and yield it anew after each slice. The last one holds ln Z."""
        for root in self.roots(partial_sum.slices):
            log_sum = np.logaddexp(partial_sum.log_sum, root.logs() + self.problem.constant)
            yield (partial_sum := PartialSum(partial_sum.slices + 1, float(log_sum)))

    def roots(self, skipped: int = 0) -> Iterator[Tensor]:
        """Yield each slice's root."""
        return self._each_slice(Elimination._root, skipped)

    def marginals(self) -> FloatArray:
        return self.log_partition_and_marginals()[1]

    def log_partition_and_marginals(self) -> tuple[float, FloatArray]:
        """Return ln Z, and every variable's marginal as one vector over states. Z must not be 0."""
        problem, owner = self.problem, self.problem.state_owner
        logs = np.zeros(len(owner))
        logs[problem.cards[owner] > 1] = self.clamped_sums(problem.free_count)
        totals = segment_log_sum(logs, problem.state_starts[:-1], owner)
        return problem.constant + float(totals[problem.cards.argmax()]), np.exp(logs - totals[owner])

    def clamped_sums(self, count: int) -> FloatArray:
        """Return the log of the sum, without the constant, at each entry of the first ``count`` leaves."""
        sums = self._each_slice(functools.partial(Elimination._clamped_sums, count=count))
        return functools.reduce(np.logaddexp, sums)

    def slices(self) -> Iterator[dict[int, int]]:
        """Yield the states of the sliced variables, the last of which changes fastest."""
        return map(self._clamped, range(self.plan.slice_count))

    def steps_in_reverse(self, clamped: dict[int, int]) -> Iterator[tuple[int, Tables]]:
        """Yield one slice's steps from the root down, each with tables that include its two operands."""
        leaves = {node: clamped_at(leaf, clamped) for node, leaf in enumerate(self._leaves)}
        return self._reversed(self.plan.backward, leaves)

    def _clamped(self, number: int) -> dict[int, int]:
        clamped = {}
        for variable in reversed(self.plan.sliced):
            number, clamped[variable] = divmod(number, self.plan.cards[variable])
        return clamped

    def _each_slice(self, work: Callable[["Elimination", int], Result], first: int = 0) -> Iterator[Result]:
        """Yield what ``work`` makes of each slice, in order, whichever worker had it."""
        workers, price = current_workers(), self.plan.seconds / self.plan.slice_count
        if not self.plan.is_worth_sharing or not workers.would_share(self.budget):
            yield from (work(self, number) for number in range(first, self.plan.slice_count))
            return
        seconds = min(max(self.plan.seconds / workers.count / _ROUNDS, ROUND_SECONDS), TIGHTENING_WORK)
        size, task = workers.count * math.ceil(seconds / price), functools.partial(_on_slice, work)
        for start in range(first, self.plan.slice_count, size):
            self.budget.check()
            numbers = range(start, min(start + size, self.plan.slice_count))
            # Each worker repeats the steps that slices share, which is no progress, so the plan's price is charged.
            for result in workers.run(self, task, numbers, self.budget.uncharged()):
                self.budget.charge(price)
                yield result

    @functools.cached_property
    def _repeats(self) -> tuple[list[int], list[list[int]], list[int]]:
        """Each node's depth, the steps to repeat when the variable of each depth changes, and the sliced leaves."""
        sliced, depths = self.plan.sliced, self.plan.depths
        repeated = [np.flatnonzero(depths >= depth).tolist() for depth in range(len(sliced) + 1)]
        cut = [node for node, leaf in enumerate(self._leaves) if not set(sliced).isdisjoint(leaf.variables)]
        return [*[-1] * self.tree.leaf_count, *depths.tolist()], repeated, cut

    def _root(self, number: int) -> Tensor:
        """Run one slice. A table is made again only if it depends on a state that differs from the last slice's."""
        tree, clamped, (by_node, repeated, cut) = self.tree, self._clamped(number), self._repeats
        previous, self._previous = self._previous, None
        changed, tables = 0, dict(enumerate(self._leaves))
        if previous is not None and previous[0] != clamped:
            changed, tables = 1 + [clamped[v] == previous[0][v] for v in self.plan.sliced].index(False), previous[1]
        tables.update({node: clamped_at(self._leaves[node], clamped) for node in cut})
        for step in repeated[changed]:
            node = tree.leaf_count + step
            tables.pop(node, None)
            tables[node] = self._product(step, tables)
            # A table outlives the step that uses it if that step is repeated more often than its own.
            for child in tree.steps[step]:
                if by_node[child] == by_node[node]:
                    del tables[child]
        self._previous = clamped, tables
        return tables[len(tree.scopes) - 1]

    def _clamped_sums(self, number: int, count: int) -> FloatArray:
        """Return `clamped_sums` within one slice, by a backward pass."""
        tree, clamped = self.tree, self._clamped(number)
        scopes = [[v for v in leaf.variables if v != BATCH] for leaf in self._leaves[:count]]
        sums = [np.full([*map(self.plan.cards.__getitem__, scope), *self._batch], -np.inf) for scope in scopes]
        adjoints = {len(tree.scopes) - 1: Tensor((), np.ones(()))}
        for step, tables in self.steps_in_reverse(clamped):
            adjoint, (left, right) = adjoints.pop(tree.leaf_count + step), tree.steps[step]
            for node, other in ((left, right), (right, left)):
                if not count <= node < tree.leaf_count:
                    adjoints[node] = contract(adjoint, tables[other], tree.scopes[node], self._due)
            self.budget.charge(2 * self.plan.step_seconds[step])
        for node, (table, scope) in enumerate(zip(sums, scopes, strict=True)):
            parts = [
                (each.variables, each.logs()) for each in (clamped_at(self._leaves[node], clamped), adjoints[node])
            ]
            axes = [v for v in scope if v not in clamped] + [BATCH] * len(self._batch)
            table[tuple(clamped.get(v, slice(None)) for v in scope)] = added(parts, axes)
        return joined([table.reshape(-1, *self._batch) for table in sums], float)

    def _reversed(self, segment: Segment, checkpoint: Tables) -> Iterator[tuple[int, Tables]]:
        tables = dict(checkpoint)
        if segment.halves:
            early, late = segment.halves
            self._forward(range(early.start, early.stop), tables, keep=False)
            yield from self._reversed(late, tables)
            tables.clear()
            yield from self._reversed(early, checkpoint)
            return
        self._forward(range(segment.start, segment.stop - 1), tables, keep=True)
        for step in reversed(range(segment.start, segment.stop)):
            self.budget.check()
            yield step, tables
            for child in self.tree.steps[step]:
                del tables[child]

    def _forward(self, steps: Iterable[int], tables: Tables, *, keep: bool) -> None:
        for step in steps:
            tables[self.tree.leaf_count + step] = self._product(step, tables)
            for child in () if keep else self.tree.steps[step]:
                del tables[child]

    def _product(self, step: int, tables: Tables) -> Tensor:
        self.budget.check()
        left, right = self.tree.steps[step]
        product = contract(tables[left], tables[right], self.tree.scopes[self.tree.leaf_count + step], self._due)
        self.budget.charge(self.plan.step_seconds[step])
        return product


def leaves_of(problem: Problem) -> list[Tensor]:
    tables = dict(problem.factors())
    return [
        from_logs(scope, tables.pop(scope)) if scope in tables else Tensor(scope, np.ones(problem.cards[scope[0]]))
        for scope in leaf_scopes(problem)
    ]


def _on_slice(
    work: Callable[[Elimination, int], Result], elimination: Elimination, number: int, budget: Budget
) -> Result:
    own, elimination.budget = elimination.budget, budget
    try:
        return work(elimination, number)
    finally:
        elimination.budget = own
