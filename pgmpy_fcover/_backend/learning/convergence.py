"""How far a fitted model's statistics are from the data's, against the noise in both.

At the maximum of the objective, each statistic's mean under the model is its mean in the data less the gradient of
the penalty. What is left over is the mismatch.
"""

import math
from typing import NamedTuple

import numpy as np

from ..model.arrays import FloatArray, IntArray
from ..runtime.budget import Budget
from .family import Family
from .rows import Rows
from .tempering import GROUPS

# Standard errors count at most this many rows, since no sampler could confirm a match with millions.
MOST_ROWS = 10_000
# A summary may be off by this many standard errors of the data, plus this many of the chains.
_DATA_ERRORS, _CHAIN_ERRORS = 2.0, 3.0
# A mismatch and the error of the chains may together be at most this many standard errors of the data.
_MOST_DOUBT = 6.0
# The spread of a summary in the data is estimated on this many rows.
_SPREAD_ROWS = 1024
# A summary with less variance than this is constant but for rounding.
_LEAST_VARIANCE = 1e-6


class Mismatch(NamedTuple):
    """The worst statistic, by its name or as a parameter's number, and the model's excess in it.

    ``excess`` and the chains' own error, ``noise``, are in standard errors of the data.
    """

    statistic: str | int
    excess: float
    noise: float
    is_tolerable: bool
    needs_time: bool = True
    # Whether a bound's beliefs stand in for the model's marginals.
    is_of_bound: bool = False


def entry_mismatch(
    wanted: FloatArray, excess: FloatArray, noise: FloatArray, uses: IntArray, row_count: float
) -> Mismatch:
    """Return the worst of the parameters' counts. ``noise`` is the variance in ``excess``."""
    # A few more rows keep the normal approximation from overstating rare entries.
    variances = (np.maximum(wanted + np.maximum(excess, 0), 0) + 2 / row_count) * uses / row_count
    sizes = excess**2 / (variances + noise)
    error = math.sqrt(variances[worst := int(sizes.argmax())])
    # The largest of n normal errors is about sqrt(2 ln n).
    is_tolerable = math.sqrt(sizes[worst]) <= math.sqrt(2 * math.log(len(sizes))) + _DATA_ERRORS
    return Mismatch(worst, float(excess[worst]) / error, math.sqrt(noise[worst]) / error, is_tolerable)


def sampled_mismatch(
    family: Family, theta: FloatArray, wanted: FloatArray, samples: Rows, row_count: float, budget: Budget
) -> Mismatch:
    """Compare the moments of samples with those that are ``wanted``, entry by entry and in the family's summaries.

    A wrong weight of a mode moves each entry too little to show, but it moves them all the same way.
    """
    summaries, shares, by_group = dict(family.summaries(budget)), [], []
    excess, squares = np.zeros_like(wanted), np.zeros_like(wanted)
    for group in range(GROUPS):
        states, weights = samples.chosen(slice(group, None, GROUPS))
        shares.append(share := float(weights.sum()))
        own = family.moments(theta, Rows(states, weights / share), budget) - wanted
        by_group.append([family.dot(summary, own) for summary in summaries.values()])
        excess += share * own
        squares += share * own**2
    budget.charge(GROUPS / 2 * family.step_price)
    counts = map(family.counts_of, (wanted, excess, np.maximum(squares - excess**2, 0) / (GROUPS - 1)))
    found = [entry_mismatch(next(counts), next(counts), next(counts), family.layout.uses, row_count)]
    states, weights = family.rows.thinned(_SPREAD_ROWS, np.random.default_rng(0))
    for (name, summary), values in zip(summaries.items(), np.transpose(by_group), strict=True):
        if (variance := np.cov(family.scores(summary, states, budget), aweights=weights, ddof=0)) > _LEAST_VARIANCE:
            values /= math.sqrt(variance / row_count)
            size, noise = float(values @ shares), math.sqrt(np.cov(values, aweights=shares, ddof=0) / (GROUPS - 1))
            is_tolerable = abs(size) <= _DATA_ERRORS + _CHAIN_ERRORS * noise and math.hypot(size, noise) <= _MOST_DOUBT
            found.append(Mismatch(name, size, noise, is_tolerable))
    return max(found, key=lambda mismatch: (not mismatch.is_tolerable, abs(mismatch.excess)))
