"""The estimator that fits a Markov network's factors to data."""

import contextlib
import functools
import importlib
import inspect
import reprlib
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from numbers import Integral
from typing import Any, TypeVar, cast

import networkx as nx
import numpy as np
import pandas as pd
from joblib.parallel import cpu_count, get_active_backend

from .._adapter.array_model import ArrayModel
from .._adapter.observations import read_data, read_rows
from .._adapter.state_names import States
from .._adapter.structure import Structure
from .._adapter.training import Training
from .._backend.learning.rows import Mapper
from .._backend.learning.schedule import Fit, Learning, Settings, exact_method
from .._backend.learning.scoring import clamped_log_z
from .._backend.model.arrays import FloatArray
from .._backend.planned.layout import Layout
from .._backend.runtime import prices
from .._backend.runtime.budget import Budget
from .._messages import warn
from .._released import ReleasedTuple
from . import options
from .fit_history import FitRecorder, Iteration, StoppedError
from .progress import Ticker

# Released pickles name this class.
_Fitted = ReleasedTuple

Method = TypeVar("Method", bound=Callable[..., Any])


def _without_target(method: Method) -> Method:
    """With ``structure``, take scikit-learn's ``(X, y, sample_weight)``, and pass on the data and the weights."""

    @functools.wraps(method)
    def either_form(self: "MarkovNetworkMLE", /, *arguments: Any, **keywords: Any) -> Any:
        if self.structure is None:
            return method(self, *arguments, **keywords)
        named = {"data" if name == "X" else name: value for name, value in keywords.items() if name != "y"}
        if "model" in named or (arguments and isinstance(arguments[0], nx.Graph | ArrayModel)):
            raise TypeError("This estimator has its model in structure=, so pass the data alone.")
        if len(arguments) > 3:
            raise TypeError(f"{method.__name__} takes the data, an ignored y and sample_weight, and no more.")
        placed = {name: value for name, value in zip(("data", "", "sample_weight"), arguments, strict=False) if name}
        return method(self, **placed, **named)

    return cast(Method, either_form)


