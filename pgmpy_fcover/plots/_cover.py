"""A cover, drawn on the graph of the model's variables."""

from collections.abc import Hashable, Mapping
from typing import Any

import networkx as nx
import numpy as np
from matplotlib import color_sequences
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.lines import Line2D
from matplotlib.path import Path
from matplotlib.patheffects import withStroke
from matplotlib.text import Text
from scipy.spatial import KDTree

from pgmpy_fcover import TighteningResult

from ._canvas import PLAIN, axes_or_new, display_names, shrink_apart, size_in_points
from ._layout import Points, automatic_points, given_points, variable_graph
from ._numbers import (
    FAINTEST_NUMBER,
    MOST_NARROW_VARIABLES,
    Cover,
    Inference,
    Region,
    add_colour_scale,
    check_inference,
    ink_on,
    totals,
)
from ._outline import outline_of

_MOST_VARIABLES = 20_000
_MOST_LABELS = 150
_MOST_LABELS_OUTSIDE = 60
# Outlines stop short of their variables, so that neighbouring regions stay apart.
_OUTLINE_SCALE = 0.72
_LONGEST_NAME_INSIDE = 3
# A region of more variables is seldom convex, so it is drawn as a band along its edges.
_MOST_CORNERS = 4
# Bands cycle through these radii, in units of the distance between variables, so that their outlines stay apart.
_BAND_RADII = (0.27, 0.33, 0.39, 0.45)
_POLYGON_OPACITY, _BAND_OPACITY = 0.55, 0.12
_LAYER_COLOURS = color_sequences["tab10"]


