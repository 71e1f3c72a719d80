"""The paper's test model."""

from typing import Any

import numpy as np
from pgmpy.factors.discrete import DiscreteFactor

from .model import MarkovNetwork

_FIELD = 0.05


def spin_glass(side: int, coupling: float = 1.0, seed: int = 0) -> Any:
    """Return a random spin glass on a square grid, as in the paper's experiments.

    Spins are -1 (state 0) or +1 (state 1). Fields are uniform on [-0.05, 0.05].

    Parameters
    ----------
    side : int
        Variable ``i`` sits at row ``i // side``, column ``i % side``.
    coupling : float
        Couplings are uniform on ``[-coupling, coupling]``.
    seed : int
        The seed of the fields and couplings.

    Returns
    -------
    DiscreteMarkovNetwork
        With one factor for each spin, then one for each edge.

    Examples
    --------
    >>> from pgmpy_fcover import spin_glass
    >>> model = spin_glass(3)
    >>> len(model.nodes()), len(model.factors)
    (9, 21)
    """
    if not isinstance(side, int | np.integer) or side < 1:
        raise ValueError(f"side must be a whole number of at least 1, not {side!r}.")
    if not 0 <= coupling <= 700:
        raise ValueError(f"coupling must lie between 0 and 700, not {coupling!r}.")
    rng, spins = np.random.default_rng(seed), range(side * side)
    edges = [(i, i + 1) for i in spins if (i + 1) % side] + [(i, i + side) for i in spins[:-side]]
    fields = np.exp(np.outer(rng.uniform(-_FIELD, _FIELD, len(spins)), [-1, 1]))
    couplings = np.exp(np.outer(rng.uniform(-coupling, coupling, len(edges)), [1, -1, -1, 1]))
    model = MarkovNetwork()
    model.add_nodes_from(spins)
    model.add_edges_from(edges)
    # add_factors takes quadratic time.
    model.factors += [DiscreteFactor([i], [2], values) for i, values in zip(spins, fields, strict=True)]
    model.factors += [DiscreteFactor(edge, [2, 2], values) for edge, values in zip(edges, couplings, strict=True)]
    return model
