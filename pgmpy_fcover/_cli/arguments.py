"""The command's options."""

import argparse
import math
import re
import sys
from collections.abc import Sequence
from typing import NoReturn

from pgmpy_fcover import __version__

from .console import MISUSED, say

_SIZE = re.compile(r"(\d{1,20}(?:\.\d*)?|\.\d+) ?(?:([kmgt])(ib?|b)?|b)?", re.IGNORECASE | re.ASCII)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        say(f"error: {message} (see fcover --help)")
        sys.exit(MISUSED)


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(
        prog="fcover",
        description="Bound and estimate the log partition function of a UAI model, with marginals or maxima.",
        epilog="Bounds are natural logarithms. Ctrl-C stops early and prints the best answer so far.",
        allow_abbrev=False,
    )
    parser.add_argument("model", metavar="MODEL.uai", type=_path, help="a UAI or Ergo model, plain or compressed")
    parser.add_argument(
        "--log-tables",
        action=argparse.BooleanOptionalAction,
        help="whether the model's entries are natural logarithms (default: if its name ends in .LG)",
    )
    parser.add_argument(
        "--dialect",
        type=str.lower,
        choices=["uai", "pgmpy", "pyagrum"],
        help="the order of the model's tables: the format's, or its writer's (default: told from the file)",
    )
    evidence = parser.add_mutually_exclusive_group()
    evidence.add_argument(
        "--evidence", metavar="FILE", type=_path, help="evidence (default: MODEL.uai.evid, if it exists)"
    )
    evidence.add_argument("--no-evidence", action="store_true", help="ignore MODEL.uai.evid")
    parser.add_argument(
        "--task",
        type=str.upper,
        choices=["PR", "MAR", "MPE", "MAP", "MMAP"],
        default="PR",
        help="PR: bounds on ln Z (default); MAR: also marginals; MPE or MAP: also the most probable assignment; "
        "MMAP: also that of the queried variables, with the others summed out",
    )
    parser.add_argument(
        "--query", metavar="FILE", type=_path, help="MMAP's variables, after their count (default: MODEL.uai.query)"
    )
    parser.add_argument("--no-toulbar2", action="store_true", help="do not use toulbar2 for MPE, if it is installed")
    parser.add_argument(
        "--method",
        type=str.lower,
        choices=["conditional", "fractional"],
        default="conditional",
        help="the kind of cover (default: conditional, the tighter one)",
    )
    parser.add_argument(
        "--time-limit",
        metavar="SECONDS",
        type=_seconds,
        default=10.0,
        help="time for inference, shared among all evidence sets (default: 10)",
    )
    parser.add_argument(
        "--max-memory",
        metavar="SIZE",
        type=_size,
        help="memory for tables, in bytes or as 256MiB or 2G (default: 2GiB)",
    )
    parser.add_argument(
        "--jobs", metavar="N", type=_jobs, default=1, help="worker processes, or -1 for all cores (default: 1)"
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object instead of the summary")
    parser.add_argument(
        "--output", metavar="FILE", type=_path, help="also write the UAI result format (PR holds log10 Z)"
    )
    parser.add_argument(
        "--write-estimate", action="store_true", help="put the estimate in the PR file, instead of the upper bound"
    )
    parser.add_argument("--quiet", action="store_true", help="no progress or notes on standard error")
    parser.add_argument("--version", action="version", version=f"fcover {__version__}")
    arguments = parser.parse_args(argv)
    if arguments.write_estimate and (arguments.output is None or arguments.task != "PR"):
        parser.error("--write-estimate needs --output and --task PR")
    if arguments.query is not None and arguments.task != "MMAP":
        parser.error("--query needs --task MMAP")
    return arguments


def _path(text: str) -> str:
    # An unset shell variable must not pass for an option that was left out.
    if not text:
        raise argparse.ArgumentTypeError("the file name is empty")
    return text


def _seconds(text: str) -> float:
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not 0 < seconds < math.inf:
        raise argparse.ArgumentTypeError(f"expected a positive number of seconds, such as 2.5, not {text!r}")
    return seconds


def _jobs(text: str) -> int:
    if not re.fullmatch(r"-?[1-9]\d{0,3}", text, re.ASCII):
        raise argparse.ArgumentTypeError(f"expected a number of workers, or -1 for all cores, not {text!r}")
    return int(text)


def _size(text: str) -> int:
    if match := _SIZE.fullmatch(text.strip().lower()):
        number, prefix, suffix = match.groups()
        unit = (1000 if suffix == "b" else 1024) ** ("kmgt".index(prefix) + 1) if prefix else 1
        if size := int(float(number) * unit):
            return size
    raise argparse.ArgumentTypeError(f"expected a positive size, such as 500000, 256MiB or 2G, not {text!r}")
