import copy
import pickle

import joblib
import numpy as np
import pandas as pd
import pytest

from pgmpy_fcover import ConditionalCoveringInference, FractionalCoveringInference, spin_glass
from pgmpy_fcover._backend.exact.search import ExactSearch
from pgmpy_fcover._queries import tables
from tests.answers import Enumeration
from tests.models import factor, markov, random_bayesian

MODEL = spin_glass(4)
ROWS = [{0: 1, 5: 0}, {}, {3: 1}, {5: 0, 0: 1}, {0: 0, 5: 0}, {9: 1}]


def test_a_dataframe_with_empty_cells_scores_each_row(inference):
    model = random_bayesian(1)
    data = pd.DataFrame(
        {"v6": ["s0", None, "s1", ""], "v2": pd.array(["s1", "s0", pd.NA, pd.NA], dtype="string")}, index=list("wxyz")
    )
    scores = inference(model).score_evidence(data, lower_bounds=True)
    rows = [{"v6": "s0", "v2": "s1"}, {"v2": "s0"}, {"v6": "s1"}, {}]
    assert list(scores.index) == list("wxyz") and scores["exact"].all()
    for column in ("lower_bound", "upper_bound"):
        np.testing.assert_allclose(scores[column], [Enumeration(model, row).log_z for row in rows], atol=1e-12)


def test_integer_states_survive_a_column_that_nan_made_float(loose):
    scores = loose(MODEL).score_evidence(pd.DataFrame(ROWS))
    assert scores["upper_bound"].tolist() == [loose(MODEL).log_partition_upper_bound(row) for row in ROWS]


def test_repeated_rows_and_structures_are_worked_out_once(monkeypatch):
    counts = {"_bounds": 0, "_try_plain_orders": 0}
    for owner, name in ((tables, "_bounds"), (ExactSearch, "_try_plain_orders")):

        def counted(*arguments, name=name, original=getattr(owner, name)):  # noqa: B008
            counts[name] += 1
            return original(*arguments)

        monkeypatch.setattr(owner, name, counted)
    ConditionalCoveringInference(MODEL).score_evidence(ROWS)
    assert counts == {"_bounds": 0, "_try_plain_orders": 1}
    ConditionalCoveringInference(MODEL, max_region_states=4).score_evidence(ROWS)
    # The second plan for all rows finds no tree, and each pattern then gets its own.
    assert counts == {"_bounds": 5, "_try_plain_orders": 2 + 4}


def test_a_bad_row_is_named_and_an_empty_batch_is_empty(inference):
    infer = inference(MODEL)
    with pytest.raises(ValueError, match="Row 1: Evidence 0=7 is not a state"):
        infer.score_evidence([{0: 1}, {0: 7}])
    with pytest.raises(ValueError, match="Column 'x' is not in the model"):
        infer.score_evidence(pd.DataFrame({"x": [0]}))
    assert list(infer.score_evidence([]).columns) == ["upper_bound", "exact"]


def test_one_process_two_processes_and_dask_give_the_same_numbers():
    from distributed import Client, LocalCluster

    infers = [ConditionalCoveringInference(MODEL, max_region_states=4), FractionalCoveringInference(MODEL, "factors")]
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(**options, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as cluster,
        Client(cluster) as client,
    ):
        for infer in infers:
            serial = infer.score_evidence(ROWS, max_iter=2)
            pd.testing.assert_frame_equal(infer.score_evidence(ROWS, max_iter=2, n_jobs=2), serial, check_exact=True)
            with joblib.parallel_config(backend="dask"):
                on_dask = infer.score_evidence(ROWS, max_iter=2, n_jobs=-1)
            pd.testing.assert_frame_equal(on_dask, serial, check_exact=True)
            bound = infer.tighten(max_iter=3).upper_bound
            assert client.submit(infer.log_partition_upper_bound, pure=False).result() == bound


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda infer: pickle.loads(pickle.dumps(infer))])
def test_a_copy_keeps_the_work_and_goes_on(loose, duplicate):
    infer = loose(MODEL)
    infer.tighten(max_iter=3, tol=0)
    infer.map_query()
    twin = duplicate(infer)
    assert twin.tighten(max_iter=2, tol=0).upper_bound == infer.tighten(max_iter=2, tol=0).upper_bound


@pytest.mark.parametrize(
    ("location", "arguments"),
    [
        (b"fractional\nFractionalCoveringInference", {"regions": [[0, 1, 4, 5]], "topology": "bipartite"}),
        (b"conditional\nConditionalCoveringInference", {"max_region_states": 4, "seed": 1}),
    ],
)
def test_a_pickle_in_format_1_from_other_code_is_rebuilt(location, arguments):
    kind = pickle.loads(b"cpgmpy_fcover._inference." + location + b"\n.")
    loaded = kind.__new__(kind)
    loaded.__setstate__({"format": 1, "model": MODEL, "arguments": arguments, "code": "other", "work": b"unreadable"})
    assert loaded.log_partition_upper_bound() == kind(MODEL, **arguments).log_partition_upper_bound()


def test_results_pickle_from_where_they_always_have(loose):
    infer = loose(MODEL)
    for result in (infer.tighten(max_iter=1), infer.map_estimate()):
        stored = pickle.dumps(result)
        assert b"pgmpy_fcover._inference.results" in stored and pickle.loads(stored) == result


def test_the_error_for_impossible_evidence_can_come_back_from_a_worker(inference):
    with pytest.raises(ValueError, match="impossible") as caught:
        inference(markov(factor("AB", [0, 0, 1, 1]))).query(["B"], {"A": 0})
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)
