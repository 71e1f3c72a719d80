"""The estimator that fits a Markov network's factors to data."""

import functools
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._adapter.state_names import States
from .._adapter.structure import Structure
from .._adapter.training import Training
from .._backend.learning.schedule import Fit, Learning, Settings, StoppedError
from .._backend.model.arrays import FloatArray
from .._backend.planned.layout import Layout
from .._backend.runtime import prices
from .._backend.runtime.budget import Budget
from .._messages import warn
from .._released import ReleasedTuple
from . import options
from .fit_diagnosis import diagnosis, unmeasured
from .fit_history import FitRecorder, Iteration
from .fitted import FittedNetwork
from .progress import Ticker
from .scikit_learn import EstimatorParameters, without_target
from .thread_pool import thread_map

# Released pickles name this class.
_Fitted = ReleasedTuple


class MarkovNetworkMLE(FittedNetwork, EstimatorParameters):
    """Fit the factors of a Markov network to data by maximum likelihood.

    The fit is exact where elimination is affordable. Otherwise it starts from the pseudo-likelihood in a dense pairwise
    model, or from a guaranteed lower bound on the likelihood in any other, and then follows sampled gradients for as
    long as they are estimated to help. It warns if it has not converged.

    Parameters
    ----------
    state_names : dict, optional
        ``{variable: list of states}``. Other variables take their states from the model's factors or else from
        the data, and a hidden one has the states 0 and 1.
    l2 : float
        The fit maximises the rows' summed log likelihood minus ``l2 / 2`` times the sum of the squared logs of all
        table entries, in which tied tables count once. Any positive value keeps unseen combinations finite.
    tied : list of lists of scopes, optional
        The factors of each group share one table. A scope is a tuple of variables, whose order says which
        variables correspond, or a factor.
    time_limit : float, optional
        Seconds for ``fit`` to spend at most. Without it, a fixed and repeatable effort.
    n_jobs : int
        Threads for the batches of rows with empty cells and of sampled chains; -1 for one on each core. Without a
        time limit, no number depends on it.
    max_iter : int, optional
        Iterations to make at most. For an exact fit, this replaces the fixed effort.
    tol : float
        An exact fit stops when no entry of the gradient exceeds this. With ``l2=0``, the gradient is the data's
        marginals minus the model's.
    sampled_gradients : bool
        Whether samples may finish a fit that is not exact. They aim at the likelihood itself, and the bound on
        it may fall meanwhile. Switch them off for the best guarantee.
    warm_start : bool
        Whether to start from the values of the model's factors, such as those of an earlier fit's ``model_``.
        With ``structure``, a fit goes on from the last one, if that had the same scopes.
    max_memory : int
        Bytes that tables may take, beyond what is in proportion to the model and the data.
    seed : int, numpy.random.Generator or None
        The seed of the starts for hidden variables, the samples and the search for orders.
    show_progress : bool
        Whether a long fit shows a bar, if ``pgmpy.config.SHOW_PROGRESS`` is on too.
    structure : model, optional
        The model, as ``fit`` would take it. The estimator then has scikit-learn's form: ``fit(data, y=None,
        sample_weight=None)``, and ``score`` likewise. ``y`` is ignored.

    Attributes
    ----------
    model_ : DiscreteMarkovNetwork
        A new model with the fitted factors.
    parameters_ : list of DiscreteFactor
        Its factors, in the order of the given model's.
    state_names_ : dict
        ``{variable: list of states}``.
    log_likelihood_ : float
        A guaranteed lower bound on the mean log likelihood of the rows under ``model_``, in nats, with no penalty.
    exact_ : bool
        Whether ``log_likelihood_`` is exact.
    log_partition_upper_bound_ : float
        The bound on ln Z of ``model_`` that ``log_likelihood_`` and ``score`` rest on.
    history_ : DataFrame
        For each iteration, its ``seconds``, the ``log_likelihood`` guaranteed for the tables of that moment, and
        the ``method`` that found them: ``"start"``, ``"exact"``, ``"bound"``, ``"pseudo-likelihood"`` or
        ``"samples"``.
    stop_reason_ : str
        ``"converged"``, ``"time_limit"``, ``"max_iter"``, ``"callback"``, ``"interrupted"``, or ``"work_limit"``
        when a fit without a time limit has used its default effort. Samples always use all the time that they have.
    converged_ : bool
        Whether the optimiser met its tolerance or, after samples, the model's statistics match the data's as well
        as the noise allows.
    mismatch_ : float
        The worst mismatch of a statistic, in standard errors of the data; NaN if the fit ended before measuring it.
    needs_time_ : bool
        Whether the fit has not converged, and more time would help.
    diagnosis_ : str
        All three in words, with the name of the statistic. This is the warning of a fit that has not converged.

    Examples
    --------
    >>> import networkx as nx, pandas as pd
    >>> from pgmpy_fcover import MarkovNetworkMLE
    >>> data = pd.DataFrame({"A": ["x", "x", "x", "y", "y"], "B": [0, 0, 1, 1, 0]})
    >>> fit = MarkovNetworkMLE(l2=0).fit(nx.Graph([("A", "B")]), data)
    >>> round(fit.log_likelihood_, 4), fit.exact_, fit.state_names_
    (-1.3322, True, {'A': ['x', 'y'], 'B': [0, 1]})
    >>> round(MarkovNetworkMLE(l2=0, structure=nx.Graph([("A", "B")])).fit(data).score(data), 4)
    -1.3322
    """

    model_: Any
    converged_: bool
    diagnosis_: str
    # Older pickles lack this attribute.
    structure: Any = None

    def __init__(
        self,
        state_names: Mapping[Any, Sequence[Hashable]] | None = None,
        l2: float = 1.0,
        tied: Iterable[Iterable[Any]] | None = None,
        time_limit: float | None = None,
        n_jobs: int | None = 1,
        *,
        max_iter: int | None = None,
        tol: float = 1e-6,
        sampled_gradients: bool = True,
        warm_start: bool = False,
        max_memory: float = 2 * 2**30,
        seed: options.Seed = 0,
        show_progress: bool = True,
        structure: Any = None,
    ) -> None:
        self.state_names, self.l2, self.tied, self.time_limit, self.n_jobs = state_names, l2, tied, time_limit, n_jobs
        self.max_iter, self.tol, self.sampled_gradients, self.warm_start = max_iter, tol, sampled_gradients, warm_start
        self.max_memory, self.seed, self.show_progress, self.structure = max_memory, seed, show_progress, structure

    @without_target
    def fit(
        self,
        model: Any = None,
        data: pd.DataFrame | None = None,
        sample_weight: Any = None,
        *,
        callback: Callable[[Iteration], Any] | None = None,
    ) -> "MarkovNetworkMLE":
        """Fit the factors. The model and the data are not changed.

        Ctrl-C raises ``KeyboardInterrupt`` as usual, and the estimator keeps its best fit so far.

        Parameters
        ----------
        model : DiscreteMarkovNetwork, FactorGraph, JunctionTree, ArrayModel or networkx.Graph
            The scopes of its factors are used. A variable in no factor gets one of its own, and one for each of
            its edges. The variables in ``model.latents`` are hidden. It is left out if ``structure`` is set.
        data : DataFrame
            A column for each variable that is not hidden. Empty cells are summed over; other columns are ignored.
        sample_weight : array of shape (rows,), optional
            How many rows each one counts as, in the order of the rows.
        callback : callable, optional
            Called with each iteration's row of ``history_``, as a named tuple. It stops the fit by returning
            ``True``.

        Returns
        -------
        MarkovNetworkMLE
            The estimator itself.

        Examples
        --------
        >>> from pgmpy_fcover import ConditionalCoveringInference, MarkovNetworkMLE, spin_glass
        >>> data = ConditionalCoveringInference(spin_glass(3)).sample(500, seed=0)
        >>> fit = MarkovNetworkMLE().fit(spin_glass(3), data)
        >>> len(fit.parameters_), fit.stop_reason_
        (21, 'converged')
        """
        if self.structure is None and (model is None or isinstance(model, pd.DataFrame)):
            raise TypeError("fit needs a model: call fit(model, data), or give the estimator structure=model.")
        clock, time_limit = options.deadline(self.time_limit), options.seconds(self.time_limit)
        l2 = _finite("l2", self.l2)
        max_iter = None if self.max_iter is None else options.count("max_iter", self.max_iter, 1)
        memory = options.memory(self.max_memory)
        seed, tol = options.seed(self.seed), _finite("tol", self.tol)
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be callable, not {callback!r}.")
        ticker, samples = Ticker("Fitting", time_limit, self.show_progress), bool(self.sampled_gradients)
        recorder = FitRecorder(ticker, callback, max_iter)
        with ticker.bar, thread_map(self.n_jobs) as mapper:
            model = model if self.structure is None else self._structure_to_start_from()
            training = Training(model, data, sample_weight, self.state_names, self.tied, samples)
            # In scikit-learn's form, a first fit with no factors to start from is an ordinary one.
            is_warm = self.warm_start and (self.structure is None or training.structure.factors)
            layout, start = training.layout, training.present_parameters() if is_warm else None
            total, is_stacked = training.total_weight, training.is_stacked
            settings = Settings(l2 / total, total, tol, max_iter is not None, samples, is_stacked, memory, seed)
            learning = Learning(layout, training.rows, settings, start, mapper)
            if clock is not None:
                # Time is kept for making pgmpy's factors at the end.
                building = prices.CALLS * len(layout.sizes) + prices.COPIED * layout.entry_count
                clock = Budget(seconds=clock.remaining - building)
            reason = None
            try:
                recorder.note(learning.fit)
                reason = learning.run(clock, functools.partial(_report, learning, recorder), ticker.tick)
            except StoppedError as stop:
                reason = stop.args[0]
            except KeyboardInterrupt:
                reason = "interrupted"
                raise
            finally:
                # An error before the first iteration leaves an earlier fit in place.
                if reason is not None or len(recorder.history) > 1:
                    self._keep(training, learning, recorder.closed(learning.fit, reason), reason or "interrupted")
        # Whoever stops a fit by a callback, or an exact one by max_iter, knows where it stands.
        is_intended = reason == "callback" or (reason == "max_iter" and learning.fit.method == "exact")
        if not self.converged_ and not is_intended:
            warn(self.diagnosis_)
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if isinstance(state.get("_fitted"), tuple):
            layout, logs, states, observed, fit, memory = state["_fitted"]
            self._fitted = _for_scoring(layout, logs, states, observed, Fit(*fit), memory)
        if "stop_reason_" in state and "converged_" not in state:
            vars(self).update(
                unmeasured(state["stop_reason_"] == "converged" and state["exact_"], state["stop_reason_"])
            )

    def _structure_to_start_from(self) -> Any:
        """Return the last fit's model if a warm start can go on from it, and else ``structure``."""
        if self.warm_start and hasattr(self, "model_"):
            last, given = Structure(self.model_, None), Structure(self.structure, None)
            if (last.scopes, last.latents) == (given.scopes, given.latents):
                return self.model_
        return self.structure

    def _keep(self, training: Training, learning: Learning, history: list[Iteration], reason: str) -> None:
        """Replace all the results at once, so that no Ctrl-C can mix two fits."""
        fit, states, memory = learning.fit, training.states, learning.settings.max_memory
        logs = fit.parameters[training.layout.parameter_of]
        interruption = None

        def built() -> tuple[Any, dict[str, Any]]:
            return training.fitted_model(logs), diagnosis(*learning.verdict(reason), reason, training.layout, states)

        try:
            model, verdict = built()
        except KeyboardInterrupt as error:
            # A large model takes seconds to build, and the whole fit would be lost.
            (model, verdict), interruption = built(), error
        vars(self).update(
            model_=model,
            parameters_=list(model.factors),
            state_names_={name: list(own) for name, own in states.items()},
            log_likelihood_=fit.log_likelihood,
            exact_=fit.exact,
            log_partition_upper_bound_=fit.log_partition,
            history_=pd.DataFrame(history).set_index("iteration"),
            stop_reason_=reason,
            _fitted=_for_scoring(training.layout, logs, states, training.structure.observed, fit, memory),
            **verdict,
        )
        if interruption is not None:
            raise interruption


def _for_scoring(
    layout: Layout, logs: FloatArray, states: dict[Hashable, States], observed: list[Hashable], fit: Fit, memory: float
) -> dict[str, Any]:
    """Return what `FittedNetwork` needs, as plain data."""
    tables = {"cards": layout.cards, "scopes": list(layout.scopes), "logs": logs, "log_partition": fit.log_partition}
    exact = {"exact": fit.exact, "exact_log_partition": fit.exact_log_partition}
    return tables | exact | {"states": states, "observed": observed, "max_memory": memory}


def _report(learning: Learning, recorder: FitRecorder) -> None:
    if learning.wanted_memory and len(recorder.history) == 1:
        warn(
            "The sums over empty cells do not fit max_memory, so they are rebuilt in every iteration. "
            f"The fit would be many times faster with max_memory={learning.wanted_memory:.1e}."
        )
    recorder.record(learning.fit)


def _finite(name: str, value: Any) -> float:
    if options.at_least(name, value, 0) == np.inf:
        raise ValueError(f"{name} must be finite.")
    return float(value)
