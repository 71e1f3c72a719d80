"""Axes to draw on, and labels that stay plain and apart."""

from collections.abc import Hashable, Sequence
from typing import Any

from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.text import Text
from matplotlib.transforms import Bbox

# Without these, Matplotlib reads a user's "$x$" as a formula, and fails on "$_$".
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
_FONT_SIZES = (9, 8, 7, 6)
_PADDING_POINTS = 2.0


def axes_or_new(ax: Axes | None, width: float, height: float) -> Axes:
    """Return ``ax``, or else the axes of a new figure of that size in inches."""
    return plt.subplots(figsize=(width, height), layout="constrained")[1] if ax is None else ax


def display_names(names: Sequence[Hashable]) -> dict[Hashable, str]:
    """Return a text for each name, with quotes only if two would look alike, as 1 and "1" do."""
    spell = str if len(set(map(str, names))) == len(names) else repr
    return {name: spell(name) for name in names}


def size_in_points(ax: Axes) -> tuple[float, float]:
    """Lay the figure out, and return the width and height that the axes get."""
    figure = ax.figure.canvas.figure
    figure.draw_without_rendering()
    return ax.bbox.width * 72 / figure.dpi, ax.bbox.height * 72 / figure.dpi


def shrink_apart(labels: Sequence[Text]) -> list[Text]:
    """Give the labels the largest font that keeps them apart, and return those that collide even so."""
    colliding: list[Text] = []
    for size in _FONT_SIZES:
        taken: list[Bbox] = []
        colliding = []
        for label in labels:
            label.set_fontsize(size)
            box = label.get_window_extent().padded(_PADDING_POINTS * label.figure.dpi / 72)
            if box.count_overlaps(taken):
                colliding.append(label)
            else:
                taken.append(box)
        if not colliding:
            break
    return colliding
