"""Read any kind of model that the package accepts."""

from typing import Any

from .array_model import ArrayModel, read_arrays
from .from_pgmpy import read_pgmpy
from .indexed import IndexedModel


def read_model(model: Any) -> IndexedModel:
    if isinstance(model, IndexedModel):
        return model
    return read_arrays(model) if isinstance(model, ArrayModel) else read_pgmpy(model)
