import dataclasses
import itertools
import math
import subprocess
import sys

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from matplotlib.collections import PathCollection, PolyCollection
from pgmpy.factors.discrete import DiscreteFactor, TabularCPD
from pgmpy.models import DiscreteBayesianNetwork, FactorGraph

from pgmpy_fcover import (
    ConditionalCoveringInference,
    FractionalCoveringInference,
    MarkovNetworkMLE,
    Progress,
    spin_glass,
)
from pgmpy_fcover.plots import _region_graph, plot_couplings, plot_cover, plot_history, plot_region_graph

MarkovNetwork = type(spin_glass(1))
AWKWARD_NAMES = ["$_$", "_hidden", ("a", 1), 1, "1"]


@pytest.fixture(autouse=True)
def figures():
    """Draw off screen, and render every figure, since bad text fails only then."""
    plt.close("all")
    plt.switch_backend("agg")
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


@pytest.fixture(scope="module")
def result():
    infer = FractionalCoveringInference(spin_glass(3), regions="factors")
    return infer.tighten(max_iter=4, show_progress=False)


def ring(names):
    edges = list(zip(names, [*names[1:], names[0]], strict=True))
    model = MarkovNetwork()
    model.add_edges_from(edges)
    model.add_factors(*(DiscreteFactor(list(edge), [2, 2], [3, 1, 1, 2]) for edge in edges))
    return model


def collider():
    model = DiscreteBayesianNetwork([("a", "c"), ("b", "c")])
    model.add_cpds(
        TabularCPD("a", 2, [[0.3], [0.7]]),
        TabularCPD("b", 2, [[0.6], [0.4]]),
        TabularCPD("c", 2, [[0.9, 0.5, 0.4, 0.2], [0.1, 0.5, 0.6, 0.8]], ["a", "b"], [2, 2]),
    )
    return model


def factor_graph():
    model, factors = FactorGraph(), ring("abc").factors
    model.add_edges_from((name, factor) for factor in factors for name in factor.variables)
    model.add_factors(*factors)
    return model


def colour(number):
    return plt.get_cmap("YlGnBu")(np.sqrt(number))


def texts(ax):
    return [text.get_text() for text in ax.texts if text.get_text()]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def discs(ax):
    return [drawn for drawn in ax.collections if isinstance(drawn, PathCollection)][-1]


