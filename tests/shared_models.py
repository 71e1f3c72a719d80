"""Array models with shared tables, and their log scores by enumeration."""

import numpy as np

from pgmpy_fcover import ArrayModel


def always_share(monkeypatch):
    """Keep even the smallest groups shared, and work on them in many chunks."""
    for module in ("problem", "restriction"):
        monkeypatch.setattr(f"pgmpy_fcover._backend.model.{module}.SMALL_GROUP", 0)
    monkeypatch.setattr("pgmpy_fcover._backend.model.propagation._LONG_BITS", 0.01)
    monkeypatch.setattr("pgmpy_fcover._backend.model.shared.CHUNK_ENTRIES", 16)


def shared_case(seed, size=1.0):
    """A model and its table of log scores. Over the seeds it has zeros, ties, idle axes, products and any scale."""
    rng = np.random.default_rng(seed)
    cards = rng.permutation([2, 2, 2, 3, 3, 3, [1, 2, 3][seed % 3]])
    groups, logs = [], np.zeros(cards)
    grids = np.indices(cards, sparse=True)
    for number in range(6):
        shape = cards[rng.permutation(7)[: [2, 2, 3, 2, 1, seed % 4][number]]]
        pools = {card: np.flatnonzero(cards == card) for card in shape}
        scopes = np.zeros((rng.integers(2, 5), len(shape)), dtype=int)
        for scope in scopes:
            for card, pool in pools.items():
                scope[shape == card] = rng.permutation(pool)[: (shape == card).sum()]
        table, kind = size * rng.normal(size=shape), rng.integers(8)
        if kind < 2 and seed % 2 and table.size > 3:
            table[rng.random(shape) < 0.2] = -np.inf
        elif kind < 5 and seed % 2 and len(shape) == 2 and shape[0] == shape[1]:
            table[np.eye(shape[0])[rng.permutation(shape[0])] == 0] = -np.inf
            scopes = scopes[:2]
        elif kind in (5, 6) and len(shape) > 1:
            table = table[:1] + (kind - 5) * table[:, :1].max(axis=tuple(range(1, len(shape))), keepdims=True)
        scales = rng.choice([0.01, 0.5, 1.0, 3.0] + [0.0, -1.0, -2.5] * bool(np.isfinite(table).all()), len(scopes))
        form = rng.integers(5)
        scales = np.ones(len(scopes)) if form == 0 else scales
        tables = np.multiply.outer(scales, table)
        groups.append(
            (scopes, table, scales) if form > 1 else (scopes, tables if form else np.broadcast_to(table, tables.shape))
        )
        for scope, own in zip(scopes, tables, strict=True):
            logs = logs + own[tuple(grids[v] for v in scope)]
    return ArrayModel(cards, groups), logs
