"""What annealing and stochastic maximum likelihood need of a model, whichever way its parameters are stored."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from ..model.arrays import FloatArray, IntArray
from ..planned.layout import Layout
from ..runtime.budget import Budget
from .rows import Rows

# With more chains than this, each would make too few sweeps to follow the parameters.
MOST_CHAINS = 384


class GibbsChains(Protocol):
    """Chains under fixed parameters. ``scores`` are the log scores of their present states."""

    scores: FloatArray

    @property
    def states(self) -> IntArray:
        """The present states, as ``(variables, chains)``."""

    @property
    def weights(self) -> FloatArray:
        """The importance weights of the present states."""

    def sweep(self, betas: FloatArray, rng: np.random.Generator, budget: Budget) -> None:
        """Redraw every variable of each chain at its own inverse temperature, and charge the price."""


class SampledModel(ABC):
    """A structure on which chains can run, for any parameters ``theta``."""

    layout: Layout
    # The price of a sweep is that of its calls, plus this for each chain.
    sweep_price: float
    calls_price: float

    @abstractmethod
    def chains(self, theta: FloatArray, states: IntArray, budget: Budget) -> GibbsChains:
        """Start chains with even weights, which may overwrite the ``int32`` states."""


class Family(SampledModel):
    """An exponential family with data. Its ``theta``, its moments and its gradients are arrays of one shape."""

    # Complete rows that stand for the data.
    rows: Rows
    ridge: float
    # The price and the memory of one sample's moments, and the price of a step's work on the parameters.
    moments_price: float
    sample_bytes: float
    step_price: float
    # The chains make at least this many sweeps between two draws.
    sweeps: int
    # There are this many chains at the model's own temperature for each hotter one.
    cold_chains: int
    # There are about this many chains in all.
    chain_count: int = MOST_CHAINS

    def weighted_chains(self, theta: FloatArray, states: IntArray, budget: Budget) -> GibbsChains:
        """Start chains that may use importance sampling."""
        return self.chains(theta, states, budget)

    @abstractmethod
    def theta_of(self, parameters: FloatArray) -> FloatArray:
        """Convert the layout's parameters, which have the least penalty for their distribution."""

    @abstractmethod
    def parameters_of(self, theta: FloatArray) -> FloatArray:
        """Undo `theta_of`."""

    @abstractmethod
    def moments_of(self, counts: FloatArray) -> FloatArray:
        """Convert counts of the layout's entries."""

    @abstractmethod
    def counts_of(self, moments: FloatArray) -> FloatArray:
        """Return the counts of the layout's parameters."""

    @abstractmethod
    def dot(self, one: FloatArray, other: FloatArray) -> float:
        """Return the inner product, which for parameters and moments is the mean log score."""

    @abstractmethod
    def scores(self, theta: FloatArray, states: IntArray, budget: Budget) -> FloatArray:
        """Return the log score of each column of states."""

    @abstractmethod
    def moments(self, theta: FloatArray, samples: Rows, budget: Budget) -> FloatArray:
        """Estimate the model's moments from samples whose weights add up to 1."""

    @abstractmethod
    def penalty_gradient(self, theta: FloatArray) -> FloatArray:
        """Return the gradient of the penalty, which is linear in ``theta``."""

    @abstractmethod
    def direction(self, gradient: FloatArray, samples: Rows | None = None) -> FloatArray:
        """Return the preconditioned gradient. The preconditioner may learn from the model's ``samples``."""

    @abstractmethod
    def summaries(self, budget: Budget) -> Iterator[tuple[str, FloatArray]]:
        """Yield a few named statistics that add up many entries, each as the ``theta`` whose score it is."""
