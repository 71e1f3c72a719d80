"""The soft maximum, and other sums in the log domain."""

import numpy as np
from numpy.typing import NDArray

from .arrays import LOWEST, FloatArray, IntArray

# Terms this far below the maximum are raised to it. That can only raise a bound, by less than rounding,
# and it keeps `exp` away from infinities and subnormals, where it is up to nine times slower.
EXPONENT_FLOOR = -100.0
# exp gives a float with all its digits up to here, on both sides of 0.
_LARGEST_EXPONENT = 708.0


def inverse_of(weights: FloatArray) -> FloatArray:
    """Return ``1 / w``; at 0, a number so large that the soft maximum's terms mark the maximum."""
    return 1.0 / np.maximum(weights, 1e-12)


def soft_max(
    tables: FloatArray, weights: FloatArray | float, inverse: FloatArray | float, terms: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return ``w * log(sum(exp(table / w)))`` down the columns, the maximum where ``w`` is 0, and the sums.

    ``tables`` is ``(states, batch)``; ``weights`` and their `inverse_of` are ``(batch,)``. ``terms``, which
    may be ``tables`` itself, receives what was summed, so ``terms / sums`` is the distribution.
    A column of ``-inf`` gives ``-inf``.
    """
    pair = len(tables) == 2
    peak = np.maximum(tables[0], tables[1]) if pair else np.maximum.reduce(tables, axis=0)
    np.subtract(tables, np.maximum(peak, LOWEST), out=terms)
    terms *= inverse
    np.maximum(terms, EXPONENT_FLOOR, out=terms)
    np.exp(terms, out=terms)
    sums = terms[0] + terms[1] if pair else np.add.reduce(terms, axis=0)
    value = np.log(sums)
    value *= weights
    value += peak
    return value, sums


def unshifted_soft_max(tables: FloatArray, weights: FloatArray, inverse: FloatArray) -> FloatArray | None:
    """Return `soft_max`'s value without first subtracting the maximum; ``None`` if a sum leaves the range."""
    terms = tables * inverse
    np.exp(terms, out=terms)
    sums = terms[0] + terms[1] if len(terms) == 2 else np.add.reduce(terms, axis=0)
    if not 1e-100 < np.minimum.reduce(sums, initial=1.0) <= np.maximum.reduce(sums, initial=1.0) < 1e300:
        return None
    np.log(sums, out=sums)
    sums *= weights
    return sums


def without_floor(probabilities: FloatArray) -> FloatArray:
    """Return probabilities with 0 for those that `EXPONENT_FLOOR` alone could account for."""
    return np.where(probabilities > np.exp(EXPONENT_FLOOR + 20), probabilities, 0.0)


def log_of(values: FloatArray) -> FloatArray:
    """Return the logarithm, with ``-inf`` at 0 and no warning."""
    with np.errstate(divide="ignore"):
        return np.log(values)


def exponentiated(logs: FloatArray) -> NDArray[np.float64]:
    with np.errstate(over="ignore", under="ignore"):
        return np.exp(logs, dtype=np.float64)


def fits_floats(logs: FloatArray) -> bool:
    """Say whether exponentiating loses nothing."""
    return not ((np.abs(logs) > _LARGEST_EXPONENT) & np.isfinite(logs)).any()


def segment_log_sum(logs: FloatArray, starts: IntArray, segment: IntArray) -> FloatArray:
    """Return ``log(sum(exp(logs)))`` over runs that begin at ``starts``; ``segment`` is each entry's run."""
    peak = np.maximum.reduceat(logs, starts)
    terms = np.exp(np.maximum(logs - np.maximum(peak, LOWEST)[segment], EXPONENT_FLOOR))
    return peak + np.log(np.add.reduceat(terms, starts))
