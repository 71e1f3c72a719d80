"""Work on large tables keeps to the limit on threads."""

import threading
from types import SimpleNamespace

import pytest

from pgmpy_fcover._backend.runtime import threads


@pytest.mark.parametrize(("name", "value"), [("VECLIB_MAXIMUM_THREADS", "1"), ("OMP_NUM_THREADS", "1,2")])
def test_the_environment_limits_threads_where_no_blas_is_seen(monkeypatch, name, value):
    monkeypatch.setattr(threads, "blas", lambda: SimpleNamespace(lib_controllers=[]))
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "0")
    monkeypatch.setenv("MKL_NUM_THREADS", "many")
    monkeypatch.setenv(name, value)
    used = []
    threads.for_each(lambda _: used.append(threading.current_thread()), range(8), 2**30)
    assert used == [threading.current_thread()] * 8
