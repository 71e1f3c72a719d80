"""Models with many states: stereo and noisy pictures beside PyMaxflow's alpha expansion, and a folder's models."""

import itertools
from argparse import Namespace

import numpy as np
from maxflow.fastmin import aexpansion_grid
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree
from skimage.data import stereo_motorcycle

from pgmpy_fcover import ConditionalCoveringInference, MapResult, image_grid

from .hard import width
from .instances import instances_in
from .measuring import in_fresh_process, timed, with_peak_memory
from .report import Report, fixed

# Each pixel's costs, and those of two neighbours.
Costs = tuple[np.ndarray, np.ndarray]


def _distances(labels: int) -> np.ndarray:
    return np.abs(np.subtract.outer(np.arange(labels), np.arange(labels))).astype(float)


def stereo_costs() -> Costs:
    left, right = (each[:500, :740].reshape(250, 2, 370, 2, 3).mean(axis=(1, 3)) for each in stereo_motorcycle()[:2])
    differences = [np.abs(left - np.roll(right, disparity, axis=1)).sum(axis=2) for disparity in range(32)]
    return np.minimum(np.stack(differences, axis=-1), 60) / 10, 2 * np.minimum(_distances(32), 2)


def potts_costs(side: int, labels: int) -> Costs:
    """Random cells, of which each pixel has a classifier's noisy scores."""
    rng = np.random.default_rng(0)
    cells = KDTree(side * rng.random((3 * labels, 2))).query(np.moveaxis(np.mgrid[:side, :side], 0, -1))[1]
    costs = rng.normal(size=(side, side, labels)) - 2.0 * (cells[..., None] % labels == np.arange(labels))
    return costs - costs.min(axis=-1, keepdims=True), 1.5 * (_distances(labels) > 0)


def linear_costs(side: int, labels: int) -> Costs:
    """A smooth surface with jumps, seen through noise."""
    rng = np.random.default_rng(0)
    surface = gaussian_filter(rng.normal(size=(side, side)), side / 12)
    seen = (1.7 * (surface - surface.min()) / np.ptp(surface) % 1) * (labels - 1) + rng.normal(
        0, labels / 8, surface.shape
    )
    return 8 / labels * np.abs(seen[..., None] - np.arange(labels)), 8 / labels * np.minimum(
        _distances(labels), max(2, labels // 4)
    )


def _expansion(costs: Costs) -> tuple[float, float]:
    """Return alpha expansion's energy and seconds."""
    (unary, pairs), (found, seconds) = costs, timed(lambda: aexpansion_grid(*costs).astype(int))
    smoothness = pairs[found[1:], found[:-1]].sum() + pairs[found[:, 1:], found[:, :-1]].sum()
    return float(np.take_along_axis(unary, found[..., None], -1).sum() + smoothness), seconds


def _best(costs: Costs, limit: float | None) -> MapResult:
    return ConditionalCoveringInference(image_grid(-costs[0], -costs[1])).map_estimate(
        time_limit=limit, as_arrays=True, show_progress=False
    )


def _compared(best: MapResult, energy: float) -> dict[str, str]:
    return {
        "Energy, against alpha expansion's": f"{round(-best.log_score / energy - 1, 5) + 0.0:+.3%}",
        "Proved within": "optimal" if best.optimal else f"{1 - best.upper_bound / best.log_score:.3%}",
    }


def _stereo_run(limit: float) -> tuple[MapResult, float, float, float]:
    _best(potts_costs(64, 8), 1)
    costs = stereo_costs()
    return with_peak_memory(lambda: _best(costs, limit))


def stereo(_: Namespace, report: Report) -> None:
    energy, seconds = _expansion(stereo_costs())
    report.say(f"Alpha expansion reaches an energy of {energy:,.0f} in {seconds:.1f} s.")
    rows = []
    for limit in (1, 2, 4, 30):
        best, taken, _, peak = in_fresh_process(_stereo_run, limit)
        rows.append({"Limit, s": limit, "Seconds": fixed(taken, 1), **_compared(best, energy), "MiB": round(peak)})
    report.table(rows)
    infer = ConditionalCoveringInference(image_grid(*(-each for each in stereo_costs())))
    upper, lower = infer.tighten(time_limit=10).upper_bound, infer.log_partition_lower_bound(time_limit=10)
    report.say(f"With 10 s for each bound, ln Z lies between {lower:,.0f} and {upper:,.0f}.")


def pictures(_: Namespace, report: Report) -> None:
    rows, kinds = [], {"Potts": potts_costs, "Truncated linear": linear_costs}
    for kind, (side, labels) in itertools.product(kinds, [(64, 4), (64, 64), (200, 16), (512, 4), (512, 64)]):
        energy, their_seconds = _expansion(costs := kinds[kind](side, labels))
        best, seconds = timed(lambda costs=costs: _best(costs, None))
        times = {"Seconds": fixed(seconds, 1), "Alpha expansion's": fixed(their_seconds, 2)}
        rows.append({"Table": kind, "Side": side, "Labels": labels, **_compared(best, energy), **times})
    report.table(rows)


def widths(arguments: Namespace, report: Report) -> None:
    limit = arguments.time_limit
    report.table([width(each, 2 * limit, limit) for each in instances_in(arguments.folder, arguments.models)])


PARTS = {"stereo": stereo, "pictures": pictures, "widths": widths}
