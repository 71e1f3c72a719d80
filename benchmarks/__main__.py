"""Run one suite of benchmarks, and write its tables and plots to a folder."""

import argparse
import importlib
import warnings
from pathlib import Path

SUITES = {
    "hard": "guaranteed bounds on a folder of hard UAI models, and how they change with the time limit",
    "estimates": "estimates and intervals at a confidence; with a folder, also on its models",
    "everyday": "small queries, beside VariableElimination",
    "batches": "tables of evidence beside pyAgrum, the factors' marginals, LogPartition, and an analyst's questions",
    "workers": "two workers against one",
    "peers": "bounds on a folder of UAI models, beside pyGMs",
    "intervals": "guaranteed intervals on single spins",
    "maxima": "MAP on a folder of UAI models, beside toulbar2, and marginal MAP",
    "states": "stereo and noisy pictures beside alpha expansion; with a folder, bounds on its models",
    "dense": "bounds on dense Ising models; with a folder of Max-Cut graphs, MAP beside dwave-samplers",
    "learning": "maximum likelihood beside pseudo-likelihood",
    "fits": "dense fits beside pseudo-likelihood: common causes, l2 and many states; with a folder, its protein family",
    "paper": "the paper's Figures 3 to 5, and its class's defaults; with a folder, on its models",
    "large": "a million spins, a large image, time limits, and with --weights a Boltzmann machine",
    "kernels": "what compiled code gains, and what compiling costs",
    "speed": "sweeps, passes, threads and batches; with a folder, also sweeps on its models",
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suite", choices=SUITES, help="; ".join(f"{name}: {what}" for name, what in SUITES.items()))
    parser.add_argument(
        "folder", nargs="?", type=Path, help="NAME.uai[.gz] or NAME.LG.xz files, and optionally reference.csv"
    )
    parser.add_argument("--output", type=Path, default=Path("build/benchmarks"), help="default: %(default)s")
    parser.add_argument("--time-limit", type=float, default=10.0, help="seconds for each call on a model")
    parser.add_argument("--models", nargs="+", metavar="NAME", help="just the folder's models whose names begin so")
    parser.add_argument("--weights", type=Path, help="an .npz file with W, visible_bias and hidden_bias")
    parser.add_argument("--only", nargs="+", metavar="PART", help="run just these parts of the suite")
    arguments = parser.parse_args()
    if arguments.folder is None and arguments.suite in ("hard", "maxima", "peers"):
        parser.error(f"{arguments.suite} needs a folder of UAI models")

    warnings.filterwarnings("ignore", category=FutureWarning)
    from pgmpy import config

    from .instances import instances_in, load_kernels
    from .report import Report

    if (
        arguments.folder is not None
        and arguments.suite not in ("dense", "fits")
        and not instances_in(arguments.folder, arguments.models)
    ):
        parser.error(f"{arguments.folder} holds no such .uai or .uai.gz file")
    config.set_show_progress(False)
    parts = importlib.import_module(f".{arguments.suite}", __package__).PARTS
    for name in set(arguments.only or ()) - parts.keys():
        parser.error(f"{arguments.suite} has no part {name!r}; it has {', '.join(parts)}")
    load_kernels()
    for name in arguments.only or parts:
        parts[name](arguments, Report(arguments.output, f"{arguments.suite}-{name}"))


if __name__ == "__main__":
    main()
