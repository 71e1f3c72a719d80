"""Small questions, beside pgmpy's VariableElimination."""

from argparse import Namespace

import numpy as np
from pgmpy.inference import VariableElimination
from pgmpy.utils import get_example_model

from pgmpy_fcover import ConditionalCoveringInference, FractionalCoveringInference
from tests.models import grid_parents, layered_bayesian, random_parents

from .measuring import timed
from .report import Report, fixed

QUERIES, OBSERVED = 200, 3
KINDS = {
    "Paper's": FractionalCoveringInference,
    "Conditional": ConditionalCoveringInference,
    "pgmpy": VariableElimination,
}


def queries(_: Namespace, report: Report) -> None:
    """One marginal under fresh evidence, each question put to all in turn."""
    rows, rng = [], np.random.default_rng(0)
    for name in ("asia", "alarm", "hepar2"):
        model, seconds = get_example_model(name), np.zeros(len(KINDS))
        solvers = [kind(model) for kind in KINDS.values()]
        for _, row in model.simulate(QUERIES, seed=0, show_progress=False).iterrows():
            wanted, *observed = rng.choice(sorted(model), 1 + OBSERVED, replace=False).tolist()
            question = {"variables": [wanted], "evidence": dict(row[observed]), "show_progress": False}
            answers, times = zip(*(timed(lambda s=s, q=question: s.query(**q)) for s in solvers), strict=True)
            for answer in answers:
                np.testing.assert_allclose(answer.values, answers[-1].values, atol=1e-6)
            seconds += times
        cells = {f"{kind} (ms)": fixed(1e3 * own / QUERIES, 2) for kind, own in zip(KINDS, seconds, strict=True)}
        rows.append({"Network": name, **cells})
    report.table(rows)


def networks(_: Namespace, report: Report) -> None:
    """The paper's class with six leaves observed: the bound, and every marginal against pgmpy's."""
    rows = []
    for name in ("alarm", "insurance", "hepar2", "win95pts", "pigs", "munin"):
        model = get_example_model(name)
        sample, leaves = model.simulate(1, seed=0, show_progress=False).iloc[0], sorted(model.get_leaves())
        evidence = {leaf: sample[leaf] for leaf in np.random.default_rng(0).permutation(leaves)[:6].tolist()}
        infer, pgmpy, others = (
            FractionalCoveringInference(model),
            VariableElimination(model),
            set(model) - set(evidence),
        )
        result, seconds = timed(lambda i=infer, e=evidence: i.tighten(e))
        ours, all_seconds = timed(lambda i=infer, e=evidence, o=others: i.query(sorted(o), e, joint=False))
        theirs = {v: pgmpy.query([v], evidence, show_progress=False).values for v in others}
        rows.append(
            {
                "Network": name,
                "`tighten`": f"{'exact' if result.exact else 'inexact'} in {seconds:.2f} s",
                "All marginals (s)": fixed(all_seconds, 2),
                "Largest difference": f"{max(np.abs(ours[v].values - theirs[v]).max() for v in others):.0e}",
            }
        )
    report.table(rows)


def all_marginals(_: Namespace, report: Report) -> None:
    """A network that is too wide to eliminate whole. pgmpy is asked node by node."""
    model = layered_bayesian(random_parents(60, 240), 4)
    found, own = timed(lambda: ConditionalCoveringInference(model).estimate())
    pgmpy = VariableElimination(model)
    theirs, other = timed(lambda: {node: pgmpy.query([node], show_progress=False) for node in model})
    error = max(np.abs(found.marginals[node].values - theirs[node].values).max() for node in model)
    report.say(
        f"{len(model)} nodes: {own:.2f} s, which is {own / other:.2f} times pgmpy's {other:.2f} s. "
        f"{len(found.exact_marginals)} are exact, and the largest difference is {error:.0e}."
    )
    grid, seconds = timed(lambda: ConditionalCoveringInference(layered_bayesian(grid_parents(32), 2)).estimate())
    report.say(f"A 32x32 grid-shaped network: {seconds:.1f} s, with {len(grid.exact_marginals)} marginals exact.")


PARTS = {"queries": queries, "networks": networks, "all-marginals": all_marginals}