class MarkovNetworkMLE:
    """Fit the factors of a Markov network to data by maximum likelihood.

    The fit is exact where elimination is affordable. Otherwise it maximises a guaranteed lower bound on the
    likelihood, and then follows sampled gradients for as long as they are estimated to help.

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
        the ``method`` that found them: ``"start"``, ``"exact"``, ``"bound"`` or ``"samples"``.
    stop_reason_ : str
        ``"converged"``, ``"time_limit"``, ``"max_iter"``, ``"callback"``, ``"interrupted"``, or ``"work_limit"``
        when a fit without a time limit has used its default effort.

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
    # Older pickles lack this attribute.
    structure: Any = None
    _fitted: dict[str, Any]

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

    @_without_target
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
        l2, threads = _finite("l2", self.l2), _threads(self.n_jobs)
        max_iter = None if self.max_iter is None else options.count("max_iter", self.max_iter, 1)
        memory = options.memory(self.max_memory)
        seed, tol = options.seed(self.seed), _finite("tol", self.tol)
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be callable, not {callback!r}.")
        ticker = Ticker("Fitting", time_limit, self.show_progress)
        recorder = FitRecorder(ticker, callback, max_iter)
        with ticker.bar, _mapper(threads) as mapper:
            model = model if self.structure is None else self._structure_to_start_from()
            training = Training(model, data, sample_weight, self.state_names, self.tied)
            # In scikit-learn's form, a first fit with no factors to start from is an ordinary one.
            is_warm = self.warm_start and (self.structure is None or training.structure.factors)
            layout, start = training.layout, training.present_parameters() if is_warm else None
            ridge, samples = l2 / training.total_weight, bool(self.sampled_gradients)
            settings = Settings(ridge, tol, max_iter is not None, samples, memory, seed)
            learning = Learning(layout, training.rows, settings, start, mapper)
            if clock is not None:
                # Time is kept for making pgmpy's factors at the end.
                clock = Budget(seconds=clock.remaining - prices.CALLS * len(layout.sizes))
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
                    self._keep(training, learning, recorder.closed(learning.fit), reason or "interrupted")
        if reason == "work_limit" and learning.fit.method == "exact":
            warn("The fit has not converged with the default effort; give it a time_limit.")
        return self

    @_without_target
    def score(self, data: pd.DataFrame, sample_weight: Any = None) -> float:
        """Return a guaranteed lower bound on the mean log likelihood of rows under the fitted tables.

        It is exact if ``exact_`` is set, unless rows have too many empty cells to sum over, which gives a warning.

        Parameters
        ----------
        data : DataFrame
            As for ``fit``. A row with empty cells has the probability of its filled ones.
        sample_weight : array of shape (rows,), optional
            The weights of the mean. If ``structure`` is set, it comes third, after an ignored ``y``.

        Returns
        -------
        float
            The bound in nats.

        Examples
        --------
        >>> import networkx as nx, pandas as pd
        >>> from pgmpy_fcover import MarkovNetworkMLE
        >>> data = pd.DataFrame({"A": [0, 0, 0, 1, 1], "B": [0, 0, 1, 1, 0]})
        >>> fit = MarkovNetworkMLE(l2=0).fit(nx.Graph([("A", "B")]), data)
        >>> round(fit.score(pd.DataFrame({"A": [0], "B": [None]})), 4)
        -0.5108
        """
        if not hasattr(self, "_fitted"):
            raise ValueError("This estimator is not fitted yet; call fit first.")
        fitted = self._fitted
        columns, weights = read_data(data, sample_weight, fitted["observed"], fitted["states"])
        rows, layout = read_rows(columns, fitted["states"], weights), Layout(fitted["cards"], fitted["scopes"], {})
        with _mapper(_threads(self.n_jobs)) as mapper:
            clamped = clamped_log_z(
                layout, rows, fitted["logs"], exact_method(fitted["max_memory"]), fitted["exact"], mapper
            )
        if fitted["exact"] and not clamped.exact:
            warn("Some rows have too many empty cells to sum over, so this score is a bound.")
        return clamped.value - float(rows.weights.sum()) * fitted["log_partition"]

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the constructor's arguments, as pgmpy's and scikit-learn's estimators do.

        Parameters
        ----------
        deep : bool
            It has no effect, since no argument is an estimator.

        Examples
        --------
        >>> from pgmpy_fcover import MarkovNetworkMLE
        >>> MarkovNetworkMLE(l2=3).get_params()["l2"]
        3
        """
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def set_params(self, **params: Any) -> "MarkovNetworkMLE":
        """Change the constructor's arguments for the next fit, and return the estimator.

        Parameters
        ----------
        params : dict
            The new values, as keywords.

        Examples
        --------
        >>> from pgmpy_fcover import MarkovNetworkMLE
        >>> MarkovNetworkMLE().set_params(l2=3)
        MarkovNetworkMLE(l2=3)
        """
        for name in params:
            options.one_of("parameter", name, self.get_params())
        vars(self).update(params)
        return self

    def __repr__(self) -> str:
        defaults = inspect.signature(type(self)).parameters
        shown = {name: reprlib.repr(value) for name, value in self.get_params().items()}
        changed = (f"{name}={text}" for name, text in shown.items() if text != repr(defaults[name].default))
        return f"{type(self).__name__}({', '.join(changed)})"

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if isinstance(state.get("_fitted"), tuple):
            layout, logs, states, observed, fit, memory = state["_fitted"]
            self._fitted = _for_scoring(layout, logs, states, observed, Fit(*fit), memory)

    def __sklearn_tags__(self) -> Any:
        # Only scikit-learn calls this, so the package does not depend on it.
        tags: Any = importlib.import_module("sklearn.utils")
        inputs = tags.InputTags(categorical=True, string=True, allow_nan=True)
        return tags.Tags("density_estimator", tags.TargetTags(required=False), input_tags=inputs)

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
        try:
            model = training.fitted_model(logs)
        except KeyboardInterrupt as error:
            # A large model takes seconds to build, and the whole fit would be lost.
            model, interruption = training.fitted_model(logs), error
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
        )
        if interruption is not None:
            raise interruption


def _for_scoring(
    layout: Layout, logs: FloatArray, states: dict[Hashable, States], observed: list[Hashable], fit: Fit, memory: float
) -> dict[str, Any]:
    """Return what `score` needs, as plain data. It shares nothing with the attributes, which the user may change."""
    tables = {"cards": layout.cards, "scopes": list(layout.scopes), "logs": logs, "log_partition": fit.log_partition}
    return tables | {"states": states, "observed": observed, "exact": fit.exact, "max_memory": memory}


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


def _threads(n_jobs: Any) -> int:
    if n_jobs is not None and (isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be a whole number other than 0, such as 1 or -1, not {n_jobs!r}.")
    # Threads run on this machine, whatever the size of a backend's cluster.
    wanted = int(n_jobs or get_active_backend()[1] or 1)
    return wanted if wanted > 0 else max(cpu_count() + 1 + wanted, 1)


@contextlib.contextmanager
def _mapper(threads: int) -> Iterator[Mapper]:
    """Yield a ``map`` on threads. A task is a few milliseconds of NumPy, too short for joblib or for processes."""
    with ThreadPoolExecutor(threads, thread_name_prefix="fcover") as pool:
        yield pool.map if threads > 1 else map
