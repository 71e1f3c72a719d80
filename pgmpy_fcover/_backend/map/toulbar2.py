"""Branch and bound by toulbar2, where the extra is installed.

toulbar2 keeps global state, prints, takes over signals and may abort, so it runs in a child process. That is a
plain script and no fork, so it starts alike from notebooks, threads, workers and scripts without a main guard.
"""

import contextlib
import importlib.util
import math
import os
import pickle
import queue
import re
import subprocess
import sys
import threading
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..._messages import warn
from ..model.arrays import IntArray
from ..model.objective import BoundUpdate, Objective, tie_width
from ..model.sat import zero_holders
from ..runtime import prices
from ..runtime.allowances import TRIAL_SHARE
from ..runtime.budget import POLL_SECONDS, Budget

_SCRIPT = Path(__file__).with_name("toulbar2_child.py")
_BOUND = re.compile(rb"(?:Optimality gap: \[|Initial lower and upper bounds: \[|Proved: )(\d+)\b")
_STATES = re.compile(rb"(?: \d+)+\s*")
# Costs travel as floats, which hold whole numbers up to 2^53.
_MOST_COST = 2.0**52
# Rounding the costs may add this share of the width of a tie to a score.
_ROUNDING = 0.2
# The search looks only for gains of this share of a tie. The two shares add up to less than 1, so a proof holds.
_LEAST_GAIN = 0.4
# An entry takes this many bytes in the child process.
_ENTRY_BYTES = 64
# A backtrack visits at most this many entries, since most are soon ruled out.
_MOST_ENTRIES = 10**5
# No search is begun on a gap of this many times the objective's scale.
_HOPELESS_GAP = 40.0
# A search ends after its trial if its own gap is still this many times that scale.
_HOPELESS_OWN_GAP = 15.0
# A trial takes at least this many times as long as loading the problem.
_TRIAL_LOADINGS = 6
# A search that is limited by backtracks is stopped all the same if it takes this many times its price.
_PATIENCE = 8


def is_installed() -> bool:
    """Whether there is a toulbar2, and an interpreter to run it."""
    can_start = bool(sys.executable) and not getattr(sys, "frozen", False) and _SCRIPT.exists()
    try:
        return can_start and importlib.util.find_spec("pytoulbar2") is not None
    except (ImportError, ValueError):
        return False


class Costs:
    """A problem in whole numbers: an assignment's score is at most ``ceiling - unit * cost``.

    Each entry's distance below its table's peak is rounded down. Costs from ``top`` up cannot beat ``score``.
    """

    def __init__(self, objective: Objective, score: float) -> None:
        problem = objective.problem
        self._problem, self.ceiling = problem, problem.sum_of_peaks
        self._free = problem.cards > 1
        lowest = max(score, objective.floor)
        # The best score may be any between the two, and nearer to 0 than either.
        tie = tie_width(max(0.0, lowest, -self.ceiling))
        self.unit = max(_ROUNDING * tie / max(problem.factor_count, 1), (self.ceiling - lowest) / _MOST_COST)
        self.top = max(1, math.floor((self.ceiling - lowest - _LEAST_GAIN * tie) / self.unit))

    def job(self, start: IntArray) -> dict[str, Any]:
        numbers, groups = np.cumsum(self._free) - 1, []
        for scopes, tables in self._problem.groups:
            flat = tables.reshape(len(tables), -1)
            costs = np.minimum(np.floor((flat.max(axis=1, keepdims=True) - flat) / self.unit), self.top)
            groups.append((tables.shape[1:], numbers[scopes].tolist(), costs.tobytes()))
        cards = self._problem.cards[self._free].tolist()
        return {"cards": cards, "groups": groups, "top": self.top, "start": start[self._free].tolist()}

    def read(self, line: bytes) -> BoundUpdate:
        """Return what a line of toulbar2's output tells."""
        if bound := _BOUND.match(line):
            return BoundUpdate(self.ceiling - self.unit * min(int(bound[1]), self.top))
        if _STATES.fullmatch(line) and len(words := line.split()) == self._free.sum():
            assignment = np.zeros_like(self._problem.cards)
            assignment[self._free] = list(map(int, words))
            return BoundUpdate(assignment=assignment if (assignment < self._problem.cards).all() else None)
        return BoundUpdate()


