"""Run notebooks. As a script, store their new output in place."""

import os
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient

_SECONDS_FOR_A_CELL = 600


def run_notebook(path: Path) -> nbformat.NotebookNode:
    """Return the notebook with fresh output, and raise if a cell fails."""
    notebook = nbformat.read(path, as_version=4)
    # With no folders to search, the kernel is this interpreter and never one that the user registered.
    kernels = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    client = NotebookClient(notebook, kernels, timeout=_SECONDS_FOR_A_CELL, record_timing=False, coalesce_streams=True)
    with TemporaryDirectory() as private:
        if os.name == "posix":
            # Spares the kernel's warning that TCP is not encrypted.
            kernels.transport, kernels.ip = "ipc", f"{private}/kernel"
        return client.execute(cwd=str(path.parent), cleanup_kc=True)


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:]):
        started = time.perf_counter()
        nbformat.write(run_notebook(path), path)
        print(f"{path}: {time.perf_counter() - started:.0f} s")
