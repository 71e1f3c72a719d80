"""What the inference classes return, and how it prints."""

import html
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from .deferred import MarginalFactors

_MOST_SHOWN = 12


class Progress(NamedTuple):
    """The state of a tightening after one iteration.

    Attributes
    ----------
    iteration : int
        0 for the bound that the run started from.
    seconds : float
        Time since ``tighten`` was called.
    upper_bound : float
        The best bound so far, in nats.

    Examples
    --------
    >>> from pgmpy_fcover import Progress
    >>> Progress(iteration=3, seconds=0.2, upper_bound=7.5).upper_bound
    7.5
    """

    iteration: int
    seconds: float
    upper_bound: float


class _Table:
    """Prints as aligned rows in a terminal, and as a table in Jupyter."""

    def _rows(self) -> list[tuple[str, str]]:
        raise NotImplementedError

    def __repr__(self) -> str:
        rows = self._rows()
        width = max(len(label) for label, _ in rows)
        return "\n".join([type(self).__name__, *(f"  {label:<{width}}  {value}" for label, value in rows)])

    def _repr_html_(self) -> str:
        # These classes keep Jupyter from reading dollar signs in users' names as formulas.
        cells = "".join(
            f'<tr><th style="text-align:left">{html.escape(label)}</th>'
            f'<td style="text-align:left"><code>{html.escape(value)}</code></td></tr>'
            for label, value in self._rows()
        )
        return f'<table class="tex2jax_ignore mathjax_ignore"><caption>{type(self).__name__}</caption>{cells}</table>'


@dataclass(frozen=True, repr=False)
class TighteningResult(_Table):
    """The outcome of ``tighten``.

    Attributes
    ----------
    upper_bound : float
        The best bound on ln Z, in nats.
    initial_upper_bound : float
        The bound that this call started from.
    covering_numbers : dict
        The cover that gives ``upper_bound``, in the form of the class's ``covering_numbers``. The conditional class
        can go below its cover's bound: by branching, by what other calls have proved, or with a quicker bound when a
        limit is too short for any cover.
    history : tuple of Progress
        The starting point, then one entry for each iteration.
    converged : bool
        Whether the bound is exact, or nothing worth ``tol`` is left to gain.
    stop_reason : str
        ``"exact"``, ``"converged"``, ``"time_limit"``, ``"max_iter"``, ``"callback"``, or ``"work_limit"``
        when a call without limits has used its default effort.
    exact : bool
        Whether ``upper_bound`` is known to equal ln Z.
    optimality_gap : float or None
        For the paper's class, an estimate of what any other cover of the same regions could still gain;
        infinite until their numbers have been moved once. ``None`` for the conditional class.
    largest_region : int or None
        The states of the largest region, or of the largest table of an exact elimination or of wide regions.
    exact_seconds, exact_bytes : float or None
        Estimates of the time and memory that the best elimination found so far would take on this machine.
        A longer search often finds a far cheaper one. 0 if the bound is exact, and infinite if none is in sight.
    outlook : str
        One line on what was done, what an exact answer would take, and whether more time would help.

    Examples
    --------
    >>> from pgmpy_fcover import ConditionalCoveringInference, spin_glass
    >>> result = ConditionalCoveringInference(spin_glass(2)).tighten(show_progress=False)
    >>> round(result.upper_bound, 4), result.exact, result.stop_reason
    (3.4274, True, 'exact')
    """

    upper_bound: float
    initial_upper_bound: float
    covering_numbers: Mapping[frozenset[Hashable], Any]
    history: tuple[Progress, ...]
    converged: bool
    stop_reason: str
    exact: bool
    optimality_gap: float | None = None
    largest_region: int | None = None
    exact_seconds: float | None = None
    exact_bytes: float | None = None
    outlook: str = ""

    def _rows(self) -> list[tuple[str, str]]:
        last = self.history[-1]
        rows = [
            ("upper bound", f"{self.upper_bound:.6f} nats{' (exact)' if self.exact else ''}"),
            ("initial bound", f"{self.initial_upper_bound:.6f} nats"),
            ("stop reason", self.stop_reason),
            ("iterations", f"{last.iteration:,} in {last.seconds:.2f} s"),
            ("regions", f"{len(self.covering_numbers):,}"),
        ]
        if self.optimality_gap is not None:
            rows.insert(2, ("optimality gap", f"{self.optimality_gap:.3g} nats"))
        return [*rows, ("outlook", self.outlook)] if self.outlook else rows


