"""What a second worker adds. Runs with one and with two take turns, and the median ratio counts."""

import statistics
from argparse import Namespace
from collections.abc import Callable

import networkx as nx
from threadpoolctl import threadpool_limits

from pgmpy_fcover import ConditionalCoveringInference, spin_glass
from pgmpy_fcover._adapter.questions import read_evidence
from tests.models import pairwise

from .measuring import timed
from .report import Report, fixed

PAIRS = 5
CLIQUE = 39


def _compare(report: Report, rate: Callable[[int], float], unit: str) -> None:
    with threadpool_limits(1):
        pairs = [(rate(1), rate(2)) for _ in range(PAIRS)]
    report.table(
        [
            {f"One worker ({unit})": f"{one:.3g}", "Two": f"{two:.3g}", "Ratio": fixed(two / one, 2)}
            for one, two in pairs
        ]
    )
    report.say(f"Median ratio: {statistics.median(two / one for one, two in pairs):.2f}.")


def elimination(_: Namespace, report: Report) -> None:
    """The whole call is timed, with the search for a tree and the workers' start."""
    model = pairwise(nx.complete_graph(CLIQUE).edges)

    def rate(n_jobs: int) -> float:
        result, seconds = timed(lambda: ConditionalCoveringInference(model).tighten(time_limit=3600, n_jobs=n_jobs))
        assert result.exact
        return 3600 / seconds

    _compare(report, rate, "eliminations an hour")


def sampling(arguments: Namespace, report: Report) -> None:
    """All runs sample from one bound, for the same time."""
    infer, seeds = ConditionalCoveringInference(spin_glass(30), max_region_states=1024), iter(range(1, 99))
    infer.tighten(time_limit=arguments.time_limit / 2)

    def rate(n_jobs: int) -> float:
        _, seconds = timed(lambda: infer.estimate(time_limit=arguments.time_limit, seed=next(seeds), n_jobs=n_jobs))
        estimator = infer._sessions.posterior(read_evidence(infer._indexed, None, None)).estimation._estimator
        return sum(sum(pool._totals.sizes) for pool in estimator.pools.values()) / seconds

    _compare(report, rate, "work a second")


PARTS = {"elimination": elimination, "sampling": sampling}