def assert_labels_apart(ax):
    ax.figure.canvas.draw()
    boxes = [text.get_window_extent() for text in ax.texts if text.get_text()]
    assert boxes
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_history_draws_every_step_and_both_levels(result):
    ax = plot_history(result, lower_bound=5.0, exact=6.0)
    run, exact, lower = ax.lines
    assert run.get_xydata().tolist() == [[step.seconds, step.upper_bound] for step in result.history]
    assert (exact.get_ydata()[0], lower.get_ydata()[0]) == (6.0, 5.0)
    assert ax.get_ylim()[0] < 5.0 and ax.get_ylim()[1] > result.initial_upper_bound
    assert legend(ax) == ["upper bound", "exact", "lower bound"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Time (s)", "ln Z (nats)")


def test_history_labels_stay_text(result):
    ax = plot_history(dict.fromkeys(AWKWARD_NAMES[:4], result))
    assert legend(ax) == ["$_$", "_hidden", "('a', 1)", "1"]


def test_history_states_infinite_bounds(result):
    impossible = dataclasses.replace(result, upper_bound=-math.inf, history=(Progress(0, 0.1, -math.inf),))
    ax = plot_history(impossible, lower_bound=-math.inf)
    assert legend(ax) == ["upper bound (-inf)", "lower bound (-inf)"]
    assert np.isfinite(ax.get_ylim()).all()


def test_given_axes_are_used(result):
    figure, (left, middle, right) = plt.subplots(1, 3)
    infer = FractionalCoveringInference(spin_glass(2))
    right.set_yscale("log")
    assert plot_region_graph(infer, ax=left) is left
    assert plot_cover(infer, ax=middle) is middle
    assert plot_history(result, ax=right) is right
    assert plt.get_fignums() == [figure.number]


def test_region_graph_labels_every_region_and_draws_every_edge(loose):
    infer = loose(spin_glass(3))
    ax = plot_region_graph(infer)
    drawn = {frozenset(map(int, text.split("\n")[0].split(","))) for text in texts(ax)}
    assert drawn == set(infer.region_graph)
    assert len(ax.texts) - len(drawn) == infer.region_graph.number_of_edges()
    assert_labels_apart(ax)


def test_region_graph_states_the_numbers():
    bethe = FractionalCoveringInference(ring("abc"), covering_numbers="bethe")
    assert {"a, b\nc = 1.00", "a\nc = -1.00"} <= set(texts(plot_region_graph(bethe)))
    conditional = ConditionalCoveringInference(spin_glass(2), elimination_order=[0, 1, 2, 3])
    assert "0, 1, 2\nw(0) = 1.00" in texts(plot_region_graph(conditional))


@pytest.mark.parametrize(("side", "inches"), [(8, 8), (3, 2)])
def test_crowded_region_graph_becomes_dots(side, inches):
    infer = FractionalCoveringInference(spin_glass(side), regions="factors")
    ax = plot_region_graph(infer, ax=plt.subplots(figsize=(inches, inches))[1])
    assert not texts(ax)
    dots = [drawn for drawn in ax.collections if isinstance(drawn, PathCollection)]
    assert sum(len(drawn.get_offsets()) for drawn in dots) == len(infer.region_graph)


@pytest.mark.parametrize("build", [lambda: ring("abc"), collider, factor_graph, lambda: collider().to_junction_tree()])
def test_cover_of_every_model_type_is_on_its_variables(inference, build):
    ax = plot_cover(inference(build()))
    assert sorted(texts(ax)) == ["a", "b", "c"]
    assert len(ax.collections[0].get_segments()) == 3


def test_cover_follows_pos_and_numbers():
    numbers = {frozenset(range(4)): 0.75, **{frozenset([i]): 0.25 for i in range(4)}}
    pos = {0: (0, 0), 1: (2, 0), 2: (0, 2), 3: (2, 2)}
    ax = plot_cover(FractionalCoveringInference(spin_glass(2), covering_numbers=numbers), pos=pos)
    (polygons,) = [drawn for drawn in ax.collections if isinstance(drawn, PolyCollection)]
    np.testing.assert_array_equal(discs(ax).get_offsets(), list(pos.values()))
    np.testing.assert_allclose(discs(ax).get_facecolor(), [colour(0.25)] * 4)
    np.testing.assert_allclose(polygons.get_edgecolor(), [colour(0.75)])


def test_cover_of_a_result_replaces_the_current_one(result):
    fresh = FractionalCoveringInference(spin_glass(3), regions="factors")
    own = [result.covering_numbers[frozenset([i])] for i in range(9)]
    expected = colour(own)
    np.testing.assert_allclose(discs(plot_cover(fresh, result)).get_facecolor(), expected)
    assert not np.allclose(discs(plot_cover(fresh)).get_facecolor(), expected)


def test_cover_under_evidence_keeps_observed_variables(loose):
    infer = loose(spin_glass(3))
    ax = plot_cover(infer, infer.tighten({4: 0}, max_iter=2, show_progress=False))
    assert texts(ax) == list("012345678")


def test_automatic_layout_finds_the_grid():
    ax = plot_cover(FractionalCoveringInference(spin_glass(5), regions="factors"))
    steps = np.abs([end - start for start, end in ax.collections[0].get_segments()])
    assert (steps.min(axis=1) < 0.2 * steps.max(axis=1)).all()


def test_variables_without_edges_are_placed_apart(inference):
    model = MarkovNetwork()
    model.add_nodes_from("abcd")
    model.add_factors(*(DiscreteFactor([name], [2], [1, 2]) for name in "abcd"))
    ax = plot_cover(inference(model))
    assert texts(ax) == list("abcd")
    assert texts(plot_cover(inference(spin_glass(1)))) == ["0"]


def test_awkward_names_stay_text_and_distinct(loose):
    infer = loose(ring(AWKWARD_NAMES))
    ax = plot_cover(infer)
    assert sorted(texts(ax)) == sorted(map(repr, AWKWARD_NAMES))
    assert_labels_apart(ax)
    assert any("'$_$'" in text for text in texts(plot_region_graph(infer)))


def test_too_large_graphs_are_refused_before_a_figure_opens():
    infer = FractionalCoveringInference(spin_glass(42), regions="factors")
    with pytest.raises(ValueError, match="5,208 regions"):
        plot_region_graph(infer)
    with pytest.raises(ValueError, match="pass pos="):
        plot_cover(infer)
    assert not plt.get_fignums()
    assert not texts(plot_cover(infer, pos={i: divmod(i, 42) for i in infer.variables}))


def test_bad_arguments_are_named(result):
    infer = FractionalCoveringInference(spin_glass(2))
    with pytest.raises(TypeError, match="what tighten returns"):
        plot_history(infer)
    with pytest.raises(ValueError, match="empty dict"):
        plot_history({})
    with pytest.raises(TypeError, match="not a TighteningResult"):
        plot_region_graph(result)
    with pytest.raises(TypeError, match="what tighten returns"):
        plot_cover(infer, {0: (0, 0)})
    with pytest.raises(ValueError, match="another model"):
        plot_cover(infer, result)
    with pytest.raises(ValueError, match="no position for 1"):
        plot_cover(infer, pos={0: (0, 0)})
    with pytest.raises(ValueError, match="two finite numbers"):
        plot_cover(infer, pos=dict.fromkeys(range(4), (0, math.nan)))


def test_only_the_plots_need_matplotlib():
    script = (
        "import sys; sys.modules['matplotlib'] = None\n"
        "from pgmpy_fcover import *\n"
        "print('imported')\n"
        "import pgmpy_fcover.plots"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert run.stdout == "imported\n"
    assert "Install the 'plot' extra" in run.stderr.splitlines()[-1]


def test_history_shows_an_estimate_within_its_interval():
    infer = ConditionalCoveringInference(spin_glass(3))
    result, exact = infer.tighten(show_progress=False), infer.estimate(show_progress=False)
    found = dataclasses.replace(exact, log_partition=6.5, interval=(6.0, 7.25), confidence=0.9)
    ax = plot_history(result, estimate=found)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["upper bound", "estimate", "90% interval"]
    assert ax.lines[1].get_ydata()[0] == 6.5 and len(ax.patches) == 1 and ax.get_ylim()[0] <= 6.0
    ax = plot_history(result, estimate=dataclasses.replace(found, interval=(-math.inf, 7.25), reliable=False))
    texts = [text.get_text() for text in ax.get_legend().get_texts()]
    assert texts[1:] == ["estimate (not reliable)", "90% interval (-inf to 7.25)"] and not ax.patches
    with pytest.raises(TypeError, match="estimate must be"):
        plot_history(result, estimate=6.5)


def covered_by(side, numbers):
    """Return an object for a grid with these regions, where single variables make up the rest."""
    rest = {frozenset([i]): 1 - sum(c for region, c in numbers.items() if i in region) for i in range(side**2)}
    return FractionalCoveringInference(spin_glass(side), covering_numbers=numbers | rest)


def block(side, rows, columns):
    return frozenset(side * row + column for row in rows for column in columns)


def outlines_on_grid(infer, side):
    """Return the axes, and the colour of each outline by the variables that it encloses."""
    points = [divmod(i, side) for i in range(side**2)]
    ax = plot_cover(infer, pos=dict(enumerate(points)))
    (polygons,) = [drawn for drawn in ax.collections if isinstance(drawn, PolyCollection)]
    colours = {}
    for path, edge in zip(polygons.get_paths(), polygons.get_edgecolor(), strict=True):
        # A point in a hole is inside two loops.
        loops = sum(type(path)(loop).contains_points(points) for loop in path.to_polygons())
        colours[frozenset(np.flatnonzero(loops % 2).tolist())] = tuple(edge)
    return ax, colours


def test_outlines_enclose_just_their_variables():
    holed = block(12, range(5), range(12)) - {26, 30, 31}
    in_pieces = block(12, [5, 6, 10], range(11)) | {143}
    scattered = block(12, [8], range(0, 10, 2))
    ax, colours = outlines_on_grid(covered_by(12, dict.fromkeys([holed, in_pieces, scattered], 1.0)), 12)
    assert set(colours) == {holed, in_pieces, scattered}
    assert ax.get_legend() is None


def test_overlapping_wide_regions_are_coloured_by_partition():
    top, bottom, left = block(9, range(4), range(9)), block(9, range(4, 9), range(9)), block(9, range(9), range(4))
    ax, colours = outlines_on_grid(covered_by(9, {top: 0.25, bottom: 0.3, left: 0.7}), 9)
    assert colours[top] == colours[bottom] != colours[left]
    assert legend(ax) == ["c = 0.25 to 0.30", "c = 0.70"]


def test_one_wide_region_has_a_short_label():
    infer = FractionalCoveringInference(spin_glass(6))
    infer.tighten(show_progress=False)
    assert texts(plot_region_graph(infer)) == ["0, 1, 2, ... (36 in all)\nc = 1.00"]


def test_wide_regions_share_a_column_unless_nested(monkeypatch):
    rows = [range(4), range(4, 9), range(6)]
    infer = covered_by(9, {block(9, some, range(9)): 0.25 for some in rows})
    sizes = ["54", "36 to 45", "2", "1"]
    assert [label.get_text() for label in plot_region_graph(infer).get_xticklabels()] == sizes
    monkeypatch.setattr(_region_graph, "_MOST_REGIONS", 100)
    assert [label.get_text() for label in plot_region_graph(infer).get_xticklabels()] == ["54", "36 to 45", "1"]


def test_couplings_are_drawn_as_the_matrix_of_strengths():
    data = pd.DataFrame(np.random.default_rng(0).integers(3, size=(80, 4)), columns=AWKWARD_NAMES[:4])
    fit = MarkovNetworkMLE(show_progress=False).fit(nx.cycle_graph(data.columns), data)
    ax = plot_couplings(fit, corrected=True, ignore=[2])
    np.testing.assert_array_equal(ax.images[0].get_array(), fit.coupling_strengths(True, [2]))
    assert [label.get_text() for label in ax.get_yticklabels()] == [*map(str, AWKWARD_NAMES[:4])]
    with pytest.raises(TypeError, match="fitted MarkovNetworkMLE"):
        plot_couplings(fit.model_)
