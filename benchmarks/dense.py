"""Dense models: bounds on ln Z, and Max-Cut beside the simulated annealing of dwave-samplers."""

import csv
import gzip
from argparse import Namespace

import dimod
import numpy as np
from dwave.samplers import SimulatedAnnealingSampler

from pgmpy_fcover import ArrayModel, ConditionalCoveringInference

from .large import boltzmann_machine
from .measuring import timed
from .report import Report, fixed

# The peer's time is shared among so many runs, of which the best counts.
_READS = 4


def ising(count: int, beta: float, chain: float = 0.0) -> ArrayModel:
    """All pairs with couplings N(0, beta^2 / count) and fields N(0, 0.1^2), and a chain of stronger couplings."""
    rng, pairs = np.random.default_rng(0), np.triu_indices(count, 1)
    couplings, fields = rng.normal(0, beta / count**0.5, (count, count))[pairs], rng.normal(0, 0.1, count)
    couplings[pairs[1] == pairs[0] + 1] += chain * rng.choice([-1, 1], count - 1)
    singles = np.arange(count)[:, None], np.outer(fields, [-1, 1])
    return ArrayModel(np.full(count, 2), [singles, (np.column_stack(pairs), 2 * np.eye(2) - 1, couplings)])


def bounds(arguments: Namespace, report: Report) -> None:
    cases = {f"200 spins, β = {beta}": (ising(200, beta), 5) for beta in (0.3, 0.7, 1.5)}
    cases["200 spins, β = 0.3, and a chain of ±0.8"] = ising(200, 0.3, 0.8), 5
    if arguments.weights is not None:
        cases["The Boltzmann machine"] = boltzmann_machine(arguments.weights), 60
    rows = []
    for name, (model, limit) in cases.items():
        infer = ConditionalCoveringInference(model)
        upper, lower = infer.tighten(time_limit=limit).upper_bound, infer.log_partition_lower_bound(time_limit=limit)
        estimate = fixed(infer.estimate(time_limit=10).log_partition, 1) if limit < 10 else ""
        rows.append(
            {
                "Model": name,
                "Limit, s": limit,
                "Lower bound": fixed(lower, 2),
                "Estimate": estimate,
                "Upper bound": fixed(upper, 2),
            }
        )
    report.table(rows)


def _annealed_cut(pairs: np.ndarray, weights: np.ndarray, limit: float) -> tuple[float, float]:
    """Return the peer's best cut and its seconds. Its sweeps are set by a shorter run that is not counted."""
    model = dimod.BinaryQuadraticModel.from_numpy_vectors(np.zeros(pairs.max() + 1), (*pairs.T, weights), 0, "SPIN")
    sweeps = 1000
    for share in (0.2, 1.0, None):
        found, seconds = timed(
            lambda s=sweeps: SimulatedAnnealingSampler().sample(model, num_reads=_READS, num_sweeps=s, seed=0)
        )
        sweeps = int(sweeps * (share or 1) * limit / seconds)
    return (weights.sum() - found.first.energy) / 2, seconds


def max_cut(arguments: Namespace, report: Report) -> None:
    """The folder has NAME.txt.gz files, each with its counts and then a line ``i j weight`` for each edge."""
    if arguments.folder is None:
        report.say("Pass a folder of Max-Cut graphs.")
        return
    rows = []
    for known in csv.DictReader((arguments.folder / "reference.csv").read_text().splitlines()):
        with gzip.open(arguments.folder / f"{known['name']}.txt.gz", "rt") as file:
            count, edges = int(file.readline().split()[0]), np.loadtxt(file)
        pairs, weights = edges[:, :2].astype(int) - 1, edges[:, 2]
        infer = ConditionalCoveringInference(ArrayModel(np.full(count, 2), [(pairs, 1 - np.eye(2), weights)]))
        best = infer.map_estimate(time_limit=arguments.time_limit)
        theirs, seconds = _annealed_cut(pairs, weights, arguments.time_limit)
        rows.append(
            {
                "Graph": known["name"],
                "Nodes": count,
                "Record": known["best_known"],
                "Our cut": round(best.log_score),
                "dwave-samplers": f"{theirs:.0f} in {seconds:.1f} s",
                "Our bound": fixed(best.upper_bound, 1),
                "Semidefinite bound": known["semidefinite_bound"],
            }
        )
    report.table(rows)


PARTS = {"bounds": bounds, "max-cut": max_cut}
