"""MAP and marginal MAP past exact inference, through the public methods."""

import itertools
import math
import pickle

import numpy as np
import pytest
from joblib import Parallel, delayed

from pgmpy_fcover import ConditionalCoveringInference, spin_glass
from pgmpy_fcover._backend.map import schedule as map_schedule
from pgmpy_fcover._backend.map import toulbar2
from pgmpy_fcover._backend.runtime.budget import Budget
from pgmpy_fcover._inference import progress
from pgmpy_fcover._queries.maxima import _search_for
from tests.answers import Enumeration, slack
from tests.backend.map.cases import near_ties
from tests.models import factor, hard_case, markov

NEEDS_TOULBAR2 = pytest.mark.skipif(not toulbar2.is_installed(), reason="needs the extra toulbar2")


@pytest.fixture
def hard(regime, quiet):
    regime.hard_map()


def check(result, truth, wanted):
    best, own = truth.log_joint(wanted).max(), truth.log_mass(result.assignment)
    assert result.log_score <= own + slack(own) and result.upper_bound >= best - slack(best)
    assert not result.optimal or own >= best - slack(best)
    return best


@pytest.mark.parametrize("seed", range(24))
def test_both_bounds_hold_and_the_best_is_found(seed, hard):
    model, evidence = hard_case(seed)
    truth, free = Enumeration(model, evidence), [v for v in model.nodes if v not in evidence]
    infer, wanted = ConditionalCoveringInference(model), free if seed // 3 % 2 else free[::2]
    if truth.log_z == -math.inf:
        with pytest.raises(ValueError, match="impossible"):
            infer.map_estimate(wanted, evidence, use_toulbar2=False)
        return
    result = infer.map_estimate(wanted, evidence, use_toulbar2=False)
    best = check(result, truth, wanted)
    assert result.log_score == pytest.approx(best, abs=slack(best))


@pytest.mark.parametrize("difference", [0.0, 1e-7])
@pytest.mark.parametrize("way", ["plain", "sums", "pinned", pytest.param("toulbar2", marks=NEEDS_TOULBAR2)])
def test_ties_and_near_ties(inference, way, difference, hard, regime):
    if way == "pinned":
        regime.small_sums_in_moves(bits=2, entries=4)
    model, wanted = near_ties(3, difference=difference), list(range(4 if way in ("sums", "pinned") else 9))
    result = inference(model).map_estimate(wanted, use_toulbar2=way == "toulbar2")
    check(result, Enumeration(model), wanted)
    assert result.optimal or way != "toulbar2"


@pytest.mark.parametrize("count", [5, 12])
def test_an_exact_answer_tells_near_ties_apart(loose, count):
    model = near_ties(4, count=12)
    result = loose(model).map_estimate(range(count))
    assert result.optimal and result.log_score == pytest.approx(
        Enumeration(model).log_joint(range(count)).max(), abs=1e-11
    )


def diagnosis(causes, findings, links):
    """Noisy ORs that are all on, each written as a chain; and for each, its causes and their chances to miss."""
    rng = np.random.default_rng(0)
    factors = [factor([cause], [0.97, 0.03]) for cause in range(causes)]
    chains = [(rng.permutation(causes)[:links], rng.uniform(0.1, 0.9, links)) for _ in range(findings)]
    for finding, (own, misses) in enumerate(chains):
        factors.append(factor([(finding, 0)], [0.999, 0.001]))
        for step, (cause, miss) in enumerate(zip(own.tolist(), misses, strict=True)):
            factors.append(factor([cause, (finding, step), (finding, step + 1)], [1, 0, 0, 1, miss, 1 - miss, 0, 1]))
    return markov(*factors), {(finding, links): 1 for finding in range(findings)}, chains


@pytest.mark.parametrize("step", [1, 2])
def test_a_small_diagnosis_is_explained(inference, step, hard):
    model, evidence, _ = diagnosis(5, 4, 2)
    wanted = [v for v in model.nodes if v not in evidence][::step]
    result = inference(model).map_estimate(wanted, evidence, use_toulbar2=False)
    assert result.log_score == pytest.approx(check(result, Enumeration(model, evidence), wanted))


