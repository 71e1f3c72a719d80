"""Planning once for many rows or tables, beside pyAgrum, and the questions that take several passes."""

import functools
import tracemalloc
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyagrum
from pgmpy.utils import get_example_model

from pgmpy_fcover import ConditionalCoveringInference, FractionalCoveringInference, LogPartition, spin_glass
from pgmpy_fcover._backend.runtime.budget import Budget
from pgmpy_fcover._backend.runtime.threads import blas
from tests.models import problem_of

from .measuring import median_seconds, timed
from .report import Report, fixed

NETWORKS = "alarm", "hepar2", "win95pts", "hailfinder"
ROWS, PEER_ROWS = 4000, 400


def distinct_leaves(model: Any, count: int) -> pd.DataFrame:
    """Return distinct, possible rows of the leaves. Where samples repeat too often, some come from flatter CPDs."""
    model, leaves, found = model.copy(), sorted(model.get_leaves()), pd.DataFrame()
    while len(found) < count:
        drawn = ConditionalCoveringInference(model).sample(4 * count, seed=len(found))[leaves]
        found = pd.concat([found, drawn]).drop_duplicates()
        for cpd in model.cpds:
            cpd.values = np.sqrt(cpd.values) / np.sqrt(cpd.values).sum(axis=0)
    return found.head(count).reset_index(drop=True)


def in_pyagrum(model: Any) -> Any:
    """Copy the tables, since pyAgrum reads files in single precision."""
    network = pyagrum.BayesNet()
    for cpd in model.cpds:
        network.add(pyagrum.LabelizedVariable(cpd.variable, "", list(cpd.state_names[cpd.variable])))
    for cpd in model.cpds:
        for parent in cpd.variables[1:]:
            network.addArc(parent, cpd.variable)
        network.cpt(cpd.variable)[:] = np.ascontiguousarray(cpd.values.T)
    return network


def peer_answers(network: Any, data: pd.DataFrame, hidden: list[str], updates: bool) -> np.ndarray:
    """Use one engine for all rows. It either sets each row's evidence, or ``updates`` that of the row before."""
    engine, answers = pyagrum.LazyPropagation(network), []
    engine.setNumberOfThreads(1)
    for number, row in enumerate(data.to_dict("records")):
        (engine.updateEvidence if number and updates else engine.setEvidence)(row)
        engine.makeInference()
        answers.append(np.concatenate([engine.posterior(name).toarray() for name in hidden]))
    return np.array(answers)


def fresh(model: Any, method: str, *arguments: Any, **keywords: Any) -> Callable[[], Any]:
    """Return an action that puts a question to an object that has done no work, and is made beforehand."""
    objects = [FractionalCoveringInference(model) for _ in range(5)]
    return lambda: getattr(objects.pop(), method)(*arguments, **keywords)


@blas().wrap(limits=1)
def rows(_: Namespace, report: Report) -> None:
    """All marginals for each row. Our time includes reading the frame and planning."""
    table, ratios = [], []
    for name in (*NETWORKS, "pigs", "munin"):
        model, count = get_example_model(name), {"pigs": 100, "munin": 10}.get(name, ROWS)
        data, network = distinct_leaves(model, count), in_pyagrum(model)
        hidden, gaps = [v for v in model if v not in data], data.mask(np.random.default_rng(0).random(data.shape) < 0.2)
        ways = (functools.partial(peer_answers, network, data.head(PEER_ROWS), hidden, way) for way in (False, True))
        theirs, other = min(map(timed, ways), key=lambda run: run[1])
        error = np.abs(fresh(model, "predict_probability", data, hidden)().to_numpy()[:PEER_ROWS] - theirs).max()
        own, with_gaps = median_seconds(
            *(fresh(model, "predict_probability", each) for each in (data, gaps)), repeats=3
        )
        ratios.append(other / len(theirs) / (own / count))
        table.append(
            {
                "Network": name,
                "Rows": f"{count:,}",
                "Ours (ms a row)": f"{1e3 * own / count:.3g}",
                "pyAgrum": f"{1e3 * other / len(theirs):.3g}",
                "Ratio": fixed(ratios[-1], 1),
                "Largest difference": f"{error:.0e}",
                "Slowdown with 20% empty": fixed(with_gaps / own, 2),
            }
        )
    report.table(table)
    report.say(f"The geometric mean of the first four ratios is {np.exp(np.log(ratios[: len(NETWORKS)]).mean()):.0f}.")


