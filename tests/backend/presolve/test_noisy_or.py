"""Noisy ORs in each of their forms, and tables that are almost such, against enumeration."""

import itertools
import math

import numpy as np
import pytest

from pgmpy_fcover._backend.exact.elimination import Elimination
from pgmpy_fcover._backend.exact.search import ExactSearch
from pgmpy_fcover._backend.presolve.chaining import chained
from pgmpy_fcover._backend.presolve.findings import findings_in
from pgmpy_fcover._backend.presolve.presolved import PresolvedModel
from pgmpy_fcover._backend.presolve.reduce import reduce_sum
from pgmpy_fcover._backend.presolve.slack import Slack
from pgmpy_fcover._backend.presolve.steps import PartialReduction
from pgmpy_fcover._backend.runtime.budget import Budget
from tests.backend.presolve.checks import assert_faithful, checked, problem_from, scores

FORMS = ["table", "chain", "tree"]
CERTAIN = np.array([1.0, 0.0])


class Diagnosis:
    """Causes with priors, to which findings are added."""

    def __init__(self, seed, cause_cards):
        self.rng, self.cards = np.random.default_rng(seed), list(cause_cards)
        self.priors = [self.rng.dirichlet([4] + [1] * (card - 1)) for card in cause_cards]
        self.factors = [([cause], prior) for cause, prior in enumerate(self.priors)]
        self.findings = []

    def add(self, form, causes, leak=0.05, likelihood=None):
        """Add a finding that is observed to be on, or else one whose states have a ``likelihood``."""
        inputs = [(c, np.array([1, *self.rng.choice([0, 0.2, 0.5, 0.9], self.cards[c] - 1)])) for c in causes]
        self.findings.append((leak, inputs))
        while form != "table" and len(inputs) > 2:
            inner = self._gate(inputs[:2], 0.0)
            inputs = [inner, *inputs[2:]] if form == "chain" else [*inputs[2:], inner]
        output, stays_off = self._gate(inputs, leak)
        if likelihood is None:
            scope, table = self.factors.pop()
            self.cards.pop()
            self.factors.append((scope[:-1], 3 * table[..., stays_off.argmin()]))
        else:
            self.factors.append(([output], likelihood))

    def _gate(self, inputs, leak):
        off = np.array(1 - leak)
        for _, stays_off in inputs:
            off = off[..., None] * stays_off
        labels = self.rng.permutation(2)
        self.factors.append(([*(v for v, _ in inputs), len(self.cards)], np.stack([off, 1 - off], -1)[..., labels]))
        self.cards.append(2)
        return len(self.cards) - 1, CERTAIN[labels]

    @property
    def problem(self):
        return problem_from(self.cards, self.factors)

    def log_z_by_inclusion_exclusion(self):
        terms = []
        for size in range(len(self.findings) + 1):
            for subset in itertools.combinations(self.findings, size):
                weights = list(self.priors)
                for cause, stays_off in itertools.chain.from_iterable(inputs for _, inputs in subset):
                    weights[cause] = weights[cause] * stays_off
                terms.append(math.prod([leak - 1 for leak, _ in subset] + [sum(w.tolist()) for w in weights]))
        return math.log(math.fsum(terms) * 3 ** len(self.findings))


