"""Models from arrays: a million spins, a large image, a Boltzmann machine, and how well time limits hold."""

import tempfile
import warnings
from argparse import Namespace
from pathlib import Path

import numpy as np

from pgmpy_fcover import (
    ArrayModel,
    ConditionalCoveringInference,
    FractionalCoveringInference,
    image_grid,
    read_uai,
    spin_glass,
    write_uai,
)

from .measuring import in_fresh_process, median_seconds, timed, with_peak_memory
from .report import Report, fixed
from .speed import CLASSES

_FLIPPED, _SMOOTHNESS = 0.15, 1.2
_CHAIN = 1_500_000


def _bound_of_grid(name: str, side: int) -> tuple[float, float, float, float]:
    model = spin_glass(side, as_arrays=True)
    return with_peak_memory(lambda: CLASSES[name](model).log_partition_upper_bound())


def _scale(sides: list[int], report: Report) -> None:
    rows = []
    for name in CLASSES:
        runs = [in_fresh_process(_bound_of_grid, name, side) for side in sides]
        rows += [
            {
                "Class": name,
                "Grid": f"{side}x{side}",
                "Bound per spin": fixed(bound / side**2, 4),
                "Seconds": fixed(seconds, 2),
                "Over 100x100": fixed(seconds / runs[0][1], 1),
                "MiB added": round(peak - before),
                "MiB in all": round(peak),
            }
            for side, (bound, seconds, before, peak) in zip(sides, runs, strict=True)
        ]
    report.table(rows)


def _chain_bound() -> tuple[object, float, float, float]:
    links = np.column_stack([np.arange(_CHAIN - 1), np.arange(1, _CHAIN)])
    model = ArrayModel(np.full(_CHAIN, 4), [(links, np.random.default_rng(0).normal(size=(len(links), 4, 4)))])
    return with_peak_memory(lambda: ConditionalCoveringInference(model).tighten(show_progress=False).exact)


def chain(_: Namespace, report: Report) -> None:
    is_exact, seconds, _, peak = in_fresh_process(_chain_bound)
    report.say(f"A chain of {_CHAIN:,} with four states: exact is {is_exact}, in {seconds:.1f} s and {peak:.0f} MiB.")


def noisy_face(side: int) -> tuple[np.ndarray, ArrayModel]:
    """Return a drawing, and the posterior over it given a copy with flipped pixels."""
    y, x = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    radius, eyes = np.hypot(x, y), np.hypot(abs(x) - 0.3, y + 0.25) < 0.15
    clean = (abs(radius - 0.85) < 0.09) | eyes | ((abs(radius - 0.45) < 0.09) & (y > 0.15))
    noisy = clean ^ (np.random.default_rng(0).random(clean.shape) < _FLIPPED)
    likelihood = np.where(noisy[..., None] == [0, 1], 1 - _FLIPPED, _FLIPPED)
    return clean.ravel(), image_grid(np.log(likelihood), _SMOOTHNESS * np.eye(2))


def image(_: Namespace, report: Report) -> None:
    clean, model = noisy_face(512)
    best, map_seconds = timed(lambda: ConditionalCoveringInference(model).map_estimate(time_limit=30, as_arrays=True))
    rows = [("`map_estimate`", map_seconds, best.assignment, f"{best.upper_bound - best.log_score:.1f} nats")]
    objects = {
        "beliefs of small regions": lambda: FractionalCoveringInference(model, max_region_states=4096),
        "estimate": lambda: ConditionalCoveringInference(model),
    }
    for name, make in objects.items():
        ink, seconds = timed(lambda m=make: m().query(range(512**2), joint=False, time_limit=30, as_arrays=True))
        rows.append((f"`query`, {name}", seconds, ink.argmax(axis=1), ""))
    report.table(
        [
            {"Call": call, "Seconds": fixed(seconds, 1), "Wrong pixels": f"{np.mean(found != clean):.2%}", "Gap": gap}
            for call, seconds, found, gap in rows
        ]
    )


def boltzmann_machine(path: Path) -> ArrayModel:
    with np.load(path) as arrays:
        weights, biases = arrays["W"], np.append(arrays["visible_bias"], arrays["hidden_bias"])
    pairs = np.indices(weights.shape).reshape(2, -1).T + np.array([0, len(weights)])
    groups = [
        (np.arange(len(biases))[:, None], np.outer(biases, [0, 1])),
        (pairs, weights.reshape(-1, 1, 1) * np.array([[0, 0], [0, 1]])),
    ]
    return ArrayModel(np.full(len(biases), 2), groups)


def boltzmann(arguments: Namespace, report: Report) -> None:
    if arguments.weights is None:
        report.say("Pass --weights, an .npz file with W, visible_bias and hidden_bias.")
        return
    model = boltzmann_machine(arguments.weights)
    found, seconds = timed(lambda: ConditionalCoveringInference(model).estimate(time_limit=295))
    row = {
        "Seconds": round(seconds),
        "Estimate": fixed(found.log_partition, 2),
        "Standard error": fixed(found.standard_error, 2),
        "Reliable": "yes" if found.reliable else "no",
        "95% interval": "[{:.1f}, {:.1f}]".format(*found.interval),
        "Bounds": f"[{found.lower_bound:.1f}, {found.upper_bound:.1f}]",
    }
    report.table([row])


def limits(_: Namespace, report: Report) -> None:
    """The seconds by which each call overruns its limit on a million spins, each on a new object."""
    calls = {
        "tighten": lambda infer, limit: infer.tighten({0: 1}, time_limit=limit),
        "estimate": lambda infer, limit: infer.estimate({0: 1}, time_limit=limit),
        "map_estimate": lambda infer, limit: infer.map_estimate(evidence={0: 1}, time_limit=limit),
        "sample": lambda infer, limit: infer.sample(2, {0: 1}, time_limit=limit, as_arrays=True),
        "probability_bounds": lambda infer, limit: infer.probability_bounds({5: 1}, {0: 1}, time_limit=limit),
    }
    cases = [("Paper's", "tighten"), *(("Conditional", call) for call in calls)]
    model, rows = spin_glass(1000, as_arrays=True), []
    warnings.filterwarnings("ignore", "Exact sampling")
    for name, call in cases:
        rows.append({"Class": name, "Call": f"`{call}`"})
        for limit in (2, 8):
            infer = CLASSES[name](model)
            seconds = timed(lambda call=call, infer=infer, limit=limit: calls[call](infer, limit))[1]
            rows[-1][f"Seconds, of {limit}"] = fixed(seconds, 1)
    report.table(rows)


def reading(_: Namespace, report: Report) -> None:
    with tempfile.TemporaryDirectory() as folder:
        write_uai(spin_glass(200, as_arrays=True), path := Path(folder, "grid.uai"))
        factors, arrays = median_seconds(
            lambda: ConditionalCoveringInference(read_uai(path)),
            lambda: ConditionalCoveringInference(read_uai(path, as_arrays=True)),
            repeats=3,
        )
    report.say(
        f"From a 200x200 file to an inference object takes {arrays:.2f} s as arrays, which is how the command reads, "
        f"and {factors / arrays:.1f} times as long through pgmpy's factors."
    )


PARTS = {
    "scale": lambda _, report: _scale([100, 300, 1000], report),
    "chain": chain,
    "image": image,
    "boltzmann": boltzmann,
    "limits": limits,
    "reading": reading,
}
