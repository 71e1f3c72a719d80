"""What a solver of the paper's class offers beside a bound: its regions and their numbers."""

from abc import abstractmethod
from collections.abc import Callable, Sequence

from ...model.arrays import FloatArray
from ...model.problem import FactorGroup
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
