"""Speeds, each as a ratio within one run."""

import functools
from argparse import Namespace
from statistics import geometric_mean

import networkx as nx
import numpy as np
from joblib.externals.loky import get_reusable_executor
from pgmpy.factors.discrete import DiscreteFactor
from threadpoolctl import threadpool_limits

from pgmpy_fcover import ConditionalCoveringInference, FractionalCoveringInference, spin_glass
from pgmpy_fcover._backend.minibucket.descent import Descent
from pgmpy_fcover._backend.minibucket.sizing import plan_buckets
from pgmpy_fcover._backend.minibucket.splitting import Heuristic
from pgmpy_fcover._backend.runtime.budget import Budget
from tests.backend.fractional.reference import ReferenceSolver
from tests.models import pairwise, problem_of

from .instances import instances_in, solver_of, squares, with_one_ninth
from .measuring import median_seconds, timed
from .peers import compare_passes
from .pygms_peer import Peer
from .report import Report, fixed

CLASSES = {"Paper's": FractionalCoveringInference, "Conditional": ConditionalCoveringInference}


def _sweep_seconds(infer: FractionalCoveringInference, evidence: dict | None = None) -> tuple[float, float, float, int]:
    """Time a sweep, the reference's sweep, and ``np.exp`` over the entries that a sweep visits."""
    best = solver_of(infer, evidence).best
    dual, state, visited = best.dual, best.state.copy(), best.dual.wiring.visited
    entries = -np.random.default_rng(0).random(visited)
    ours, exp = median_seconds(
        lambda: [dual.sweep(state) for _ in range(8)], lambda: [np.exp(entries).size for _ in range(8)], repeats=25
    )
    ours, exp = ours / 8, exp / 8
    return ours, median_seconds(ReferenceSolver(dual.wiring, dual.cover).sweep, repeats=3)[0], exp, visited


def sweeps(arguments: Namespace, report: Report) -> None:
    model, rows, ratios = spin_glass(100), [], []
    tightened = FractionalCoveringInference(model, squares(100))
    tightened.tighten(max_iter=30)
    cases = [("100x100, cover of 1/9", with_one_ninth(model, 100), None), ("100x100, tightened", tightened, None)]
    cases += [
        (each.name, FractionalCoveringInference(each.model, max_region_states=4096), each.evidence)
        for each in instances_in(arguments.folder, arguments.models)
    ]
    for name, infer, evidence in cases:
        ours, reference, exp, visited = _sweep_seconds(infer, evidence)
        ratios.append(reference / ours)
        rows.append(
            {
                "Model": name,
                "Entries": f"{visited:,}",
                "Sweep (ms)": fixed(1e3 * ours, 2),
                "Sweep / exp": fixed(ours / exp, 1),
                "Reference / sweep": round(ratios[-1]),
            }
        )
    report.table(rows)
    if ratios[2:]:
        report.say(f"Reference / sweep on the folder's models, in geometric mean: {geometric_mean(ratios[2:]):.0f}.")


def first_bound(_: Namespace, report: Report) -> None:
    model, regions = spin_glass(100), squares(100)
    raw = [(f.variables, f.cardinality.tolist(), f.values.ravel().tolist()) for f in model.factors]
    factors, bound = median_seconds(
        lambda: [DiscreteFactor(*arguments) for arguments in raw],
        lambda: FractionalCoveringInference(model, regions).log_partition_upper_bound(),
        repeats=7,
    )
    report.say(
        f"100x100: constructor plus bound takes {bound:.2f} s, {bound / factors:.2f} times "
        f"pgmpy's {factors:.2f} s for the factors."
    )
    infer = with_one_ninth(model, 100)
    result = infer.tighten(time_limit=60)
    goal = result.upper_bound + 0.05 * (result.initial_upper_bound - result.upper_bound)
    seconds = next(progress.seconds for progress in result.history if progress.upper_bound <= goal)
    report.say(
        f"From the cover of 1/9 ({result.initial_upper_bound:.1f}), 95% of the way to the bound after 60 s "
        f"({result.upper_bound:.1f}) takes {seconds:.2f} s, {seconds / bound:.1f} times constructor plus bound."
    )


def grid_pass(_: Namespace, report: Report) -> None:
    model, row = spin_glass(100), {"Model": "100x100, 16 states"}
    infer = ConditionalCoveringInference(model, max_region_states=16)
    infer.log_partition_upper_bound()
    run = solver_of(infer).presolved_solver._schedule.best
    compare_passes(run, Peer(model, {}, run.plan.heuristic.order), 16, row)
    report.table([row])


def shapes(_: Namespace, report: Report) -> None:
    """A hub and a dense graph, each beside a quarter of itself."""
    families = {
        "Star": lambda scale: nx.star_graph(2500 * scale**2),
        "Dense": lambda scale: nx.gnm_random_graph(250 * scale, 15_625 * scale**2, seed=0),
    }
    rows = []
    for family, graph in families.items():
        models = [pairwise(graph(scale).edges) for scale in (1, 2)]
        for name, kind in CLASSES.items():
            small, large = (timed(lambda m=model, k=kind: k(m).log_partition_upper_bound())[1] for model in models)
            size = f"{len(models[1]):,} variables, {len(models[1].factors):,} factors"
            rows.append(
                {
                    "Model": f"{family}: {size}",
                    "Class": name,
                    "Seconds": fixed(large, 2),
                    "Over a quarter of it": fixed(large / small, 1),
                }
            )
    report.table(rows)


def threads(_: Namespace, report: Report) -> None:
    problem = problem_of(pairwise(nx.complete_bipartite_graph(30, 30).edges))
    plan = plan_buckets(problem, Heuristic(list(range(60))), 2**21, 2**32, Budget())
    run = Descent(problem, plan.tree, plan.price)
    exact = ConditionalCoveringInference(pairwise(nx.complete_graph(28).edges))
    assert exact.tighten(time_limit=30).exact
    everything = np.ones(56, dtype=bool)
    works = {
        "A pass over regions of 2^21 states": lambda: run.advance(Budget()),
        "Exact elimination of a clique of 28": lambda: solver_of(exact).clamped_log_partition(everything, Budget()),
    }

    def limited(count: int, work: object) -> None:
        with threadpool_limits(count):
            work()

    rows = []
    for name, work in works.items():
        one, two = median_seconds(*(functools.partial(limited, count, work) for count in (1, 2)), repeats=5)
        rows.append(
            {"Work": name, "One thread (s)": fixed(one, 2), "Two (s)": fixed(two, 2), "Ratio": fixed(one / two, 2)}
        )
    report.table(rows)


def batch(_: Namespace, report: Report) -> None:
    infer, rng = ConditionalCoveringInference(spin_glass(18)), np.random.default_rng(0)
    rows = [{int(v): int(rng.integers(2)) for v in rng.permutation(324)[:10]} for _ in range(500)]
    table = []
    # A virtual machine's second core comes and goes, so one pair of runs is not enough.
    for _ in range(3):
        (alone, one), (shared, two) = (timed(lambda n=n: infer.score_evidence(rows, n_jobs=n)) for n in (1, 2))
        assert alone.equals(shared)
        get_reusable_executor().shutdown()
        table.append(
            {
                "Sets": len(rows),
                "Alone (s)": fixed(one, 1),
                "Two processes (s)": fixed(two, 1),
                "Ratio": fixed(one / two, 2),
            }
        )
    report.table(table)


PARTS = {
    "sweeps": sweeps,
    "first-bound": first_bound,
    "grid-pass": grid_pass,
    "shapes": shapes,
    "threads": threads,
    "batch": batch,
}
