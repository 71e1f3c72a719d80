"""Fits over all pairs, past exact inference. The judges and pseudo-likelihood are those of `potts`."""

import gzip
import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.model_selection import GridSearchCV, KFold

from pgmpy_fcover import MarkovNetworkMLE

from . import potts
from .learning import PIXELS, digits, split
from .measuring import in_fresh_process, timed, with_peak_memory
from .report import Report, fixed

LETTERS, PROTEIN_L2, ROWS = "ACDEFGHIKLMNPQRSTVWY-", 15, 10_000
# Each gives the chance of a 1 in every cell.
CAUSES: dict[str, Callable[[np.random.Generator], np.ndarray]] = {
    "Bursts, 60": lambda rng: np.where(rng.random((ROWS, 1)) < 0.15, 0.25, np.full(60, 0.03)),
    "A normal trait, 80": lambda rng: expit(
        rng.normal(size=(ROWS, 1)) * rng.uniform(0.6, 1.6, 80) + rng.normal(-1.5, 0.8, 80)
    ),
    "A beta rate, 40": lambda rng: rng.beta(1, 6, (ROWS, 1)) * np.ones(40),
    "Four classes, 70": lambda rng: rng.beta(0.7, 1.5, (4, 70))[rng.choice(4, ROWS, p=[0.5, 0.3, 0.15, 0.05])],
    "Two groups of bursts, 80": lambda rng: np.where(rng.random((ROWS, 2)) < 0.12, 0.35, 0.03).repeat(40, axis=1),
}


def all_pairs(data: pd.DataFrame, states: int, **options: Any) -> tuple[MarkovNetworkMLE, potts.Potts]:
    """Fit, without the warnings that ``converged_`` repeats."""
    fit = MarkovNetworkMLE({column: range(states) for column in data}, **options)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The fit has not converged")
        fit.fit(nx.complete_graph(data.shape[1]), data)
    return fit, potts.from_factors(fit.parameters_, data.shape[1], states)


def held_out(model: potts.Potts, data: pd.DataFrame, **effort: int) -> float:
    return float(model.scores(data.to_numpy()).mean()) - potts.log_partition(model, **effort)


def common_causes(_: Namespace, report: Report) -> None:
    rows = []
    for name, chances in CAUSES.items():
        rng = np.random.default_rng(0)
        data = pd.DataFrame((chances(rng) > rng.random((ROWS, int(name.split()[-1])))).astype(int))
        truth = np.array([data.sum(axis=1).mean(), data.sum(axis=1).var(ddof=0)])

        def errors(model: potts.Potts, truth: np.ndarray = truth) -> str:
            return ", ".join(f"{error:+,.1%}" for error in potts.count_moments(model) / truth - 1)

        rows.append({"Data, columns": name, "Mean, variance": f"{truth[0]:.1f}, {truth[1]:.1f}"})
        for label, seconds in {"30 s": 30, "15 s": 15, "Default": None}.items():
            fit, model = all_pairs(data, 2, time_limit=seconds)
            rows[-1][label] = errors(model) + ("" if fit.converged_ else ", warns")
        rows[-1]["Pseudo-likelihood"] = errors(potts.pseudo_likelihood(data.to_numpy(), 2, 1, 300))
    report.say(f"The errors in the mean and the variance of the count of ones, from {ROWS:,} rows.")
    report.table(rows)


def alignment(path: Path) -> pd.DataFrame:
    with gzip.open(path, "rt") as file:
        sequences = dict.fromkeys("".join(entry.splitlines()[1:]) for entry in file.read().split(">")[1:])
    return pd.DataFrame([[*map(LETTERS.index, sequence)] for sequence in sequences])


