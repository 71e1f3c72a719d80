import bz2
import gzip
import itertools
import json
import lzma
import math
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import pgmpy_fcover
from pgmpy_fcover._backend.runtime.workers import using_workers
from pgmpy_fcover._cli import main
from pgmpy_fcover._cli.arguments import parse_arguments
from tests.models import grid_parents, layered_bayesian
from tests.uai.reference import BAYES, MARKOV, MARKOV_Z, joint_of_text

JOINT = joint_of_text(MARKOV)
IMPOSSIBLE = "2 0 0 1 2"
METHODS = pytest.mark.parametrize("method", ["conditional", "fractional"])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(pgmpy_fcover.__file__).parents[1]))
    monkeypatch.chdir(tmp_path)
    Path("m.uai").write_text(MARKOV)


@pytest.fixture
def fcover(capsys):
    """Run the command in this process, and return its status, output and lines of standard error."""

    def run(command):
        try:
            status = main(command.split())
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        return status, out, err.splitlines()

    return run


def strict_json(text):
    return json.loads(text, parse_constant=pytest.fail)


def result_lines(path="out"):
    task, *lines = Path(path).read_text().splitlines()
    return task, [[float(word) for word in line.split()] for line in lines]


def save_dense_model(size=12):
    """Write a model that a small memory cannot solve exactly, and return its ln Z."""
    pairs = list(itertools.combinations(range(size), 2))
    tables = np.random.default_rng(0).uniform(0.2, 3, (len(pairs), 2, 2))
    words = ["MARKOV", size, *[2] * size, len(pairs), *(f"2 {i} {j}" for i, j in pairs)]
    words += [word for table in tables for word in (4, *table.ravel())]
    Path("m.uai").write_text(" ".join(map(str, words)))
    states = np.indices([2] * size).reshape(size, -1)
    scores = [table[states[i], states[j]] for (i, j), table in zip(pairs, tables, strict=True)]
    return math.log(np.prod(scores, axis=0).sum())


@METHODS
@pytest.mark.parametrize("text", [MARKOV, BAYES], ids=["markov", "bayes"])
def test_mmap_sums_out_what_is_not_queried(fcover, method, text):
    Path("m.uai").write_text(text)
    Path("m.uai.query").write_text("2 2 0\n")
    Path("m.uai.evid").write_text("3\n0\n1 0 1\n2 0 1 2 0\n")
    status, out, _ = fcover(f"m.uai --task mmap --method {method} --json --output out --no-toulbar2")
    printed, joint = strict_json(out), joint_of_text(text).sum(axis=1)
    first, last = np.unravel_index(joint.argmax(), joint.shape)
    expected = [[last, first], [joint[1].argmax(), 1], [0, 1]]
    assert (status, printed["query"], printed["query_file"]) == (0, [2, 0], "m.uai.query")
    assert result_lines() == ("MMAP", [[3], *([2, 2, last, 0, first] for last, first in expected)])
    for result, (last, first) in zip(printed["results"], expected, strict=True):
        assert result["assignment"] == [last, first] and result["optimal"]
        assert result["log_score"] == pytest.approx(math.log(joint[first, last]))


def test_mmap_names_the_variables_and_takes_an_empty_query(fcover):
    Path("q").write_text("1 1")
    assert f"assignment    x1={JOINT.sum(axis=(0, 2)).argmax()}\n" in fcover("m.uai --task MMAP --query q")[1]
    Path("q").write_text("0")
    printed = strict_json(fcover("m.uai --task MMAP --query q --json --output out")[1])
    assert printed["log_score"] == pytest.approx(math.log(MARKOV_Z)) and result_lines() == ("MMAP", [[0]])


