"""Pictures of bounds, region graphs and covers. They need Matplotlib, which is the ``plot`` extra."""

try:
    import matplotlib as _matplotlib  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "pgmpy_fcover.plots needs Matplotlib. Install the 'plot' extra, with pip install \".[plot]\" in a "
        "clone of pgmpy-fcover, or run pip install matplotlib.",
        name="matplotlib",
    ) from error

from ._couplings import plot_couplings
from ._cover import plot_cover
from ._history import plot_history
from ._region_graph import plot_region_graph

__all__ = ["plot_couplings", "plot_cover", "plot_history", "plot_region_graph"]
