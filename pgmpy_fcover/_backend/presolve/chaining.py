"""Rewrite noisy ORs as chains that all take their causes in one order.

A finding is open from its first cause to its last. Each link costs a table with an axis for every open finding, so the
order keeps few open at once.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..model.arrays import FloatArray, Scope, starts_of
from ..model.problem import Problem
from ..runtime import prices
from ..runtime.allocation import collector_paused
from ..runtime.allowances import SHORT_WORK
from ..runtime.budget import Budget
from .editing import EditedProblem, rebuilding_seconds
from .findings import Finding
from .gates import log_on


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
        for block in finding.blocks:
            edited.cards[block[0, 0]] = 1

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
    budget.charge(prices.VARIABLE * len(sweep) + rebuilding_seconds(problem))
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


def sweep_order(findings_of: list[list[int]], budget: Budget) -> list[int]:
    """Return an order of the causes, given the findings of each."""
    count = 1 + max(map(max, findings_of), default=0)
    pairs = sum(len(findings) ** 2 for findings in findings_of)
    seconds = count * (prices.VARIABLE + prices.STREAMED / 2 * count) + prices.COPIED * pairs
    if not findings_of or seconds > min(budget.remaining, SHORT_WORK):
        return list(range(len(findings_of)))
    budget.charge(seconds)
    members = np.array([finding for findings in findings_of for finding in findings])
    starts = starts_of([len(findings) for findings in findings_of])
    causes = csr_array((np.ones(len(members)), members, starts)).T.tocsr()
    closing, opening = _closing_ranks(causes), np.argsort(np.argsort(-np.diff(causes.indptr), kind="stable"))
    # A finding opens just before one of its causes is due. Where several must, those with the most causes go first.
    due = np.minimum.reduceat(closing[members], starts[:-1])
    needed = np.minimum.reduceat(due[causes.indices], causes.indptr[:-1])
    events = np.argsort(np.concatenate([needed + opening / count - 1, closing - 0.5 / count]))
    times, widths = events.argsort(), np.where(events < count, 1, -1).cumsum()
    # A cause goes just after its last finding opens or just before its first closes, whichever is narrower.
    early = np.maximum.reduceat(times[members], starts[:-1])
    late = np.minimum.reduceat(times[count + members], starts[:-1]) - 1
    return np.argsort(np.where(widths[early] <= widths[late], early, late), kind="stable").tolist()


def _closing_ranks(causes: csr_array) -> FloatArray:
    """Rank the findings greedily: always close the one that needs the fewest others opened."""
    overlaps = (causes @ causes.T).tocsr()
    count, starts, others = overlaps.shape[0], overlaps.indptr, overlaps.indices
    unopened, is_open, closing = np.diff(starts).astype(float), np.zeros(count, dtype=bool), np.zeros(count)
    for rank in range(count):
        finding = unopened.argmin()
        closing[finding], unopened[finding] = rank, np.inf
        around = others[starts[finding] : starts[finding + 1]]
        for other in around[~is_open[around]]:
            unopened[others[starts[other] : starts[other + 1]]] -= 1
        is_open[around] = True
    return closing
