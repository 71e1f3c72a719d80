"""Work that goes to workers gives the same numbers, whatever becomes of the workers."""

import contextlib
import itertools
import math
import threading
import time
from types import SimpleNamespace

import dask
import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster, get_worker
from joblib._parallel_backends import ThreadingBackend
from joblib.externals.loky.process_executor import TerminatedWorkerError

from pgmpy_fcover import ConditionalCoveringInference, FractionalCoveringInference, spin_glass
from pgmpy_fcover._backend.runtime import workers
from pgmpy_fcover._inference import options as checks
from pgmpy_fcover._inference import thread_pool
from pgmpy_fcover._queries import tables
from tests.answers import grid_log_z

pytestmark = pytest.mark.usefixtures("quiet")

SIDE = 12
MODEL = spin_glass(SIDE)
LOG_Z = grid_log_z(MODEL, SIDE)


@pytest.fixture(autouse=True)
def small_work_is_shared(regime):
    regime.first_tree_only()
    regime.workers_take_small_tasks()
    regime.default_work(sampling=0.15)


@pytest.fixture
def rounds(monkeypatch):
    """The kind of each round's payload, and whether the round carried it."""
    seen, original = [], workers.Workers._round

    def recorded(self, payload, task, chunks, budget, sends):
        seen.append((payload.kind, sends))
        return original(self, payload, task, chunks, budget, sends)

    monkeypatch.setattr(workers.Workers, "_round", recorded)
    return seen


def eliminated(**options):
    result = ConditionalCoveringInference(MODEL, max_memory=2**18).tighten(**options)
    assert result.exact and result.upper_bound == pytest.approx(LOG_Z, rel=1e-12)
    return result.upper_bound


def sampled(**options):
    found = ConditionalCoveringInference(spin_glass(7, 2.0), max_region_states=4).estimate(**options)
    assert not found.exact
    return found.log_partition, found.standard_error, found.interval, found.marginals[3].values.tolist()


@contextlib.contextmanager
def on_dask(count, **options):
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(n_workers=count, threads_per_worker=1, processes=False, protocol="tcp://", **local) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask", **options),
    ):
        yield cluster


SOLVE_EACH = tables._each


def scored(**options):
    rows = [{variable: 1} for variable in range(9)]
    return FractionalCoveringInference(spin_glass(3), "factors").score_evidence(rows, **options)["upper_bound"].tolist()


def test_processes_give_the_same_numbers_and_get_the_model_once(rounds):
    alone = eliminated(), sampled()
    assert not rounds
    assert (eliminated(n_jobs=2), sampled(n_jobs=2)) == alone
    for kind in ("Elimination", "_proposal"):
        sent = [sends for own, sends in rounds if own == kind]
        assert sent[0] and len(sent) >= 3 and not all(sent[1:])


def test_dask_gives_the_same_numbers_when_a_worker_is_stopped_midway(rounds, monkeypatch):
    alone, original = (eliminated(), sampled()), workers.Workers._round
    with on_dask(3) as cluster:

        def stopping(*arguments, **keywords):
            if len(rounds) == 2:
                cluster.scale(2)
            return original(*arguments, **keywords)

        monkeypatch.setattr(workers.Workers, "_round", stopping)
        assert (eliminated(), sampled()) == alone
        assert len(rounds) > 6 and len(cluster.workers) == 2


def drop_the_worker(*_):
    """Cut the worker off from its scheduler, which sees a crash."""
    worker = get_worker()
    worker.loop.add_callback(worker.batched_stream.abort)
    time.sleep(0.2)


@pytest.mark.parametrize(("retries", "cause"), [(0, "KilledWorker"), (9, "no worker")])
def test_a_dask_task_that_kills_its_workers_ends_in_a_warning(monkeypatch, retries, cause):
    monkeypatch.setattr(workers, "_wait", drop_the_worker)
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": retries}),
        on_dask(2 if retries else 4, wait_for_workers_timeout=0.1 if retries else 60),
        pytest.warns(UserWarning, match=f"goes on alone.*{cause}"),
    ):
        eliminated(n_jobs=2)


def score_on_a_later_worker(*arguments):
    return drop_the_worker() if get_worker().name < 2 else SOLVE_EACH(*arguments)


@pytest.mark.filterwarnings("error:The workers keep failing")
def test_workers_that_replace_all_the_lost_ones_get_their_tasks(monkeypatch):
    alone = scored()
    monkeypatch.setattr(tables, "_each", score_on_a_later_worker)
    with on_dask(2) as cluster:
        threading.Timer(0.3, cluster.scale, [3]).start()
        assert scored(n_jobs=2) == alone


def test_scoring_goes_on_alone_on_an_empty_cluster():
    alone = scored()
    with on_dask(0, wait_for_workers_timeout=0.1), pytest.warns(UserWarning, match="goes on alone.*no worker"):
        assert scored() == alone


def test_a_time_limit_does_not_wait_for_an_empty_cluster(monkeypatch):
    monkeypatch.setattr(workers, "PREPARATION_SHARE", 1e-3)
    monkeypatch.setattr(workers, "_GRACE_SECONDS", 0.0)
    with on_dask(0):
        eliminated(time_limit=60, n_jobs=-1)


