"""One line on what a tightening did, and what more would take."""

import math
from typing import Any

from .._backend.session.session import Session
from .._backend.solver import Outlook

# A limit must also cover the search for the tree, and a bound to fall back on.
_LIMIT_PER_ELIMINATION = 2.5
# Past this many seconds, no limit is suggested.
_LONGEST_WAIT = 86_400
_TIME_UNITS = (("s", 1), ("min", 60), ("h", 3600), ("days", 86_400), ("years", 31_557_600))
_SIZE_UNITS = (("KiB", 2**10), ("MiB", 2**20), ("GiB", 2**30), ("TiB", 2**40))


def describe(session: Session, converged: bool) -> dict[str, Any]:
    """Return the fields of a `TighteningResult` that look ahead."""
    largest = session.solver.largest_region if session.has_solver else 1
    if session.exact:
        seconds, size, line = 0.0, 0.0, f"exact, with tables of up to {largest:,} states; nothing is left to gain"
    else:
        outlook = session.solver.outlook()
        seconds, size = outlook.exact_seconds, outlook.exact_bytes
        kind = "wide regions with tables" if outlook.has_wide_regions else "regions"
        line = f"{kind} of up to {largest:,} states; {_cost(seconds, size)}; {_advice(outlook, converged)}"
    return {"largest_region": largest, "exact_seconds": seconds, "exact_bytes": size, "outlook": line}


def _cost(seconds: float, size: float) -> str:
    if seconds > 1000 * _TIME_UNITS[-1][1]:
        return "an exact answer is out of reach"
    return f"exact would take about {_rounded(seconds, _TIME_UNITS)} and {_rounded(size, _SIZE_UNITS)}"


def _advice(outlook: Outlook, converged: bool) -> str:
    if outlook.exact_is_allowed and outlook.exact_seconds < _LONGEST_WAIT:
        limit = float(f"{_LIMIT_PER_ELIMINATION * outlook.exact_seconds:.2g}")
        return f"try time_limit={math.ceil(limit)}"
    if converged:
        return "more time will not help within this object's limits on regions and memory"
    if outlook.regions_can_grow:
        return "a longer limit will tighten the bound"
    return "a longer limit will gain only slowly, unless regions may be larger"


def _rounded(amount: float, units: tuple[tuple[str, int], ...]) -> str:
    name, unit = next(((name, unit) for name, unit in reversed(units) if amount >= 2 * unit), units[0])
    return f"{float(f'{amount / unit:.2g}'):,g} {name}"
