"""The covering numbers of either class, and their colours."""

from collections.abc import Hashable, Mapping
from typing import Any

from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, PowerNorm

from pgmpy_fcover import ConditionalCoveringInference, FractionalCoveringInference

Inference = FractionalCoveringInference | ConditionalCoveringInference
Region = frozenset[Hashable]
Cover = Mapping[Region, Any]

# A region with a smaller number is hardly visible, and may be left out.
FAINTEST_NUMBER = 0.005
# A region of more variables than this is drawn as wide, since it cannot be one table.
MOST_NARROW_VARIABLES = 32


def check_inference(inference: object) -> None:
    if not isinstance(inference, Inference):
        raise TypeError(
            "inference must be a FractionalCoveringInference or a ConditionalCoveringInference, "
            f"not a {type(inference).__name__}."
        )


def totals(cover: Cover) -> dict[Region, float]:
    """Return one number for each region; in a conditional cover, the sum of its weights."""
    return {region: sum(number.values()) if isinstance(number, Mapping) else number for region, number in cover.items()}


def add_colour_scale(ax: Axes, cover: Cover) -> ScalarMappable:
    """Draw a colour bar beside ``ax``, and return its map from numbers to colours."""
    numbers = totals(cover).values()
    if min(numbers, default=0) < -1e-9:
        reach = max(map(abs, numbers))
        scale = ScalarMappable(Normalize(-reach, reach), colormaps["RdBu"])
    else:
        # One scale for all true covers, so that plots can be compared. The root keeps small numbers visible.
        scale = ScalarMappable(PowerNorm(0.5, 0, 1), colormaps["YlGnBu"])
    is_conditional = any(isinstance(number, Mapping) for number in cover.values())
    label = "Conditional weight w" if is_conditional else "Covering number c"
    ax.figure.colorbar(scale, cax=ax.inset_axes((1.03, 0.1, 0.03, 0.8)), label=label)
    return scale


def ink_on(scale: ScalarMappable, number: Any) -> str:
    """Return the text colour that is readable on the colour of ``number``."""
    red, green, blue, _ = scale.to_rgba(number)
    return "black" if 0.3 * red + 0.59 * green + 0.11 * blue > 0.5 else "white"
