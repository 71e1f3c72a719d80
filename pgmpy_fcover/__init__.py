"""Guaranteed bounds on the log partition function of pgmpy models."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from . import _released

if _TYPE_CHECKING:
    from ._adapter.array_model import ArrayModel
    from ._adapter.image_grid import image_grid
    from ._adapter.spin_glass import spin_glass
    from ._inference.conditional import ConditionalCoveringInference
    from ._inference.fractional import FractionalCoveringInference
    from ._inference.learning import MarkovNetworkMLE
    from ._inference.log_partition import LogPartition
    from ._inference.results import Estimate, Evaluation, MapResult, Progress, TighteningResult
    from ._uai import UAIFormatError, read_uai, read_uai_evidence, read_uai_evidence_sets, write_uai, write_uai_evidence

__version__ = "0.1.0"

__all__ = [
    "ArrayModel",
    "ConditionalCoveringInference",
    "Estimate",
    "Evaluation",
    "FractionalCoveringInference",
    "LogPartition",
    "MapResult",
    "MarkovNetworkMLE",
    "Progress",
    "TighteningResult",
    "UAIFormatError",
    "image_grid",
    "read_uai",
    "read_uai_evidence",
    "read_uai_evidence_sets",
    "spin_glass",
    "write_uai",
    "write_uai_evidence",
]

_HOMES = {
    "ArrayModel": "._adapter.array_model",
    "image_grid": "._adapter.image_grid",
    "spin_glass": "._adapter.spin_glass",
    "ConditionalCoveringInference": "._inference.conditional",
    "FractionalCoveringInference": "._inference.fractional",
    "LogPartition": "._inference.log_partition",
    "MarkovNetworkMLE": "._inference.learning",
    **dict.fromkeys(["Estimate", "Evaluation", "MapResult", "Progress", "TighteningResult"], "._inference.results"),
}

_released.register_old_modules()


def __getattr__(name: str) -> object:
    # Importing pgmpy takes seconds, which `fcover --help` and batch workers should not pay.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_import_module(_HOMES.get(name, "._uai"), __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