def plot_cover(
    inference: Inference,
    result: TighteningResult | None = None,
    *,
    pos: Mapping[Any, Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a cover on the model's graph, with each region coloured by its covering number.

    Grey lines join variables that share a factor; for a Bayesian network that is the moral graph. A region
    of one variable is that variable's disc, a pair is a thick line, and a larger region is a polygon with a
    corner towards each of its variables. In a fractional cover, a region of over four variables is outlined
    instead, with its holes and separate pieces. Where regions of over 32 variables overlap, they are sorted into
    sets of disjoint regions; if ten sets are enough, each has its own colour of outline, and a legend gives its
    numbers. In a conditional cover, a dot marks the corner of the variable that the weight belongs to. Regions
    with numbers under 0.005 are left out, and so are names that do not fit.

    Parameters
    ----------
    inference : FractionalCoveringInference or ConditionalCoveringInference
        Gives the model, and by default its best cover without evidence.
    result : TighteningResult, optional
        A result on the same model, whose cover is drawn instead; for example one under evidence.
    pos : dict, optional
        ``{variable: (x, y)}`` for every variable. By default a repeatable layout of up to 1,000 variables.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Raises
    ------
    ValueError
        If the model has more than 20,000 variables, or more than 1,000 and no ``pos``.

    Examples
    --------
    >>> from pgmpy_fcover import FractionalCoveringInference, spin_glass
    >>> from pgmpy_fcover.plots import plot_cover
    >>> infer = FractionalCoveringInference(spin_glass(2), regions="factors")
    >>> ax = plot_cover(infer, pos={i: (i % 2, -(i // 2)) for i in range(4)})
    >>> [label.get_text() for label in ax.texts]
    ['0', '1', '2', '3']
    """
    check_inference(inference)
    variables = inference.variables
    if not 0 < len(variables) <= _MOST_VARIABLES:
        raise ValueError(f"The model has {len(variables):,} variables; plot_cover draws from 1 to {_MOST_VARIABLES:,}.")
    graph = variable_graph(inference.model, variables)
    points = automatic_points(graph) if pos is None else given_points(graph, pos)
    place = dict(zip(variables, points, strict=True))
    cover = inference.covering_numbers if result is None else _cover_from(result, place)

    ax = axes_or_new(ax, *((6, 5) if len(variables) <= 30 else (8.5, 7.3)))
    scale = add_colour_scale(ax, cover)
    diameter = _frame(ax, points)
    edges = [(place[a], place[b]) for a, b in graph.edges]
    ax.add_collection(LineCollection(edges, colors="0.7", linewidths=min(0.8, diameter / 10), zorder=1))
    numbers = totals(cover)
    shown = [r for r in numbers if len(r) > 1 and abs(numbers[r]) >= FAINTEST_NUMBER]
    _draw_regions(ax, {region: cover[region] for region in shown}, graph, place, scale, diameter)
    own = np.array([numbers.get(frozenset([variable]), 0.0) for variable in variables])
    (x, y), outline = points.T, min(0.8, diameter / 15)
    ax.scatter(x, y, s=diameter**2, c=scale.to_rgba(own), edgecolors="0.3", linewidths=outline, zorder=5)
    if len(variables) <= _MOST_LABELS:
        _draw_names(ax, place, [ink_on(scale, number) for number in own], diameter)
    return ax


def _cover_from(result: TighteningResult, place: dict[Hashable, Points]) -> Cover:
    if not isinstance(result, TighteningResult):
        raise TypeError(f"result must be what tighten returns, not a {type(result).__name__}.")
    for region in result.covering_numbers:
        for variable in region:
            if variable not in place:
                raise ValueError(f"The result covers {variable!r}, so it comes from another model.")
    return result.covering_numbers


def _frame(ax: Axes, points: Points) -> float:
    """Fit the axes around the points, and return a diameter for discs, in points, that keeps them apart."""
    low, high = points.min(axis=0), points.max(axis=0)
    extent = float((high - low).max()) or 1.0
    # A chain would otherwise get axes too flat for the colour bar.
    half = np.maximum(high - low, 0.5 * extent) / 2 + 0.08 * extent
    (left, bottom), (right, top) = (low + high) / 2 - half, (low + high) / 2 + half
    ax.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
    ax.set_axis_off()
    nearest = np.minimum(KDTree(points).query(points, k=2)[0][:, 1], extent)
    spacing = np.quantile(nearest, 0.1) * size_in_points(ax)[0] / (right - left)
    return float(np.clip(0.42 * spacing, 1, 20))


def _draw_regions(
    ax: Axes, cover: Cover, graph: nx.Graph, place: dict[Hashable, Points], scale: ScalarMappable, diameter: float
) -> None:
    numbers = totals(cover)
    # Heavy regions are drawn last, to stay on top.
    regions = sorted(cover, key=lambda region: abs(numbers[region]))
    pairs, larger = [r for r in regions if len(r) == 2], [r for r in regions if len(r) > 2]
    corners = {region: _corners(region, place) for region in regions}

    banded = [r for r in larger if len(r) > _MOST_CORNERS and not isinstance(cover[r], Mapping)]
    layers = _layers([region for region in banded if len(region) > MOST_NARROW_VARIABLES])
    layer_of = {region: index for index, layer in enumerate(layers) for region in layer}
    bands = _bands({region: layer_of.get(region, turn) for turn, region in enumerate(banded)}, graph, place)

    def shape(region: Region) -> Points:
        return np.array(list(corners[region].values()))

    def colours(group: list[Region]) -> Any:
        return scale.to_rgba(np.array([numbers[region] for region in group]))

    # Polygons can overlap, so only their outlines are opaque.
    fill, line = colours(larger), colours(larger)
    fill[:, 3] = [_BAND_OPACITY if region in bands else _POLYGON_OPACITY for region in larger]
    widths = [diameter / (16 if region in bands else 9) for region in larger]
    # Wide regions often have much the same numbers, so that scale would not tell their outlines apart.
    for row, region in enumerate(larger):
        if region in layer_of:
            line[row, :3], widths[row] = _LAYER_COLOURS[layer_of[region]], 1.2
            fill[row, 3] /= len(layers)
    paths = [bands[r] if r in bands else Path(shape(r)[[*range(len(r)), 0]], closed=True) for r in larger]
    polygons = PolyCollection([], facecolors=fill, edgecolors=line, linewidths=widths, zorder=2)
    polygons.set_verts_and_codes([path.vertices for path in paths], [path.codes for path in paths])  # type: ignore[misc]
    ax.add_collection(polygons)
    ax.add_collection(LineCollection(list(map(shape, pairs)), colors=colours(pairs), linewidths=diameter / 4, zorder=3))
    if layers:
        keys = [Line2D([], [], color=colour) for colour in _LAYER_COLOURS[: len(layers)]]
        spans = [dict.fromkeys(f"{numbers[r]:.2f}" for r in (layer[0], layer[-1])) for layer in layers]
        labels = ["c = " + " to ".join(span) for span in spans]
        ax.legend(keys, labels, loc="upper center", bbox_to_anchor=(0.5, 0.03), ncols=4, frameon=False, fontsize=9)
    dots = [corners[r][variable] for r in regions if isinstance(cover[r], Mapping) for variable in cover[r]]
    if dots:
        x, y = np.transpose(dots)
        ax.scatter(x, y, s=(diameter / 3) ** 2, c="tab:red", linewidths=0, zorder=4)


def _layers(regions: list[Region]) -> list[list[Region]]:
    """Sort regions into sets of disjoint ones. Return none if there is only one, or more than there are colours."""
    layers: list[list[Region]] = [[] for _ in _LAYER_COLOURS]
    for region in regions:
        if (layer := next((layer for layer in layers if all(map(region.isdisjoint, layer))), None)) is None:
            return []
        layer.append(region)
    return list(filter(None, layers)) if layers[1] else []


def _bands(turns: dict[Region, int], graph: nx.Graph, place: dict[Hashable, Points]) -> dict[Region, Path]:
    """Return an outline for each region, unless all variables are in one place."""
    bands, points = {}, np.array(list(place.values()))
    usual_spacing = np.ptp(points, axis=0).max() / len(points) ** 0.5
    for region, turn in turns.items():
        # A variable with no neighbour in the region is joined to itself, and so gets a ring.
        loops = [(variable, variable) for variable in region if region.isdisjoint(graph[variable])]
        segments = np.array([(place[a], place[b]) for a, b in [*graph.subgraph(region).edges, *loops]])
        lengths = np.linalg.norm(segments[:, 0] - segments[:, 1], axis=1)
        if spacing := np.quantile(lengths[lengths > 0], 0.25) if lengths.any() else usual_spacing:
            others = points[[variable not in region for variable in place]]
            bands[region] = outline_of(segments, _BAND_RADII[turn % len(_BAND_RADII)] * float(spacing), others)
    return bands


def _corners(region: Region, place: dict[Hashable, Points]) -> dict[Hashable, Points]:
    """Return a corner for each variable, in order around the region's centre."""
    centre = np.mean([place[variable] for variable in region], axis=0)
    around = sorted(region, key=lambda variable: np.arctan2(*(place[variable] - centre)))
    return {variable: centre + _OUTLINE_SCALE * (place[variable] - centre) for variable in around}


def _draw_names(ax: Axes, place: dict[Hashable, Points], inks: list[str], diameter: float) -> None:
    names = display_names(list(place))
    longest = max(map(len, names.values()))
    fits_inside = longest <= _LONGEST_NAME_INSIDE and diameter >= 6 + 5 * longest
    if not fits_inside and len(place) > _MOST_LABELS_OUTSIDE:
        return
    labels: list[Text] = []
    for (variable, (x, y)), ink in zip(place.items(), inks, strict=True):
        if fits_inside:
            offset, style = 0.0, {"va": "center_baseline", "color": ink, **PLAIN}
        else:
            halo = [withStroke(linewidth=2.5, foreground="white")]
            offset, style = diameter / 2 + 1, {"va": "bottom", "path_effects": halo, **PLAIN}
        labels.append(
            ax.annotate(names[variable], (x, y), (0, offset), "data", "offset points", ha="center", zorder=6, **style)
        )
    for label in shrink_apart(labels):
        label.remove()
