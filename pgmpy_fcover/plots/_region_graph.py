"""The region graph, in columns by region size."""

import itertools
import textwrap
from collections.abc import Hashable, Mapping
from statistics import fmean

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.text import Text

from ._canvas import PLAIN, axes_or_new, display_names, shrink_apart, size_in_points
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

Places = dict[Region, tuple[float, float]]

_MOST_REGIONS = 5000
_MOST_LABELS_IN_A_COLUMN = 30
_MOST_LABELLED_COLUMNS = 8
_LABEL_WIDTH = 26
_NAMES_OF_WIDE_REGION = 3
# Boxes may take this share of the width of a column. The rest is left to the arrows.
_SHARE_OF_COLUMN = 0.8


def plot_region_graph(inference: Inference, *, ax: Axes | None = None) -> Axes:
    """Draw ``inference.region_graph``, with each region coloured by its covering number.

    Regions stand in columns by size, and edges lead right, from a region to its subsets. A box lists a
    region's variables and its number ``c``, or in the conditional class the weight ``w`` of its variable.
    Regions of over 32 variables share a column unless one holds another, and their boxes name only a few.
    Where boxes would not fit, regions are dots. Of more than 5,000 regions, as growth can leave, those of over
    two variables are left out if their numbers are under 0.005; beside regions of over 32, so are such pairs.

    Parameters
    ----------
    inference : FractionalCoveringInference or ConditionalCoveringInference
        Its best cover without evidence is drawn.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure of a size that suits the graph.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Raises
    ------
    ValueError
        If there are more than 5,000 regions to draw.

    Examples
    --------
    >>> from pgmpy_fcover import FractionalCoveringInference, spin_glass
    >>> from pgmpy_fcover.plots import plot_region_graph
    >>> plot_region_graph(FractionalCoveringInference(spin_glass(2), regions="factors")).get_xlabel()
    'Region size (variables)'
    """
    check_inference(inference)
    graph = inference.region_graph
    cover: Cover = inference.covering_numbers
    if len(graph) > _MOST_REGIONS:
        graph, cover = _without_faint_regions(graph, cover)
    if len(graph) > _MOST_REGIONS:
        raise ValueError(
            f"The region graph has {len(graph):,} regions, and more than {_MOST_REGIONS:,} cannot be told "
            "apart; draw a smaller model, or use plot_cover."
        )
    rank = {variable: number for number, variable in enumerate(inference.variables)}
    columns = _columns(graph, rank)
    places = {
        region: (float(x), (row + 0.5) / len(column))
        for x, column in enumerate(columns)
        for row, region in enumerate(column)
    }
    tallest, count = max(map(len, columns), default=1), max(len(columns), 1)
    may_label = tallest <= _MOST_LABELS_IN_A_COLUMN and count <= _MOST_LABELLED_COLUMNS
    ax = axes_or_new(ax, *((2 + 2.1 * count, max(3, 1 + 0.45 * tallest)) if may_label else (7.5, 5)))
    ax.set(xlim=(-0.5, count - 0.5), ylim=(1.02, -0.02), yticks=[], xlabel="Region size (variables)")
    named = range(0, len(columns), 1 + count // 20)
    ax.set_xticks(named, [_sizes_in(columns[x]) for x in named])
    ax.spines[["left", "right", "top"]].set_visible(False)
    scale = add_colour_scale(ax, cover)
    if may_label:
        room = _SHARE_OF_COLUMN * size_in_points(ax)[0] / count * ax.figure.dpi / 72
        boxes = _draw_boxes(ax, places, cover, rank, scale)
        collide = shrink_apart(list(boxes.values()))
        if not collide and all(box.get_window_extent().width <= room for box in boxes.values()):
            _draw_arrows(ax, graph, places, boxes)
            return ax
        for box in boxes.values():
            box.remove()
    _draw_dots(ax, graph, places, totals(cover), scale, columns)
    return ax


def _without_faint_regions(graph: nx.DiGraph, cover: Cover) -> tuple[nx.DiGraph, Cover]:
    """Remove long regions of next to no weight, and join their parents to their children."""
    longest_kept = 1 if max(map(len, graph)) > MOST_NARROW_VARIABLES else 2
    for region, number in totals(cover).items():
        if len(region) > longest_kept and abs(number) < FAINTEST_NUMBER and region in graph:
            graph.add_edges_from(list(itertools.product(graph.predecessors(region), graph.successors(region))))
            graph.remove_node(region)
    return graph, {region: cover[region] for region in graph}


def _columns(graph: nx.DiGraph, rank: dict[Hashable, int]) -> list[list[Region]]:
    """Group regions by size, largest first. Sorting by their variables' mean rank keeps edges short."""

    def height(region: Region) -> tuple[float, list[int]]:
        ranks = sorted(rank[variable] for variable in region)
        return fmean(ranks), ranks

    # Wide regions nearly all differ in size, and would each take a column.
    level: dict[Region, int] = {}
    for region in sorted(graph, key=len):
        above_subsets = 1 + max([MOST_NARROW_VARIABLES, *(level[subset] for subset in graph[region])])
        level[region] = min(len(region), above_subsets)
    regions = sorted(graph, key=height)
    return [[region for region in regions if level[region] == x] for x in sorted(set(level.values()), reverse=True)]


def _sizes_in(column: list[Region]) -> str:
    least, most = min(map(len, column)), max(map(len, column))
    return f"{most:,}" if least == most else f"{least:,} to {most:,}"


def _draw_boxes(
    ax: Axes, places: Places, cover: Cover, rank: dict[Hashable, int], scale: ScalarMappable
) -> dict[Region, Text]:
    names, boxes = display_names(list(rank)), {}
    for region, total in totals(cover).items():
        members = [names[variable] for variable in sorted(region, key=rank.__getitem__)]
        if len(region) > MOST_NARROW_VARIABLES:
            members[_NAMES_OF_WIDE_REGION:] = [f"... ({len(region):,} in all)"]
        if isinstance(cover[region], Mapping):
            numbers = [f"w({names[variable]}) = {weight:.2f}" for variable, weight in cover[region].items()]
        else:
            numbers = [f"c = {total:.2f}"]
        boxes[region] = ax.text(
            *places[region],
            "\n".join([*textwrap.wrap(", ".join(members), _LABEL_WIDTH), *numbers]),
            ha="center",
            va="center",
            color=ink_on(scale, total),
            bbox={"boxstyle": "round,pad=0.2", "fc": scale.to_rgba(np.array(total)), "ec": "0.4", "lw": 0.6},
            zorder=4,
            **PLAIN,
        )
    return boxes


def _draw_arrows(ax: Axes, graph: nx.DiGraph, places: Places, boxes: dict[Region, Text]) -> None:
    for parent, child in graph.edges:
        # An edge that skips a column may pass behind a box; dashes tell it from that box's own edges.
        skips = places[child][0] - places[parent][0] > 1
        style = {"arrowstyle": "->", "color": "0.45", "lw": 0.7, "ls": "--" if skips else "-"}
        ax.annotate("", (0, 0.5), (1, 0.5), boxes[child], boxes[parent], arrowprops=style)


def _draw_dots(
    ax: Axes,
    graph: nx.DiGraph,
    places: Places,
    numbers: dict[Region, float],
    scale: ScalarMappable,
    columns: list[list[Region]],
) -> None:
    height = size_in_points(ax)[1]
    edges = [(places[parent], places[child]) for parent, child in graph.edges]
    opacity = float(np.clip(100 / max(len(edges), 1), 0.04, 0.6))
    ax.add_collection(LineCollection(edges, colors="0.3", linewidths=0.5, alpha=opacity, zorder=1))
    # A few wide regions must stay visible beside thousands of scopes.
    for has_room in (True, False):
        if group := [column for column in columns if (height >= 4 * len(column)) == has_room]:
            spacing, regions = height / max(map(len, group)), list(itertools.chain(*group))
            x, y = np.transpose([places[region] for region in regions])
            ax.scatter(
                x,
                y,
                c=scale.to_rgba(np.array([numbers[region] for region in regions])),
                # Dots that would cover one another are flattened into dashes.
                marker="o" if has_room else "_",
                s=min(0.8 * spacing, 10) ** 2 if has_room else 200,
                linewidths=0.4 if has_room else max(spacing, 0.5),
                edgecolors="0.4" if has_room else None,
                zorder=2,
            )
