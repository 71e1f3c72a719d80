"""Goals with their true scores, by enumeration."""

import itertools

import numpy as np
from scipy.special import logsumexp

from pgmpy_fcover._backend.model.objective import Objective
from tests.answers import Enumeration
from tests.models import factor, hard_case, markov, problem_of


def objective_and_scores(seed):
    """Return a objective, with sums for two seeds in three, and its scores. A summed variable's axis has length 1."""
    model, _ = hard_case(seed)
    problem, truth = problem_of(model), Enumeration(model)
    summed = (np.random.default_rng(seed).random(len(problem.cards)) < 0.5 * (seed // 3 % 3 > 0)) & (problem.cards > 1)
    logs = truth.logs.transpose([truth.names.index(name) for name in model.nodes])
    return Objective(problem, summed), logsumexp(logs, axis=tuple(np.flatnonzero(summed)), keepdims=True)


def score_at(scores, assignment):
    return scores[tuple(np.minimum(assignment, np.array(scores.shape) - 1))]


def near_ties(seed, count=9, difference=1e-7):
    """A dense model with whole log scores, of which many tie, and fields of ``difference`` that part them."""
    rng = np.random.default_rng(seed)
    pairs = [factor(pair, np.exp(np.eye(2) * rng.choice([-1, 1]))) for pair in itertools.combinations(range(count), 2)]
    return markov(*(factor([v], np.exp([0, difference * rng.choice([-1, 1])])) for v in range(count)), *pairs)
