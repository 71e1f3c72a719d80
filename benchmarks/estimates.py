"""How close estimates come, and how often intervals at a confidence hold."""

import itertools
import statistics
from argparse import Namespace

import numpy as np
from matplotlib.figure import Figure

from pgmpy_fcover import ConditionalCoveringInference, Estimate, spin_glass
from pgmpy_fcover._backend.sampling import preparation
from pgmpy_fcover.plots import plot_history
from tests.answers import Enumeration
from tests.models import factor, markov, pairwise

from .instances import instances_in
from .measuring import timed
from .planar import planar_spin_glass
from .report import Report, fixed

CAPPED_STATES = 1024
PLANAR = ((48, 1.0), (36, 3.0))
# Each coverage run samples for this many priced seconds: so few that intervals have a chance to miss.
COVERAGE_RUNS, COVERAGE_WORK, CONFIDENCES = 2000, 0.01, (0.5, 0.8, 0.95)


def _row(name: str, found: Estimate, log_z: float | None, seconds: float) -> dict[str, object]:
    low, high = found.interval
    is_exact = found.exact_log_partition
    return {
        "Model": name,
        "Estimate": fixed(found.log_partition),
        "Error": "" if log_z is None else fixed(found.log_partition - log_z),
        "Standard error": "" if is_exact else f"{found.standard_error:.2g}",
        "95% interval, from the estimate": ""
        if is_exact
        else f"{low - found.log_partition:+.2f}, {high - found.log_partition:+.2f}",
        "Method": found.method,
        "Reliable": "yes" if found.reliable else "no",
        "Seconds": fixed(seconds, 1),
    }


def _accuracy(arguments: Namespace, report: Report, max_region_states: int | None) -> None:
    rows = []
    for instance in instances_in(arguments.folder, arguments.models):
        infer, known = ConditionalCoveringInference(instance.model, max_region_states), instance.reference
        found, seconds = timed(lambda i=infer, e=instance.evidence: i.estimate(e, time_limit=arguments.time_limit))
        row = _row(instance.name, found, known.get("log_z"), seconds)
        if instance.marginals:
            row["Mean total variation"] = fixed(statistics.mean(instance.variations(found.marginals)), 4)
        for label, column in (("gmlib's error", "gmlib_estimate"), ("UAI 2022 leader's error", "uai14_estimate")):
            if column in known and "log_z" in known:
                row[label] = fixed(known[column] - known["log_z"], 2)
        rows.append(row)
    report.table(rows)


def planar(arguments: Namespace, report: Report) -> None:
    rows = []
    for side, coupling in PLANAR:
        model, log_z = planar_spin_glass(side, coupling)
        found, seconds = timed(
            lambda m=model: ConditionalCoveringInference(m).estimate(time_limit=arguments.time_limit)
        )
        rows.append(_row(f"{side}x{side}, coupling {coupling:g}", found, log_z, seconds))
    report.table(rows)


def picture(arguments: Namespace, report: Report) -> None:
    """The README's model."""
    infer, figure = ConditionalCoveringInference(spin_glass(40)), Figure(figsize=(8, 3.2), layout="constrained")
    result = infer.tighten(time_limit=arguments.time_limit)
    found = infer.estimate(time_limit=arguments.time_limit)
    lower = infer.log_partition_lower_bound(time_limit=arguments.time_limit / 2)
    axes = plot_history(result, lower_bound=lower, estimate=found, ax=figure.add_subplot())
    axes.set(title="A 40x40 spin glass", ylim=(lower - 1, result.initial_upper_bound + 1))
    report.say(repr(found))
    report.save(figure)


def _small_models() -> dict[str, object]:
    rng, pairs = np.random.default_rng(0), list(itertools.combinations(range(9), 2))
    with_zeros = [factor(pair, rng.uniform(0.2, 2, (3, 3)) * (rng.random((3, 3)) > 0.1)) for pair in pairs[:30]]
    # One state of all ones has most of the mass, and every table alone speaks against it.
    rare = [factor(pair, [[1, 0.2], [0.2, 1]]) for pair in pairs[::2]] + [factor([v], [1, 0.3]) for v in range(9)]
    rare += [
        factor(triple, np.where(np.arange(8) == 7, 150, 1).reshape(2, 2, 2))
        for triple in np.arange(9).reshape(3, 3).tolist()
    ]
    return {
        "Grid": spin_glass(4, 2.0),
        "Dense": pairwise(pairs, card=3),
        "Zeros": markov(*with_zeros),
        "Rare mode": markov(*rare),
    }


def coverage(_: Namespace, report: Report) -> None:
    preparation._DEFAULT_SAMPLING, preparation._DEFAULT_RUNS = COVERAGE_WORK, 0
    rows, models = [], _small_models()
    for name, model in models.items():
        infer, log_z = ConditionalCoveringInference(model, max_region_states=4), Enumeration(model).log_z
        seeds, row = range(COVERAGE_RUNS // len(models)), {}
        # Further confidences are read off the same samples.
        intervals = [
            [infer.estimate(seed=seed, confidence=c, marginals=False).interval for c in CONFIDENCES] for seed in seeds
        ]
        for confidence, (low, high) in zip(CONFIDENCES, np.transpose(intervals, (1, 2, 0)), strict=True):
            share = np.mean((low <= log_z) & (log_z <= high))
            row[f"{confidence:.0%}: held, median width"] = f"{share:.1%}, {np.median(high - low):.2f}"
        rows.append(
            {"Model": name, "Runs": len(seeds), "Upper gap": fixed(infer.log_partition_upper_bound() - log_z, 2), **row}
        )
    report.table(rows)


PARTS = {
    "accuracy": lambda arguments, report: _accuracy(arguments, report, None),
    "capped": lambda arguments, report: _accuracy(arguments, report, CAPPED_STATES),
    "planar": planar,
    "picture": picture,
    "coverage": coverage,
}
