import functools
import os
from pathlib import Path

import pytest
from pgmpy import config

from pgmpy_fcover import ConditionalCoveringInference, FractionalCoveringInference
from tests.regimes import Regime

# Kernels check their indices in tests. Numba's cache would not tell that code from the usual, so it has its own folder.
os.environ["NUMBA_BOUNDSCHECK"] = "1"
os.environ["NUMBA_CACHE_DIR"] = str(Path(__file__).parents[1] / ".pytest_cache" / "numba")

CLASSES = {"fractional": FractionalCoveringInference, "conditional": ConditionalCoveringInference}
LOOSE = {
    "fractional": functools.partial(FractionalCoveringInference, regions="factors"),
    "conditional": functools.partial(ConditionalCoveringInference, max_region_states=4),
}


@pytest.fixture(params=CLASSES)
def inference(request):
    """Each class as it comes, which is exact on small models."""
    return CLASSES[request.param]


@pytest.fixture(params=LOOSE)
def loose(request):
    """Each class with regions too small to be exact."""
    return LOOSE[request.param]


@pytest.fixture
def regime():
    """Makes small models take the paths of hard ones."""
    yield (regime := Regime())
    regime.undo()


@pytest.fixture
def quiet(monkeypatch):
    monkeypatch.setattr(config, "SHOW_PROGRESS", False)
