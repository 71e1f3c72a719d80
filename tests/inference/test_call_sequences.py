"""Random sequences of calls on one object, checked against enumeration and against each other.

FCOVER_SEEDS sets the number of sequences.
"""

import contextlib
import math
import os
import pickle
import warnings
from fractions import Fraction

import numpy as np
import pytest
from scipy.special import logsumexp

from pgmpy_fcover import ArrayModel, ConditionalCoveringInference, FractionalCoveringInference
from tests.answers import slack
from tests.models import random_bayesian, random_model

SETTINGS = [
    ConditionalCoveringInference,
    FractionalCoveringInference,
    lambda model: ConditionalCoveringInference(model, max_region_states=4),
    lambda model: FractionalCoveringInference(model, regions="factors"),
    lambda model: FractionalCoveringInference(model, max_region_states=12),
    lambda model: ConditionalCoveringInference(model, max_region_states=1),
    # This one is made to use the engine for very large models.
    lambda model: ConditionalCoveringInference(model, max_region_states=9),
]
KINDS = ["plain", "constants", "cancelling", "penalties", "bayesian", "rounded"]


def model_of(kind, seed, rng):
    if kind in ("bayesian", "rounded"):
        model = ArrayModel.from_pgmpy(random_bayesian(seed))
        error = 0.009 * (kind == "rounded")
        groups = [(scopes, logs + rng.uniform(-error, error, logs.shape)) for scopes, logs in model.groups]
        return ArrayModel(model.cardinalities, groups, bayesian=True)
    model = ArrayModel.from_pgmpy(random_model(seed, zeros=rng.choice([0, 0.1, 0.3]), spread=rng.choice([1, 3, 690])))
    size, groups = 10.0 ** rng.choice([4, 6, 9, 12, 12]), []
    for scopes, logs in model.groups:
        constants = size * rng.uniform(-1, 1, (len(logs), *[1] * scopes.shape[1])) * (kind != "plain")
        penalties = size * (rng.random(logs.shape) < rng.choice([0.05, 0.25])) * (kind == "penalties")
        groups.append((scopes, logs + constants - penalties))
    if kind in ("cancelling", "penalties"):
        best = Truth(ArrayModel(model.cardinalities, groups), {}).offset
        groups.append((np.zeros((2, 0), dtype=int), [-best / 2] * 2))
    return ArrayModel(model.cardinalities, groups)


class Truth:
    """Every assignment's log score as ``offset + logs``, summed in whole numbers so that no digit is lost."""

    def __init__(self, model, evidence, wanted=()):
        cards, scale = model.cardinalities, 2**64
        factors = [factor for group in model.groups for factor in zip(*group, strict=True)]
        held = dict(evidence)
        if model.bayesian:
            nodes = {*evidence, *wanted}
            for _ in cards:
                nodes |= {v for scope, _ in factors if scope[0] in nodes for v in scope}
            factors = [factor for factor in factors if factor[0][0] in nodes]
            held |= dict.fromkeys(set(range(len(cards))) - nodes, 0)
        self._grids = np.indices(cards)
        total, possible = np.zeros(cards, dtype=object), self._where(held)
        for scope, logs in factors:
            whole = np.frompyfunc(lambda log: int(log * scale) if log > -math.inf else 0, 1, 1)(np.atleast_1d(logs))
            index = tuple(self._grids[scope]) or 0
            total, possible = total + whole[index], possible & (np.atleast_1d(logs)[index] > -math.inf)
        best = max(total[possible], default=0)
        self.offset = float(Fraction(best, scale))
        self.logs = np.where(possible, ((total - best) / scale).astype(float), -np.inf)
        self.log_z = self.log_mass({})

    def _where(self, states):
        return (list(states.values()) == self._grids[list(states)].T).all(axis=-1).T

    def log_mass(self, states):
        return self.offset + logsumexp(self.logs[self._where(states)])

    def log_probability(self, states):
        return logsumexp(self.logs[self._where(states)]) - logsumexp(self.logs)

    def best(self, wanted):
        return self.offset + logsumexp(self.logs, axis=tuple(set(range(self.logs.ndim)) - set(wanted))).max()


