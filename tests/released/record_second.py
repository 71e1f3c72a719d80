"""Write the fixtures of the second release with its own code.

Unpack commit 8b2fbdb, put it first on PYTHONPATH, and run this file.
"""

import contextlib
import io
import json
import lzma
import pickle
import runpy
import tempfile
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pgmpy

import pgmpy_fcover as fc
from pgmpy_fcover._cli import main
from pgmpy_fcover._cli.arguments import parse_arguments

# The release has a package called tests too, which would hide this one.
FIRST = runpy.run_path(str(Path(__file__).with_name("record.py")))
markov_network, bayesian_network = FIRST["markov_network"], FIRST["bayesian_network"]

FLAGS = [
    "",
    "--log-tables --evidence e --task mmap --query q --max-memory 1.5MiB --jobs -1",
    "--no-log-tables --no-evidence --task map --no-toulbar2 --method Fractional --jobs 2",
    "--task pr --time-limit 2.5 --json --output o --write-estimate --quiet --max-memory 2GB",
    "--task mar --method conditional",
    "--task mpe",
]
ARGUMENTS = {
    "conditional": (fc.ConditionalCoveringInference, {}),
    "conditional, limited": (
        fc.ConditionalCoveringInference,
        {"max_region_states": 4, "max_memory": 10**7, "elimination_order": ["B", "A", "C"], "seed": 3},
    ),
    "fractional": (fc.FractionalCoveringInference, {}),
    "fractional, regions": (
        fc.FractionalCoveringInference,
        {"regions": [["A", "B", "C"]], "max_region_states": 64, "topology": "bipartite", "direction_solver": "highs"},
    ),
    "fractional, numbers": (
        fc.FractionalCoveringInference,
        {"covering_numbers": {("A", "B"): 0.5, ("B", "C"): 0.5, ("A",): 0.5, ("C",): 0.5}},
    ),
    "fractional, bethe": (fc.FractionalCoveringInference, {"covering_numbers": "bethe", "damping": 0.1}),
}
DATA = pd.DataFrame({"A": list("xxxyy"), "B": [0, 0, 1, 1, 0]})
GAPPY = pd.DataFrame({"A": ["x", None, "y", "y", "x", "x"], "B": ["x", "y", None, "y", "x", "y"]})
WEIGHTS = [3, 1, 2, 4, 2, 1]
# One more variable than the most whose marginals and covers are made at once.
LARGE = 20_001


def models():
    """Return a model of each kind, over A, B and C. Z is 48, or 1 for the Bayesian network."""
    markov, bayesian = markov_network(), bayesian_network()
    bayesian.add_edge("B", "C")
    bayesian.add_cpds(type(bayesian.cpds[0])("C", 2, [[0.5, 0.25], [0.5, 0.75]], ["B"], [2]))
    # A model that is rebuilt from its tables has no name.
    markov.name = bayesian.name = "original"
    return {"markov": markov, "bayesian": bayesian, "arrays": fc.ArrayModel.from_pgmpy(markov)}


def inference_objects():
    for label, (kind, arguments) in ARGUMENTS.items():
        for name, model in models().items():
            infer = kind(model, **arguments)
            infer.query(["A"], {"C": 0})
            infer.estimate()
            infer.sample(2, seed=0)
            if "bethe" not in label:
                infer.tighten(max_iter=2)
                infer.map_estimate()
                infer.probability_bounds({"C": 0})
            yield f"{label}: {name}", infer


