"""What each kernel gains over the form that small models use, and what compiling costs."""

import math
import os
import subprocess
import sys
import tempfile
from argparse import Namespace
from collections.abc import Callable
from unittest import mock

import numpy as np

from pgmpy_fcover import ConditionalCoveringInference, image_grid, spin_glass
from pgmpy_fcover._backend.exact.orders import OrderFinder
from pgmpy_fcover._backend.gibbs.sites import SiteGibbs
from pgmpy_fcover._backend.gibbs.sweeps import Gibbs
from pgmpy_fcover._backend.minibucket.descent import Descent
from pgmpy_fcover._backend.minibucket.sizing import plan_buckets
from pgmpy_fcover._backend.minibucket.splitting import Heuristic, split_buckets
from pgmpy_fcover._backend.runtime import prices
from pgmpy_fcover._backend.runtime.budget import Budget

from .instances import solver_of
from .measuring import median_seconds, timed
from .report import Report, fixed

_MODEL = "spin_glass(200, as_arrays=True)"
_CALLS = {
    "first bound": "infer.log_partition_upper_bound()",
    "`estimate`": "infer.estimate(time_limit=2, show_progress=False)",
    "`map_estimate`": "infer.map_estimate(time_limit=2, show_progress=False)",
}


def _with_numba_priced(price: float, action: Callable[[], object]) -> Callable[[], object]:
    return mock.patch.object(prices, "NUMBA", price)(action)


def gains(_: Namespace, report: Report) -> None:
    rng, budget = np.random.default_rng(0), Budget()
    glass, image, chain = (
        solver_of(ConditionalCoveringInference(model)).problem
        for model in (
            spin_glass(100, as_arrays=True),
            image_grid(rng.normal(size=(100, 100, 16)), np.eye(16)),
            image_grid(np.zeros((1, 10_000, 4)), rng.normal(size=(4, 4))),
        )
    )
    finder = OrderFinder(glass, 0)
    heuristic = Heuristic(finder.min_fill(budget).variables)

    def passes(problem: object, heuristic: Heuristic) -> Descent:
        plan = plan_buckets(problem, heuristic, 64, math.inf, budget)
        run = Descent(problem, plan.tree, plan.price)
        for _ in range(4):
            run.advance(budget)
        return run

    def sweeps(problem: object) -> None:
        if prices.NUMBA < 0:
            gibbs, states = SiteGibbs(problem, 1.0), np.zeros(len(problem.cards), dtype=np.int32)
        else:
            states = (gibbs := Gibbs(problem, 1.0)).start(1, rng)[0]
        for _ in range(50):
            gibbs.sweep(states, 1.0, rng, budget)

    def draws() -> object:
        return run.passes(budget).draws(4, rng, budget)

    run = passes(glass, heuristic)
    cases = {
        "Min-fill, with its price": lambda: finder.min_fill(budget),
        "Splitting": lambda: split_buckets(glass, heuristic, 64, budget),
        "Splitting in an adapted order": lambda: split_buckets(glass, heuristic._replace(adapts=True), 64, budget),
        "A plan and four passes": lambda: passes(glass, heuristic),
        "The same on a chain": lambda: passes(chain, Heuristic(range(10_000))),
        "Four draws": draws,
        "50 Gibbs sweeps of one chain, with the set-up": lambda: sweeps(glass),
        "The same with 16 states": lambda: sweeps(image),
    }
    rows = []
    for name, action in cases.items():
        plain, compiled = median_seconds(*(_with_numba_priced(p, action) for p in (math.inf, -1.0)), repeats=3)
        times = {"Without Numba (ms)": fixed(1e3 * plain, 0), "Compiled (ms)": fixed(1e3 * compiled, 1)}
        rows.append({"Work": name, **times, "Ratio": fixed(plain / compiled, 1)})
    report.table(rows)


def compiling(_: Namespace, report: Report) -> None:
    """A fresh process with an empty cache, against another with the cache that it left."""
    rows = []
    for name, call in _CALLS.items():
        code = f"from pgmpy_fcover import *; infer = ConditionalCoveringInference({_MODEL}); {call}"
        with tempfile.TemporaryDirectory() as folder:
            command, environment = (
                [sys.executable, "-W", "ignore", "-c", code],
                os.environ | {"NUMBA_CACHE_DIR": folder},
            )
            cold, warm = (timed(lambda c=command, e=environment: subprocess.check_call(c, env=e))[1] for _ in range(2))
        rows.append({"First call": name, "Seconds of compiling": fixed(cold - warm, 1)})
    report.table(rows)


PARTS = {"gains": gains, "compiling": compiling}