class Calls:
    """Makes calls under one evidence set, and remembers what they have claimed."""

    def __init__(self, model, evidence, rng, kind):
        self.model, self.evidence, self.rng, self.truth = model, evidence, rng, Truth(model, evidence)
        self.free = [v for v in model.variables if v not in evidence]
        self.lower, self.upper, self.cover, self.intervals = -math.inf, math.inf, math.inf, {}
        self.events = [dict.fromkeys(self.some(count), 0) for count in (1, rng.choice([2, 5]))]
        # Bounds are widened by what rounding may cost in sums of large penalties.
        finite = [table[table > -np.inf] for _, logs in model.groups if logs.ndim > 1 for table in logs]
        self.rounding = 3e-14 * sum(np.ptp(table) for table in finite if table.size) * (kind == "penalties")
        self.drift = 0.01 * len(model) * (kind == "rounded")

    def some(self, count):
        return self.rng.permutation(self.free)[:count].tolist()

    def limit(self):
        return float(self.rng.choice([0, 0.01, 0.03]))

    def is_near(self, value, truth):
        return value == truth or abs(value - truth) <= slack(truth) + self.rounding

    def claims(self, lower=None, upper=None, exact=False):
        log_z = self.truth.log_z
        if lower is not None:
            assert self.lower <= lower <= log_z + slack(log_z) or self.lower - slack(log_z) <= lower <= self.lower
            self.lower = max(lower, self.lower)
        if upper is not None:
            assert log_z - slack(log_z) <= upper <= self.upper and upper < math.inf
            assert not exact or self.is_near(upper, log_z)
            self.upper = upper

    def upper_bound(self, infer):
        self.claims(upper=infer.log_partition_upper_bound(self.evidence))

    def lower_bound(self, infer):
        self.claims(lower=infer.log_partition_lower_bound(self.evidence, time_limit=self.limit()))

    def tighten(self, infer):
        options = [{"time_limit": 0}, {"max_iter": 1}, {"max_iter": 3, "callback": interrupt}][self.rng.integers(3)]
        with contextlib.suppress(KeyboardInterrupt):
            result = infer.tighten(self.evidence, **options)
            bounds = [self.cover, *(progress.upper_bound for progress in result.history), result.upper_bound]
            assert bounds == sorted(bounds, reverse=True)
            assert result.upper_bound >= self.truth.log_z - slack(self.truth.log_z)
            self.cover = result.upper_bound
            is_best = isinstance(infer, ConditionalCoveringInference) or self.cover < self.upper
            self.claims(upper=self.cover if is_best else self.upper, exact=result.exact)

    def score_evidence(self, infer):
        options = {"lower_bounds": True, "time_limit": self.limit()} if self.rng.integers(2) else {}
        row = infer.score_evidence([self.evidence], **options).iloc[0]
        self.claims(row.get("lower_bound"), row["upper_bound"], row["exact"])

    def estimate(self, infer):
        found = infer.estimate(self.evidence, time_limit=self.limit(), confidence=1 - 1e-9)
        self.claims(found.lower_bound, found.upper_bound, found.exact_log_partition)
        (low, high), log_z = found.interval, self.truth.log_z
        assert found.lower_bound <= low <= found.upper_bound and low <= high <= found.upper_bound
        assert found.lower_bound <= found.log_partition <= found.upper_bound
        assert low - slack(log_z) <= log_z <= high + slack(log_z)
        assert not found.exact or (found.exact_log_partition and set(found.marginals) == found.exact_marginals)
        for variable in found.exact_marginals if log_z > -math.inf else ():
            truth = Truth(self.model, self.evidence, [variable]) if self.model.bayesian else self.truth
            chance = math.exp(truth.log_probability({variable: 0}))
            assert found.marginals[variable].values[0] == pytest.approx(chance, abs=1e-8 + self.rounding)

    def probability_bounds(self, infer):
        event, confidence = self.events[number := self.rng.integers(2)], self.rng.choice([1, 1, 1 - 1e-9])
        low, high = infer.probability_bounds(event, self.evidence, time_limit=self.limit(), confidence=confidence)
        if self.truth.log_z > -math.inf:
            truth = Truth(self.model, self.evidence, event)
            log_p, old = truth.log_probability(event), self.intervals.get(number, (0, 1))
            assert old[0] <= low <= high <= old[1]
            assert low == 0 or math.log(low) <= log_p + 1e-9
            assert math.log(high) >= log_p - 1e-9 if high else log_p == -math.inf
            assert low < 1 or (truth.logs[~truth._where(event)] == -math.inf).all()
            self.intervals[number] = (low, high) if confidence == 1 else old

    def map_estimate(self, infer):
        wanted = self.some(self.rng.choice([1, 3, 9, 9]))
        found = infer.map_estimate(wanted, self.evidence, time_limit=self.limit(), use_toulbar2=False)
        truth = Truth(self.model, self.evidence, wanted)
        own, best = truth.log_mass(found.assignment), truth.best(wanted)
        assert found.log_score <= own + slack(own) and found.upper_bound >= best - slack(best)
        assert len(wanted) < len(self.free) or found.log_score == pytest.approx(own, abs=slack(own))
        assert not found.optimal or own >= best - 1e-6 - 4 * math.ulp(best) - self.rounding
        spare = slack(found.upper_bound) + self.drift + self.rounding
        assert found.upper_bound <= self.upper + spare
        self.lower = max(self.lower, found.log_score - spare)
        self.upper = min(self.upper, found.upper_bound + np.log(self.model.cardinalities[wanted]).sum() + spare)

    def sample(self, infer):
        rows = infer.sample(5, self.evidence, time_limit=self.limit(), seed=0, as_arrays=True)
        assert (Truth(self.model, self.evidence, self.free).logs[tuple(rows.T)] > -math.inf).all()
        assert infer.log_partition_lower_bound(self.evidence, time_limit=0) > -math.inf

    def query(self, infer):
        values = infer.query(self.some(2), self.evidence, time_limit=self.limit(), as_arrays=True)
        assert values.min() >= 0 and values.sum() == pytest.approx(1)

    def bad_input(self, infer):
        with pytest.raises(ValueError, match="not in the model"):
            infer.tighten({**self.evidence, "other": 0})


