"""Whether a fit has converged, as attributes and in words."""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from .._adapter.state_names import States
from .._backend.learning.convergence import Mismatch
from .._backend.planned.layout import Layout

_NO_USE = (
    "More time may not help, since the last samples made the fit worse, as they do when chains mix too slowly. "
    "Try a larger l2 or fewer edges."
)


def unmeasured(is_converged: bool, stop_reason: str) -> dict[str, Any]:
    """Return the attributes of a fit whose statistics were not compared with the data's."""
    unfinished = "The fit has not converged: it stopped before its statistics were compared with the data's. "
    words = "The fit has converged." if is_converged else unfinished + _more_time(stop_reason)
    return {"converged_": is_converged, "mismatch_": math.nan, "needs_time_": not is_converged, "diagnosis_": words}


def diagnosis(
    is_converged: bool, mismatch: Mismatch | None, stop_reason: str, layout: Layout, states: Mapping[Hashable, States]
) -> dict[str, Any]:
    """Return the attributes that say how far a fit is from the maximum."""
    if mismatch is None:
        return unmeasured(is_converged, stop_reason)
    statistic, size, needs_time = mismatch.statistic, abs(mismatch.excess), not is_converged and mismatch.needs_time
    name = statistic if isinstance(statistic, str) else f"frequency of {_entry(statistic, layout, states)}"
    words = (
        f"The fit has {'' if is_converged else 'not '}converged. Its worst mismatch is the {name}, which is "
        f"{size:.1f} standard errors of the data too {'high' if mismatch.excess > 0 else 'low'}"
        + (f", give or take {mismatch.noise:.1f}." if mismatch.noise else ".")
        + (" That is by the bound's beliefs; the model's own marginals may be far off." if mismatch.is_of_bound else "")
        + (" The chains were too noisy to confirm a match." if not is_converged and 2 * mismatch.noise > size else "")
        + ("" if is_converged else f" {_more_time(stop_reason) if needs_time else _NO_USE}")
    )
    return {"converged_": is_converged, "mismatch_": size, "needs_time_": needs_time, "diagnosis_": words}


def _more_time(stop_reason: str) -> str:
    limit = "a larger max_iter" if stop_reason == "max_iter" else "a longer time_limit"
    return f"More time would help: give it {limit}, and warm_start=True to go on from here."


def _entry(parameter: int, layout: Layout, states: Mapping[Hashable, States]) -> dict[Hashable, Hashable]:
    """Return the states that select a parameter's first entry."""
    entry, names = int((layout.parameter_of == parameter).argmax()), list(states)
    factor = int(np.searchsorted(layout.starts, entry, "right")) - 1
    scope = list(layout.scopes[factor])
    places = np.unravel_index(entry - layout.starts[factor], layout.cards[scope].tolist())
    return {names[variable]: states[names[variable]][place] for variable, place in zip(scope, places, strict=True)}
