"""An interval on an event's log probability, from its neighbourhood, and from bounds on ln Z inside and outside it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._backend.blanket.schedule import local_interval
from .._backend.model.flat import is_slow_in_python
from .._backend.model.graph import FactorIndex
from .._backend.model.restriction import allowing
from .._backend.runtime import prices
from .._backend.runtime.allowances import MAIN_SHARE, PREPARATION_SHARE, SHORT_WORK, TOLERANCE, TRIAL_SHARE
from .._backend.runtime.budget import Budget, OutOfTimeError
from .._backend.session.session import Session
from .._backend.session.tightening import tighten
from .network import Allowed

# A longer event is compared with the whole sum, not with one piece of its complement for each variable.
_LONGEST_SPLIT_EVENT = 4
# The first round on the whole model takes this many priced seconds. Each later one takes twice as long.
_FIRST_ROUND_WORK = 0.1
# The first round in the neighbourhood takes this many priced seconds.
_FIRST_NEAR_WORK = 0.025
# Those rounds start afresh each time, so they grow by four times until they take this long.
_SHORT_ROUND = 0.3
# The search that leads gets this many times the other's work.
_LEADERS_FACTOR = 5
# The whole model's search leads if an exact answer costs no more than this many times the work so far.
_EXACT_REACH = 8


@dataclass
class _Track:
    """One search: the work of its next round, the work so far, and the `_log_width` that it has reached alone."""

    work: float
    spent: float = 0.0
    width: float = 0.0
    is_over: bool = False
    was_cut_short: bool = False
    exact_work: float = math.inf

    def fits(self, work: float, budget: Budget) -> bool:
        """Whether to begin a round. On the clock, only one that was lost to a deadline before has to wait."""
        return work <= budget.remaining or not (budget.is_counted or self.was_cut_short)


class IntervalSearch:
    """Two searches take turns: one in the event's neighbourhood, and one over the whole model.

    Each goes by rounds of growing work that do not depend on the time limit, so a longer one only adds to them.
    ``low`` and ``high`` are logs, so that no event is too rare.
    """

    def __init__(self, whole: Session, event: Allowed) -> None:
        self.whole, self._event = whole, event
        self._inside = allowing(whole.source, event)
        self._pieces: list[Session] = []
        self._near, self._far = _Track(_FIRST_NEAR_WORK), _Track(_FIRST_ROUND_WORK)
        self._is_checked = False
        self.low, self.high = -math.inf, 0.0
        self.spent = 0.0

    @property
    def retained_bytes(self) -> float:
        return sum(piece.retained_bytes for piece in self._pieces)

    def improve(self, budget: Budget, floor: float = -math.inf) -> None:
        """Narrow the interval, unless it lies below ``floor``."""
        if self.low < self.high and is_slow_in_python(self.whole.source):
            # Rounds on the whole of such a model come late, so a cheap exact answer is looked for first.
            self.whole.eliminate_if_easy(budget.within(MAIN_SHARE))
        self.whole.require_possible()
        if self.low < self.high and self.whole.exact:
            self._read_off_exact_solution(budget)
        if self.low == self.high:
            return
        self._check_possible(budget)
        if self._pieces:
            self._combine()
        while max(self.low, floor) < self.high and not budget.expired:
            near, far = self._near, self._far
            near_fits = not near.is_over and near.fits(near.work, budget) and near.work < 2 * budget.remaining
            far_fits = not far.is_over and far.fits(self._far_work() + self._opening_work(), budget)
            if near_fits and (not far_fits or self._is_nears_turn()):
                self._search_near(budget)
            elif far_fits:
                self._search_far(budget)
            else:
                break
        if not self._pieces and (self.low, self.high) == (-math.inf, 0):
            # With no time at all, propagation may still settle the question.
            self._pieces = self._split()
            self._combine()

    def outward(self, low: float, high: float, log_error: float) -> tuple[float, float]:
        """Widen an interval by ``log_error`` nats. It says that the event is certain only if that is proved."""
        if low == 0 and self._is_certain():
            return low, high
        return min(low - log_error, math.log(math.nextafter(1.0, 0.0))), min(high + log_error, 0.0)

    def _is_certain(self) -> bool:
        """Whether propagation or the pieces have ruled out all of the event's complement."""
        others = self._pieces[1:]
        is_forced = self._inside[self.whole.restriction.kept].all()
        return bool(is_forced or (others and all(piece.upper_bound == -math.inf for piece in others)))

    @cached_property
    def _index(self) -> FactorIndex:
        return FactorIndex(self.whole.restriction.problem)

    def _check_possible(self, budget: Budget) -> None:
        """Look for a proof that the evidence is impossible, which a neighbourhood would not see."""
        if self._is_checked:
            return
        local, share = self.whole.local, budget.counted(PREPARATION_SHARE * SHORT_WORK)
        found = self.whole.feasible(local, np.ones(len(local.problem.state_owner)), share)
        if found is not None:
            self.whole.record.note(lower=local.problem.score(found))
        self._is_checked = not budget.past_deadline

    def _is_nears_turn(self) -> bool:
        """Favour the search that has the narrower interval, or the whole model's once it could be exact."""
        near, far = self._near, self._far
        far_leads = (
            far.width < near.width or near.width == 0 or far.exact_work < _EXACT_REACH * (near.spent + far.spent)
        )
        lead = 1 / _LEADERS_FACTOR if far_leads and near.spent else _LEADERS_FACTOR if far.spent else 1
        return near.spent + near.work <= lead * (far.spent + self._far_work() + self._opening_work())

    def _search_near(self, budget: Budget) -> None:
        near, restriction = self._near, self.whole.restriction
        event = [(variable, np.isin(restriction.kept_states(variable), states)) for variable, states in self._event]
        if not all(holds.any() for _, holds in event):
            self.low = self.high = -math.inf
            return
        share = budget.counted(math.inf)
        try:
            low, high = local_interval(
                self._index, event, near.work, self.whole.method.max_bytes - self.retained_bytes, share
            )
        except OutOfTimeError:
            near.was_cut_short = True
            return
        self._narrow(low, high)
        # A round that left nearly all its work unused was stopped by memory or by a hub, as the next would be.
        width = _log_width(low, high)
        is_stuck = width >= near.width and share.spent < TRIAL_SHARE / 2 * near.work
        self.spent += near.work
        growth = 4 if near.work < _SHORT_ROUND else 2
        self._near = _Track(growth * near.work, near.spent + near.work, min(near.width, width), is_stuck)

    def _opening_work(self) -> float:
        """Return the price of the pieces' first bounds, which the first round on the whole model has to pay."""
        return 0.0 if self._far.spent else 2 * prices.CALLS * self.whole.source.factor_count

    def _far_work(self) -> float:
        open_count = sum(piece.lower_bound < piece.upper_bound for piece in self._pieces) if self._pieces else 2
        return 2 * self._far.work * open_count

    def _search_far(self, budget: Budget) -> None:
        self._pieces = self._pieces or self._split()
        far, work, before = self._far, self._far_work(), budget.charged
        open_pieces = [piece for piece in self._pieces if piece.lower_bound < piece.upper_bound]
        far.is_over = all([self._work_on(piece, budget) for piece in open_pieces])  # noqa: C419
        self._combine()
        self.spent += work
        far.spent += max(budget.charged - before, work / 4)
        if not budget.past_deadline:
            far.work *= 2
            if self.whole.method.seeks_exact:
                far.exact_work = sum(piece.solver.outlook().exact_seconds for piece in open_pieces if not piece.exact)

    def _narrow(self, low: float, high: float) -> None:
        # Only rounding can make the two cross.
        low = min(max(low, self.low), self.high)
        self.low, self.high = low, max(min(high, self.high), low)

    def _work_on(self, piece: Session, budget: Budget) -> bool:
        """Give a piece one round; return whether neither of its bounds has anything left to gain."""
        reason = tighten(piece, budget.counted(self._far.work), None, TOLERANCE)
        if not budget.past_deadline:
            piece.improve_lower_bound(budget.counted(self._far.work), settle=False)
        return reason == "converged" and piece.lower_is_exact

    def _read_off_exact_solution(self, budget: Budget) -> None:
        whole = self.whole
        allowed = self._inside[whole.restriction.kept]
        if not np.logical_or.reduceat(allowed, whole.restriction.problem.state_starts[:-1]).all():
            self.low = self.high = -math.inf
            return
        with whole.working():
            if (clamped_log_z := whole.solver.clamped_log_partition(allowed, budget)) is not None:
                self._narrow(*[_log_ratio(clamped_log_z, whole.upper_bound)] * 2)

    def _split(self) -> list[Session]:
        """Return the event, then the disjoint pieces of its complement or else the whole sum."""
        whole, source = self.whole, self.whole.source
        pieces = [whole.narrowed(self._inside)]
        if len(self._event) > _LONGEST_SPLIT_EVENT:
            return [*pieces, whole]
        for position, (variable, states) in enumerate(self._event):
            allowed = allowing(source, self._event[:position])
            allowed[source.state_starts[variable] + np.array(states)] = False
            pieces.append(whole.narrowed(allowed))
        return pieces

    def _combine(self) -> None:
        inside, *others = self._pieces
        whole = self.whole
        whole.record.note(lower=inside.lower_bound)
        lows = [_log_ratio(inside.lower_bound, whole.upper_bound)]
        highs = [_log_ratio(inside.upper_bound, whole.lower_bound, 0.0)]
        if whole not in others:
            outside_low = float(np.logaddexp.reduce([piece.lower_bound for piece in others]))
            outside_high = float(np.logaddexp.reduce([piece.upper_bound for piece in others]))
            whole.record.note(
                float(np.logaddexp(inside.lower_bound, outside_low)),
                float(np.logaddexp(inside.upper_bound, outside_high)),
            )
            lows.append(_log_ratio(inside.lower_bound, np.logaddexp(inside.lower_bound, outside_high), 0.0))
            highs.append(_log_ratio(inside.upper_bound, np.logaddexp(inside.upper_bound, outside_low)))
        whole.require_possible()
        self._far.width = _log_width(max(lows), min(highs))
        low = max(self.low, *lows)
        high = min(self.high, -math.inf if inside.upper_bound == -math.inf else min(highs))
        # Only rounding can make the two cross, or part them when every piece is exact.
        if low > high or all(piece.lower_bound == piece.upper_bound for piece in self._pieces):
            low = high = min(max(lows[-1], self.low), self.high)
        self.low, self.high = low, high


def _log_ratio(log_part: float, log_whole: float, undefined: float = -math.inf) -> float:
    return undefined if log_whole == -math.inf else min(float(log_part - log_whole), 0.0)


def _log_width(low: float, high: float) -> float:
    """Return the log of the difference between two probabilities, given their logs."""
    return high + math.log(-math.expm1(low - high)) if low < high else -math.inf
