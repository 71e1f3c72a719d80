"""Exact elimination as a tree of products of two tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..model.arrays import IntArray, Scope
from ..model.problem import Problem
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
    sliced: Scope
    seconds: float
    bytes: float
    step_seconds: list[float]
    depths: IntArray
    backward: Segment

    @property
    def is_worth_sharing(self) -> bool:
        """Whether workers could take its slices, and gain more than the rounds cost."""
        return bool(self.sliced) and self.seconds > 2 * ROUND_SECONDS
