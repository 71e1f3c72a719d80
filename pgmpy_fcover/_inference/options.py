"""Checks on the options that users pass."""

import math
import sys
from collections.abc import Collection
from contextlib import AbstractContextManager
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._backend.runtime.budget import Budget
from .._backend.runtime.workers import using_workers
from .._limits import TABLE_SIZE

Seed = int | np.random.Generator | None


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name}={value!r} is unknown; choose from {', '.join(map(repr, choices))}.")
    return value


def at_least(name: str, value: Any, least: float) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not float(value) >= least:
        raise ValueError(f"{name} must be at least {least}, not {value!r}.")
    return float(value)


def count(name: str, value: Any, least: int) -> int:
    number = at_least(name, value, least)
    if not isinstance(value, Integral) and not number.is_integer():
        raise ValueError(f"{name} must be a whole number, not {value!r}.")
    return int(value)


def memory(max_memory: Any) -> float:
    """Check ``max_memory``, and make it finite, since sizes are derived from it."""
    return min(at_least("max_memory", max_memory, 1), 2.0**50)


def region_states(max_region_states: Any) -> float:
    if max_region_states is None:
        return math.inf
    TABLE_SIZE.check(states := count("max_region_states", max_region_states, 1), "max_region_states")
    return states


def seed(value: Any) -> int:
    """Return a seed as a number, which can be pickled and sent to workers. A generator is drawn from once."""
    if isinstance(value, np.random.RandomState):
        return int(value.randint(2**31 - 1))
    if value is None or isinstance(value, np.random.Generator | np.random.BitGenerator | np.random.SeedSequence):
        return int(np.random.default_rng(value).integers(2**63))
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"seed must be a number, a NumPy Generator or None, not {value!r}.")
    return count("seed", value, 0)


def seconds(time_limit: Any) -> float | None:
    """Check a time limit."""
    if time_limit is None:
        return None
    if at_least("time_limit", time_limit, 0) == math.inf:
        raise ValueError("time_limit must be finite; leave it out for the default effort.")
    return float(time_limit)


def deadline(time_limit: Any) -> Budget | None:
    """Check a time limit, and start its clock."""
    return None if time_limit is None else Budget(seconds=seconds(time_limit))


def jobs(n_jobs: Any) -> int | None:
    if n_jobs is not None and count("n_jobs", n_jobs, -sys.maxsize) == 0:
        raise ValueError("n_jobs=0 has no meaning; give a number of workers, or -1 for all cores.")
    return None if n_jobs is None else int(n_jobs)


def workers(n_jobs: Any) -> AbstractContextManager[None]:
    """Check ``n_jobs``, and return the context in which work goes to so many workers."""
    return using_workers(jobs(n_jobs))


def confidence(value: Any) -> float:
    if not 0 < at_least("confidence", value, 0) <= 1:
        raise ValueError(f"confidence must be above 0 and at most 1, such as 0.95, not {value!r}.")
    return float(value)
