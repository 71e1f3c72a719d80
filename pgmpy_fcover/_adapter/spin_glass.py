"""The paper's test model."""

from typing import Any

import numpy as np
from pgmpy.factors.discrete import DiscreteFactor

from .array_model import ArrayModel
from .from_pgmpy import MarkovNetwork
from .image_grid import neighbours

_FIELD = 0.05


def spin_glass(
    side: int, coupling: float = 1.0, seed: int | np.random.Generator | None = 0, *, as_arrays: bool = False
) -> Any:
    """Return a random spin glass on a square grid, as in the paper's experiments.

    Spins are -1 (state 0) or +1 (state 1). Fields are uniform on [-0.05, 0.05].

    Parameters
    ----------
    side : int
        Variable ``i`` sits at row ``i // side``, column ``i % side``.
    coupling : float
        Couplings are uniform on ``[-coupling, coupling]``.
    seed : int, numpy.random.Generator or None
        The seed of the fields and couplings.
    as_arrays : bool
        Whether to return the same model as an `ArrayModel`.

    Returns
    -------
    DiscreteMarkovNetwork or ArrayModel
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
    pairs = np.concatenate([each.reshape(-1, 2) for each in neighbours(side, side)])
    fields = np.outer(rng.uniform(-_FIELD, _FIELD, len(spins)), [-1, 1])
    couplings = np.outer(rng.uniform(-coupling, coupling, len(pairs)), [1, -1, -1, 1]).reshape(-1, 2, 2)
    if as_arrays:
        return ArrayModel(np.full(len(spins), 2), [(np.arange(len(spins))[:, None], fields), (pairs, couplings)])
    model, edges = MarkovNetwork(), pairs.tolist()
    model.add_nodes_from(spins)
    model.add_edges_from(list(map(tuple, edges)))
    # add_factors takes quadratic time.
    model.factors += [DiscreteFactor([i], [2], values) for i, values in zip(spins, np.exp(fields), strict=True)]
    model.factors += [DiscreteFactor(e, [2, 2], values) for e, values in zip(edges, np.exp(couplings), strict=True)]
    return model
