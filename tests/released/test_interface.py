"""Programs written against commits d246dbc, 8b2fbdb and 2974887 keep working. Additions are allowed."""

import json

import pytest

import pgmpy_fcover
from pgmpy_fcover._cli import main
from pgmpy_fcover._cli.arguments import parse_arguments
from tests.released.record import FOLDER, interface, markov_network
from tests.released.record_second import json_keys

COMMAND = json.loads((FOLDER / "second-command.json").read_text())
# The one default that may differ from the released one, and its new value.
NEW_DEFAULTS = {("FractionalCoveringInference", "max_region_states", "4096"): "None"}
# Here the fourth place may also take an elimination order, so what a flag there means is tested by calling.
TAKE_AN_ORDER = (".query", ".map_query")


@pytest.mark.parametrize("file", ["signatures.json", "second-signatures.json", "third-signatures.json"])
def test_signatures_and_result_fields(file):
    present = interface()
    for name, released in json.loads((FOLDER / file).read_text()).items():
        assert name in present
        if released is None:
            assert present[name] is None, name
            continue
        now = {parameter: (place, kind, default) for place, (parameter, kind, default) in enumerate(present[name])}
        for place, (parameter, kind, default) in enumerate(released):
            assert parameter in now, (name, parameter)
            new_place, new_kind, new_default = now.pop(parameter)
            if file == "signatures.json" and place > 3 and name.endswith(TAKE_AN_ORDER):
                continue
            allowed = default, NEW_DEFAULTS.get((name, parameter, default))
            assert new_default in allowed or default == "<class 'inspect._empty'>", (name, parameter)
            assert kind == "KEYWORD_ONLY" or (new_place, new_kind) == (place, kind), (name, parameter)
        for parameter, (_, kind, default) in now.items():
            assert kind.startswith("VAR") or "_empty" not in default, (name, parameter)


def test_flags_after_virtual_evidence_keep_their_meaning(inference):
    infer = inference(markov_network())
    for flags in ((False,), (False, False), (0, True)):
        assert isinstance(infer.query(["A", "C"], None, None, *flags), dict)
    for flags in ((), (True,), (True, False)):
        assert infer.query(["A", "C"], None, None, *flags).variables == ["A", "C"]
    assert infer.map_query(["A"], None, None, False) == infer.map_query(["A"], show_progress=False) == {"A": "y"}


def test_attributes_and_columns(inference):
    infer = inference(model := markov_network())
    assert infer.model is model and infer.variables == ["A", "B", "C"]
    scores = infer.score_evidence([{}], lower_bounds=True, show_progress=False)
    assert list(scores.columns[:3]) == ["upper_bound", "lower_bound", "exact"]
    assert issubclass(pgmpy_fcover.UAIFormatError, ValueError)


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", {"task": "PR", "method": "conditional", "time_limit": 10, "json": False, "output": None}),
        ("--evidence e --task mar --max-memory 1k", {"evidence": "e", "task": "MAR", "max_memory": 1024}),
        ("--no-evidence --task MPE --method fractional", {"no_evidence": True, "task": "MPE", "method": "fractional"}),
        ("--time-limit 2.5 --json --output o --quiet", {"time_limit": 2.5, "json": True, "output": "o", "quiet": True}),
    ],
)
def test_command_flags(flags, expected):
    assert expected.items() <= vars(parse_arguments(["m.uai", *flags.split()])).items()


@pytest.mark.parametrize(
    ("task", "own_keys"),
    [("PR", []), ("MAR", ["marginals"]), ("MPE", ["assignment", "log_score", "log_score_upper_bound", "optimal"])],
)
def test_json_keys(tmp_path, capsys, task, own_keys):
    header = {"model", "evidence_file", "task", "method"}
    keys = {"upper_bound", "lower_bound", "exact", "stop_reason", "seconds", *own_keys}
    (tmp_path / "m.uai").write_text("MARKOV 2 2 2 1 2 0 1 4 1 2 0 0")
    command = [str(tmp_path / "m.uai"), "--json", "--quiet", "--task", task]
    assert main(command) == 0
    assert header | keys <= json.loads(capsys.readouterr().out).keys()
    (tmp_path / "m.uai.evid").write_text("2\n1 0 0\n1 0 1\n")
    main(command)
    printed = json.loads(capsys.readouterr().out)
    possible, impossible = printed["results"]
    assert header <= printed.keys() and keys <= possible.keys() and ("error" in impossible) == (task != "PR")


@pytest.mark.parametrize("flags", COMMAND["flags"])
def test_the_second_releases_flags(flags):
    assert COMMAND["flags"][flags].items() <= vars(parse_arguments(["m.uai", *flags.split()])).items()


def test_the_second_releases_json_keys(tmp_path):
    present = json_keys(tmp_path)
    for case, keys in COMMAND["keys"].items():
        assert set(keys) <= set(present[case]), case
