"""The pairwise grid of an image or a volume."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._backend.model.arrays import FloatArray, IntArray
from .array_checks import numeric_array
from .array_model import ArrayModel


def image_grid(
    unary: ArrayLike,
    pairwise: ArrayLike,
    vertical: ArrayLike | None = None,
    *,
    scales: Sequence[ArrayLike] | None = None,
    diagonal: bool = False,
) -> ArrayModel:
    """Return the Markov network that joins each pixel of an image, or each voxel of a volume, to its neighbours.

    The pixel at ``(row, column)`` is variable ``row * columns + column``, so results reshape to the image. The slices
    of a volume follow each other.

    The directions are, in this order: right, down, to the next slice if there is one, and then the diagonals. An
    image's diagonals go down to the right and down to the left. A volume has ten, whose steps in
    ``(slice, row, column)`` come in descending order: ``(1, 1, 1)``, ``(1, 1, 0)``, ..., ``(0, 1, -1)``.

    Parameters
    ----------
    unary : array of shape (rows, columns, states) or (slices, rows, columns, states)
        Each pixel's log table.
    pairwise : array of shape (states, states) or (rows, columns - 1, states, states)
        The log table of a pixel and its neighbour to the right: one for all pairs, which is held once, or one for each.
        Slices and diagonals use it too, and it must then be one table.
    vertical : array of shape (states, states) or (rows - 1, columns, states, states), optional
        The same for a pixel and its neighbour below. By default ``pairwise``, which must then be one table.
    scales : sequence of arrays, optional
        For each direction, the numbers by which its one log table is multiplied, such as contrast weights. Each is a
        single number, or an array with one for each pair: ``(rows, columns - 1)`` to the right, ``(rows - 1, columns)``
        down, and ``(rows - 1, columns - 1)`` on a diagonal, where ``[r, c]`` is the pair within the 2x2 block there.
    diagonal : bool
        Whether to join diagonal neighbours too, which gives a pixel 8 neighbours and a voxel 26.

    Returns
    -------
    ArrayModel
        Its groups are the pixels, and then the pairs of each direction.

    Examples
    --------
    >>> import numpy as np
    >>> from pgmpy_fcover import image_grid
    >>> image_grid(np.zeros((3, 4, 2)), 0.8 * np.eye(2))
    ArrayModel(12 variables, 29 factors)

    Smoothing that is weaker across the edges of a picture:

    >>> grey = np.array([[0.0, 0.1, 0.9], [0.1, 0.8, 1.0]])
    >>> contrast = [np.exp(-5 * np.diff(grey, axis=axis) ** 2) for axis in (1, 0)]
    >>> image_grid(-abs(grey[..., None] - [0, 1]), np.eye(2), scales=contrast)
    ArrayModel(6 variables, 13 factors)
    """
    unary, pairwise = numeric_array(unary, "unary"), numeric_array(pairwise, "pairwise")
    if unary.ndim not in (3, 4) or not unary.size:
        raise ValueError(
            f"unary has the shape {unary.shape}, and must be (rows, columns, states) or "
            "(slices, rows, columns, states), none of them 0."
        )
    if not isinstance(diagonal, bool | np.bool_):
        raise TypeError(f"diagonal must be True or False, not {diagonal!r}.")
    *shape, states = unary.shape
    directions = neighbours(*shape, diagonal=diagonal)
    if pairwise.ndim > 2 and len(directions) > 2:
        raise ValueError(
            "pairwise must be one table, since slices and diagonals use it too. scales= can weigh each pair."
        )
    if pairwise.ndim > 2 and vertical is None:
        raise ValueError("pairwise has a table for each horizontal pair, so pass the vertical pairs' as vertical=.")
    flat = unary.reshape(-1, states)
    groups: list[Any] = [(np.arange(len(flat))[:, None], flat)]
    for number, (pairs, weights) in enumerate(zip(directions, _checked_scales(scales, directions), strict=True)):
        name = "vertical" if number == 1 and vertical is not None else "pairwise"
        tables = numeric_array(vertical, name) if name == "vertical" else pairwise
        if tables.shape not in ((states, states), each := (*pairs.shape[:-1], states, states)):
            raise ValueError(f"{name} has the shape {tables.shape}, and must be {(states, states)} or {each}.")
        if weights is None:
            groups.append((pairs.reshape(-1, 2), np.broadcast_to(tables, each).reshape(-1, states, states)))
        elif tables.ndim == 2:
            groups.append((pairs.reshape(-1, 2), tables, weights.ravel()))
        else:
            raise ValueError(f"scales multiply one table for all pairs, but {name} has a table for each.")
    return ArrayModel(np.full(len(flat), states), groups)


def _checked_scales(scales: Sequence[ArrayLike] | None, directions: list[IntArray]) -> Sequence[FloatArray | None]:
    shapes = [pairs.shape[:-1] for pairs in directions]
    if scales is None:
        return [None] * len(shapes)
    is_listed = isinstance(scales, list | tuple) or (isinstance(scales, np.ndarray) and scales.ndim == 1)
    if not is_listed or len(scales) != len(shapes):
        raise ValueError(
            f"scales must list a number or an array for each of the {len(shapes)} directions, with the shapes {shapes}."
        )
    arrays = [numeric_array(own, f"scales[{number}]") for number, own in enumerate(scales)]
    for number, (own, shape) in enumerate(zip(arrays, shapes, strict=True)):
        if own.shape not in ((), shape):
            raise ValueError(
                f"scales[{number}] has the shape {own.shape}, and must be a number or have the shape {shape}."
            )
    return list(map(np.broadcast_to, arrays, shapes))


def neighbours(*shape: int, diagonal: bool = False) -> list[IntArray]:
    """Return a grid's pairs in each direction, as an array in the shape of their places with a last axis of 2."""
    pixels, steps = np.arange(np.prod(shape)).reshape(shape), np.eye(len(shape), dtype=int)[::-1].tolist()
    if diagonal:
        every = itertools.product((1, 0, -1), repeat=len(shape))
        steps += [step for step in every if step > (0,) * len(shape) and np.count_nonzero(step) > 1]
    cuts = {1: slice(None, -1), 0: slice(None), -1: slice(1, None)}
    return [
        np.stack([pixels[tuple(cuts[sign * each] for each in step)] for sign in (1, -1)], axis=-1) for step in steps
    ]
