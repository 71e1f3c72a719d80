"""Warnings that point at the user's code."""

import sys
import warnings

# A context manager that decorates a function adds a frame of contextlib.
_INSIDE = ("pgmpy_fcover.", "contextlib")


def warn(message: str) -> None:
    """Warn at the line of the first caller outside the package."""
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith(_INSIDE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, stacklevel=level)
