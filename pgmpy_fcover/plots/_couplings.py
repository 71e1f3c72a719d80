"""The strengths of a fitted model's pairs."""

from collections.abc import Hashable, Iterable

import numpy as np
from matplotlib.axes import Axes

from pgmpy_fcover import MarkovNetworkMLE

from ._canvas import PLAIN, axes_or_new, display_names

# An axis names at most this many variables.
_MOST_LABELS = 25


def plot_couplings(
    fit: MarkovNetworkMLE, *, corrected: bool = False, ignore: Iterable[Hashable] = (), ax: Axes | None = None
) -> Axes:
    """Draw a fitted model's ``coupling_strengths`` as a matrix, in the manner of a contact map.

    Parameters
    ----------
    fit : MarkovNetworkMLE
        A fitted estimator.
    corrected : bool
        Whether to apply the average product correction. Pairs that then fall below 0 are drawn as 0.
    ignore : list of states
        States to leave out, such as an alignment's gap.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.

    Examples
    --------
    >>> from pgmpy_fcover import ConditionalCoveringInference, MarkovNetworkMLE, spin_glass
    >>> from pgmpy_fcover.plots import plot_couplings
    >>> data = ConditionalCoveringInference(spin_glass(3)).sample(500, seed=0)
    >>> plot_couplings(MarkovNetworkMLE().fit(spin_glass(3), data)).images[0].get_array().shape
    (9, 9)
    """
    if not isinstance(fit, MarkovNetworkMLE):
        raise TypeError(f"fit must be a fitted MarkovNetworkMLE, not a {type(fit).__name__}.")
    strengths = fit.coupling_strengths(corrected, ignore)
    ax, values = axes_or_new(ax, 5.5, 4.6), strengths.to_numpy()
    image = ax.imshow(values, cmap="Blues", vmin=0, vmax=values.max() or 1)
    label = "Corrected coupling strength" if corrected else "Coupling strength"
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0.1, 0.03, 0.8)), label=label)
    names = list(display_names(strengths.index.tolist()).values())
    places = np.arange(0, len(names), -(-len(names) // _MOST_LABELS))
    ax.set_xticks(places, [names[place] for place in places], rotation=90, fontsize=8, **PLAIN)
    ax.set_yticks(places, [names[place] for place in places], fontsize=8, **PLAIN)
    return ax
