"""Guaranteed bounds on a folder of models that may be too hard to solve exactly."""

import contextlib
import itertools
import multiprocessing
import os
from argparse import Namespace
from collections.abc import Iterator

from pgmpy_fcover import ConditionalCoveringInference

from .instances import Instance, instances_in
from .report import Report, fixed

LIMITS = (1, 3)


def width(instance: Instance, time_limit: float, lower_limit: float) -> dict[str, object]:
    infer, evidence = ConditionalCoveringInference(instance.model), instance.evidence
    result = infer.tighten(evidence, time_limit=time_limit)
    lower, known = infer.log_partition_lower_bound(evidence, time_limit=lower_limit), instance.reference
    return {
        "Model": instance.name,
        "Lower bound": fixed(lower, 2),
        "Upper bound": fixed(result.upper_bound, 2),
        "Width": f"exact in {result.history[-1].seconds:.1f} s"
        if result.exact
        else fixed(result.upper_bound - lower, 2),
        "Reference ln Z": fixed(known["log_z"], 2) if "log_z" in known else "",
        "gmlib's upper bound": fixed(known["gmlib_upper"], 2) if "gmlib_upper" in known else "",
    }


def widths(arguments: Namespace, report: Report) -> None:
    limit = arguments.time_limit
    report.table([width(each, limit, limit) for each in instances_in(arguments.folder, arguments.models)])


def limits(arguments: Namespace, report: Report) -> None:
    """Give a new object each of the limits, and see whether a longer one ever does worse."""
    rows = []
    for instance in instances_in(arguments.folder, arguments.models):
        objects = (ConditionalCoveringInference(instance.model) for _ in LIMITS)
        results = [
            infer.tighten(instance.evidence, time_limit=limit) for infer, limit in zip(objects, LIMITS, strict=True)
        ]
        loss = max(longer.upper_bound - shorter.upper_bound for shorter, longer in itertools.combinations(results, 2))
        cells = [fixed(result.upper_bound, 2) + "*" * result.exact for result in results]
        row = {f"{limit} s": cell for limit, cell in zip(LIMITS, cells, strict=True)}
        rows.append({"Model": instance.name, **row, "Largest loss": fixed(max(loss, 0), 2)})
    report.table(rows)


def limits_when_busy(arguments: Namespace, report: Report) -> None:
    with _sharing_a_core():
        limits(arguments, report)


@contextlib.contextmanager
def _sharing_a_core() -> Iterator[None]:
    """Pin this process to one core, beside one that spins. This needs Linux."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(cores)])
    rival = multiprocessing.get_context("fork").Process(target=_spin, daemon=True)
    rival.start()
    try:
        yield
    finally:
        rival.kill()
        os.sched_setaffinity(0, cores)


def _spin() -> None:
    while True:
        pass


PARTS = {"widths": widths, "limits": limits, "limits-when-busy": limits_when_busy}
