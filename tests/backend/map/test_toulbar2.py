"""toulbar2's proofs, and the child process that it runs in."""

import math
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from pgmpy_fcover import spin_glass
from pgmpy_fcover._backend.map import toulbar2
from pgmpy_fcover._backend.model.objective import BoundUpdate, Objective, is_tight
from pgmpy_fcover._backend.runtime import prices
from pgmpy_fcover._backend.runtime.budget import Budget
from tests.answers import Enumeration, slack
from tests.backend.map.cases import near_ties
from tests.models import hard_case, problem_of, random_model

pytestmark = pytest.mark.skipif(not toulbar2.is_installed(), reason="needs the extra toulbar2")
ON_LINUX = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


@pytest.fixture
def children(monkeypatch):
    started, start = [], subprocess.Popen
    monkeypatch.setattr(subprocess, "Popen", lambda *a, **k: started.append(start(*a, **k)) or started[-1])
    return started


def search(problem, budget, score=-math.inf, max_bytes=2**28):
    return toulbar2.Toulbar2(Objective(problem, problem.cards < 0), max_bytes).search(
        BoundUpdate(score, None, score), budget
    )


def outcome(problem, budget, score=-math.inf, **options):
    update = [BoundUpdate(), *search(problem, budget, score, **options)]
    scores = [problem.score(each.assignment) for each in update if each.assignment is not None]
    return max([score, *scores]), min(each.upper_bound for each in update)


@pytest.mark.parametrize("seed", range(12))
def test_it_proves_the_maximum_with_zeros_and_extreme_entries(seed, capfd):
    model = hard_case(seed)[0] if seed < 9 else random_model(seed, count=8, zeros=0.1, max_arity=6)
    problem, best = problem_of(model), Enumeration(model).logs.max()
    score, bound = outcome(problem, Budget(work=5))
    assert score == pytest.approx(best, abs=slack(best)) and bound >= best - slack(best)
    assert is_tight(*outcome(problem, Budget(work=5), score))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(("seed", "difference"), [(0, 0.0), (1, 1e-7), (2, 1e-7)])
def test_it_tells_near_ties_apart_from_the_runner_up(seed, difference):
    model = near_ties(seed, difference=difference)
    *_, second, best = np.sort(Enumeration(model).logs, axis=None)
    score, bound = outcome(problem_of(model), Budget(work=5), second)
    assert score == pytest.approx(best, abs=1e-12) and best - 1e-12 <= bound and is_tight(score, bound)


def test_a_search_that_runs_out_of_backtracks_proves_nothing_and_repeats(monkeypatch):
    monkeypatch.setattr(prices, "COPIED", 1e-4)
    problem = problem_of(model := near_ties(0, count=16))
    score, bound = outcome(problem, Budget(work=1))
    assert bound > Enumeration(model).logs.max() + 1
    assert (score, bound) == outcome(problem, Budget(work=1))


def test_the_child_ends_with_the_deadline_and_with_ctrl_c(children, monkeypatch):
    monkeypatch.setattr(toulbar2, "_TRIAL_LOADINGS", math.inf)
    problem = problem_of(near_ties(0, count=60))
    score, bound = outcome(problem, Budget(seconds=0.4))
    assert not is_tight(score, bound)
    running = search(problem, Budget(seconds=60))
    next(running)
    with pytest.raises(KeyboardInterrupt):
        running.throw(KeyboardInterrupt)
    assert len(children) == 2 and all(child.returncode for child in children)


@pytest.mark.parametrize("script", ["print('Proved: 0', end='')", "print(' 7 7 7 7')"])
def test_a_broken_line_gives_no_news(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(toulbar2, "_SCRIPT", tmp_path / "child.py")
    toulbar2._SCRIPT.write_text(f"import sys; sys.stdin.buffer.read(); {script}")
    assert outcome(problem_of(spin_glass(2)), Budget(seconds=5)) == (-math.inf, math.inf)


@pytest.mark.parametrize(
    ("module", "cause"),
    [("import os; os.abort()", "signal 6|exit status"), ("raise MemoryError", "MemoryError"), (None, "No such file")],
)
def test_a_child_that_fails_is_reported(module, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if module is None:
        monkeypatch.setattr(sys, "executable", str(tmp_path / "python"))
    else:
        (tmp_path / "pytoulbar2.py").write_text(module)
        monkeypatch.syspath_prepend(tmp_path)
    with pytest.warns(UserWarning, match=f"toulbar2 failed.*({cause})"):
        assert outcome(problem_of(spin_glass(2)), Budget(seconds=5)) == (-math.inf, math.inf)


@ON_LINUX
def test_the_child_keeps_to_the_memory_and_dies_with_a_parent_that_has_no_main_guard(tmp_path):
    (tmp_path / "parent.py").write_text(
        """
import itertools, math, os, numpy as np
from pgmpy_fcover._backend.runtime.budget import Budget
from pgmpy_fcover._backend.model.problem import FactorGroup, assemble
from pgmpy_fcover._backend.map import toulbar2
from pgmpy_fcover._backend.model import objective
pairs = np.array(list(itertools.combinations(range(70), 2)))
problem = assemble(np.full(70, 2), [FactorGroup(pairs, np.random.default_rng(0).normal(size=(len(pairs), 2, 2)))])
toulbar2._TRIAL_LOADINGS = math.inf
search = toulbar2.Toulbar2(objective.Objective(problem, problem.cards < 0), 2**27).search
for update in search(objective.BoundUpdate(), Budget(seconds=60)):
    if update.assignment is not None:
        print(open(f"/proc/self/task/{os.getpid()}/children").read(), flush=True)
"""
    )
    environment = os.environ | {"PYTHONPATH": str(Path(toulbar2.__file__).parents[3])}
    with subprocess.Popen([sys.executable, tmp_path / "parent.py"], stdout=subprocess.PIPE, env=environment) as parent:
        child = Path(f"/proc/{int(parent.stdout.readline())}")
        limit = next(line for line in (child / "limits").read_text().splitlines() if "address space" in line)
        parent.send_signal(signal.SIGKILL)
    assert 2**27 < int(limit.split()[3]) < 2**27 + 2**28

    def is_running():
        try:
            return (child / "stat").read_text().rpartition(")")[2].split()[0] != "Z"
        except OSError:
            return False

    assert any(not is_running() or time.sleep(0.05) for _ in range(200))
