"""Messages to the user: lists of names, and warnings that point at the user's own line."""

import sys
import warnings
from collections.abc import Sequence
from itertools import islice
from typing import Any

_MOST_LISTED = 20
# A context manager that decorates a function adds a frame of contextlib.
_INSIDE = ("pgmpy_fcover.", "contextlib")


def listed(names: Sequence[Any]) -> str:
    """Return names for an error message, cut short if there are many."""
    shown = ", ".join(map(repr, islice(names, _MOST_LISTED)))
    return shown if len(names) <= _MOST_LISTED else f"{shown}, ... ({len(names):,} in all)"


def warn(message: str) -> None:
    """Warn at the line of the first caller outside the package."""
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith(_INSIDE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, stacklevel=level)