def small_diagnosis(seed, form):
    model = Diagnosis(seed, [2, 2, 2, 2, 2, 2 + seed % 2])
    for causes, likelihood in (([0, 1, 2, 3, 5], None), ([1, 3, 4, 5], [None, [0.2, 0.7]][seed // 2 % 2])):
        model.add(form, model.rng.permutation(causes).tolist(), [0, 0.05, 1e-3][seed % 3], likelihood)
    return model


def rechained(problem, kept=()):
    """Return the findings, having checked the chains made of them, whether or not those would pay."""
    slack = Slack(1e-6)
    if findings := findings_in(problem, kept, slack, Budget()):
        chains = chained(problem, findings, Budget())
        restriction = PresolvedModel.trivial(problem).restriction
        assert_faithful(PresolvedModel(restriction, chains.problem, slack.total, None, tuple(findings)), kept)
    return findings


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("seed", range(6))
def test_each_form_is_recognised_and_keeps_its_distribution(form, seed):
    problem = small_diagnosis(seed, form).problem
    assert sorted(sorted(finding.hazards) for finding in rechained(problem)) == [[0, 1, 2, 3, 5], [1, 3, 4, 5]]
    checked(problem)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("change", [1e-12, 1e-8, 1e-5, 0.1, "new zero", "lost zero"])
@pytest.mark.parametrize("seed", range(3))
def test_a_table_that_is_almost_an_or_gives_no_false_bound(form, change, seed):
    model = small_diagnosis(3 * seed, form)
    _, table = model.factors[6 + model.rng.integers(2)]
    entry = model.rng.choice(np.flatnonzero(table == table.min() if change == "lost zero" else table))
    changes = {"new zero": 0.0, "lost zero": 1e-30}
    table.flat[entry] = changes[change] if change in changes else table.flat[entry] * (1 + change)
    rechained(model.problem)
    checked(model.problem, max_slack=0)


@pytest.mark.parametrize("role", ["kept", "weighted", "shared"])
def test_a_link_that_is_needed_elsewhere_survives(role):
    model = small_diagnosis(0, "chain")
    model.factors += {"kept": [], "weighted": [([6], [1, 5])], "shared": [([6, 4], [[1, 5], [2, 3]])]}[role]
    findings = rechained(model.problem, [6] if role == "kept" else [])
    assert any(6 in finding.hazards for finding in findings)


def test_an_output_may_be_a_cause_of_other_findings():
    model = Diagnosis(1, [2] * 5)
    model.add("chain", [0, 1, 2, 3], likelihood=[1, 2])
    model.add("chain", [4, len(model.cards) - 1, 1, 0])
    assert len(rechained(model.problem)) == 2


def test_gates_that_feed_each_other_in_a_ring_are_no_finding():
    off = np.outer(CERTAIN, [1, 0.5])
    links = [([5 + cause, cause, 5 + (cause + 1) % 5], np.stack([off, 1 - off], -1)) for cause in range(5)]
    assert not rechained(problem_from([2] * 10, links))


def wide_diagnosis(form, causes, findings=8):
    model = Diagnosis(0, [2] * 40)
    for _ in range(findings):
        model.add(form, model.rng.permutation(40)[:causes].tolist())
    return model


@pytest.mark.parametrize(("form", "causes"), [("table", 13), ("chain", 25), ("tree", 25)])
def test_the_width_is_the_number_of_findings(form, causes):
    model, rng = wide_diagnosis(form, causes), np.random.default_rng(0)
    reduction = reduce_sum(model.problem, Budget())
    search = ExactSearch(reduction.problem, 2**26, 0, suggested_order=reduction.suggested_order)
    search.open(Budget())
    assert max(map(len, search.plan.tree.scopes)) <= 8 + 2
    log_z = float(Elimination(reduction.problem, search.plan, Budget()).log_joint())
    assert (log_z, reduction.slack) == (pytest.approx(model.log_z_by_inclusion_exclusion(), abs=1e-9), 0)
    # Every cause and every link is on.
    states = np.ones((len(reduction.problem.cards), 50), dtype=int) * (reduction.problem.cards[:, None] - 1)
    assert np.isfinite(scores(reduction.problem, states)).all()
    assert np.isfinite(scores(model.problem, reduction.postsolve_samples(states, rng))).all()


@pytest.mark.parametrize("seed", range(6))
def test_all_steps_together_keep_the_distribution(seed, monkeypatch):
    # Chains never pay on a model that can be enumerated, so every other order is made to look hopeless.
    monkeypatch.setattr(PartialReduction, "_greedy_cost", lambda *_: math.inf)
    assert checked(small_diagnosis(seed, FORMS[seed % 3]).problem, kept=[1, 3, 5]).suggested_order is not None


def test_many_findings_of_few_causes_stay_as_they_are():
    model = Diagnosis(0, [2] * 8)
    for causes in itertools.combinations(range(8), 5):
        model.add("table", causes)
    assert reduce_sum(model.problem, Budget()).problem.cards.size == 8


@pytest.mark.parametrize("work", [0.003, 0.01, 0.02, 0.03, 0.05])
def test_a_limit_on_work_is_kept(work):
    budget = Budget(work=work)
    reduce_sum(wide_diagnosis("chain", 25).problem, budget)
    assert budget.spent <= 1.1 * work
