"""The pairwise grid of an image."""

import numpy as np
from numpy.typing import ArrayLike

from .._backend.model.arrays import IntArray
from .array_checks import numeric_array
from .array_model import ArrayModel


def image_grid(unary: ArrayLike, pairwise: ArrayLike, vertical: ArrayLike | None = None) -> ArrayModel:
    """Return the Markov network that joins each pixel of an image to its four neighbours.

    The pixel at ``(row, column)`` is variable ``row * columns + column``, so results reshape to the image.

    Parameters
    ----------
    unary : array of shape (rows, columns, states)
        Each pixel's log table.
    pairwise : array of shape (states, states) or (rows, columns - 1, states, states)
        The log table of a pixel and its neighbour to the right: one for all pairs, which is held once, or one for each.
    vertical : array of shape (states, states) or (rows - 1, columns, states, states), optional
        The same for a pixel and its neighbour below. By default ``pairwise``, which must then be one table.

    Returns
    -------
    ArrayModel
        Its groups are the pixels, the horizontal pairs and the vertical pairs.

    Examples
    --------
    >>> import numpy as np
    >>> from pgmpy_fcover import image_grid
    >>> image_grid(np.zeros((3, 4, 2)), 0.8 * np.eye(2))
    ArrayModel(12 variables, 29 factors)
    """
    unary, pairwise = numeric_array(unary, "unary"), numeric_array(pairwise, "pairwise")
    if unary.ndim != 3 or not unary.size:
        raise ValueError(f"unary has the shape {unary.shape}, and must be (rows, columns, states), none of them 0.")
    if vertical is None and pairwise.ndim > 2:
        raise ValueError("pairwise has a table for each horizontal pair, so pass the vertical pairs' as vertical=.")
    rows, columns, states = unary.shape
    groups: list[tuple[ArrayLike, ArrayLike]] = [(np.arange(rows * columns)[:, None], unary.reshape(-1, states))]
    directions = {"pairwise": pairwise, "vertical": pairwise if vertical is None else vertical}
    for (name, given), pairs in zip(directions.items(), neighbours(rows, columns), strict=True):
        tables, each = numeric_array(given, name), (*pairs.shape[:2], states, states)
        if tables.shape not in (each[2:], each):
            raise ValueError(f"{name} has the shape {tables.shape}, and must be {each[2:]} or {each}.")
        groups.append((pairs.reshape(-1, 2), np.broadcast_to(tables, each).reshape(-1, states, states)))
    return ArrayModel(np.full(rows * columns, states), groups)


def neighbours(rows: int, columns: int) -> tuple[IntArray, IntArray]:
    """Return the horizontal and the vertical pairs of a grid, each in the place of its first pixel."""
    pixels = np.arange(rows * columns).reshape(rows, columns)
    return np.stack([pixels[:, :-1], pixels[:, 1:]], axis=-1), np.stack([pixels[:-1], pixels[1:]], axis=-1)
