import pytest


@pytest.fixture(autouse=True)
def _without_bars(quiet):
    pass
