"""Small Ising models whose couplings are hard on linear algebra, with their log scores by enumeration."""

import numpy as np

from pgmpy_fcover import ArrayModel
from pgmpy_fcover._backend.model.spins import spins_of
from pgmpy_fcover._backend.runtime.budget import Budget
from tests.models import problem_of


def ising(couplings, fields):
    pairs = np.argwhere(np.triu(couplings, 1))
    singles = np.arange(len(fields))[:, None], np.outer(fields, [-1, 1])
    return ArrayModel(np.full(len(fields), 2), [singles, (pairs, 2 * np.eye(2) - 1, couplings[tuple(pairs.T)])])


def log_scores(couplings, fields):
    spins = 2.0 * np.indices([2] * len(fields)).reshape(len(fields), -1) - 1
    return (fields @ spins + (spins * (np.triu(couplings, 1) @ spins)).sum(axis=0)).reshape([2] * len(fields))


def ising_case(seed, count=10):
    """Couplings and fields. Over the seeds: random, of rank one, nearly so, equal, bipartite or ragged, at any size."""
    rng = np.random.default_rng(seed)
    noise, pattern, half = rng.normal(size=(count, count)), rng.choice([-1.0, 1.0], count), np.arange(count) < 4
    couplings = [
        noise,
        np.outer(pattern, pattern),
        np.outer(pattern, pattern) + 1e-9 * noise,
        -np.ones((count, count)),
        noise * (half[:, None] != half),
        noise * np.exp(6 * rng.normal(size=noise.shape) - 12) * (np.arange(count) < count - 1),
    ][seed % 6]
    size = [1e-8, 0.1, 1.0, 30.0, 1e11][seed % 5]
    couplings = size * np.clip(np.triu(couplings, 1), -5, 5)
    return couplings + couplings.T, size * [0.0, 0.3, 3.0][seed // 6 % 3] * rng.normal(size=count)


def problem_and_scores(seed):
    """The scores are the problem's own, since large constants are taken out when a model is read."""
    problem = problem_of(ising(*ising_case(seed)))
    grids = np.indices(problem.cards, sparse=True)
    logs = sum(table.astype(np.longdouble)[tuple(grids[v] for v in scope)] for scope, table in problem.factors())
    return problem, (logs + problem.constant).astype(float)


def spins_and_scores(seed):
    problem, logs = problem_and_scores(seed)
    return spins_of(problem, Budget()), logs