@dataclass(frozen=True, repr=False)
class Estimate(_Table):
    """The outcome of ``estimate``.

    Attributes
    ----------
    log_partition : float
        The best value for ln Z, in nats. Unless it is exact, it promises nothing.
    standard_error : float
        Of ``log_partition``, from independent runs. Unless ``reliable``, the true error can be far larger.
    interval : tuple of float
        Holds ln Z with a probability of at least ``confidence``, on every model. It lies within the bounds.
    confidence : float
        That probability.
    marginals : dict or array
        ``{variable: DiscreteFactor}`` for every unobserved variable, or the array that ``as_arrays`` asks for.
    exact : bool
        Whether ln Z and all the marginals are exact.
    reliable : bool
        Whether they are exact, or independent runs agree and no bound contradicts them.
    exact_log_partition : bool
        Whether ln Z is exact.
    exact_marginals : frozenset
        The variables whose marginals are exact.
    lower_bound, upper_bound : float
        The guaranteed bounds on ln Z that are known so far.
    method : str
        What gave ``log_partition``: ``"elimination"``, ``"sequential Monte Carlo"``, ``"annealing"``,
        ``"belief propagation"``, or for want of better, ``"lower bound"`` or ``"upper bound"``.

    Examples
    --------
    >>> from pgmpy_fcover import ConditionalCoveringInference, spin_glass
    >>> ConditionalCoveringInference(spin_glass(2)).estimate(show_progress=False)
    Estimate
      ln Z       3.427365 nats (exact)
      marginals  4, all exact
    """

    log_partition: float
    standard_error: float
    interval: tuple[float, float]
    confidence: float
    marginals: Any
    exact: bool
    reliable: bool
    exact_log_partition: bool
    exact_marginals: frozenset[Hashable]
    lower_bound: float
    upper_bound: float
    method: str

    def __getstate__(self) -> dict[str, Any]:
        if isinstance(self.marginals, MarginalFactors):
            return vars(self) | {"marginals": None, "plain_marginals": self.marginals.to_plain()}
        return dict(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if (plain := vars(self).pop("plain_marginals", None)) is not None:
            vars(self)["marginals"] = MarginalFactors.from_plain(plain)

    def _rows(self) -> list[tuple[str, str]]:
        rows = [("ln Z", f"{self.log_partition:.6f} nats (exact)")]
        if not self.exact_log_partition:
            rows = [
                ("estimate", f"{self.log_partition:.4f} nats, standard error {self.standard_error:.2g}"),
                (f"{100 * self.confidence:g}% interval", "[{:.4f}, {:.4f}]".format(*self.interval)),
                ("bounds", f"[{self.lower_bound:.4f}, {self.upper_bound:.4f}]"),
                ("method", self.method),
            ]
        count, exact = len(self.marginals), len(self.exact_marginals)
        if count:
            kind = (
                "all exact"
                if self.exact or exact == count
                else f"{exact:,} of them exact"
                if exact
                else "all estimates"
            )
            rows.append(("marginals", f"{count:,}, {kind}"))
        return rows if self.exact else [*rows, ("reliable", "yes" if self.reliable else "no")]


@dataclass(frozen=True, repr=False)
class MapResult(_Table):
    """The outcome of ``map_estimate``, or one of those of ``map_estimates``.

    Attributes
    ----------
    assignment : dict or array
        A state for each queried variable, or the array that ``as_arrays`` asks for.
    log_score : float
        The log of the product of the factors at the assignment and the evidence, summed over the variables
        that were not queried. Where that sum is out of reach, a lower bound on it. ``-inf`` if no
        assignment of positive probability was found.
    upper_bound : float
        No assignment has a higher log score, except those that come before this one in a ranking.
    optimal : bool
        Whether the two meet, which proves the assignment optimal, or proves its rank.

    Examples
    --------
    >>> from pgmpy_fcover import ConditionalCoveringInference, spin_glass
    >>> ConditionalCoveringInference(spin_glass(2)).map_estimate(evidence={0: 1})
    MapResult
      log score    2.020741 nats (proven optimal)
      upper bound  2.020741 nats
      assignment   1: 1, 2: 1, 3: 1
    """

    assignment: Any
    log_score: float
    upper_bound: float
    optimal: bool

    def _rows(self) -> list[tuple[str, str]]:
        if isinstance(self.assignment, Mapping):
            shown = [f"{name!r}: {state!r}" for name, state in islice(self.assignment.items(), _MOST_SHOWN)]
        else:
            shown = list(map(str, self.assignment[:_MOST_SHOWN]))
        if len(self.assignment) > _MOST_SHOWN:
            shown.append(f"... ({len(self.assignment):,} in all)")
        return [
            ("log score", f"{self.log_score:.6f} nats{' (proven optimal)' if self.optimal else ''}"),
            ("upper bound", f"{self.upper_bound:.6f} nats"),
            ("assignment", ", ".join(shown)),
        ]


@dataclass(frozen=True, repr=False, eq=False)
class Evaluation(_Table):
    """The outcome of calling a `LogPartition`.

    Attributes
    ----------
    upper_bound : float or array
        A guaranteed upper bound on ln Z, in nats; for a batch, one for each of its problems.
    exact : bool
        Whether that is ln Z itself.
    gradients : list of arrays
        The gradient of ``upper_bound`` by each of ``log_tables``, in its shape. Where the value is exact, these are the
        factors' marginals. An array that serves a whole batch gets the sum over it, to which a problem with Z = 0
        adds nothing.

    Examples
    --------
    >>> from pgmpy_fcover import LogPartition, spin_glass
    >>> model = spin_glass(2, as_arrays=True)
    >>> LogPartition(model)([tables for _, tables in model.groups])
    Evaluation
      ln Z       3.427365 nats (exact)
      gradients  (4, 2), (4, 2, 2)
    """

    upper_bound: Any
    exact: bool
    gradients: list[Any]

    def _rows(self) -> list[tuple[str, str]]:
        value = np.array2string(np.asarray(self.upper_bound), precision=6, floatmode="fixed", threshold=_MOST_SHOWN)
        first = ("ln Z", f"{value} nats (exact)") if self.exact else ("upper bound", f"{value} nats")
        return [first, ("gradients", ", ".join(str(own.shape) for own in self.gradients))]
