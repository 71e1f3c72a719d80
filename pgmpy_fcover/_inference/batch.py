"""The questions about a whole table of evidence."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from .._adapter.evidence_sets import read_evidence_sets
from .._adapter.questions import read_query
from .._backend.runtime.workers import Workers
from .._limits import SAMPLE_SIZE
from .._messages import listed, warn
from .._queries.network import Evidence
from .._queries.tables import Effort, EvidenceTable
from . import options
from .foundation import Foundation, States, exclusive
from .progress import progress_bar


class TableQuestions(Foundation):
    @exclusive
    def predict_probability(
        self,
        data: pd.DataFrame | Iterable[States],
        variables: Iterable[Hashable] | None = None,
        *,
        time_limit: float | None = None,
        n_jobs: int | None = None,
        show_progress: bool = True,
    ) -> pd.DataFrame:
        """Return the marginals under each row of evidence, in the table that pgmpy's method of this name gives.

        Rows are solved exactly and together where elimination fits. Any other row is solved by itself, as `query`
        solves it, and may get estimates.

        Parameters
        ----------
        data : DataFrame or list of dict
            A column for each variable that is ever observed. An empty cell is an unobserved variable.
        variables : list, optional
            The variables to ask about; by default, all that some row leaves open. One that a row observes has
            the probability 1 there.
        time_limit : float, optional
            Seconds to spend on each row. Without it, a fixed effort of some seconds for each that is not exact.
        n_jobs : int, optional
            Workers, as in `score_evidence`.
        show_progress : bool
            As in `tighten`.

        Returns
        -------
        DataFrame
            A column ``"variable_state"`` for each state, on the data's index. An impossible row is NaN.
            ``attrs["exact"]`` says whether no row is an estimate, and ``attrs["estimated_rows"]`` lists the labels of
            those that are.

        Warns
        -----
        UserWarning
            Once if any rows are impossible, and once if any are estimates.

        Examples
        --------
        >>> import pandas as pd
        >>> from pgmpy_fcover import FractionalCoveringInference, spin_glass
        >>> data = pd.DataFrame({0: [0, 1], 2: [1, 1], 3: [0, None]})
        >>> FractionalCoveringInference(spin_glass(2)).predict_probability(data, show_progress=False).round(2)
            1_0   1_1   3_0   3_1
        0  0.90  0.10  1.00  0.00
        1  0.14  0.86  0.12  0.88
        """
        indexed, effort, workers = self._indexed, Effort(options.seconds(time_limit)), Workers(options.jobs(n_jobs))
        labels, rows = read_evidence_sets(indexed, data, "data")
        if variables is not None:
            wanted = read_query(indexed, variables, Evidence())
        elif not len(labels):
            wanted = [v for v, name in enumerate(indexed.variables) if name not in getattr(data, "columns", ())]
        elif not (wanted := np.flatnonzero((rows.codes < 0).any(axis=1)).tolist()):
            raise ValueError("data gives every variable in every row, so there is nothing to predict.")
        columns = [f"{indexed.variables[v]}_{state}" for v in wanted for state in indexed.states[v]]
        SAMPLE_SIZE.check(len(columns) * len(labels), "The table of probabilities")
        table = EvidenceTable(self._sessions.network, self._sessions.method, rows, effort, workers)
        del rows
        with progress_bar("Predicting", table.count, show_progress, unit="row") as bar:
            found = table.predictions(wanted, bar.update)
        impossible, estimated, doubtful = (labels[marked].tolist() for marked in found[1:])
        if impossible:
            warn(f"The evidence is impossible in {len(impossible):,} row(s), which are NaN: {listed(impossible)}.")
        if estimated:
            doubt = f" Those of {listed(doubtful)} are not reliable; pass a longer time_limit." if doubtful else ""
            warn(f"{len(estimated):,} row(s) are past elimination, and are estimates: {listed(estimated)}.{doubt}")
        frame = pd.DataFrame(found.probabilities.T, index=labels, columns=columns, copy=False)
        frame.attrs.update(exact=not estimated, estimated_rows=estimated)
        return frame

    @exclusive
    def score_evidence(
        self,
        evidence_sets: Iterable[States] | pd.DataFrame,
        *,
        lower_bounds: bool = False,
        time_limit: float | None = None,
        max_iter: int | None = None,
        n_jobs: int | None = None,
        show_progress: bool = True,
    ) -> pd.DataFrame:
        """Bound ln Z under each of many evidence sets; for a Bayesian network, each row's log likelihood.

        Sets are solved exactly and together where elimination fits, as in `predict_probability`, and otherwise each as
        a new object would solve it. Without ``time_limit`` the numbers do not depend on the order of the rows, on
        ``n_jobs`` or on the backend. Where earlier calls have proved a better bound, that is given.

        Parameters
        ----------
        evidence_sets : list of dict or Series, or DataFrame
            One set for each item or row. An empty cell is an unobserved variable.
        lower_bounds : bool
            Whether to compute lower bounds too, which takes seconds for each set that is not exact.
        time_limit : float, optional
            Seconds to spend on each set.
        max_iter : int, optional
            Iterations of `tighten` for each set. With neither limit, each set gets its first bound.
        n_jobs : int, optional
            Workers, as in joblib: -1 for all cores. By default one, or what ``joblib.parallel_config`` says.
        show_progress : bool
            As in `tighten`.

        Returns
        -------
        DataFrame
            The columns ``upper_bound``, ``lower_bound`` if asked for, and ``exact``, on the input's index.

        Examples
        --------
        >>> from pgmpy_fcover import ConditionalCoveringInference, spin_glass
        >>> infer = ConditionalCoveringInference(spin_glass(2))
        >>> infer.score_evidence([{0: 0}, {0: 1, 1: 0}], show_progress=False).round(3)
           upper_bound  exact
        0        2.768   True
        1        1.188   True
        """
        self._require_bounds("score_evidence")
        max_iter = None if max_iter is None else options.count("max_iter", max_iter, 0)
        effort, sessions = Effort(options.seconds(time_limit), max_iter, bool(lower_bounds)), self._sessions
        labels, rows = read_evidence_sets(self._indexed, evidence_sets, "evidence_sets")
        table = EvidenceTable(sessions.network, sessions.method, rows, effort, Workers(options.jobs(n_jobs)))
        with progress_bar("Scoring", table.count, show_progress, unit="set") as bar:
            lower, upper = table.scores(self._eliminates, bar.update)
        # Exact rows have nothing to learn from the records, which keep only the latest sets.
        shared = np.union1d(np.flatnonzero(lower < upper), table.labels[-sessions.record_room :]).tolist()
        for row, record in zip(shared, sessions.records([*map(table.evidence, shared)]), strict=True):
            record.note(lower[row], upper[row])
            lower[row], upper[row] = record.lower_bound, record.upper_bound
        sides = {"upper_bound": (upper, 1), "lower_bound": (lower, -1)} if lower_bounds else {"upper_bound": (upper, 1)}
        columns: dict[str, Any] = {
            name: np.array([self._reported(value, side) for value in values.tolist()])
            for name, (values, side) in sides.items()
        }
        return pd.DataFrame(columns | {"exact": lower == upper}).take(table.labels).set_axis(labels)
