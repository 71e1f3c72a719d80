"""The paper's experiments on spin glasses."""

import copy
import math
from argparse import Namespace
from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure
from pgmpy.inference import Mplp

from pgmpy_fcover import ConditionalCoveringInference, FractionalCoveringInference, spin_glass
from pgmpy_fcover._backend.fractional.direction import BarrierSolver, solve_with_highs
from pgmpy_fcover._backend.runtime.budget import Budget

from .instances import instances_in, solver_of, squares, with_one_ninth
from .measuring import median_seconds, timed
from .report import Report, fixed
from .trw import best_trw

TOPOLOGIES = {"hasse": "Hasse", "bipartite": "Bipartite"}


def _plot(report: Report, x: list, lines: dict[str, list], **labels: str) -> None:
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    for label, values in lines.items():
        axes.plot(x, values, marker="o", label=label)
    axes.set(**labels)
    axes.legend()
    report.save(figure)


def _plain_sweeps(solver: object) -> tuple[int, Callable[[], None]]:
    """Count Figure 1's own sweeps, without momentum, up to a primal-dual gap of 1e-4; return one to time."""
    dual, state, count = solver.best.dual, solver.best.state.copy(), 0
    while True:
        dual.sweep(state)
        beliefs, count = dual.beliefs(state), count + 1
        if abs(dual.value(state) - dual.primal(beliefs)) <= 1e-4 and dual.disagreement(beliefs) <= 2e-4:
            return count, lambda: dual.sweep(state)


def figure_3(_: Namespace, report: Report) -> None:
    sides, rows, seconds = [5, 10, 20, 40, 60, 80, 100], [], {name: [] for name in TOPOLOGIES.values()}
    for side in sides:
        model, row = spin_glass(side), {"Grid": f"{side}x{side}"}
        runs = [_plain_sweeps(solver_of(with_one_ninth(model, side, topology=topology))) for topology in TOPOLOGIES]
        times = median_seconds(*(sweep for _, sweep in runs), repeats=60)
        for name, (count, _), each in zip(seconds, runs, times, strict=True):
            seconds[name].append(count * each)
            row |= {f"{name} sweeps": count, f"{name} (ms)": fixed(1e3 * count * each, 1)}
        rows.append(row | {"Bipartite / Hasse": fixed(seconds["Bipartite"][-1] / seconds["Hasse"][-1], 2)})
    report.table(rows)
    _plot(report, sides, seconds, xlabel="side of the grid (spins)", ylabel="time to a gap of 1e-4 (s)")


def figure_4(_: Namespace, report: Report) -> None:
    sides, rows, epsilon = [5, 10, 20, 50, 100, 200, 300], [], 0.01
    seconds = {"Barrier (Figure 2), 100 sweeps": [], "HiGHS": []}
    for side in sides:
        infer = with_one_ninth(spin_glass(side), side)
        infer.log_partition_upper_bound()
        solver = solver_of(infer)
        regions, dual = solver.regions, solver.best.dual
        entropies = dual.entropies(dual.beliefs(solver.best.state))
        ours, our_seconds = timed(lambda r=regions, h=entropies: BarrierSolver(r).solve(h, epsilon, 100, Budget()))
        best, seconds_of_highs = timed(lambda r=regions, h=entropies: solve_with_highs(r, h, Budget()))
        for line, value in zip(seconds.values(), (our_seconds, seconds_of_highs), strict=True):
            line.append(value)
        rows.append(
            {
                "Grid": f"{side}x{side}",
                "Barrier (s)": fixed(our_seconds),
                "HiGHS (s)": fixed(seconds_of_highs),
                "HiGHS / barrier": fixed(seconds_of_highs / our_seconds, 1),
                "Barrier objective": fixed(ours.cover @ entropies, 2),
                "HiGHS objective": fixed(best.lower_bound, 2),
                "Theorem 6 allows": fixed(epsilon * np.log(np.diff(regions.around.indptr)).sum(), 2),
            }
        )
    report.table(rows)
    _plot(
        report,
        sides,
        seconds,
        xlabel="side of the grid (spins)",
        ylabel="time for one direction (s)",
        xscale="log",
        yscale="log",
    )


def directions(_: Namespace, report: Report) -> None:
    """The two direction solvers end to end, which is what the default rests on."""
    rows = []
    for side in (10, 20, 30, 50, 100):
        model, row = spin_glass(side), {"Grid": f"{side}x{side}"}
        for solver in ("barrier", "highs"):
            infer = FractionalCoveringInference(model, squares(side), direction_solver=solver)
            row[f"Bound with {solver}"] = fixed(infer.tighten(time_limit=4).upper_bound)
        rows.append(row | {"Pairs": sum(map(len, infer.covering_numbers))})
    report.table(rows)


def _grown(model: object) -> FractionalCoveringInference:
    return FractionalCoveringInference(model, max_region_states=4096)


