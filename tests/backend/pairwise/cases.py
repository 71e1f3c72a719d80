"""Small pairwise models of every form of table, with their log scores by enumeration."""

import itertools

import numpy as np

from pgmpy_fcover import ArrayModel


def table_of(rng, rows, columns, spread, zeros):
    """A dense, Potts, truncated linear or banded table, at times with one entry that breaks the pattern."""
    table, kind = spread * rng.normal(size=(rows, columns)), rng.integers(5)
    if rows == columns and kind:
        steps = np.arange(rows)
        profile = [steps > 0, np.minimum(steps, rng.uniform(1, 6)), steps, rng.normal(size=rows)][kind - 1]
        profile = spread * (rng.normal() - rng.uniform(-0.3, 1) * profile)
        if zeros and kind != 2 and rng.random() < 0.5:
            profile[rng.integers(rows)] = -np.inf
        table = profile[np.abs(steps[:, None] - steps)]
        if rng.random() < 0.3:
            table[rng.integers(rows), rng.integers(rows)] += spread * rng.choice([1e-13, 1e-7, 1e-2, -1.0])
    elif zeros:
        table[rng.random(table.shape) < 0.2] = -np.inf
    return table


def pairwise_case(seed):
    """A model and its table of log scores. Over the seeds it has zeros, shared tables, idle variables and any scale."""
    rng = np.random.default_rng(seed)
    cards = np.array([[7] * 5, [4] * 7, [6, 6, 6, 3, 3, 1, 2], [3] * 8, [2] * 10][seed % 5])
    spread, zeros = [1.0, 0.2, 5.0, 300.0][seed % 4], seed % 3 == 2
    pairs = [rng.permutation(pair) for pair in itertools.combinations(range(len(cards)), 2) if rng.random() < 0.7]
    factors = [([v], spread * rng.normal(size=card)) for v, card in enumerate(cards) if rng.random() < 0.9]
    groups = [([scope], [table]) for scope, table in factors]
    if seed % 7 < 2 and np.ptp(cards) == 0:
        table = table_of(rng, cards[0], cards[0], spread, zeros)
        scales = rng.uniform(0.1 if zeros else -0.5, 2, len(pairs))
        groups.append((pairs, table, scales))
        factors += [(pair, scale * table) for pair, scale in zip(pairs, scales, strict=True)]
    else:
        edges = [(pair, table_of(rng, *cards[pair], spread, zeros and rng.random() < 0.5)) for pair in pairs]
        factors, groups = factors + edges, groups + [([pair], [table]) for pair, table in edges]
    grids = np.indices(cards, sparse=True)
    return ArrayModel(cards, groups), sum(
        (table[tuple(grids[v] for v in scope)] for scope, table in factors), np.zeros(cards)
    )
