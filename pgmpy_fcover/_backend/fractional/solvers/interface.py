"""What a solver of the paper's class offers beside a bound: its regions and their numbers."""

from abc import abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from ...model.arrays import FloatArray
from ...model.problem import FactorGroup, Problem
from ...solver import Solver
from ..regions import Regions

Listing = tuple[Regions, FloatArray]


class CoverSolver(Solver):
    """A solver whose bound is the dual of a fractional cover."""

    @property
    @abstractmethod
    def optimality_gap(self) -> float:
        """An estimate of how much any other cover of these regions could still gain."""

    @abstractmethod
    def listing(self, factors: Sequence[FactorGroup]) -> Callable[[], Listing]:
        """Return what lists the present best regions and cover, such that with ``factors`` they give that bound."""

    def choose_regions(self) -> None:
        """Make sure that there are regions to list."""


def singleton_cover(problem: Problem) -> Listing:
    """Return the cover whose dual, without messages, is the crude bound."""
    return Regions(len(problem.cards), [np.arange(len(problem.cards))[:, None]]), np.ones(len(problem.cards))
