"""Clocks, and peak memory in a process of its own."""

import multiprocessing
import statistics
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from time import perf_counter
from typing import Any, TypeVar

Result = TypeVar("Result")


def timed(action: Callable[[], Result]) -> tuple[Result, float]:
    started = perf_counter()
    return action(), perf_counter() - started


def median_seconds(*actions: Callable[[], object], repeats: int) -> list[float]:
    """Time the actions in turn, so that a change in the machine's load falls on all of them."""
    rounds = [[timed(action)[1] for action in actions] for _ in range(repeats)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def in_fresh_process(function: Callable[..., Result], *arguments: Any) -> Result:
    context, quiet = multiprocessing.get_context("spawn"), ("ignore", FutureWarning)
    with ProcessPoolExecutor(1, context, initializer=warnings.simplefilter, initargs=quiet) as pool:
        return pool.submit(function, *arguments).result()


def with_peak_memory(action: Callable[[], Result]) -> tuple[Result, float, float, float]:
    """Return the result, its seconds, and resident MiB at the start and at the peak. This needs Linux."""
    Path("/proc/self/clear_refs").write_text("5")
    before = _resident_peak()
    result, seconds = timed(action)
    return result, seconds, before, _resident_peak()


def _resident_peak() -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) / 1024 for line in lines if line.startswith("VmHWM"))
