"""Answers as text: a summary for people, JSON, and the UAI result format."""

import itertools
import json
import math
from collections.abc import Iterator
from typing import Any

from .inputs import Inputs
from .solve import Outcome

_SHOWN_MARGINALS = 10
_SHOWN_PROBABILITIES = 8
_SHOWN_STATES = 30


def summary(inputs: Inputs, answers: list[Outcome], method: str) -> str:
    rows = [
        ("model", f"{inputs.model_path} ({len(inputs.cardinalities):,} variables)"),
        ("evidence", inputs.evidence_path or "none"),
        *([] if inputs.query_path is None else [("query", inputs.query_path)]),
        ("method", method),
    ]
    for number, answer in enumerate(answers, start=1):
        if len(answers) > 1:
            rows += [("", ""), ("evidence set", f"{number} of {len(answers)}")]
        rows += _summary_rows(answer)
    text = "\n".join(f"{label:<14}{value}".rstrip() for label, value in rows)
    # A file name can hold bytes that are no text.
    return text.encode(errors="backslashreplace").decode()


def _summary_rows(answer: Outcome) -> Iterator[tuple[str, str]]:
    yield "observed", f"{len(answer.evidence):,} variable(s)"
    yield "upper bound", f"ln Z <= {answer.upper_bound:.6f}"
    yield "lower bound", f"ln Z >= {answer.lower_bound:.6f}"
    if answer.upper_bound == -math.inf:
        yield "gap", "0 (exact: Z = 0, so no assignment is possible)"
    else:
        yield "gap", "0 (exact)" if answer.exact else f"{answer.upper_bound - answer.lower_bound:.6f}"
    if not answer.exact:
        estimate = answer.estimate
        doubt = "" if estimate.reliable else "; not reliable"
        yield "estimate", f"ln Z ~ {estimate.log_partition:.6f} (standard error {estimate.standard_error:.2g}{doubt})"
        yield f"{estimate.confidence:.0%} interval", "{:.6f} to {:.6f}".format(*estimate.interval)
    yield "stopped", f"after {answer.seconds:.2f} s ({answer.stop_reason.replace('_', ' ')})"
    if answer.marginals is not None:
        doubt = "" if answer.estimate.reliable else ", not reliable"
        yield "marginals", "exact" if answer.marginals_exact else f"estimates{doubt}"
        for variable, marginal in enumerate(answer.marginals[:_SHOWN_MARGINALS]):
            yield f"P(x{variable})", _first([f"{value:.6f}" for value in marginal], _SHOWN_PROBABILITIES)
        if len(answer.marginals) > _SHOWN_MARGINALS:
            yield "...", f"--json and --output give all {len(answer.marginals):,} marginals"
    if (best := answer.explanation) is not None:
        names = [""] * len(best.assignment) if best.query is None else [f"x{variable}=" for variable in best.query]
        words = [f"{name}{state}" for name, state in zip(names, best.assignment, strict=True)]
        yield "assignment", _first(words, _SHOWN_STATES)
        quality = "optimal" if best.optimal else f"no assignment is above {best.upper_bound:.6f}"
        yield "log score", f"{best.log_score:.6f} ({quality})"


def _first(words: list[str], count: int) -> str:
    rest = f" ... (--json and --output give all {len(words):,})" if len(words) > count else ""
    return " ".join(words[:count]) + rest


def as_json(inputs: Inputs, answers: list[Outcome], task: str, method: str) -> str:
    header: dict[str, Any] = {"model": inputs.model_path, "evidence_file": inputs.evidence_path}
    if inputs.query is not None:
        header |= {"query_file": inputs.query_path, "query": inputs.query}
    results = [_json_answer(answer) for answer in answers]
    body = results[0] if len(results) == 1 else {"results": results}
    return json.dumps({**header, "task": task, "method": method, **body}, allow_nan=False)


def _json_answer(answer: Outcome) -> dict[str, Any]:
    estimate = answer.estimate
    result: dict[str, Any] = {
        "upper_bound": _json_number(answer.upper_bound),
        "lower_bound": _json_number(answer.lower_bound),
        "exact": answer.exact,
        "stop_reason": answer.stop_reason,
        "seconds": round(answer.seconds, 3),
        "estimate": _json_number(estimate.log_partition),
        "standard_error": _json_number(estimate.standard_error),
        "interval": list(map(_json_number, estimate.interval)),
        "confidence": estimate.confidence,
        "reliable": estimate.reliable,
    }
    if answer.marginals is not None:
        result["marginals"] = answer.marginals
        result["marginals_exact"] = answer.marginals_exact
    if (best := answer.explanation) is not None:
        result["assignment"] = best.assignment
        result["log_score"] = best.log_score
        result["log_score_upper_bound"] = _json_number(best.upper_bound)
        result["optimal"] = best.optimal
    if answer.error is not None:
        result["error"] = answer.error
    return result


def _json_number(value: float) -> float | str:
    """JSON has no infinity. Python's ``float`` and JavaScript's ``Number`` both read these strings."""
    if math.isinf(value):
        return "Infinity" if value > 0 else "-Infinity"
    return value


def result_file(answers: list[Outcome], task: str, has_sample_count: bool, of_estimate: bool) -> Iterator[str]:
    """Yield the lines of a UAI result file. It has a sample count if the evidence file has one."""
    yield f"{task}\n"
    if has_sample_count:
        yield f"{len(answers)}\n"
    for answer in answers:
        numbers: list[float]
        if answer.marginals is not None:
            numbers = [len(answer.marginals)]
            for marginal in answer.marginals:
                numbers += [len(marginal), *marginal]
        elif (best := answer.explanation) is not None:
            pairs = () if best.query is None else itertools.chain(*zip(best.query, best.assignment, strict=True))
            numbers = [len(best.assignment), *(best.assignment if best.query is None else pairs)]
        else:
            numbers = [(answer.estimate.log_partition if of_estimate else answer.upper_bound) / math.log(10)]
        yield " ".join(map(str, numbers)) + "\n"
