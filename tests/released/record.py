"""Write the fixtures of the first release with its own code.

Unpack commit d246dbc, put it first on PYTHONPATH, and run this file once under pgmpy 1.0 and once under 1.1.
"""

import inspect
import json
import pickle
from pathlib import Path

import pgmpy
from pgmpy import models
from pgmpy.factors.discrete import DiscreteFactor, TabularCPD

import pgmpy_fcover
from pgmpy_fcover import plots

FOLDER = Path(__file__).parent


def markov_network():
    """Z is 1 * 6 + 2 * 4 + 3 * 6 + 4 * 4 = 48."""
    model = (getattr(models, "DiscreteMarkovNetwork", None) or models.MarkovNetwork)([("A", "B"), ("B", "C")])
    model.add_factors(
        DiscreteFactor(["A", "B"], [2, 2], [1, 2, 3, 4], {"A": ["x", "y"], "B": [0, 1]}),
        DiscreteFactor(["B", "C"], [2, 2], [5, 1, 4, 0]),
    )
    return model


def bayesian_network():
    model = models.DiscreteBayesianNetwork([("A", "B")])
    model.add_cpds(TabularCPD("A", 2, [[0.8], [0.2]]), TabularCPD("B", 2, [[0.9, 0.3], [0.1, 0.7]], ["A"], [2]))
    return model


def objects():
    made = {
        "conditional": pgmpy_fcover.ConditionalCoveringInference(markov_network(), elimination_order=["C", "B", "A"]),
        "fractional": pgmpy_fcover.FractionalCoveringInference(markov_network(), [["A", "B", "C"]]),
        "edited": pgmpy_fcover.ConditionalCoveringInference(markov_network()),
        "bayesian": pgmpy_fcover.ConditionalCoveringInference(bayesian_network()),
    }
    for infer in made.values():
        infer.tighten(max_iter=2, show_progress=False)
    made["edited"].model.factors[0].values *= 10
    return made


def results():
    infer = pgmpy_fcover.ConditionalCoveringInference(markov_network())
    made = {
        "TighteningResult": infer.tighten(show_progress=False),
        "MapResult": infer.map_estimate(),
        "Progress": pgmpy_fcover.Progress(3, 0.25, 7.5),
        "format_error": pgmpy_fcover.UAIFormatError("m.uai", 2, "expected more."),
    }
    try:
        infer.query(["A"], {"B": 1, "C": 1})
    except ValueError as error:
        made["impossible_error"] = error
    return made


def parameters(function):
    return [[each.name, each.kind.name, repr(each.default)] for each in inspect.signature(function).parameters.values()]


def interface():
    """Return the parameters of everything public that can be called; a property has None."""
    found = {}
    for module, prefix in ((pgmpy_fcover, ""), (plots, "plots.")):
        for name in module.__all__:
            found[prefix + name] = parameters(public := getattr(module, name))
            for owner in getattr(public, "__mro__", ())[::-1]:
                for key, member in vars(owner).items() if owner.__module__.startswith("pgmpy_fcover") else ():
                    member = getattr(member, "__func__", member)
                    if not key.startswith("_") and (inspect.isfunction(member) or isinstance(member, property)):
                        found[f"{name}.{key}"] = parameters(member) if callable(member) else None
    return found


def write_json(name, entries):
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
    (FOLDER / name).write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    (FOLDER / f"objects-pgmpy-{pgmpy.__version__[:3]}.pickle").write_bytes(pickle.dumps(objects()))
    (FOLDER / "results.pickle").write_bytes(pickle.dumps(results()))
    write_json("signatures.json", interface())