def results(folder):
    infer = fc.ConditionalCoveringInference(markov_network())
    loose = fc.ConditionalCoveringInference(fc.spin_glass(3), max_region_states=4)
    yield "TighteningResult", infer.tighten()
    yield "TighteningResult, fractional", fc.FractionalCoveringInference(markov_network(), "factors").tighten()
    yield "Progress", fc.Progress(3, 0.25, 7.5)
    yield "Estimate", infer.estimate()
    yield "Estimate, arrays", infer.estimate(as_arrays=True)
    yield "Estimate, sampled", loose.estimate(confidence=0.99)
    yield "MapResult", infer.map_estimate()
    yield "MapResult, arrays", infer.map_estimate(as_arrays=True)
    yield "samples", infer.sample(20, {"C": 1}, seed=0)
    yield "scores", infer.score_evidence([{}, {"A": "x"}], lower_bounds=True)
    try:
        infer.query(["A"], {"B": 1, "C": 1})
    except ValueError as error:
        yield "impossible", error
    yield "UAIFormatError", fc.UAIFormatError("m.uai", 2, "expected more.")
    yield "ArrayModel", models()["arrays"]
    yield "ArrayModel, bayesian", fc.ArrayModel.from_pgmpy(models()["bayesian"])
    yield "image_grid", fc.image_grid(np.log([[[1, 2], [3, 4]]]), np.log([[2, 1], [1, 2]]))
    (folder / "m.LG").write_text("MARKOV 2 2 2 1 2 0 1 4 1000 1001 -1000 1002")
    yield "LG", (model := fc.read_uai(folder / "m.LG"))
    yield "LG, inference", fc.ConditionalCoveringInference(model)


def lazy_mappings():
    independent = fc.ArrayModel([2] * LARGE, [(np.arange(LARGE)[:, None], np.log([[1.0, 3.0]] * LARGE))])
    infer = fc.ConditionalCoveringInference(independent)
    yield "large TighteningResult", infer.tighten()
    yield "large Estimate", (found := infer.estimate())
    found.marginals[7]
    yield "large marginals, one read", found.marginals
    yield "fractional cover", fc.FractionalCoveringInference(models()["arrays"], "factors").covering_numbers


def estimators():
    yield "unfitted", fc.MarkovNetworkMLE()
    yield "fitted", fc.MarkovNetworkMLE(l2=0).fit(nx.Graph([("A", "B")]), DATA)
    star = nx.Graph([("H", "A"), ("H", "B")])
    star.latents = ["H"]
    arguments = {"state_names": {"H": ["u", "v", "w"]}, "l2": 0.5, "tied": [[("H", "A"), ("H", "B")]], "n_jobs": 2}
    arguments |= {"time_limit": 60, "max_iter": 3, "tol": 1e-8, "sampled_gradients": False, "max_memory": 10**8}
    yield "unfitted, arguments", fc.MarkovNetworkMLE(**arguments, warm_start=True, seed=5, show_progress=False)
    seen = []
    yield "fitted, hidden", fc.MarkovNetworkMLE(**arguments).fit(star, GAPPY, WEIGHTS, callback=seen.append)
    yield "iterations", seen


def json_keys(folder):
    """Return the command's keys for each task: with no evidence, and with a possible and an impossible set."""
    (folder / "m.uai").write_text("MARKOV 2 2 2 1 2 0 1 4 1 2 0 0")
    (folder / "m.uai.evid").write_text("2\n1 0 0\n1 0 1\n")
    (folder / "m.uai.query").write_text("1 1")

    def printed(*flags):
        with contextlib.redirect_stdout(io.StringIO()) as stream:
            main([str(folder / "m.uai"), "--json", "--quiet", *flags])
        return json.loads(stream.getvalue())

    keys = {}
    for task in ("PR", "MAR", "MPE", "MAP", "MMAP"):
        several = printed("--task", task)
        keys[task], keys[f"{task}, several"] = list(printed("--task", task, "--no-evidence")), list(several)
        keys[f"{task}, possible"], keys[f"{task}, impossible"] = map(list, several["results"])
    return keys


if __name__ == "__main__":
    pgmpy.config.SHOW_PROGRESS = False
    with tempfile.TemporaryDirectory() as scratch:
        # Each object is pickled apart, so that one that cannot load hides no other.
        kinds = inference_objects(), results(Path(scratch)), lazy_mappings(), estimators()
        pickles = {name: pickle.dumps(made) for kind in kinds for name, made in kind}
        keys = json_keys(Path(scratch))
    stored = {"versions": {"pgmpy": pgmpy.__version__, "pandas": pd.__version__}, "pickles": pickles}
    (FIRST["FOLDER"] / "second.pickle.xz").write_bytes(lzma.compress(pickle.dumps(stored)))
    flags = {line: vars(parse_arguments(["m.uai", *line.split()])) for line in FLAGS}
    FIRST["write_json"]("second-command.json", {"flags": flags, "keys": keys})
    FIRST["write_json"]("second-signatures.json", FIRST["interface"]())
