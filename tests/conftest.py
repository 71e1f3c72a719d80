import functools

import pytest
from pgmpy import config

from pgmpy_fcover import ConditionalCoveringInference, FractionalCoveringInference
from tests.regimes import Regime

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
