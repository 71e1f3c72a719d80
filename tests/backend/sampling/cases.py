"""Small problems with the probability of every assignment."""

import itertools
import math

import numpy as np
from scipy.special import logsumexp
from scipy.stats import chisquare

from pgmpy_fcover._backend.minibucket.descent import Descent
from pgmpy_fcover._backend.minibucket.proposal import Proposal
from pgmpy_fcover._backend.minibucket.sizing import plan_buckets
from pgmpy_fcover._backend.minibucket.splitting import Heuristic
from pgmpy_fcover._backend.model.draws import free_variables
from pgmpy_fcover._backend.model.restriction import restrict_to_support
from pgmpy_fcover._backend.runtime.budget import Budget
from tests.models import factor, pairwise, problem_of, random_model, rare_mode


def with_tiny_weights(model):
    """Every other table is near 1e-150, and zeros become 1e-150 times their table's scale."""
    for number, each in enumerate(model.factors):
        each.values = (each.values + 1e-150) * 1e-150 ** (number % 2)
    return model


def two_layers():
    model = pairwise(itertools.product(range(4), range(4, 7)))
    model.factors += [factor([v], [0.7, 4.0 if v > 3 else 1.0]) for v in range(7)]
    return model


MODELS = {
    "plain": lambda: random_model(1, count=8),
    "zeros": lambda: random_model(4, count=8, zeros=0.2),
    "tiny weights": lambda: with_tiny_weights(random_model(4, count=8, zeros=0.2)),
    "dense": lambda: pairwise(itertools.combinations(range(8), 2), spread=2),
    "two layers": two_layers,
    "rare mode": lambda: rare_mode(7),
}


class Case:
    """A problem with the log score of every assignment of its free variables."""

    def __init__(self, name):
        self.problem = problem = restrict_to_support(problem_of(MODELS[name]())).problem
        self.free = free_variables(problem)
        self.logs = np.array([problem.score(np.array(x)) for x in itertools.product(*map(range, problem.cards))])
        self.log_z = logsumexp(self.logs)
        self.probabilities = np.exp(self.logs - self.log_z)

    def cells(self, states):
        return np.ravel_multi_index(tuple(states), self.problem.cards[self.free])

    def proposal(self, passes=6):
        plan = plan_buckets(self.problem, Heuristic(self.free.tolist()), 4, 2**24, Budget())
        run = Descent(self.problem, plan.tree, plan.price)
        for _ in range(passes):
            run.advance(Budget())
        assert not plan.tree.is_exact
        return Proposal(run.passes(Budget()), run.best, Budget())

    def assert_unbiased(self, runs):
        """The weight that runs give each assignment, and their sum, must be its score within sampling error."""
        masses = np.array(
            [
                math.exp(run.log_estimate - self.log_z)
                * np.bincount(self.cells(run.states), run.weights, len(self.logs))
                for run in runs
            ]
        )
        assert not masses[:, self.logs == -np.inf].any()
        likely = self.probabilities > 0.02
        samples = np.column_stack([masses.sum(axis=1), masses[:, likely]])
        errors = samples.std(axis=0) / math.sqrt(len(runs))
        assert errors[0] < 0.1
        assert (abs(samples.mean(axis=0) - [1, *self.probabilities[likely]]) <= 4.5 * errors + 1e-9).all()

    def assert_distributed(self, states):
        counts, expected = (
            np.bincount(self.cells(states), minlength=len(self.logs)),
            self.probabilities * states.shape[1],
        )
        assert not counts[self.logs == -np.inf].any()
        common = expected > 10
        assert counts[~common].sum() <= expected[~common].sum() + 5 * math.sqrt(expected[~common].sum()) + 1e-6
        if common.sum() > 1:
            assert (
                chisquare(counts[common], expected[common] * counts[common].sum() / expected[common].sum()).pvalue
                > 1e-4
            )
