"""Both exponential families and their samplers, against enumeration."""

import itertools

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

from pgmpy_fcover._backend.learning.convergence import sampled_mismatch
from pgmpy_fcover._backend.learning.potts import PottsFamily
from pgmpy_fcover._backend.learning.preconditioner import Preconditioner
from pgmpy_fcover._backend.learning.pseudo import pseudo_likelihood
from pgmpy_fcover._backend.learning.rows import Rows
from pgmpy_fcover._backend.learning.tables import TableFamily
from pgmpy_fcover._backend.learning.tempering import Tempering, annealed
from pgmpy_fcover._backend.planned.layout import Layout
from pgmpy_fcover._backend.runtime.budget import Budget

# The first products run on BLAS and the second in a kernel.
CARDS = [(2, 3, 2, 1, 2), (6, 2, 5, 7)]
RIDGE = 0.01


class Pairs:
    """All pairs but one, some of them reversed, and tables for all single variables but the first."""

    def __init__(self, cards):
        self.rng, self.cards = np.random.default_rng(0), np.array(cards)
        scopes = [pair[:: (-1) ** sum(pair)] for pair in itertools.combinations(range(len(cards)), 2)][1:]
        scopes += [(v,) for v in range(1, len(cards)) if cards[v] > 1]
        self.layout, self.states = Layout(self.cards, scopes, {}), np.indices(cards).reshape(len(cards), -1)
        entries = [np.ravel_multi_index(self.states[list(s)], self.cards[list(s)]) for s in scopes]
        self.features = np.hstack([np.eye(self.cards[list(s)].prod())[e] for s, e in zip(scopes, entries, strict=True)])
        centred = self.features - self.features.mean(axis=0)
        self.projection = np.linalg.pinv(centred, rcond=1e-10) @ centred
        self.logs = self.projection @ self.rng.normal(size=self.layout.entry_count)
        self.joint = softmax(self.features @ self.logs)
        self.rows, self.counts = Rows(self.states, self.joint), self.joint @ self.features
        self.potts = PottsFamily(self.layout, self.rows, RIDGE, self.counts, 1e-3, map)
        preconditioner = Preconditioner(self.layout, self.counts, RIDGE, 1e-3)
        self.tables = TableFamily(self.layout, self.rows, RIDGE, preconditioner, map)


@pytest.mark.parametrize("cards", CARDS)
def test_stacked_tables_keep_the_scores_the_moments_and_the_least_penalty(cards):
    family = (case := Pairs(cards)).potts
    theta, other = family.theta_of(case.logs), case.rng.normal(size=len(case.logs))
    np.testing.assert_allclose(family.shortest(other), case.projection @ other, atol=1e-12)
    np.testing.assert_allclose(family.scores(theta, case.states, Budget()), case.features @ case.logs, atol=1e-5)
    np.testing.assert_allclose(family.counts_of(family.moments(theta, case.rows, Budget())), case.counts, atol=1e-6)
    assert family.dot(theta, family.moments_of(case.counts)) == pytest.approx(case.logs @ case.counts, rel=1e-5)
    assert family.dot(theta, family.penalty_gradient(theta)) == pytest.approx(RIDGE * case.logs @ case.logs, rel=1e-5)


@pytest.mark.parametrize("cards", CARDS)
def test_pseudo_likelihood_reaches_an_independent_optimisers_value(cards):
    family = (case := Pairs(cards)).potts

    def loss(logs):
        scores = (case.features @ logs).reshape(cards)
        conditionals = sum(scores - logsumexp(scores, axis, keepdims=True) for axis in range(len(cards)))
        return RIDGE * logs @ logs - case.joint @ conditionals.ravel()

    *_, theta = pseudo_likelihood(family, case.rows, family.theta_of(family.independent), Budget())
    best, found = (
        minimize(loss, family.parameters_of(theta), method="L-BFGS-B", options={"maxiter": 8}).fun,
        loss(family.parameters_of(theta)),
    )
    assert found - best < 0.01 * (loss(family.independent) - best)


@pytest.mark.parametrize("kind", ["potts", "tables"])
@pytest.mark.parametrize("cards", CARDS)
def test_annealing_gives_ln_z_and_tempered_chains_the_moments(cards, kind):
    theta = (family := getattr(case := Pairs(cards), kind)).theta_of(case.logs)
    found = annealed(family, theta, 0.05, case.rng, Budget())
    assert abs(found.log_partition - logsumexp(case.features @ case.logs)) < 4 * found.error < 0.1
    samples = Tempering(family, found, case.rng).samples(theta, 0.1, 10**5, Budget())
    np.testing.assert_allclose(case.layout.counts(*samples), case.counts, atol=0.025)
    right, wrong = (family.moments_of(softmax(scale * case.features @ case.logs) @ case.features) for scale in (1, 0.7))
    assert sampled_mismatch(family, theta, right, samples, 5000, Budget()).is_tolerable
    assert not sampled_mismatch(family, theta, wrong, samples, 5000, Budget()).is_tolerable
