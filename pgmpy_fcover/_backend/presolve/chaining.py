"""Rewrite findings as chains that all take their causes in one order."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ..model.arrays import FloatArray, Scope
from ..model.problem import Problem
from ..runtime.allocation import collector_paused
from ..runtime.budget import Budget
from .editing import EditedProblem, rebuilding_seconds
from .findings import Finding
from .gates import log_on
from .sweep import sweep_order

SECONDS_PER_LINK = 3e-5


class OrChains(NamedTuple):
    """The rewritten problem, and its causes and new variables in the order of one sweep along all chains."""

    problem: Problem
    sweep: list[int]


@collector_paused()
def chained(problem: Problem, findings: list[Finding], budget: Budget) -> OrChains:
    """Replace each finding's gates by links, whose new variables say whether any cause so far has fired."""
    edited, hazards = EditedProblem(problem), [finding.hazards for finding in findings]
    findings_of: dict[int, list[int]] = defaultdict(list)
    for number, finding in enumerate(findings):
        for cause in hazards[number]:
            findings_of[cause].append(number)
        for gate in finding.gates:
            edited.around(gate.scope[0])
            edited.take(gate.scope)
            edited.constant += float(gate.scale)
        for inner, *_ in finding.regions:
            edited.cards[inner] = 1

    sweep, latest = list[int](), dict[int, int]()
    for cause in _cause_order(edited, findings_of, budget):
        for number in findings_of[cause]:
            finding, before = findings[number], latest.get(number)
            hazard, root = hazards[number].pop(cause), finding.gates[0]
            scope: Scope = (cause,)
            if before is None:
                table = _outcomes(hazard + finding.leak)
            else:
                scope, table = (before, cause), _outcomes(np.stack([hazard, np.full(len(hazard), np.inf)]))
                sweep.append(before)
            if hazards[number]:
                latest[number] = edited.new_variable(2)
                scope = (*scope, latest[number])
            elif root.output is None:
                table = table[..., 1]
            else:
                scope, table = (*scope, root.output), table[..., [root.off, 1 - root.off]]
            edited.put(tuple(sorted(scope)), table.transpose(np.argsort(scope)))
        sweep.append(cause)
    budget.charge(SECONDS_PER_LINK * len(sweep) + rebuilding_seconds(problem))
    return OrChains(edited.assembled(), sweep)


def _cause_order(edited: EditedProblem, findings_of: dict[int, list[int]], budget: Budget) -> list[int]:
    """Put first the causes of one finding, which fold into its leak without opening it."""
    private, shared, groups_of_shared = [], [], []
    labels: dict[int | Scope, int] = {}
    for cause, numbers in findings_of.items():
        # Any other table that joins causes stays open between them, much as a finding does.
        tables = sorted(scope for scope in edited.around(cause) if sum(other in findings_of for other in scope) > 1)
        groups: list[int | Scope] = [*numbers, *tables]
        if len(groups) == 1:
            private.append(cause)
        else:
            shared.append(cause)
            groups_of_shared.append([labels.setdefault(group, len(labels)) for group in groups])
    return private + [shared[place] for place in sweep_order(groups_of_shared, budget.counted(budget.remaining / 4))]


def _outcomes(hazards: FloatArray) -> FloatArray:
    return np.stack([-hazards, log_on(hazards)], axis=-1)
