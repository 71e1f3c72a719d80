"""One run of the command: read, solve, report."""

import argparse

from .._uai.storage import write_text
from . import report
from .console import FAILED, INTERRUPTED, SUCCEEDED, say
from .inputs import Inputs, load_inputs
from .solve import FileSolver, Outcome


def run(arguments: argparse.Namespace) -> int:
    inputs = load_inputs(arguments)
    if inputs.evidence_path is not None and arguments.evidence is None and not arguments.quiet:
        say(f"using the evidence in {inputs.evidence_path} (--no-evidence ignores it).")
    solver = FileSolver(inputs, arguments)
    status = SUCCEEDED
    try:
        solver.run()
    except KeyboardInterrupt:
        say("interrupted; this is the best answer so far.")
        status = INTERRUPTED
    except (TypeError, ValueError) as error:
        raise ValueError(f"{inputs.model_path}: {error}") from error

    answers = solver.answers
    for index, answer in enumerate(answers):
        if answer.error is not None:
            say(f"error: {inputs.place(index)}: {answer.error}")
            status = status or FAILED
    if status == FAILED and len(answers) == 1:
        return status
    try:
        _print(inputs, answers, arguments)
    finally:
        # The result file is written even if standard output is a closed pipe.
        if arguments.output is not None:
            _write(inputs, answers, arguments)
    return status


def _print(inputs: Inputs, answers: list[Outcome], arguments: argparse.Namespace) -> None:
    if arguments.json:
        print(report.as_json(inputs, answers, arguments.task, arguments.method), flush=True)
    else:
        print(report.summary(inputs, answers, arguments.method), flush=True)


def _write(inputs: Inputs, answers: list[Outcome], arguments: argparse.Namespace) -> None:
    if all(answer.completes(arguments.task) for answer in answers):
        lines = report.result_file(answers, arguments.task, inputs.has_sample_count, arguments.write_estimate)
        write_text(lines, arguments.output)
    else:
        say(f"warning: {arguments.output} was not written, since an evidence set has no answer.")
