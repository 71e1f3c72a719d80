"""The anytime behaviour that both classes share."""

import dataclasses
import itertools
import sys

import numpy as np
import pytest
from pgmpy import config

from pgmpy_fcover import MapResult, spin_glass
from tests.answers import Enumeration
from tests.models import factor, markov

MODEL = spin_glass(4, coupling=2)
LOG_Z = Enumeration(MODEL).log_z


def test_max_iter_bounds_the_history(loose):
    result = loose(MODEL).tighten(max_iter=3, tol=0)
    assert [progress.iteration for progress in result.history] == [0, 1, 2, 3]
    assert (result.stop_reason, result.converged, result.exact) == ("max_iter", False, False)
    assert result.initial_upper_bound == loose(MODEL).log_partition_upper_bound()


def test_a_callback_sees_each_iteration_and_can_stop(loose):
    seen = []
    result = loose(MODEL).tighten(tol=0, callback=lambda progress: seen.append(progress) or len(seen) == 2)
    assert result.stop_reason == "callback" and list(result.history[1:]) == seen


def test_no_time_still_gives_a_bound(loose):
    result = loose(MODEL).tighten(time_limit=0)
    assert result.stop_reason == "time_limit" and LOG_Z < result.upper_bound < np.inf


def test_a_wide_tolerance_converges(loose):
    result = loose(MODEL).tighten(tol=1.0)
    assert result.converged and result.stop_reason == "converged"


def test_tightening_goes_on_and_other_evidence_has_no_effect(loose):
    interleaved, straight = loose(MODEL), loose(MODEL)
    first = interleaved.tighten({0: 1}, max_iter=3, tol=0)
    assert interleaved.log_partition_upper_bound({0: 1}) == first.upper_bound
    interleaved.tighten({5: 0}, max_iter=2)
    second = interleaved.tighten({0: 1}, max_iter=3, tol=0)
    assert second.initial_upper_bound == first.upper_bound
    assert second.upper_bound == straight.tighten({0: 1}, max_iter=6, tol=0).upper_bound


def test_few_evidence_sets_are_remembered(inference, monkeypatch):
    infer = inference(spin_glass(5))
    bounds = [infer.log_partition_upper_bound({variable: 0}) for variable in range(25)]
    assert len(infer._sessions._by_evidence) == 16
    assert infer.log_partition_upper_bound({0: 0}) == bounds[0]


def interrupt_after(lines):
    """Return a trace function that raises KeyboardInterrupt at that line of the package's solvers."""
    counter = itertools.count()

    def trace(frame, event, _):
        if not any(part in frame.f_code.co_filename for part in ("_backend", "_solvers", "_tasks")):
            return None
        if event == "line" and next(counter) == lines:
            raise KeyboardInterrupt
        return trace

    return trace


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_ctrl_c_at_any_line_loses_nothing(loose):
    infer, best, interruptions = loose(MODEL), np.inf, 0
    for lines in np.random.default_rng(0).integers(1, 4000, 60):
        tracer = sys.gettrace()
        sys.settrace(interrupt_after(lines))
        try:
            infer.tighten(max_iter=20, tol=0)
        except KeyboardInterrupt:
            interruptions += 1
        finally:
            sys.settrace(tracer)
        bound = infer.log_partition_upper_bound()
        assert LOG_Z <= bound <= best
        best = bound
    assert interruptions > 30
    assert infer.query([0]).values.sum() == pytest.approx(1)
    assert LOG_Z <= infer.tighten(max_iter=30).upper_bound <= best


@pytest.mark.parametrize(("ours", "pgmpys"), [(True, True), (True, False), (False, True)])
def test_the_bar_needs_both_switches(loose, ours, pgmpys, capsys, monkeypatch):
    monkeypatch.setattr(config, "SHOW_PROGRESS", pgmpys)
    loose(MODEL).tighten(max_iter=1, show_progress=ours)
    printed = capsys.readouterr()
    assert ("Tightening" in printed.err) == (ours and pgmpys) and not printed.out


@pytest.mark.parametrize(
    "options", [{"time_limit": -1}, {"time_limit": np.nan}, {"max_iter": 1.5}, {"tol": "x"}, {"callback": 3}]
)
def test_bad_limits_are_refused_and_the_object_still_works(loose, options):
    infer = loose(MODEL)
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        infer.tighten(**options)
    assert infer.tighten(max_iter=1).upper_bound > LOG_Z


def test_results_are_frozen_and_print_names_as_text(inference):
    infer = inference(markov(factor(["<b>$x$</b>"], [1, 3])))
    result = infer.tighten()
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.upper_bound = 0
    assert "1.386294 nats (exact)" in repr(result) and "1.386294 nats" in result._repr_html_()
    shown = infer.map_estimate()._repr_html_()
    assert "&lt;b&gt;$x$" in shown and "<b>" not in shown and "mathjax_ignore" in shown
    assert "(1,000 in all)" in repr(MapResult(dict.fromkeys(range(1000), 0), 0.0, 1.0, False))
