"""Find, read and cross-check the files that the command was given."""

import argparse
import contextlib
import errno
import os
from collections.abc import Iterator
from dataclasses import dataclass

from .._adapter.array_model import ArrayModel
from .._uai import read_uai
from .._uai.compression import COMPRESSIONS, unpacked_name
from .._uai.evidence import EvidenceFile, parse_evidence, parse_query
from .._uai.storage import check_writable, read_text


@dataclass(frozen=True)
class Inputs:
    model: ArrayModel
    model_path: str
    cardinalities: list[int]
    evidence_path: str | None
    evidence_sets: list[dict[int, int]]
    has_sample_count: bool
    query_path: str | None
    query: list[int] | None

    def place(self, set_index: int) -> str:
        """Name the file, and the set in it, that a message about some evidence concerns."""
        path = self.evidence_path or self.model_path
        if len(self.evidence_sets) > 1:
            return f"{path}, set {set_index + 1}"
        return path if self.evidence_sets[0] else self.model_path


def load_inputs(arguments: argparse.Namespace) -> Inputs:
    """Read the inputs. Nothing here needs pgmpy, so a bad file fails at once."""
    evidence_path = None if arguments.no_evidence else arguments.evidence or _beside(arguments.model, "evid")
    query_path = arguments.query or (_beside(arguments.model, "query") if arguments.task == "MMAP" else None)
    if arguments.output is not None:
        _check_output(arguments.output, [arguments.model, evidence_path, query_path])
    evidence = EvidenceFile([{}], has_sample_count=False)
    if evidence_path is not None:
        with reading(evidence_path):
            evidence = parse_evidence(read_text(evidence_path), evidence_path)
    query = None
    if query_path is not None:
        with reading(query_path):
            query = parse_query(read_text(query_path), query_path)
    with reading(arguments.model):
        model = read_uai(arguments.model, log_tables=arguments.log_tables, as_arrays=True, dialect=arguments.dialect)
        inputs = Inputs(
            model, arguments.model, model.cardinalities.tolist(), evidence_path, *evidence, query_path, query
        )
    _check_evidence(inputs)
    if arguments.task == "MMAP":
        _check_query(inputs)
    return inputs


@contextlib.contextmanager
def reading(path: str) -> Iterator[None]:
    """Blame the file for running out of memory, since `--max-memory` would not help here."""
    try:
        yield
    except MemoryError:
        raise OSError(errno.ENOMEM, "out of memory while reading the file", path) from None


def _beside(model_path: str, suffix: str) -> str | None:
    endings = ["", *(compression.suffix for compression in COMPRESSIONS)]
    candidates = (f"{stem}.{suffix}{ending}" for stem in (model_path, unpacked_name(model_path)) for ending in endings)
    # lexists: a dangling link must be an error, not an answer without evidence.
    return next(filter(os.path.lexists, candidates), None)


def _check_output(output: str, inputs: list[str | None]) -> None:
    check_writable(output)
    if os.path.isfile(output) and any(path and os.path.samefile(output, path) for path in inputs):
        raise ValueError(f"{output}: --output would overwrite an input; choose another name.")


def _check_query(inputs: Inputs) -> None:
    if inputs.query is None:
        raise ValueError(
            f"{unpacked_name(inputs.model_path)}.query does not exist, and --task MMAP needs the variables to "
            "maximise over; give --query FILE, which holds a count and then the variables."
        )
    if (variable := max(inputs.query, default=-1)) >= len(inputs.cardinalities):
        raise ValueError(
            f"{inputs.query_path}: variable {variable} is not in {inputs.model_path}, "
            f"whose {len(inputs.cardinalities):,} variables are numbered from 0."
        )


def _check_evidence(inputs: Inputs) -> None:
    cardinalities = inputs.cardinalities
    for index, evidence in enumerate(inputs.evidence_sets):
        for variable, state in evidence.items():
            if variable >= len(cardinalities):
                raise ValueError(
                    f"{inputs.place(index)}: variable {variable} is not in {inputs.model_path}, "
                    f"whose {len(cardinalities):,} variables are numbered from 0."
                )
            if state >= cardinalities[variable]:
                raise ValueError(
                    f"{inputs.place(index)}: {state} is not a state of variable {variable}; "
                    f"its states are 0 to {cardinalities[variable] - 1}."
                )
