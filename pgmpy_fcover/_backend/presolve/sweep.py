"""Order the causes so that few findings are open at once.

A finding is open from its first cause to its last. Each link costs a table with an axis for every open finding.
"""

import numpy as np
from scipy.sparse import csr_array

from ..exact.pricing import storing_seconds
from ..model.arrays import FloatArray, IntArray, starts_of
from ..runtime.budget import Budget

# The search for an order takes this share of what the sweep would, and no more than so many moves for each finding.
_SEARCH_SHARE, _MOVES_PER_FINDING = 0.1, 150
# Estimated seconds for the greedy order and for the search. Models that want more have too many findings to gain.
_LONGEST_START, _LONGEST_SEARCH = 1.0, 0.6
# The search gains up to about 2^10, so a sweep that starts above this stays out of reach.
_HOPELESS_LOG2_COST = 46


def sweep_order(findings_of: list[list[int]], budget: Budget) -> list[int]:
    """Return an order of the causes, given the findings of each."""
    finding_count = 1 + max(map(max, findings_of), default=0)
    pairs = sum(len(findings) ** 2 for findings in findings_of)
    seconds = finding_count * (2e-5 + 1e-9 * finding_count) + 3e-8 * pairs
    if not findings_of or seconds > min(budget.remaining, _LONGEST_START):
        return list(range(len(findings_of)))
    budget.charge(seconds)
    members = np.array([finding for findings in findings_of for finding in findings])
    starts = starts_of([len(findings) for findings in findings_of])
    sweep, rng = _Sweep(members, starts), np.random.default_rng(0)
    closing, opening = sweep.greedy_ranks()
    cost, places = sweep.priced(closing, opening)
    seconds = 7e-5 + 3e-8 * len(members) + 1e-7 * finding_count
    for move in range(_MOVES_PER_FINDING * finding_count if cost < 2.0**_HOPELESS_LOG2_COST else 0):
        if (
            move * seconds > min(_SEARCH_SHARE * float(storing_seconds(np.array(cost))), _LONGEST_SEARCH)
            or budget.expired
        ):
            break
        budget.charge(seconds)
        ranks = [closing, opening]
        moved = ranks[move % 2] = ranks[move % 2].copy()
        moved[rng.integers(finding_count)] = rng.uniform(-1, finding_count)
        moved[moved.argsort()] = np.arange(finding_count)
        new_cost, new_places = sweep.priced(*ranks)
        if new_cost <= cost:
            (closing, opening), cost, places = ranks, new_cost, new_places
    return np.argsort(places, kind="stable").tolist()


class _Sweep:
    """Findings close by one ranking. They open just in time for that, and by a second ranking where several must."""

    def __init__(self, members: IntArray, starts: IntArray) -> None:
        self._members, self._starts, self._links = members, starts[:-1], np.diff(starts)
        self._causes = csr_array((np.ones(len(members)), members, starts)).T.tocsr()

    def greedy_ranks(self) -> tuple[FloatArray, FloatArray]:
        """Always close the finding that needs the fewest others opened, and open the busiest first."""
        overlaps = (self._causes @ self._causes.T).tocsr()
        count, starts, others = overlaps.shape[0], overlaps.indptr, overlaps.indices
        unopened, is_open, closing = np.diff(starts).astype(float), np.zeros(count, dtype=bool), np.zeros(count)
        for rank in range(count):
            finding = unopened.argmin()
            closing[finding], unopened[finding] = rank, np.inf
            around = others[starts[finding] : starts[finding + 1]]
            for other in around[~is_open[around]]:
                unopened[others[starts[other] : starts[other + 1]]] -= 1
            is_open[around] = True
        return closing, np.argsort(np.argsort(-np.diff(self._causes.indptr), kind="stable")).astype(float)

    def priced(self, closing: FloatArray, opening: FloatArray) -> tuple[float, IntArray]:
        """Return the table entries that the sweep visits, and each cause's place in it."""
        count, members, starts = len(closing), self._members, self._starts
        due = np.minimum.reduceat(closing[members], starts)
        needed = np.minimum.reduceat(due[self._causes.indices], self._causes.indptr[:-1])
        events = np.argsort(np.concatenate([needed + opening / count - 1, closing - 0.5 / count]))
        times = events.argsort()
        widths = np.where(events < count, 1, -1).cumsum()
        # A cause goes just after its last finding opens or just before its first closes, whichever is narrower.
        early = np.maximum.reduceat(times[members], starts)
        late = np.minimum.reduceat(times[count + members], starts) - 1
        places = np.where(widths[early] <= widths[late], early, late)
        return float(self._links @ np.exp2(np.minimum(widths[places], 900))), places
