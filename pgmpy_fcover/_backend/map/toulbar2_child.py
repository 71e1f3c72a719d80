"""The script that runs toulbar2, in a process of its own. It imports neither this package nor NumPy, to start fast.

It reads a pickled job from standard input. toulbar2 prints its assignments and bounds as it finds them.
"""

import contextlib
import ctypes
import math
import os
import pickle
import signal
import sys
from typing import Any

_PR_SET_PDEATHSIG = 1


def confine(parent: int, max_bytes: float, seconds: float) -> None:
    """Keep to the memory, and do not outlive the parent, as far as the system has the means."""
    with contextlib.suppress(ImportError, OSError, ValueError, OverflowError):
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_CPU, (math.ceil(seconds) + 1,) * 2)
        with open("/proc/self/statm") as file:
            present = int(file.read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (present + int(max_bytes),) * 2)
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        if os.getppid() != parent:
            sys.exit()


def solve(job: dict[str, Any]) -> None:
    sys.path[:] = job["path"]
    # Where mpi4py is installed, pytoulbar2 would start MPI.
    sys.modules["mpi4py"] = None  # type: ignore[assignment]
    import pytoulbar2

    confine(job["parent"], job["max_bytes"], job["seconds"])
    network = pytoulbar2.CFN(job["top"], vac=job["vac"], verbose=0)
    if job["backtracks"] is not None:
        network.Option.backtrackLimit = job["backtracks"]
    for variable, card in enumerate(job["cards"]):
        network.AddVariable(f"x{variable}", range(card))
    for shape, scopes, packed in job["groups"]:
        costs, size = memoryview(packed).cast("d"), math.prod(shape)
        for row, scope in enumerate(scopes):
            network.AddFunction(scope, costs[row * size : (row + 1) * size].tolist())
    for variable, state in enumerate(job["start"]):
        network.CFN.wcsp.setBestValue(variable, state)
    found = network.Solve(showSolutions=1)
    if found is not None:
        print("\n", *found[0])
    if not network.Option.limited:
        print("\nProved:", job["top"] if found is None else int(found[1]))


if __name__ == "__main__":
    status = 0
    try:
        solve(pickle.load(sys.stdin.buffer))
    except Exception as error:
        print("\nFailed:", ascii(error))
        status = 1
    sys.stdout.flush()
    os._exit(status)
