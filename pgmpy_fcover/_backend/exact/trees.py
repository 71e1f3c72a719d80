"""Contraction trees: exact elimination as a tree of products of two tables, and how to build one from an order."""

import functools
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..model.arrays import IntArray, Scope
from ..model.problem import Problem
from ..runtime.allocation import collector_paused
from ..runtime.workers import ROUND_SECONDS


def leaf_scopes(problem: Problem) -> list[Scope]:
    """Return the tree's leaves: one for each variable that has several states, then the longer factors.

    A variable in no longer factor gets a second leaf of ones, so that every sum happens in a step.
    """
    singles = [(variable,) for variable, card in enumerate(problem.cards.tolist()) if card > 1]
    longer = [scope for scope in problem.scopes if len(scope) > 1]
    linked = {variable for scope in longer for variable in scope}
    return [*singles, *longer, *(scope for scope in singles if scope[0] not in linked)]


@dataclass(frozen=True, eq=False)
class ContractionTree:
    """Nodes are the leaves, then one for each pair in ``steps``; the last is the root.

    ``scopes[node]`` holds the variables left in the node's table: those that also occur outside its subtree.
    """

    scopes: Sequence[frozenset[int]]
    steps: Sequence[tuple[int, int]]

    @property
    def leaf_count(self) -> int:
        return len(self.scopes) - len(self.steps)

    @cached_property
    def first_steps(self) -> IntArray:
        """The first step of each step's subtree. Steps are numbered depth first, so the subtree is one range."""
        firsts: list[int] = []
        for step, children in enumerate(self.steps):
            firsts.append(min([firsts[c - self.leaf_count] for c in children if c >= self.leaf_count], default=step))
        return np.array(firsts, dtype=np.intp)

    def elimination_order(self) -> list[int]:
        """Return the variables in the order in which the tree sums them out."""
        scopes, nodes = self.scopes, range(self.leaf_count, len(self.scopes))
        return [
            variable
            for node, (left, right) in zip(nodes, self.steps, strict=True)
            for variable in sorted((scopes[left] | scopes[right]) - scopes[node])
        ]


class Segment(NamedTuple):
    """Steps whose tables the backward pass holds at once or, if it has ``halves``, recomputes in two parts."""

    start: int
    stop: int
    halves: "tuple[Segment, Segment] | None" = None


@dataclass(frozen=True, eq=False)
class ExactPlan:
    """A tree that is run for each assignment of the ``sliced`` variables, with its price.

    A step takes ``step_seconds`` each time. It depends on no sliced variable after the first ``depths`` of them.
    """

    tree: ContractionTree
    cards: Sequence[int]
    sliced: Scope
    seconds: float
    bytes: float
    step_seconds: list[float]
    depths: IntArray
    backward: Segment

    @cached_property
    def slice_count(self) -> int:
        return math.prod(self.cards[variable] for variable in self.sliced)

    @property
    def is_worth_sharing(self) -> bool:
        """Whether workers could take its slices, and gain more than the rounds cost."""
        return bool(self.sliced) and self.seconds > 2 * ROUND_SECONDS

    def speedup(self, workers: int) -> float:
        """Return how much sooner so many workers finish than one. Each repeats the steps that no slice changes."""
        if workers == 1 or not self.is_worth_sharing:
            return 1.0
        common = float(np.array(self.step_seconds)[self.depths == 0].sum())
        return self.seconds / (common + (self.seconds - common) * -(-self.slice_count // workers) / self.slice_count)


class _TreeBuilder:
    """Adds steps one by one, summing a variable out as soon as a single table holds it."""

    def __init__(self, leaves: Iterable[Iterable[int]]) -> None:
        self.scopes = [frozenset(scope) for scope in leaves]
        self.steps: list[tuple[int, int]] = []
        self._uses = Counter(variable for scope in self.scopes for variable in scope)

    def multiply(self, left: int, right: int) -> int:
        scopes, finished = self.scopes, []
        for variable in scopes[left] & scopes[right]:
            self._uses[variable] -= 1
            if self._uses[variable] == 1:
                finished.append(variable)
        scopes.append((scopes[left] | scopes[right]).difference(finished))
        self.steps.append((left, right))
        return len(scopes) - 1


def with_scopes(tree: ContractionTree) -> ContractionTree:
    """Return the tree with its inner scopes worked out again from the leaves."""
    builder = _TreeBuilder(tree.scopes[: tree.leaf_count])
    for left, right in tree.steps:
        builder.multiply(left, right)
    return ContractionTree(builder.scopes, builder.steps)


@collector_paused()
def tree_from_order(problem: Problem, order: Sequence[int]) -> ContractionTree:
    """Multiply each bucket's tables, smallest first."""
    cards = problem.cards.tolist()
    builder = _TreeBuilder(leaf_scopes(problem))
    scopes = builder.scopes
    position = dict(zip(order, range(len(order)), strict=True))
    buckets: dict[int, list[int]] = defaultdict(list)

    def size(node: int) -> int:
        return math.prod(map(cards.__getitem__, scopes[node]))

    def place(node: int) -> None:
        buckets[min(map(position.__getitem__, scopes[node]), default=len(order))].append(node)

    # A variable's own leaf joins a factor at once, so that it never touches a large table.
    lone = dict(zip(sorted(order), range(len(order)), strict=True))
    for node in sorted(range(len(order), len(scopes)), key=size):
        for variable in sorted(scopes[node]):
            if variable in lone:
                node = builder.multiply(lone.pop(variable), node)
        place(node)
    for bucket in range(len(order) + 1):
        if nodes := sorted(buckets.pop(bucket, []), key=size):
            product = functools.reduce(builder.multiply, nodes)
            if bucket < len(order):
                place(product)
    return in_lean_order(ContractionTree(scopes, builder.steps), cards)


def in_lean_order(tree: ContractionTree, cards: Sequence[int], root: int | None = None) -> ContractionTree:
    """Renumber the steps depth first, the child that needs more memory first, so that few tables wait in memory.

    The steps may come in any order, given the ``root``.
    """
    leaves = tree.leaf_count
    root = len(tree.scopes) - 1 if root is None else root
    sizes = [math.prod(map(cards.__getitem__, scope)) for scope in tree.scopes]
    children = dict(enumerate(tree.steps, start=leaves))
    peaks = list(sizes)
    for node in _postorder(children, root):
        first, second = sorted(children[node], key=lambda child: sizes[child] - peaks[child])
        children[node] = first, second
        peaks[node] = max(peaks[first], sizes[first] + peaks[second], sizes[first] + sizes[second] + sizes[node])
    nodes = [*range(leaves), *_postorder(children, root)]
    number = dict(zip(nodes, range(len(nodes)), strict=True))
    steps = [(number[children[node][0]], number[children[node][1]]) for node in nodes[leaves:]]
    return ContractionTree([tree.scopes[node] for node in nodes], steps)


def _postorder(children: dict[int, tuple[int, int]], root: int) -> list[int]:
    pending, nodes = [root], []
    while pending:
        node = pending.pop()
        if node in children:
            nodes.append(node)
            pending.extend(children[node])
    return nodes[::-1]


def keeping(tree: ContractionTree, variables: Sequence[int]) -> ContractionTree:
    """Return the tree in which ``variables`` are never summed out, so that the root is their joint table."""
    scopes, kept = list(tree.scopes), frozenset(variables)
    for node, (left, right) in enumerate(tree.steps, start=tree.leaf_count):
        scopes[node] |= (scopes[left] | scopes[right]) & kept
    return ContractionTree(scopes, tree.steps)