def test_help_imports_no_pgmpy():
    command = [sys.executable, "-X", "importtime", "-m", "pgmpy_fcover", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--time-limit" in done.stdout
    assert not {"pgmpy", "numpy"} & {line.split("|")[-1].strip() for line in done.stderr.splitlines()}


def test_a_fresh_process_prints_only_our_warning():
    Path("m.uai").write_text(MARKOV + "extra")
    command = [sys.executable, "-m", "pgmpy_fcover", "m.uai", "--quiet"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert f"ln Z <= {math.log(MARKOV_Z):.6f}" in done.stdout
    (line,) = done.stderr.splitlines()
    assert line.startswith("fcover: warning: m.uai, line 21: ignored")


def test_jobs_are_handed_to_the_bound_and_the_estimate(fcover, monkeypatch):
    counts = []
    monkeypatch.setattr(
        "pgmpy_fcover._inference.options.using_workers", lambda count: counts.append(count) or using_workers(count)
    )
    assert strict_json(fcover("m.uai --task MAR --jobs 3 --json")[1])["marginals_exact"]
    assert counts == [3, 3]


def test_version(fcover):
    assert fcover("--version") == (0, f"fcover {pgmpy_fcover.__version__}\n", [])


@METHODS
def test_pr_is_nats_in_json_and_log10_in_the_result_file(fcover, method):
    status, out, err = fcover(f"m.uai --json --quiet --method {method} --output out")
    result = strict_json(out)
    assert (status, err, result["method"], result["evidence_file"]) == (0, [], method, None)
    assert [result["lower_bound"], result["upper_bound"]] == pytest.approx([math.log(MARKOV_Z)] * 2)
    assert result_lines() == ("PR", [[pytest.approx(math.log10(MARKOV_Z))]])


@pytest.mark.parametrize("options", ["--max-memory 32KiB", "--method fractional"])
def test_inexact_bounds_enclose_ln_z(fcover, options):
    log_z = save_dense_model()
    status, out, _ = fcover(f"m.uai --json --time-limit 0.3 {options}")
    result = strict_json(out)
    assert status == 0
    assert -math.inf < float(result["lower_bound"]) <= log_z + 1e-9 <= result["upper_bound"] + 2e-9


def test_the_estimate_stands_beside_the_bounds_and_goes_to_the_file_only_on_request(fcover):
    log_z = save_dense_model(14)
    command = "m.uai --quiet --time-limit 0.8 --max-memory 32KiB --output out"
    result = strict_json(fcover(f"{command} --json")[1])
    assert result_lines() == ("PR", [[pytest.approx(result["upper_bound"] / math.log(10))]])
    low, high = result["interval"]
    assert result["lower_bound"] <= low <= high <= result["upper_bound"] and result["confidence"] == 0.95
    assert result["lower_bound"] <= result["estimate"] <= result["upper_bound"]
    assert not result["reliable"] or abs(result["estimate"] - log_z) <= 4 * result["standard_error"] + 0.15
    result = strict_json(fcover(f"{command} --json --write-estimate")[1])
    assert result_lines() == ("PR", [[pytest.approx(result["estimate"] / math.log(10))]])
    pgmpy_fcover.write_uai(pgmpy_fcover.spin_glass(24), "wide.uai")
    assert "95% interval" in fcover("wide.uai --time-limit 0.5 --method fractional --max-memory 1MiB")[1]


def test_exact_marginals_are_told_apart_from_an_exact_ln_z(fcover):
    model = layered_bayesian(grid_parents(13), 2)
    pgmpy_fcover.write_uai(model, "m.uai")
    result = strict_json(fcover("m.uai --json --quiet --task MAR --max-memory 16KiB --time-limit 0.5")[1])
    assert result["exact"] and not result["marginals_exact"]
    assert result["marginals"][0] == pytest.approx(model.get_cpds(0).values)
    Path("m.uai").write_text(BAYES)
    assert strict_json(fcover("m.uai --json --task MAR")[1])["marginals_exact"]


@pytest.mark.parametrize("model", ["m.uai", "m.uai.gz"])
def test_evidence_beside_the_model_is_used_and_named(fcover, model):
    Path("m.uai.gz").write_bytes(gzip.compress(MARKOV.encode()))
    Path("m.uai.evid").write_text("1 1 2")
    Path("other").write_text("1 1 0")
    for options, z in [("", JOINT[:, 2]), ("--no-evidence", JOINT), ("--evidence other", JOINT[:, 0])]:
        _, out, err = fcover(f"{model} --json {options}")
        assert strict_json(out)["upper_bound"] == pytest.approx(math.log(z.sum()))
        assert any("m.uai.evid" in line for line in err) == (not options)


@METHODS
@pytest.mark.parametrize("text", [MARKOV, BAYES], ids=["markov", "bayes"])
def test_mar_and_mpe_list_observed_variables_too(fcover, method, text):
    Path("m.uai").write_text(text)
    Path("m.uai.evid").write_text("1 1 1")
    given = joint_of_text(text)[:, 1]
    first, last = given.sum(axis=1) / given.sum(), given.sum(axis=0) / given.sum()
    assert f"{first[0]:.6f}" in fcover(f"m.uai --task mar --method {method} --output out")[1]
    assert result_lines() == ("MAR", [pytest.approx([3, 2, *first, 3, 0, 1, 0, 2, *last])])

    best = np.unravel_index(given.argmax(), given.shape)
    result = strict_json(fcover(f"m.uai --task Mpe --method {method} --output out --json")[1])
    assert result["assignment"] == [best[0], 1, best[1]]
    assert result["log_score"] == pytest.approx(math.log(given.max()))
    assert result_lines() == ("MPE", [[3, *result["assignment"]]])


@METHODS
@pytest.mark.parametrize(("task", "line"), [("MAR", [3, 2, 0, 1, 3, 0, 0, 1, 2, 1, 0]), ("MPE", [3, 1, 2, 0])])
def test_everything_observed(fcover, method, task, line):
    Path("m.uai.evid").write_text("3 0 1 1 2 2 0")
    _, out, _ = fcover(f"m.uai --task {task} --method {method} --output out")
    assert f"ln Z <= {math.log(JOINT[1, 2, 0]):.6f}" in out
    assert result_lines() == (task, [line])


def test_every_evidence_set_is_answered(fcover):
    Path("m.uai.evid").write_text("3\n1 1 0\n0\n1 2 1\n")
    expected = np.array([JOINT[:, 0].sum(), JOINT.sum(), JOINT[:, :, 1].sum()])
    results = strict_json(fcover("m.uai --json --output out")[1])["results"]
    assert [result["upper_bound"] for result in results] == pytest.approx(np.log(expected))
    assert np.ravel(result_lines()[1]) == pytest.approx([3, *np.log10(expected)])
    assert fcover("m.uai")[1].count("upper bound") == 3


@METHODS
def test_impossible_evidence(fcover, method):
    Path("m.uai.evid").write_text(IMPOSSIBLE)
    for task in ("MAR", "MPE"):
        status, out, (line,) = fcover(f"m.uai --quiet --method {method} --task {task} --output out")
        assert (status, out, Path("out").exists()) == (1, "", False)
        assert "m.uai.evid: the evidence is impossible" in line
    status, out, _ = fcover(f"m.uai --json --method {method} --output out")
    result = strict_json(out)
    assert (status, result["upper_bound"], result["lower_bound"]) == (0, "-Infinity", "-Infinity")
    assert result_lines() == ("PR", [[-math.inf]])


def test_an_impossible_set_does_not_cost_the_others_their_answers(fcover):
    Path("m.uai.evid").write_text(f"2\n{IMPOSSIBLE}\n1 0 0\n")
    status, out, err = fcover("m.uai --quiet --json --task MAR --output out")
    first, second = strict_json(out)["results"]
    assert (status, Path("out").exists()) == (1, False)
    assert "impossible" in first["error"] and second["marginals"][0] == [1, 0]
    assert "m.uai.evid, set 1" in err[0] and "out was not written" in err[1]


@pytest.mark.parametrize(
    ("command", "content", "status", "message"),
    [
        ("missing.uai", "", 1, "missing.uai: No such file"),
        (".", "", 1, "error: .: "),
        ("bad", MARKOV[:-8], 1, "bad, line 20: expected entry 2"),
        ("m.uai --evidence missing", "", 1, "missing: No such file"),
        ("m.uai --evidence bad", "2 0 1", 1, "bad, line 1: expected 2"),
        ("m.uai --evidence bad", "1 3 0", 1, "bad: variable 3 is not in m.uai"),
        ("m.uai --evidence bad", "2\n0\n2 0 0 1 3", 1, "bad, set 2: 3 is not a state of variable 1"),
        # The output is checked first, before even the model is read.
        ("bad --output missing/out", "", 1, "missing/out: No such file"),
        ("bad --output .", "", 1, ".: Is a directory"),
        ("m.uai --output ./m.uai", "", 1, "would overwrite an input"),
        ("", "", 2, "MODEL.uai"),
        ("m.uai --task BEST", "", 2, "MMAP"),
        ("m.uai --query bad", "1 0", 2, "needs --task MMAP"),
        ("m.uai --task MMAP", "", 1, "m.uai.query does not exist"),
        ("m.uai --task MMAP --query missing", "", 1, "missing: No such file"),
        ("m.uai --task MMAP --query bad", "", 1, "found an empty file"),
        ("m.uai --task MMAP --query bad", "2 0", 1, "bad, line 1: expected 2 variable(s)"),
        ("m.uai --task MMAP --query bad", "1 0\n1", 1, "bad, line 2: expected 1 variable(s)"),
        ("m.uai --task MMAP --query bad", "1 -1", 1, "bad, line 1: expected a count or a variable"),
        ("m.uai --task MMAP --query bad", "2 1 1", 1, "found 1 again"),
        ("m.uai --task MMAP --query bad", "1 3", 1, "bad: variable 3 is not in m.uai"),
        ("m.uai --task MMAP --query bad --output bad", "1 0", 1, "would overwrite an input"),
        ("m.uai --jobs 0", "", 2, "number of workers"),
        ("m.uai --write-estimate", "", 2, "needs --output"),
        ("m.uai --time-limit 0", "", 2, "positive number of seconds"),
        ("m.uai --time-limit nan", "", 2, "positive number of seconds"),
        ("m.uai --max-memory lots", "", 2, "256MiB"),
        ("m.uai --evidence bad --no-evidence", "", 2, "not allowed with"),
    ],
)
def test_bad_input_gets_one_line(fcover, command, content, status, message):
    Path("bad").write_text(content)
    actual_status, out, (line,) = fcover(command)
    assert (actual_status, out) == (status, "")
    assert line.startswith("fcover: error: ") and message in line


@pytest.mark.parametrize(
    ("text", "size"), [("5000", 5000), ("256MiB", 2**28), ("2G", 2**31), ("1.5k", 1536), ("3 MB", 3_000_000)]
)
def test_memory_sizes(text, size):
    assert parse_arguments(["m.uai", "--max-memory", text]).max_memory == size


@pytest.fixture
def ctrl_c_after_tighten(monkeypatch):
    inference_class = pgmpy_fcover.ConditionalCoveringInference
    tighten = inference_class.tighten

    def interrupted(self, *arguments, **options):
        tighten(self, *arguments, **options, max_iter=1)
        raise KeyboardInterrupt

    monkeypatch.setattr(inference_class, "tighten", interrupted)


@pytest.mark.usefixtures("ctrl_c_after_tighten")
@pytest.mark.parametrize("task", ["PR", "MAR", "MPE"])
def test_ctrl_c_prints_what_there_is(fcover, task):
    log_z = save_dense_model()
    status, out, (line,) = fcover(f"m.uai --json --quiet --max-memory 32KiB --task {task} --output out")
    result = strict_json(out)
    assert (status, result["stop_reason"], result_lines()[0]) == (130, "interrupted", task)
    assert float(result["lower_bound"]) <= log_z + 1e-9 <= result["upper_bound"] + 2e-9
    assert "interrupted" in line


@pytest.mark.usefixtures("ctrl_c_after_tighten")
def test_ctrl_c_leaves_later_sets_unbounded(fcover):
    Path("m.uai.evid").write_text("2\n1 0 0\n1 0 1\n")
    status, out, _ = fcover("m.uai --json --output out")
    first, second = strict_json(out)["results"]
    assert (status, Path("out").exists()) == (130, False)
    assert first["upper_bound"] == pytest.approx(math.log(JOINT[0].sum()))
    assert (second["lower_bound"], second["upper_bound"]) == ("-Infinity", "Infinity")


def test_map_is_mpe_under_its_own_heading(fcover):
    best = np.unravel_index(JOINT.argmax(), JOINT.shape)
    result = strict_json(fcover("m.uai --task map --json --output out")[1])
    assert (result["task"], result["assignment"], result_lines()) == ("MAP", list(best), ("MAP", [[3, *best]]))


@pytest.mark.parametrize(("evidence", "count"), [("1\n1 1 2\n", [[1]]), ("1 1 2", []), ("1\n1 2\n", [])])
def test_the_result_file_has_a_sample_count_if_the_evidence_has(fcover, evidence, count):
    Path("m.uai.evid").write_text(evidence)
    fcover("m.uai --output out")
    assert result_lines() == ("PR", [*count, [pytest.approx(math.log10(JOINT[:, 2].sum()))]])


@pytest.mark.parametrize(
    ("command", "evidence", "z"),
    [
        ("p.uai.xz", "p.uai.evid", 7),
        ("p.uai.bz2", "p.uai.evid.bz2", 7),
        ("p.LG", "p.LG.evid", math.exp(3) + math.exp(4)),
        ("p.LG.xz", "p.LG.evid.xz", math.exp(3) + math.exp(4)),
        ("p.LG --no-log-tables", "p.LG.evid", 7),
        ("p.uai --log-tables", "p.uai.evid", math.exp(3) + math.exp(4)),
    ],
)
def test_compressed_and_logarithmic_models_find_their_evidence(fcover, command, evidence, z):
    for name, text in ((command.split()[0], b"MARKOV 2 2 2 1 2 0 1 4 1 2 3 4"), (evidence, b"1 0 1")):
        Path(name).write_bytes({".xz": lzma.compress, ".bz2": bz2.compress}.get(Path(name).suffix, bytes)(text))
    result = strict_json(fcover(f"{command} --json")[1])
    assert (result["evidence_file"], result["upper_bound"]) == (evidence, pytest.approx(math.log(z)))


@pytest.mark.parametrize("name", ["m.uai", "m.uai.evid"])
def test_running_out_of_memory_while_reading_says_so(fcover, monkeypatch, name):
    def decode(content, path):
        if path == name:
            raise MemoryError
        return content

    Path("m.uai.evid").write_text("0")
    monkeypatch.setattr("pgmpy_fcover._uai.storage.decode", decode)
    assert fcover("m.uai") == (1, "", [f"fcover: error: {name}: out of memory while reading the file."])


@pytest.mark.parametrize(
    ("needs", "least_solved"),
    [([0.012] * 1000, 750), ([math.inf] + [0.012] * 999, 750), (([math.inf] + [0.01] * 9) * 100, 550)],
    ids=["easy", "one hard", "some hard"],
)
def test_a_limit_too_short_for_all_sets_solves_most(fcover, monkeypatch, needs, least_solved):
    """On a clock of its own, with a stand-in that solves a set only if it is given the time that the set needs."""
    now, remaining = [0.0], iter(needs)

    def tighten(evidence, time_limit, **_):
        need = next(remaining)
        now[0] += min(need, time_limit)
        exact = need <= time_limit
        return SimpleNamespace(upper_bound=1.0, exact=exact, stop_reason="exact" if exact else "time_limit")

    def estimate(*_, **__):
        point = {"log_partition": 0.5, "standard_error": math.inf, "interval": (0.0, 1.0), "reliable": False}
        return SimpleNamespace(**point, lower_bound=0.0, upper_bound=1.0, exact_log_partition=False)

    stand_in = SimpleNamespace(tighten=tighten, estimate=estimate, log_partition_lower_bound=lambda *_, **__: 0.0)
    monkeypatch.setattr(pgmpy_fcover, "ConditionalCoveringInference", lambda model: stand_in)
    monkeypatch.setattr("time.monotonic", lambda: now[0])
    Path("m.uai.evid").write_text("1000\n" + "1 0 0\n" * 1000)
    results = strict_json(fcover("m.uai --json")[1])["results"]
    assert sum(result["exact"] for result in results) >= least_solved
    assert {result["stop_reason"] for result in results if not result["exact"]} == {"time_limit"}


def test_the_dialect_decides_the_order_of_the_tables(fcover):
    Path("m.uai").write_text("BAYES 2 2 2 2 1 0 2 0 1 2 .9 .1 4 .8 .3 .2 .7")
    for flag, expected, warning in (("", 0.25, "pgmpy's order"), ("pgmpy", 0.25, None), ("UAI", 0.34 / 1.08, "BAYES")):
        status, out, err = fcover("m.uai --task MAR --json --quiet" + (flag and f" --dialect {flag}"))
        assert status == 0 and strict_json(out)["marginals"][1][1] == pytest.approx(expected)
        assert warning in err[0] if warning else not err
