"""Structured mean field on mini-buckets: the variables of split buckets are independent, and the others exact.

It needs no plan but the upper bound's, so it suits models that are too large to plan cuts for. At temperature 0 it is
a local move for MAP.
"""

import math
from collections.abc import Iterator

from ..minibucket.compiled import CompiledPasses
from ..minibucket.sizing import compiled_price
from ..model.arrays import FloatArray
from ..runtime.budget import Budget

# The ascent has settled when a pass gains less than this share of all that passes gained.
_SETTLED_GAIN = 0.005


def ascent(passes: CompiledPasses, beliefs: FloatArray, temperature: float, budget: Budget) -> Iterator[float]:
    """Yield rising lower bounds on ln Z, or at temperature 0 on the best score. ``beliefs`` improve in place."""
    seconds, values = compiled_price(passes.problem, passes.tree).pass_seconds, list[float]()
    while not values or not budget.expired:
        budget.charge(seconds / (2 - bool(values)))
        values.append(passes.averaged(beliefs, temperature, budget, updates=bool(values)))
        yield values[-1]
        is_settled = len(values) > 1 and not values[-1] - values[-2] > _SETTLED_GAIN * (values[-1] - values[0])
        if is_settled or values[-1] == -math.inf or passes.tree.is_exact:
            return