def interrupt(_):
    raise KeyboardInterrupt


NEED_A_DISTRIBUTION = [Calls.query, Calls.sample, Calls.probability_bounds, Calls.map_estimate, Calls.map_estimate]
CALLS = [Calls.upper_bound, Calls.lower_bound, Calls.tighten, Calls.score_evidence, Calls.estimate, Calls.bad_input]
CALLS += NEED_A_DISTRIBUTION


@pytest.mark.parametrize("seed", range(int(os.environ.get("FCOVER_SEEDS", len(SETTINGS) * len(KINDS)))))
def test_no_answer_contradicts_the_truth_or_an_earlier_one(seed, regime):
    warnings.simplefilter("ignore", UserWarning)
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    model = model_of(kind, seed, rng)
    if seed % len(SETTINGS) == len(SETTINGS) - 1:
        regime.large_models()
    infer = SETTINGS[seed % len(SETTINGS)](model)
    observed = {int(v): int(rng.integers(model.cardinalities[v])) for v in rng.permutation(len(model))[:2]}
    callers = [Calls(model, evidence, rng, kind) for evidence in ({}, observed)]
    for _ in range(16):
        caller, call = callers[rng.integers(2)], CALLS[rng.integers(len(CALLS))]
        was_refuted = caller.upper == -math.inf
        try:
            call(caller, infer)
            assert not was_refuted or call not in NEED_A_DISTRIBUTION
        except ValueError as error:
            assert "impossible" in str(error) and caller.truth.log_z == -math.inf
            if "was found" not in str(error):
                caller.upper = -math.inf
        if rng.random() < 0.2:
            infer = pickle.loads(pickle.dumps(infer))


@pytest.mark.parametrize("make", SETTINGS)
def test_calls_without_a_time_limit_repeat_whatever_is_asked_under_other_evidence(make):
    def answers(infer, evidence):
        found = infer.map_estimate([1, 2], evidence), infer.score_evidence([evidence]).to_dict()
        return *found, infer.tighten(evidence, max_iter=2).upper_bound, infer.log_partition_lower_bound(evidence)

    model = random_model(1, count=7)
    answers(other := make(model), {3: 0})
    assert answers(pickle.loads(pickle.dumps(other)), {0: 0}) == answers(make(model), {0: 0})