def _strips(side: int, width: int) -> list[list[int]]:
    """Return strips of rows and of columns, each at two offsets."""
    grid, cuts = (
        np.arange(side * side).reshape(side, side),
        [range(start, side, width) for start in (width, width // 2)],
    )
    return [strip.ravel().tolist() for lines in (grid, grid.T) for cut in cuts for strip in np.split(lines, cut)]


def figure_5(_: Namespace, report: Report) -> None:
    methods = {
        "Cover of 1/9": lambda model: with_one_ninth(model, 10).log_partition_upper_bound(),
        "Tightened cover": lambda model: FractionalCoveringInference(model, squares(10)).tighten().upper_bound,
        "Grown cover": lambda model: _grown(model).tighten().upper_bound,
        "Wide cover": lambda model: FractionalCoveringInference(model, _strips(10, 4)).tighten().upper_bound,
        "Optimised TRW": best_trw,
        "Conditional, 16 states": lambda model: ConditionalCoveringInference(model, 16).tighten().upper_bound,
    }
    couplings, rows, gaps = [0, 0.25, 0.5, 1, 1.5, 2], [], {name: [] for name in methods}
    for coupling in couplings:
        models = [spin_glass(10, coupling, seed) for seed in range(5)]
        exact = [ConditionalCoveringInference(model).tighten() for model in models]
        assert all(result.exact for result in exact)
        row = {"Coupling": coupling, "ln Z": fixed(np.mean([result.upper_bound for result in exact]), 2)}
        for name, method in methods.items():
            own = [method(model) - result.upper_bound for model, result in zip(models, exact, strict=True)]
            gaps[name].append(np.mean(own))
            row[name] = f"{fixed(np.mean(own), 2)} ± {np.std(own, ddof=1):.2f}"
        rows.append(row)
    report.table(rows)
    _plot(report, couplings, gaps, xlabel="coupling strength", ylabel="upper bound - ln Z (nats, mean of 5 seeds)")


def _mplp_score(model: object) -> float:
    logs = copy.deepcopy(model)
    for factor in logs.factors:
        factor.values = np.log(factor.values)
    states = Mplp(copy.deepcopy(logs)).map_query()
    return sum(factor.values[tuple(states[v] for v in factor.variables)] for factor in logs.factors)


def references(arguments: Namespace, report: Report) -> None:
    """Our values minus those of a folder's reference.csv, and MAP scores, on its grids."""
    rows = []
    for instance in instances_in(arguments.folder, arguments.models):
        if "best_cover" not in instance.reference:
            continue
        model, known = instance.model, instance.reference
        side, row = math.isqrt(len(model)), {"Grid": instance.name}
        for topology, name in TOPOLOGIES.items():
            bound = with_one_ninth(model, side, topology=topology).log_partition_upper_bound()
            row[f"1/9, {name}"] = f"{bound - known['fixed_cover']:.0e}"
        result, seconds = timed(FractionalCoveringInference(model, squares(side)).tighten)
        small = ConditionalCoveringInference(model, max_region_states=16).tighten().upper_bound
        best, papers = (
            kind(model).map_estimate() for kind in (ConditionalCoveringInference, FractionalCoveringInference)
        )
        row["Tightened - best cover"] = f"{fixed(result.upper_bound - known['best_cover'], 4)} ({seconds:.1f} s)"
        row["Our TRW - best TRW"] = fixed(best_trw(model) - known["best_trw"], 2)
        grown, seconds = timed(_grown(model).tighten)
        row["Grown - best TRW"] = f"{fixed(grown.upper_bound - known['best_trw'], 2)} ({seconds:.1f} s)"
        row["16 states - best TRW"] = fixed(small - known["best_trw"], 2)
        row["MAP: conditional, paper's, Mplp"] = ", ".join(
            [*(fixed(found.log_score) + "*" * found.optimal for found in (best, papers)), fixed(_mplp_score(model))]
        )
        rows.append(row)
    if rows:
        report.table(rows)
        report.say("A star marks a score that is proven optimal.")


def _default_row(name: str, model: object, evidence: dict, log_z: float | None, time_limit: float) -> dict[str, object]:
    result, seconds = timed(lambda: FractionalCoveringInference(model).tighten(evidence, time_limit=time_limit))
    other = ConditionalCoveringInference(model)
    rival = other.tighten(evidence, time_limit=time_limit)
    floor = other.log_partition_lower_bound(evidence, time_limit=time_limit) if log_z is None else log_z
    again = FractionalCoveringInference(model, covering_numbers=result.covering_numbers)
    bound, again_seconds = timed(lambda: again.log_partition_upper_bound(evidence))
    return {
        "Model": name + "*" * (log_z is None and not rival.exact),
        "Upper bound": fixed(result.upper_bound, 2),
        "First gap": fixed(result.initial_upper_bound - floor, 1),
        "Gap": f"exact in {seconds:.1f} s" if result.exact else fixed(result.upper_bound - floor, 1),
        "Conditional class's gap": "exact" if rival.exact else fixed(rival.upper_bound - floor, 1),
        "Handed on": f"{bound - result.upper_bound:+.2f} in {again_seconds:.1f} s",
    }


def default(arguments: Namespace, report: Report) -> None:
    """Both classes as they come, on a spin glass or a folder's models, and the cover in a new object."""
    cases = [
        (each.name, each.model, each.evidence, each.reference.get("log_z"))
        for each in instances_in(arguments.folder, arguments.models)
    ]
    if not cases:
        model = spin_glass(40)
        cases = [("spin_glass(40)", model, {}, ConditionalCoveringInference(model).estimate().log_partition)]
    report.table([_default_row(*case, arguments.time_limit) for case in cases])
    report.say("A star marks a model whose gaps are to the conditional class's lower bound.")


PARTS = {
    "figure-3": figure_3,
    "figure-4": figure_4,
    "directions": directions,
    "figure-5": figure_5,
    "references": references,
    "default": default,
}