@blas().wrap(limits=1)
def more_rows(_: Namespace, report: Report) -> None:
    """Working memory is the peak less the result."""
    model, table = get_example_model("hepar2"), []
    data = distinct_leaves(model, 200_000)
    for count in (20_000, 200_000):
        predict = fresh(model, "predict_probability", data.head(count))
        (seconds,) = median_seconds(predict, repeats=3)
        tracemalloc.start()
        result = predict().to_numpy().nbytes
        working = tracemalloc.get_traced_memory()[1] - result
        tracemalloc.stop()
        sizes = {"Result (MiB)": fixed(result / 2**20, 0), "Working memory (MiB)": fixed(working / 2**20, 0)}
        table.append({"Rows of hepar2": f"{count:,}", "Seconds": fixed(seconds, 2), **sizes})
    report.table(table)


@blas().wrap(limits=1)
def questions(_: Namespace, report: Report) -> None:
    """Each question against the one that it extends, on new objects."""
    munin, hepar2, table = get_example_model("munin"), get_example_model("hepar2"), []
    target = max(munin, key=munin.out_degree)
    for observed in ("No evidence", "Six leaves", "All leaves"):
        count = {"No evidence": 0, "Six leaves": 6}.get(observed)
        large, small = (distinct_leaves(model, 1).iloc[0, :count].to_dict() for model in (munin, hepar2))
        singles, families, information, one, ten = median_seconds(
            fresh(munin, "query", [v for v in munin if v not in large], large, joint=False),
            fresh(munin, "factor_marginals", large),
            fresh(munin, "mutual_information", target, evidence=large),
            fresh(hepar2, "map_estimate", evidence=small),
            fresh(hepar2, "map_estimates", 10, evidence=small),
            repeats=3,
        )
        table.append(
            {
                "Observed": observed,
                "munin: all single marginals (s)": fixed(singles, 2),
                "`factor_marginals`, ratio": fixed(families / singles, 2),
                "`mutual_information`, ratio for each state": fixed(
                    information / singles / munin.get_cardinality(target), 2
                ),
                "hepar2: `map_estimate` (ms)": fixed(1e3 * one, 1),
                "`map_estimates(10)`, ratio": fixed(ten / one, 1),
            }
        )
    report.table(table)


@blas().wrap(limits=1)
def function(_: Namespace, report: Report) -> None:
    """A call with tables that have moved, against the forward and backward pass that `tighten` makes on its buckets."""
    model, rng, table = spin_glass(32, as_arrays=True), np.random.default_rng(0), []
    tables = [own for _, own in model.groups]
    for states in (64, None):
        planned, planning = timed(functools.partial(LogPartition, model, max_region_states=states))
        first, again = planned(tables).upper_bound, planned(tables, max_iter=50).upper_bound
        own = planned._function._partition._descents[0].descent
        plain = type(own)(problem_of(model), own.tree, own.price)
        moved = [[each + 0.01 * rng.normal(size=each.shape) for each in tables] for _ in range(100)]
        call, evaluation, one_pass = median_seconds(
            lambda p=planned, m=moved: p(m.pop()),
            lambda p=planned, m=moved: p(m.pop(), max_iter=0),
            functools.partial(plain.advance, Budget()),
            repeats=50,
        )
        table.append(
            {
                "States in a region": f"{states or 1024:,}",
                "Planning (s)": fixed(planning, 2),
                "First bound": fixed(first, 1),
                "After 50 more passes": fixed(again, 1),
                "A repeated call (ms)": fixed(1e3 * call, 1),
                "In passes": fixed(call / one_pass, 2),
                "In calls with `max_iter=0`": fixed(call / evaluation, 2),
            }
        )
    report.table(table)


PARTS = {"rows": rows, "more-rows": more_rows, "questions": questions, "function": function}
