"""What can be asked of a fitted estimator: the likelihood of rows, and its parameters as the field reads them."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from .._adapter.array_model import ArrayModel
from .._adapter.observations import read_data, read_rows
from .._backend.learning.gauge import pair_strengths, zero_sum_terms
from .._backend.learning.schedule import exact_method
from .._backend.learning.scoring import clamped_log_z, dense_log_z
from .._backend.learning.stacked import is_dense_pairwise
from .._backend.model.arrays import FloatArray
from .._backend.planned.layout import Layout
from .._backend.planned.rows import EMPTY
from .._limits import TABLE_SIZE
from .._messages import listed, warn
from . import options
from .conditional import ConditionalCoveringInference
from .scikit_learn import without_target
from .thread_pool import thread_map

_NOT_FITTED = "This estimator is not fitted yet; call fit first."


class FittedNetwork:
    """``_fitted`` holds the fit as plain data, which shares nothing with the attributes that the user may change.

    What is worked out from it on demand is kept there too, so that a new fit drops it.
    """

    n_jobs: int | None
    parameters_: list[Any]
    _fitted: dict[str, Any]

    @without_target
    def score(self, data: pd.DataFrame, sample_weight: Any = None, *, method: str = "bound") -> float:
        """Return the mean log likelihood of rows under the fitted tables, as a guaranteed lower bound or an estimate.

        Both are exact if ``exact_`` is set, unless rows have too many empty cells to sum over, which gives a warning.

        Parameters
        ----------
        data : DataFrame
            As for ``fit``. A row with empty cells has the probability of its filled ones.
        sample_weight : array of shape (rows,), optional
            The weights of the mean. If ``structure`` is set, it comes third, after an ignored ``y``.
        method : {"bound", "estimate"}
            A bound always holds, but a loose one cannot rank fits. An estimate can, and promises nothing. It is
            repeatable and never below the bound. The first one takes some seconds to estimate ln Z.

        Returns
        -------
        float
            The score in nats.

        Warns
        -----
        UserWarning
            If an estimate is not reliable.

        Examples
        --------
        >>> import networkx as nx, pandas as pd
        >>> from pgmpy_fcover import MarkovNetworkMLE
        >>> data = pd.DataFrame({"A": [0, 0, 0, 1, 1], "B": [0, 0, 1, 1, 0]})
        >>> fit = MarkovNetworkMLE(l2=0).fit(nx.Graph([("A", "B")]), data)
        >>> round(fit.score(pd.DataFrame({"A": [0], "B": [None]})), 4), round(fit.score(data, method="estimate"), 4)
        (-0.5108, -1.3322)
        """
        values, weights = self._row_scores(data, sample_weight, method)
        return float(values @ (weights / weights.sum()))

    @without_target
    def score_samples(self, data: pd.DataFrame, *, method: str = "bound") -> FloatArray:
        """Return the log likelihood of each row, whose mean is `score`.

        Parameters
        ----------
        data : DataFrame
            As for `score`.
        method : {"bound", "estimate"}
            As for `score`. The two differ by the same amount in every row that is not wholly empty.

        Returns
        -------
        array of shape (rows,)
            The scores in nats, in the order of the rows.

        Examples
        --------
        >>> import networkx as nx, pandas as pd
        >>> from pgmpy_fcover import MarkovNetworkMLE
        >>> data = pd.DataFrame({"A": [0, 0, 0, 1, 1], "B": [0, 0, 1, 1, 0]})
        >>> fit = MarkovNetworkMLE(l2=0).fit(nx.Graph([("A", "B")]), data)
        >>> fit.score_samples(pd.DataFrame({"A": [0, 0, None], "B": [0, None, None]})).round(3).tolist()
        [-0.916, -0.511, 0.0]
        """
        return self._row_scores(data, None, method)[0]

    @property
    def fields_(self) -> dict[Hashable, FloatArray]:
        """Each variable's field in the zero-sum gauge, as a read-only array in the order of ``state_names_``.

        A row's log probability is the sum of its fields and its `couplings_`, plus a constant.

        Examples
        --------
        >>> import networkx as nx, pandas as pd
        >>> from pgmpy_fcover import MarkovNetworkMLE
        >>> fit = MarkovNetworkMLE(l2=0).fit(nx.empty_graph("A"), pd.DataFrame({"A": [0, 1, 1, 1]}))
        >>> fit.fields_["A"].round(3).tolist()
        [-0.549, 0.549]
        """
        return dict(self._gauge()[0])

    @property
    def couplings_(self) -> dict[tuple[Hashable, ...], FloatArray]:
        """Each scope's coupling in the zero-sum gauge: a read-only array that adds up to 0 along every axis.

        A key has its factor's order of variables, and so have the axes. A factor over three or more variables also
        gives a coupling to each part of its scope.

        Examples
        --------
        >>> import networkx as nx, pandas as pd
        >>> from pgmpy_fcover import MarkovNetworkMLE
        >>> data = pd.DataFrame({"A": [0, 0, 0, 1, 1], "B": [0, 0, 1, 1, 0]})
        >>> MarkovNetworkMLE(l2=0).fit(nx.Graph([("A", "B")]), data).couplings_["A", "B"].round(3).tolist()
        [[0.173, -0.173], [-0.173, 0.173]]
        """
        return dict(self._gauge()[1])

    def coupling_strengths(self, corrected: bool = False, ignore: Iterable[Hashable] = ()) -> pd.DataFrame:
        """Return the strength of each pair: the Frobenius norm of its coupling in the zero-sum gauge.

        Parameters
        ----------
        corrected : bool
            Whether to subtract the product of the two variables' mean strengths over the mean of all. This average
            product correction removes what a variable has with every other, and is usual in predicting contacts.
        ignore : list of states
            States to leave out, such as an alignment's gap. The couplings are centred over the other states.

        Returns
        -------
        DataFrame
            Symmetric, with a row and a column for each variable, and 0 on the diagonal. Before the correction, a
            pair that shares no factor has 0.

        Examples
        --------
        >>> import networkx as nx, pandas as pd
        >>> from pgmpy_fcover import MarkovNetworkMLE
        >>> data = pd.DataFrame({"A": [0, 0, 0, 1, 1], "B": [0, 0, 1, 1, 0]})
        >>> MarkovNetworkMLE(l2=0).fit(nx.Graph([("A", "B")]), data).coupling_strengths().round(3)
               A      B
        A  0.000  0.347
        B  0.347  0.000
        """
        states = self._fit()["states"]
        TABLE_SIZE.check(len(states) ** 2, "A table of all pairs (try couplings_)")
        ignored = [ignore] if isinstance(ignore, str | bytes) or not isinstance(ignore, Iterable) else list(ignore)
        if unknown := [state for state in ignored if not any(state in own for own in states.values())]:
            known = list(dict.fromkeys(state for own in states.values() for state in own))
            raise ValueError(f"ignore has {listed(unknown)}, which is no variable's state; they are {listed(known)}.")
        kept = [np.array([state not in ignored for state in own]) for own in states.values()]
        names = pd.Index(list(states), tupleize_cols=False)
        return pd.DataFrame(pair_strengths(self._gauge()[2], kept, bool(corrected)), names, names)

    def __getstate__(self) -> dict[str, Any]:
        state = dict(vars(self))
        if "_fitted" in state:
            state["_fitted"] = {name: value for name, value in self._fitted.items() if name != "gauge"}
        return state

    def _fit(self, error: type[Exception] = ValueError) -> dict[str, Any]:
        if not hasattr(self, "_fitted"):
            raise error(_NOT_FITTED)
        return self._fitted

    def _gauge(self) -> tuple[dict[Any, FloatArray], ...]:
        """Return the fields and the couplings by name, and all terms by number."""
        if "gauge" not in (fitted := self._fit(AttributeError)):
            terms, names = zero_sum_terms(fitted["cards"], fitted["scopes"], fitted["logs"]), list(fitted["states"])
            fields = {name: terms.setdefault((number,), np.zeros(1)) for number, name in enumerate(names)}
            couplings = {tuple(names[v] for v in scope): table for scope, table in terms.items() if len(scope) > 1}
            # The fit leaves out the factors whose variables all have one state.
            constant = (tuple(f.variables) for f in self.parameters_ if f.values.size == 1 < len(f.variables))
            couplings |= {scope: np.zeros([1] * len(scope)) for scope in constant}
            for table in (*fields.values(), *couplings.values()):
                table.flags.writeable = False
            fitted["gauge"] = fields, couplings, terms
        return fitted["gauge"]

    def _row_scores(self, data: pd.DataFrame, sample_weight: Any, method: str) -> tuple[FloatArray, FloatArray]:
        """Return each row's score and its weight."""
        fitted, is_estimate = self._fit(), options.one_of("method", method, ("bound", "estimate")) == "estimate"
        states, layout = fitted["states"], Layout(fitted["cards"], fitted["scopes"], {})
        columns, weights = read_data(data, sample_weight, fitted["observed"], states)
        # A row in which every cell that could vary is empty has the probability 1, and `read_rows` leaves it out.
        values, tells = np.zeros(len(weights)), np.zeros(len(weights), dtype=bool)
        for name, column in columns.items():
            tells |= (column.codes != EMPTY) & (len(states[name]) > 1)
        rows, solver = read_rows(columns, states, np.ones(len(weights))), exact_method(fitted["max_memory"])
        with thread_map(self.n_jobs) as mapper:
            clamped = clamped_log_z(layout, rows.states, fitted["logs"], solver, fitted["exact"], mapper)
            log_z = _estimated_log_z(fitted, layout, mapper) if is_estimate else fitted["log_partition"]
        if not clamped.exact and (fitted["exact"] or is_estimate):
            outcome = "estimate is not reliable, and tends to be low" if is_estimate else "score is a bound"
            warn(f"Some rows have too many empty cells to sum over, so this {outcome}.")
        values[tells] = clamped.values - log_z
        return values, weights


def _estimated_log_z(fitted: dict[str, Any], layout: Layout, mapper: Any) -> float:
    if fitted["exact"] or fitted.get("exact_log_partition"):
        return fitted["log_partition"]
    if "estimate" not in fitted:
        logs = fitted["logs"]
        if len(fitted["observed"]) == len(layout.cards) and is_dense_pairwise(layout.cards, layout.scopes):
            fitted["estimate"] = dense_log_z(layout, logs, mapper)
        else:
            model = ArrayModel(layout.cards, [(scopes, logs[places]) for scopes, places in layout.stacks()])
            infer = ConditionalCoveringInference(model, max_memory=fitted["max_memory"])
            found = infer.estimate(marginals=False, show_progress=False)
            fitted["estimate"] = found.log_partition, found.standard_error, found.reliable
    log_z, error, is_reliable = fitted["estimate"]
    if not is_reliable:
        warn(
            f"This estimate is not reliable: its ln Z has a standard error of {error:.2g} nats or more. "
            "ConditionalCoveringInference(model_).estimate takes a time_limit, and gives an interval."
        )
    return min(log_z, fitted["log_partition"])