class Toulbar2:
    """Searches for one objective without sums, each from the start, for as long as there is hope of a proof."""

    def __init__(self, objective: Objective, max_bytes: float) -> None:
        self._objective, self._max_bytes = objective, max_bytes
        entries, factors = sum(tables.size for _, tables in objective.problem.groups), objective.problem.factor_count
        self._loading = prices.INTERPRETER + prices.VARIABLE * factors + prices.LISTED * entries
        visited = min(entries, _MOST_ENTRIES)
        self._backtrack = prices.LISTED * (factors + 100) + prices.COPIED * visited
        self._can_run = factors > 0 and _ENTRY_BYTES * entries <= max_bytes

    def search(self, known: BoundUpdate, budget: Budget) -> Generator[BoundUpdate, None, None]:
        """Try to beat what is ``known``, and yield an update, which may be empty, several times a second.

        Its assignments come unscored. Closing the generator ends the search. One that fails ends with a warning.
        """
        objective, score = self._objective, known.score
        trial = max(_TRIAL_LOADINGS * self._loading, TRIAL_SHARE * budget.remaining)
        is_far = _is_far(score, known.upper_bound, _HOPELESS_GAP * objective.scale)
        if is_far or not self._can_run or budget.remaining < 2 * self._loading:
            return
        costs = Costs(objective, score)
        bound = costs.ceiling
        with contextlib.closing(self._lines(costs, known, budget)) as lines:
            for line in lines:
                yield (update := costs.read(line))
                bound = min(bound, update.upper_bound)
                if update.assignment is not None:
                    score, trial = max(score, objective.problem.score(update.assignment)), max(trial, 2 * budget.spent)
                if budget.spent > trial and _is_far(score, bound, _HOPELESS_OWN_GAP * objective.scale):
                    return

    def _lines(self, costs: Costs, known: BoundUpdate, budget: Budget) -> Generator[bytes, None, None]:
        """Run one search, to the end of the budget's time or, for a repeatable result, of its backtracks."""
        problem, work = self._objective.problem, budget.remaining
        seconds = min(_PATIENCE * work, budget.seconds_to_deadline) if budget.is_counted else work
        job = costs.job(np.zeros_like(problem.cards) if known.assignment is None else known.assignment) | {
            "path": [str(entry) for entry in sys.path],
            "parent": os.getpid(),
            # The child has no NumPy, so it could not read a NumPy float.
            "max_bytes": float(self._max_bytes),
            "seconds": float(seconds),
            # Virtual arc consistency pays on soft tables, and slows the search among constraints.
            "vac": int(not zero_holders(problem).any()),
            "backtracks": int((work - self._loading) / self._backtrack) if budget.is_counted else None,
        }
        clock = Budget(seconds=seconds)
        try:
            with _child(pickle.dumps(job)) as lines:
                while not clock.expired:
                    try:
                        line = lines.get(timeout=min(POLL_SECONDS, max(clock.remaining, 0.0)))
                    except queue.Empty:
                        line = b""
                    if line is None:
                        break
                    if isinstance(line, OSError):
                        raise line
                    yield line
        except OSError as error:
            self._can_run = False
            warn(f"toulbar2 failed ({error}), so the search goes on without it; use_toulbar2=False leaves it out.")
        budget.charge(work)


def _is_far(score: float, upper_bound: float, nats: float) -> bool:
    """Whether the gap is too wide for a proof. With no score at all, any assignment is worth a search."""
    return -math.inf < score < upper_bound - nats


@contextlib.contextmanager
def _child(job: bytes) -> Iterator["queue.SimpleQueue[bytes | OSError | None]"]:
    """Run the script, and give its whole lines, followed by ``None`` or, if it failed, by an error."""
    lines: queue.SimpleQueue[bytes | OSError | None] = queue.SimpleQueue()
    command, pipe = [sys.executable, "-I", "-S", str(_SCRIPT)], subprocess.PIPE
    process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL)

    def talk() -> None:
        assert process.stdin is not None and process.stdout is not None
        with contextlib.suppress(OSError), process.stdin:
            process.stdin.write(job)
        cause = ""
        with contextlib.suppress(OSError), process.stdout:
            for line in process.stdout:
                if line.startswith(b"Failed: "):
                    cause = line.removeprefix(b"Failed: ").decode(errors="replace").strip()
                elif line.endswith(b"\n"):
                    lines.put(line)
        code = process.wait()
        cause = cause or (f"signal {-code}" if code < 0 else f"exit status {code}")
        lines.put(ChildProcessError(cause) if code else None)

    thread = threading.Thread(target=talk, daemon=True)
    try:
        thread.start()
        yield lines
    finally:
        process.kill()
        process.wait()
    thread.join()