def test_rounds_and_fits_take_no_more_of_a_cluster_than_was_asked_for():
    with on_dask(3), checks.workers(2):
        crew, holder = workers.current_workers(), SimpleNamespace(payload=workers.Payload(dict))
        rounds = [crew.run(holder, lambda *_: get_worker().address, range(6), workers.Budget()) for _ in range(4)]
        assert len(set(itertools.chain(*rounds))) == 2
        assert [thread_pool.thread_count(n_jobs) for n_jobs in (None, 2, -1)] == [1, 2, joblib.cpu_count()]


PLACES = set()


def score_and_note_the_place(*arguments):
    PLACES.add(threading.current_thread())
    time.sleep(0.1)
    return SOLVE_EACH(*arguments)


def test_scoring_takes_no_more_of_a_cluster_than_was_asked_for(monkeypatch):
    alone = scored()
    monkeypatch.setattr(tables, "_each", score_and_note_the_place)
    with on_dask(3):
        for n_jobs, count in ((1, 0), (2, 2), (-2, 2), (-1, 3), (5, 3)):
            PLACES.clear()
            assert scored(n_jobs=n_jobs) == alone
            assert len(PLACES - {threading.current_thread()}) == count


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_rows_of_a_killed_worker_are_made_again(monkeypatch):
    alone, calls = scored(), itertools.count()

    def dying_once(*arguments):
        if next(calls) == 5:
            raise TerminatedWorkerError
        return SOLVE_EACH(*arguments)

    monkeypatch.setattr(tables, "_each", dying_once)
    with joblib.parallel_config(backend="threading"):
        assert scored(n_jobs=2) == alone


class Failing(ThreadingBackend):
    """Loses the rounds whose numbers are given, and with them all that its workers held."""

    def __init__(self, lost):
        super().__init__()
        self.lost, self.calls = lost, 0

    def configure(self, *arguments, **keywords):
        self.calls += 1
        if self.calls in self.lost:
            workers._held.clear()
            raise OSError("a worker died")
        return super().configure(*arguments, **keywords)


def test_a_lost_round_is_made_again():
    with joblib.parallel_config(backend=(backend := Failing({3}))):
        assert eliminated(n_jobs=2) == eliminated(n_jobs=1)
    assert backend.calls > 3


def test_workers_that_keep_failing_are_given_up():
    with joblib.parallel_config(backend=Failing(range(2, 99))), pytest.warns(UserWarning, match="a worker died"):
        assert sampled(n_jobs=3) == sampled(n_jobs=1)


def test_exact_marginals_are_shared_out_too(rounds):
    infer = ConditionalCoveringInference(spin_glass(11), max_memory=2**17)
    with joblib.parallel_config(backend="threading"):
        found = infer.estimate(n_jobs=2)
    whole = ConditionalCoveringInference(spin_glass(11)).estimate()
    assert found.exact and rounds
    for variable in (0, 60, 120):
        np.testing.assert_allclose(found.marginals[variable].values, whole.marginals[variable].values, atol=1e-10)


def test_under_a_time_limit_the_answers_hold(rounds):
    with joblib.parallel_config(backend="threading"):
        assert eliminated(time_limit=60, n_jobs=2)
        found = ConditionalCoveringInference(MODEL, max_region_states=8).estimate(time_limit=1.5, n_jobs=2)
    assert found.interval[0] <= LOG_Z <= found.interval[1]
    assert rounds


def test_workers_that_start_too_slowly_leave_time_to_sample_alone(monkeypatch):
    rounds = []

    def timing_out(self, payload, task, chunks, budget, sends):
        rounds.append(budget.seconds_to_deadline)
        budget._deadline = -math.inf
        return [None] * len(chunks)

    monkeypatch.setattr(workers.Workers, "_round", timing_out)
    crew, budget = workers.Workers(2), workers.Budget(seconds=1000)
    holder = SimpleNamespace(payload=workers.Payload(dict))
    assert list(crew.run(holder, lambda _, item, __: item, [1, 2], budget)) == [1, 2]
    assert len(rounds) == 1 and rounds[0] < 400 and crew.planned(budget) == 1


def test_a_deadline_drops_only_the_last_items():
    class Holder:
        payload = workers.Payload(dict)

    def task(_, item, budget):
        if item == 1:
            raise workers.OutOfTimeError
        return item

    done = []
    with joblib.parallel_config(backend="threading"), pytest.raises(workers.OutOfTimeError):
        done.extend(workers.Workers(2).run(Holder(), task, [0, 1, 2, 3], workers.Budget()))
    assert done == [0]


def test_threads_do_not_see_each_others_workers():
    counts = []
    with workers.using_workers(5):
        (thread := threading.Thread(target=lambda: counts.append(workers.current_workers().count))).start()
        thread.join()
    assert counts == [1] and workers.current_workers().count == 1


@pytest.mark.parametrize("n_jobs", [0, 1.5, "2", True, math.nan])
@pytest.mark.parametrize("call", ["tighten", "estimate"])
def test_a_bad_number_of_workers_is_refused(call, n_jobs):
    infer = FractionalCoveringInference(spin_glass(2))
    with pytest.raises((ValueError, TypeError), match="n_jobs"):
        getattr(infer, call)(n_jobs=n_jobs)
    assert infer.tighten(n_jobs=2).exact
