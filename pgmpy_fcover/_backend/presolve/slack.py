"""The slack: what replacing tables by near matches may add to ln Z."""

from dataclasses import dataclass

import numpy as np

from ..model.arrays import BoolArray, FloatArray

# A total up to this counts as rounding. It is a tenth of the rounding that any bound may have.
_ROUNDING = 1e-10
# One table may take this share of the slack that is left.
_LARGEST_SHARE = 0.25


@dataclass
class Slack:
    """Every replacement lies above its table, by at most a spread that is recorded here."""

    most: float
    spent: float = 0.0

    @property
    def total(self) -> float:
        return self.spent if self.spent > _ROUNDING else 0.0

    @property
    def tolerance(self) -> float:
        """The largest spread that the next table may have."""
        return _LARGEST_SHARE * (max(self.most, _ROUNDING) - self.spent)

    def admit(self, spread: float) -> bool:
        admitted = spread <= self.tolerance
        if admitted:
            self.spent += spread
        return admitted

    def admit_many(self, spreads: FloatArray) -> BoolArray:
        """Admit the closest matches first."""
        if not len(close := (is_close := spreads <= self.tolerance).nonzero()[0]):
            return is_close
        close = close[np.argsort(spreads[close], kind="stable")]
        before = np.cumsum(spreads[close]) - spreads[close]
        admitted = np.zeros(len(spreads), dtype=bool)
        admitted[close[spreads[close] <= self.tolerance - _LARGEST_SHARE * before]] = True
        self.spent += float(spreads[admitted].sum())
        return admitted


def mismatch(tables: FloatArray, matches: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return what lifts each of a batch of ``matches`` above its log table, and how far above it then reaches.

    The second is infinite or NaN unless both have the same zeros, and some positive entry.
    """
    with np.errstate(invalid="ignore"):
        # A zero in both gives NaN, which fmax and fmin pass over.
        errors = (tables - matches).reshape(len(tables), -1)
        lifts = np.fmax.reduce(errors, axis=1)
        return lifts, lifts - np.fmin.reduce(errors, axis=1)
