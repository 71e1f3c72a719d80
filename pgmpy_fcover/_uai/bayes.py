"""Decide whether a BAYES file really is a Bayesian network."""

from typing import NamedTuple

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from .parser import ParsedModel

# Inference leaves out barren nodes, which moves ln Z by at most the tables' summed errors.
NEGLIGIBLE_TOTAL_ERROR = 1e-9
# Rows that are this close to 1 were probabilities before they were printed.
ROUNDING_ERROR = 1e-4


class Verdict(NamedTuple):
    """``flaw`` says what to warn of. It is None for a network, and for mere rounding."""

    is_network: bool
    flaw: str | None


def judge(parsed: ParsedModel) -> Verdict:
    """Check for one table per child, no cycle, and rows that sum to 1."""
    flaw = _structural_flaw(parsed)
    if flaw is not None or not parsed.scopes:
        return Verdict(flaw is None, flaw)
    errors = normalisation_errors(parsed)
    worst = int(errors.argmax())
    if errors[worst] > ROUNDING_ERROR:
        return Verdict(
            False,
            f"the table of variable {parsed.scopes[worst][-1]} is not normalised "
            f"(a row's sum is off by {errors[worst]:.3g})",
        )
    return Verdict(bool(errors.sum() <= NEGLIGIBLE_TOTAL_ERROR), None)


def arcs(parsed: ParsedModel) -> list[tuple[int, int]]:
    """Return every (parent, child) pair."""
    return [(parent, scope[-1]) for scope in parsed.scopes for parent in scope[:-1]]


def _structural_flaw(parsed: ParsedModel) -> str | None:
    table_counts = [0] * len(parsed.cardinalities)
    for factor, scope in enumerate(parsed.scopes):
        if not scope:
            return f"factor {factor} has no variable"
        table_counts[scope[-1]] += 1
    for variable, count in enumerate(table_counts):
        if count != 1:
            return f"variable {variable} is the child in {count} tables instead of one"
    # Most files number parents before their children, which rules out a cycle at no cost.
    if any(max(scope) != scope[-1] for scope in parsed.scopes):
        graph = nx.DiGraph()
        graph.add_edges_from(arcs(parsed))
        if not nx.is_directed_acyclic_graph(graph):
            return "its parents and children form a cycle"
    return None


def normalisation_errors(parsed: ParsedModel) -> NDArray[np.float64]:
    """Return, for each table, how far the sum of its worst row is from 1."""
    child_states = np.array([parsed.cardinalities[scope[-1]] for scope in parsed.scopes])
    row_counts = np.array(parsed.table_sizes) // child_states
    row_lengths = np.repeat(child_states, row_counts)
    with np.errstate(over="ignore"):
        row_sums = np.add.reduceat(parsed.entries, np.cumsum(row_lengths) - row_lengths)
    return np.maximum.reduceat(np.abs(row_sums - 1), np.cumsum(row_counts) - row_counts)
