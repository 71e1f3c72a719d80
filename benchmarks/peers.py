"""Tightness on a folder of UAI models."""

import math
from argparse import Namespace
from statistics import geometric_mean

import numpy as np
from matplotlib.figure import Figure

from pgmpy_fcover import ConditionalCoveringInference, TighteningResult
from pgmpy_fcover._backend.runtime.budget import Budget

from .instances import Instance, instances_in, solver_of
from .measuring import in_fresh_process, median_seconds, with_peak_memory
from .pygms_peer import Peer
from .report import Report, fixed

_SMALLEST_GAP_DRAWN = 1e-3
_RECORDED_PEERS = ("pygms_gap_10s", "merlin_gap_10s", "gmlib_gap_10s")


def _log_z(instance: Instance) -> float:
    """Return the reference value; without one, gaps are measured from our own lower bound."""
    if "log_z" not in instance.reference:
        infer = ConditionalCoveringInference(instance.model)
        instance.reference["log_z"] = infer.log_partition_lower_bound(instance.evidence, time_limit=20)
    return instance.reference["log_z"]


def _tighten(
    instance: Instance, max_memory: int, time_limit: float
) -> tuple[TighteningResult, float, float, float, float | None]:
    infer, evidence = ConditionalCoveringInference(instance.model, max_memory=max_memory), instance.evidence
    result, seconds, before, peak = with_peak_memory(
        lambda: infer.tighten(evidence, time_limit=time_limit, show_progress=False)
    )
    width = result.upper_bound - infer.log_partition_lower_bound(evidence, time_limit=time_limit)
    return result, seconds, peak - before, width, max(instance.queried_variations(infer), default=None)


def anytime(arguments: Namespace, report: Report) -> None:
    instances, rows, limit = instances_in(arguments.folder, arguments.models), [], arguments.time_limit
    columns = min(4, len(instances))
    figure = Figure(figsize=(3.1 * columns, 2.4 * math.ceil(len(instances) / columns) + 0.8), layout="constrained")
    for number, instance in enumerate(instances, start=1):
        log_z = _log_z(instance)
        result, seconds, mib, width, error = in_fresh_process(_tighten, instance, 2**31, limit)
        lean, lean_seconds, lean_mib, _, _ = in_fresh_process(_tighten, instance, 2**28, limit)
        theirs = sorted(Peer(instance.model, instance.evidence).runs(limit))
        recorded = [instance.reference[name] for name in _RECORDED_PEERS if name in instance.reference]
        rows.append(
            {
                "Model": instance.name,
                "Gap": f"{result.upper_bound - log_z:.0e}" if result.exact else fixed(result.upper_bound - log_z),
                "Exact": "yes" if result.exact else "no",
                "Seconds": fixed(seconds, 2),
                "Peak MiB": round(mib),
                "In 256 MiB: gap, s, MiB": f"{fixed(lean.upper_bound - log_z)}, {lean_seconds:.2f}, {lean_mib:.0f}",
                "Interval width": fixed(width),
                "Marginal error": "" if error is None else f"{error:.0e}",
                "pyGMs gap": fixed(np.nanmin([bound for _, bound in theirs]) - log_z) if theirs else "none",
                "Best recorded peer": fixed(min(recorded)) if recorded else "",
            }
        )
        axes = figure.add_subplot(math.ceil(len(instances) / columns), columns, number)
        ours = [(progress.seconds, progress.upper_bound) for progress in result.history]
        for label, points in (("ConditionalCoveringInference", ours), ("pyGMs, best of a ladder of sizes", theirs)):
            times, bounds = np.array(points).reshape(-1, 2).T
            gaps = np.maximum(np.fmin.accumulate(bounds) - log_z, _SMALLEST_GAP_DRAWN)
            axes.step(
                [*times, limit][: len(times) * 2],
                [*gaps, *gaps[-1:]],
                where="post",
                label=label,
                marker=".",
                markevery=[0],
            )
        axes.set(title=instance.name, xscale="log", yscale="log", xlim=(0.01, 1.2 * limit), ylim=(5e-4, 300))
    figure.supxlabel("time (s)")
    figure.supylabel("upper bound - ln Z (nats; smaller gaps are drawn at 0.001)")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=2)
    report.table(rows)
    report.save(figure)


def small_regions(arguments: Namespace, report: Report) -> None:
    """Both solvers at 1,024 states a region: the gap after ten iterations, and the time of a pass."""
    rows, ratios, recorded_ratios, speedups = [], [], [], []
    for instance in instances_in(arguments.folder, arguments.models):
        log_z, peer = _log_z(instance), Peer(instance.model, instance.evidence)
        infer = ConditionalCoveringInference(instance.model, max_region_states=1024)
        gap = infer.tighten(instance.evidence, max_iter=10).upper_bound - log_z
        their_gap = peer.after_ten_passes(1024) - log_z
        row = {"Model": instance.name, "Gap": fixed(gap), "pyGMs gap": fixed(their_gap)}
        ratios.append(max(gap / max(their_gap, 1e-9), 0.01))
        if "pygms_gap_1024" in instance.reference:
            recorded_ratios.append(max(gap / instance.reference["pygms_gap_1024"], 0.01))
        if (run := solver_of(infer, instance.evidence).presolved_solver._schedule.best) is not None:
            speedups.append(compare_passes(run, peer, 1024, row))
        rows.append(row)
    report.table(rows)
    report.say(f"Geometric mean of gap over pyGMs' gap, floored at 0.01: {geometric_mean(ratios):.3f}.")
    if recorded_ratios:
        report.say(f"The same over the recorded pygms_gap_1024: {geometric_mean(recorded_ratios):.3f}.")
    if speedups:
        report.say(
            f"A pass is {geometric_mean(speedups):.1f} times faster in geometric mean, {min(speedups):.1f} at least."
        )


def compare_passes(run: object, peer: Peer, max_states: int, row: dict[str, str]) -> float:
    """Time a forward and backward pass of each solver, add the times to ``row``, and return their ratio."""
    buckets = peer.buckets(max_states)
    ours, theirs = median_seconds(lambda: run.advance(Budget()), lambda: peer.one_pass(buckets), repeats=5)
    row |= {
        "Pass (ms)": fixed(1e3 * ours, 1),
        "pyGMs pass (ms)": fixed(1e3 * theirs, 1),
        "Ratio": fixed(theirs / ours, 1),
    }
    return theirs / ours


PARTS = {"anytime": anytime, "small-regions": small_regions}
