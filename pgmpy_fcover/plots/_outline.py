"""The outline of a large region: a band around the lines that join its variables."""

import numpy as np
from contourpy import contour_generator
from matplotlib.path import Path
from scipy import ndimage

from ._layout import Points

# The distance to the lines is sampled this finely, in radii of the band, but at no more than this many points a side.
_STEP, _MOST_SAMPLES = 0.4, 1000


def outline_of(segments: Points, radius: float, others: Points) -> Path:
    """Return the boundary of all points within ``radius`` of ``(segments, 2 ends, 2)``.

    Holes are filled, unless one of the ``others`` lies in them.
    """
    low, high = segments.min(axis=(0, 1)), segments.max(axis=(0, 1))
    # A band that is narrower than the samples would fall apart.
    radius = max(radius, float((high - low).max()) / _MOST_SAMPLES / _STEP)
    x, y = (np.arange(a - 2 * radius, b + 2 * radius, _STEP * radius) for a, b in zip(low, high, strict=True))
    samples, distances = x + 1j * y[:, None], np.full((len(y), len(x)), 2 * radius)

    def cells(points: Points) -> np.ndarray:
        """Return the row and column of a sample beside each point."""
        return np.array([np.searchsorted(y[:-1], points[:, 1]), np.searchsorted(x[:-1], points[:, 0])])

    first, last = cells(segments.min(axis=1) - 2 * radius).T, cells(segments.max(axis=1) + 2 * radius).T
    for (start, end), (top, left), (bottom, right) in zip(segments @ np.array([1, 1j]), first, last, strict=True):
        near = np.s_[top:bottom, left:right]
        along = np.clip(((samples[near] - start) / (end - start or 1)).real, 0, 1)
        distances[near] = np.minimum(distances[near], np.abs(samples[near] - start - along * (end - start)))
    gaps = ndimage.label(distances > radius)[0]
    distances[~np.isin(gaps, [0, gaps[0, 0], *gaps[tuple(cells(others))]])] = 0
    loops = contour_generator(x, y, distances, line_type="Separate").lines(radius)
    return Path.make_compound_path(*(Path(np.asarray(loop), closed=True) for loop in loops))
