"""Join gates that feed one another into one noisy OR of many causes. As in diagnosis, that is called a finding."""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from ..model.arrays import BoolArray, FloatArray, IntArray, Scope, joined
from ..model.problem import FactorGroup, Problem
from ..model.shared import row_chunks
from ..runtime import prices
from ..runtime.budget import Budget
from .editing import joint_entries
from .gates import Gate, gates_in
from .slack import Slack

# With fewer causes, one table is as small as a chain.
_FEWEST_CAUSES = 4
# Noisy ORs are rewritten only if they hold this share of the table entries.
_LEAST_SHARE = 0.2


@dataclass(frozen=True, eq=False)
class Finding:
    """A tree of gates, each before those that feed it, whose inner outputs occur nowhere else.

    ``gates[i]`` is on when one of ``gates[i:ends[i]]`` fires, by its leak or a cause. Their hazards are of causes only.
    """

    gates: list[Gate]
    ends: list[int]

    @property
    def leak(self) -> float:
        return sum(gate.leak for gate in self.gates)

    @property
    def hazards(self) -> dict[int, FloatArray]:
        total: dict[int, FloatArray] = {}
        for gate in self.gates:
            for cause, hazards in gate.hazards.items():
                total[cause] = total[cause] + hazards if cause in total else hazards
        return total

    @property
    def blocks(self) -> list[IntArray]:
        """Each inner output, with the rest of its gate, as one row."""
        return [np.array([sorted(gate.scope, key=lambda v: v != gate.output)]) for gate in self.gates[:0:-1]]

    def fill(self, states: IntArray, rng: np.random.Generator | None) -> None:
        """Draw the inner outputs, given the causes and the result; without ``rng``, make the likeliest choices."""
        root, *inner = self.gates
        if not inner:
            return
        hazards = np.empty((len(self.gates), states.shape[1]))
        for row, gate in zip(hazards, self.gates, strict=True):
            row[:] = sum((table[states[cause]] for cause, table in gate.hazards.items()), gate.leak)
        chances, places = -np.expm1(-hazards), np.arange(len(hazards))[:, None]
        # Given that some gate fires, choose the first that does. Later ones then fire independently.
        firsts = chances.copy()
        firsts[1:] *= np.exp(-hazards[:-1].cumsum(axis=0))
        if rng is None:
            first, fired = firsts.argmax(axis=0), chances > 0.5
        else:
            sums = firsts.cumsum(axis=0)
            thresholds = sums[:-1] / np.where(sums[-1] > 0, sums[-1], 1.0)
            first, fired = (rng.random(states.shape[1]) >= thresholds).sum(axis=0), rng.random(chances.shape) < chances
        fired = (fired & (places > first)) | (places == first)
        if root.output is not None:
            fired &= states[root.output] != root.off
        counts = fired.cumsum(axis=0)
        is_on = counts[np.array(self.ends[1:]) - 1] > counts[:-1]
        states[np.array([gate.output for gate in inner])] = is_on != np.array([[gate.off] for gate in inner])


def findings_in(problem: Problem, kept: Collection[int], slack: Slack, budget: Budget) -> list[Finding]:
    """Return findings that share no table, if they are much of the problem. Their mismatch goes to ``slack``."""
    uses = np.bincount(joined([scopes.ravel() for scopes, _ in problem.groups]), minlength=len(problem.cards))
    may_be_inner = (uses == 2) & (problem.cards == 2)
    may_be_inner[list(kept)] = False
    gates = _readings(problem, may_be_inner, slack.tolerance, budget)
    sources: dict[tuple[int, int], list[Gate]] = {}
    for gate in gates:
        if gate.output is not None and may_be_inner[gate.output]:
            sources.setdefault((gate.output, gate.off), []).append(gate)

    def feeder(gate: Gate, variable: int) -> Gate | None:
        """Return the gate behind an input that is certain to turn this one on."""
        hazards = gate.hazards[variable]
        found = sources.get((variable, int(hazards[0] > 0)), ())
        return next((source for source in found if source.scope != gate.scope and hazards.max() == np.inf), None)

    feeders = {id(gate): {v: source for v in gate.hazards if (source := feeder(gate, v))} for gate in gates}
    feeding = {id(source) for found in feeders.values() for source in found.values()}
    findings, used = [], set[Scope]()
    for root in gates:
        if id(root) in feeding or root.scope in used or (finding := _tree(root, feeders, used)) is None:
            continue
        causes = finding.hazards
        is_wanted = len(causes) >= (2 if finding.gates[1:] else _FEWEST_CAUSES) and root.output not in causes
        if is_wanted and slack.admit(sum(gate.spread for gate in finding.gates)):
            findings.append(finding)
            used.update(gate.scope for gate in finding.gates)
    entries = sum(math.prod(problem.cards[list(scope)].tolist()) for scope in used)
    is_long = any(len(finding.hazards) >= _FEWEST_CAUSES for finding in findings)
    return findings if is_long and entries >= _LEAST_SHARE * joint_entries(problem) else []


def _readings(problem: Problem, may_be_inner: BoolArray, tolerance: float, budget: Budget) -> list[Gate]:
    """Read as gates the tables that are large enough alone, or that may be joined to another."""
    gates: list[Gate] = []
    if all(scopes.shape[1] <= 2 for scopes, _ in problem.groups):
        return gates
    for scopes, tables in problem.groups:
        arity = scopes.shape[1]
        rows = np.flatnonzero(may_be_inner[scopes].any(axis=1) | (arity >= _FEWEST_CAUSES))
        seconds = arity * (prices.GROUP + len(rows) * (prices.COPIED * tables[0].size + 2 * prices.FACTOR))
        if arity > 1 and len(rows) and 2 * seconds < budget.remaining:
            budget.charge(seconds)
            for chunk in map(rows.__getitem__, row_chunks(len(rows), tables[0].size)):
                gates += gates_in(FactorGroup(scopes[chunk], np.asarray(tables[chunk])), tolerance)
    return gates


def _tree(root: Gate, feeders: dict[int, dict[int, Gate]], used: set[Scope]) -> Finding | None:
    """Follow the gates that feed ``root``; ``None`` if that meets a table twice."""
    gates, parents, seen, pending = list[Gate](), list[int](), set[Scope](), [(root, -1)]
    while pending:
        gate, parent = pending.pop()
        if gate.scope in seen:
            return None
        seen.add(gate.scope)
        sources = {variable: source for variable, source in feeders[id(gate)].items() if source.scope not in used}
        pending += [(source, len(gates)) for source in sources.values()]
        gates.append(gate._replace(hazards={v: table for v, table in gate.hazards.items() if v not in sources}))
        parents.append(parent)
    ends = list(range(1, len(gates) + 1))
    for place in range(len(gates) - 1, 0, -1):
        ends[parents[place]] = max(ends[parents[place]], ends[place])
    return Finding(gates, ends)