def test_samples_and_ln_z_explain_a_diagnosis_by_themselves(inference, hard, regime, monkeypatch):
    regime.default_work(search=3.0)
    monkeypatch.setattr(map_schedule.MapSchedule, "_rounds", lambda self, budget: self._sums.consult(budget))
    model, evidence, chains = diagnosis(16, 6, 12)
    present = np.indices([2] * 16, dtype=bool).reshape(16, -1).T
    best = total = np.where(present, 0.03, 0.97).prod(axis=1)
    for own, misses in chains:
        stays_off = 0.999 * np.cumprod(np.column_stack([np.ones(2**16), np.where(present[:, own], misses, 1)]), axis=1)
        best = best * np.maximum(-np.diff(stays_off).min(axis=1), 0.001)
        total = total * (1 - stays_off[:, -1])
    result = inference(model).map_estimate(evidence=evidence, use_toulbar2=False)
    assert (result.log_score, result.upper_bound) == pytest.approx(np.log([best.max(), total.sum()]))


def test_a_hurried_simplification_is_redone_when_there_is_time():
    search = _search_for(ConditionalCoveringInference(spin_glass(6))._session(None, None), np.zeros(36, dtype=bool))
    for work, is_hurried in ((1e-4, True), (10.0, False)):
        list(search.prepare(Budget(work=work)))
        assert search.gains_by_preparing(Budget(work=100)) == is_hurried


def test_each_bound_takes_what_the_others_have_proved(hard, regime):
    regime.no_spectral_bounds()
    model = near_ties(0, count=12)
    infer, queried = ConditionalCoveringInference(model), range(10)
    best = infer.map_estimate(use_toulbar2=False)
    assert infer.log_partition_lower_bound(time_limit=0) >= best.log_score
    assert infer.map_estimate(queried, time_limit=0).log_score >= best.log_score
    assert best.upper_bound > (log_z := infer.tighten().upper_bound)
    assert (
        infer.map_estimate(time_limit=0).upper_bound == infer.map_estimate(queried, time_limit=0).upper_bound == log_z
    )

    infer = ConditionalCoveringInference(model, max_region_states=4)
    marginal = infer.map_estimate(queried)
    assert infer.log_partition_lower_bound(time_limit=0) >= marginal.log_score
    assert infer.map_estimate(time_limit=0).upper_bound <= marginal.upper_bound


def test_the_default_effort_repeats_and_survives_pickling(hard):
    model = spin_glass(8, coupling=2)
    first, second = ConditionalCoveringInference(model), ConditionalCoveringInference(model)
    result = first.map_estimate(use_toulbar2=False)
    assert not result.optimal and result == second.map_estimate(use_toulbar2=False) == first.map_estimate()
    assert pickle.loads(pickle.dumps(first)).map_estimate(time_limit=0) == result


def test_ctrl_c_keeps_the_best_so_far_and_the_object_goes_on(hard, monkeypatch):
    infer, ticks = ConditionalCoveringInference(model := near_ties(1, count=12)), itertools.count()

    def tick(_):
        if next(ticks) == 12:
            raise KeyboardInterrupt

    monkeypatch.setattr(progress.Ticker, "tick", tick)
    with pytest.raises(KeyboardInterrupt):
        infer.map_estimate(time_limit=60, use_toulbar2=False)
    kept = infer.map_estimate(time_limit=0)
    assert kept.log_score > ConditionalCoveringInference(model).map_estimate(time_limit=0).log_score
    check(later := infer.map_estimate(use_toulbar2=False), Enumeration(model), range(12))
    assert later.log_score >= kept.log_score and later.upper_bound <= kept.upper_bound


def test_long_work_shows_the_score_and_the_bound(hard, monkeypatch, capsys):
    monkeypatch.setattr(progress.config, "SHOW_PROGRESS", True)
    monkeypatch.setattr(progress, "_BAR_DELAY", 0)
    for shown in (False, True):
        ConditionalCoveringInference(near_ties(0)).map_query(show_progress=shown, use_toulbar2=False)
        assert ("bound" in capsys.readouterr().err) == shown


def test_toulbar2_is_optional(hard, monkeypatch):
    monkeypatch.setattr(toulbar2.Toulbar2, "search", lambda *_: pytest.fail("toulbar2 was used"))
    assert not ConditionalCoveringInference(near_ties(0)).map_estimate(use_toulbar2=False).optimal
    monkeypatch.setattr(toulbar2, "is_installed", lambda: False)
    infer = ConditionalCoveringInference(near_ties(0))
    with pytest.raises(ImportError, match="pip install pytoulbar2"):
        infer.map_query(use_toulbar2=True)
    with pytest.raises(TypeError, match="use_toulbar2"):
        infer.map_query(use_toulbar2="no")
    assert not infer.map_estimate().optimal


@NEEDS_TOULBAR2
def test_toulbar2_serves_several_threads_at_once(hard):
    calls = [delayed(ConditionalCoveringInference(near_ties(seed)).map_estimate)() for seed in range(2)]
    assert all(result.optimal for result in Parallel(2, backend="threading")(calls))