def protein(arguments: Namespace, report: Report) -> None:
    for path in sorted(arguments.folder.glob("*.fasta.gz")) if arguments.folder else ():
        (train, test), name = split(alignment(path)), path.name.removesuffix(".fasta.gz")
        pairs = pd.read_csv(path.with_name(f"{name}-distances.csv")).query("j - i >= 5")

        def judged(model: potts.Potts, pairs: pd.DataFrame = pairs, test: pd.DataFrame = test) -> dict[str, str]:
            strongest = np.argsort(-potts.strengths(model, 20)[pairs.i, pairs.j])[: test.shape[1]]
            contacts = (pairs.angstroms.to_numpy()[strongest] < 8).mean()
            return {"Held out": fixed(held_out(model, test), 1), "Contacts": fixed(contacts, 2)}

        rows = []
        for seconds in (60, 30, None):
            (fit, model), taken = timed(partial(all_pairs, train, 21, l2=PROTEIN_L2, time_limit=seconds))
            own = {
                "Its own estimate": fixed(fit.score(test, method="estimate"), 1),
                "Its bound": fixed(fit.score(test), 0),
            }
            row = {"Method": f"time_limit={seconds}", **judged(model), "Fit, s": fixed(taken, 0), **own}
            rows.append(row | {"Converged": fit.converged_})
        for l2 in (PROTEIN_L2, 2 * PROTEIN_L2):
            model, taken = timed(partial(potts.pseudo_likelihood, train.to_numpy(), 21, l2, 50))
            rows.append({"Method": f"Pseudo-likelihood, l2={l2}", **judged(model), "Fit, s": fixed(taken, 0)})
        report.say(f"{name}: {train.shape[1]} columns, {len(train):,} rows to fit and {len(test):,} held out.")
        report.table(rows)


def choosing_l2(_: Namespace, report: Report) -> None:
    (train, test), penalties, seconds = digits(), [0.25, 1, 4, 16, 64], 3
    scoring = {way: lambda fit, rows, way=way: fit.score(rows, method=way) for way in ("estimate", "bound")}
    estimator = MarkovNetworkMLE(PIXELS, time_limit=seconds, structure=nx.complete_graph(64))
    # The digits are in the order of their writers, and the held-out rows are of all writers.
    folds = KFold(3, shuffle=True, random_state=0)
    found = GridSearchCV(estimator, {"l2": penalties}, scoring=scoring, refit=False, cv=folds).fit(train).cv_results_
    values = {f"Cross-validated {way}": found[f"mean_test_{way}"] for way in scoring}
    values["Held out"] = [
        held_out(all_pairs(train, 2, l2=l2, time_limit=seconds)[1], test, particles=500) for l2 in penalties
    ]
    values["Held out, pseudo-likelihood"] = [
        held_out(potts.pseudo_likelihood(train.to_numpy(), 2, l2, 300), test, particles=500) for l2 in penalties
    ]
    report.say(f"GridSearchCV on all pairs of the digits' pixels, with 3 shuffled folds and time_limit={seconds}.")
    report.table(
        [
            {"l2": name, **{str(l2): fixed(v, 2) for l2, v in zip(penalties, own, strict=True)}}
            for name, own in values.items()
        ]
    )


def tree_samples(columns: int, rows: int) -> tuple[pd.DataFrame, set[tuple[int, int]]]:
    """Draw from a random tree of variables with 21 unevenly likely states, and return its edges too."""
    rng, states, edges = np.random.default_rng(0), np.zeros((columns, rows), dtype=int), set()
    for child in range(columns):
        table = (rng.dirichlet(np.full(21, 0.3)) + 1e-3) * np.exp(1.2 * rng.normal(size=(21, 21)))
        edges.add((parent := int(rng.integers(max(child, 1))), child))
        sums = table.cumsum(axis=1)[states[parent]]
        states[child] = (sums < rng.random((rows, 1)) * sums[:, -1:]).sum(axis=1)
    return pd.DataFrame(states.T), edges - {(0, 0)}


def _wide_row(columns: int, seconds: float | None) -> dict[str, object]:
    data, edges = tree_samples(columns, 5000)
    (train, test), states = split(data), {column: range(21) for column in data}
    fit = MarkovNetworkMLE(states, 100, time_limit=seconds, show_progress=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        _, taken, _, peak = with_peak_memory(partial(fit.fit, nx.complete_graph(columns), train))
    ranked = fit.coupling_strengths(corrected=True).stack().sort_values().index[-2 * len(edges) :]
    return {
        "Columns": columns,
        "time_limit": seconds,
        "Fit, s": fixed(taken, 0),
        "MiB in all": fixed(peak, 0),
        "Edges found": f"{len(edges & set(ranked))} of {len(edges)}",
        "Estimate": fixed(fit.score(test, method="estimate"), 1),
        "Independent columns": fixed(MarkovNetworkMLE(states).fit(nx.empty_graph(columns), train).score(test), 1),
    }


def many_states(_: Namespace, report: Report) -> None:
    report.say("All pairs of columns with 21 states, with l2=100, fitted to 3,750 rows that were drawn from a tree.")
    report.table([in_fresh_process(_wide_row, *case) for case in ((82, None), (200, 30), (200, None))])


PARTS = {"causes": common_causes, "protein": protein, "l2": choosing_l2, "states": many_states}
