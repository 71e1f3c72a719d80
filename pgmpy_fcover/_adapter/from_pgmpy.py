"""Check a pgmpy model, and turn it into integers and log tables."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from pgmpy import models
from pgmpy.factors.discrete import DiscreteFactor, TabularCPD

from .._backend.model.arrays import FloatArray, IntArray, Scope
from .._backend.model.problem import FactorGroup, group_factors
from .._backend.model.softmax import log_of
from .._backend.runtime.allocation import collector_paused
from .._limits import SCOPE_SIZE, TABLE_SIZE
from .._messages import listed
from .array_checks import NORMALISATION_TOLERANCE
from .indexed import IndexedModel
from .log_factor import LogFactor
from .state_names import agreed_states, positions

# In pgmpy 1.1 the old name still imports, but raises when it is built.
MarkovNetwork = getattr(models, "DiscreteMarkovNetwork", None) or models.MarkovNetwork
_SUPPORTED = (MarkovNetwork, models.DiscreteBayesianNetwork, models.FactorGraph, models.ClusterGraph)


@collector_paused()
def read_pgmpy(model: Any) -> IndexedModel:
    """Validate ``model`` and copy what inference needs.

    pgmpy's ``check_model`` is not used: it is quadratic on Bayesian networks, rejects valid factor graphs,
    and lets negative and NaN entries through.
    """
    if isinstance(model, models.DynamicBayesianNetwork):
        raise TypeError(
            "Cannot run inference on a DynamicBayesianNetwork, which has no fixed set of variables; pass "
            "model.get_constant_bn() for its first two time slices."
        )
    if not isinstance(model, _SUPPORTED):
        raise TypeError(
            f"Cannot run discrete inference on a {type(model).__name__}; pass a discrete Markov network, "
            "DiscreteBayesianNetwork, FactorGraph, JunctionTree or ArrayModel."
        )
    states = _states_by_variable(model)
    variables = _variables_of(model, states)
    indexed = IndexedModel(variables, [states[name] for name in variables], [], None, [])
    for scopes, values in group_factors(aligned_tables(model, indexed)):
        _check_entries(indexed, scopes, values)
        if _is_bayesian(model):
            _check_normalised(indexed, scopes, values)
        indexed.groups.append(FactorGroup(scopes, log_of(values)))
    indexed.groups += group_factors(aligned_log_tables(model, indexed))
    indexed.scopes = scopes_of(model, indexed)
    if _is_bayesian(model):
        indexed.parents = _parents_of(model, indexed)
    if isinstance(model, models.ClusterGraph):
        indexed.separators = [tuple(indexed.index[name] for name in set(a) & set(b)) for a, b in model.edges()]
    return indexed


def scopes_of(model: Any, indexed: IndexedModel) -> list[Scope]:
    index = indexed.index
    return [tuple([index[name] for name in factor.variables]) for factor in _factors_of(model)]


def aligned_tables(model: Any, indexed: IndexedModel) -> Iterator[tuple[Scope, FloatArray]]:
    """Yield each factor's scope and values, with the states of every axis in the model's order.

    Factors that only their logs describe are left to `aligned_log_tables`.
    """
    index = indexed.index
    for factor in _factors_of(model):
        if type(factor) is not LogFactor or factor.current_logs() is None:
            yield tuple([index[name] for name in factor.variables]), aligned_values(factor, indexed)


def aligned_log_tables(model: Any, indexed: IndexedModel) -> Iterator[tuple[Scope, FloatArray]]:
    """Yield the scope and the logs of each factor whose entries do not fit a float."""
    for factor in _factors_of(model):
        if type(factor) is LogFactor and (logs := factor.current_logs()) is not None:
            yield tuple([indexed.index[name] for name in factor.variables]), _aligned(logs, factor, indexed, positions)


def aligned_values(factor: Any, indexed: IndexedModel, locate: Callable[..., list[int]] = positions) -> FloatArray:
    """Return a factor's values, with the states of every axis in the model's order."""
    values = factor.values
    if type(values) is not np.ndarray:
        # A torch tensor may be on another device, or carry gradients.
        values = np.asarray(values.numpy(force=True) if hasattr(values, "numpy") else values)
    if values.size > TABLE_SIZE.maximum or values.ndim > SCOPE_SIZE.maximum:
        SCOPE_SIZE.check(values.ndim, f"The factor over {listed(factor.variables)}")
        TABLE_SIZE.check(values.size, f"The factor over {listed(factor.variables)}")
    if values.dtype != np.float64:
        if np.iscomplexobj(values):
            raise ValueError(f"The factor over {listed(factor.variables)} has complex entries.")
        values = values.astype(np.float64)
    if values.ndim != len(factor.variables):
        values = values.reshape(tuple(factor.cardinality))
    return _aligned(values, factor, indexed, locate)


def _aligned(values: FloatArray, factor: Any, indexed: IndexedModel, locate: Callable[..., list[int]]) -> FloatArray:
    for axis, name in enumerate(factor.variables):
        own = factor.state_names.get(name) or list(range(values.shape[axis]))
        wanted = indexed.states[indexed.index[name]]
        if own != list(wanted) or len(own) != values.shape[axis]:
            values = values.take(locate(factor, name, values.shape[axis], wanted), axis=axis)
    return values


def _is_bayesian(model: Any) -> bool:
    return isinstance(model, models.DiscreteBayesianNetwork)


def _factors_of(model: Any) -> list[Any]:
    if _is_bayesian(model):
        return model.cpds
    if isinstance(model, models.FactorGraph):
        # A factor may have been made a node and never passed to add_factors.
        nodes = [node for node in model.nodes() if isinstance(node, DiscreteFactor)]
        added = {id(factor) for factor in model.factors}
        for node in nodes:
            if id(node) not in added and not any(node == factor for factor in model.factors):
                raise ValueError(
                    f"The factor over {listed(node.variables)} is a node of the factor graph but not one of "
                    "its factors; pass it to add_factors."
                )
    return model.factors


def _states_by_variable(model: Any) -> dict[Hashable, Sequence[Hashable]]:
    kind = TabularCPD if _is_bayesian(model) else DiscreteFactor
    factors = _factors_of(model)
    for factor in factors:
        if not isinstance(factor, kind):
            raise TypeError(f"The model holds a {type(factor).__name__}; only {kind.__name__} is supported.")

    def axes() -> Iterator[tuple[Any, int]]:
        # A Bayesian network's variable takes the order of its states from its own CPD.
        if kind is TabularCPD:
            yield from ((cpd, 0) for cpd in factors)
        yield from ((factor, axis) for factor in factors for axis in range(len(factor.variables)))

    return agreed_states(axes)


def _variables_of(model: Any, states: dict[Hashable, Sequence[Hashable]]) -> list[Hashable]:
    if isinstance(model, models.ClusterGraph):
        nodes = [name for cluster in model.nodes() for name in cluster]
    elif isinstance(model, models.FactorGraph):
        # to_factor_graph() stands for each factor by a string, whose neighbours are its variables.
        nodes = [node for node in model.nodes() if not _is_factor_node(model, node, states)]
    else:
        nodes = list(model.nodes())
    for name in nodes:
        if name not in states:
            raise ValueError(f"Variable {name!r} is in no factor or CPD, so its states are unknown; add one.")
    variables = list(dict.fromkeys([*nodes, *states]))
    if all(isinstance(name, int | Integral) for name in variables):
        variables.sort()
    return variables


def _is_factor_node(graph: Any, node: Any, states: dict[Hashable, Sequence[Hashable]]) -> bool:
    if isinstance(node, DiscreteFactor):
        return True
    return node not in states and graph.degree(node) > 0 and all(other in states for other in graph[node])


def _check_entries(indexed: IndexedModel, scopes: IntArray, values: FloatArray) -> None:
    for scope, table in _first_failure(scopes, values, ~(np.isfinite(values) & (values >= 0))):
        check_entries(table, f"The factor over {listed(indexed.named(scope)) or 'no variables'}")


def check_entries(values: FloatArray, subject: str) -> None:
    """Refuse entries that no potential can have."""
    for kind, test in (("NaN", np.isnan), ("infinite", np.isinf), ("negative", lambda x: x < 0)):
        if test(values).any():
            raise ValueError(f"{subject} has {kind} entries; all must be finite and not negative.")


def _check_normalised(indexed: IndexedModel, scopes: IntArray, values: FloatArray) -> None:
    with np.errstate(over="ignore"):
        wrong = np.abs(values.sum(axis=1) - 1) > NORMALISATION_TOLERANCE
    for scope, _ in _first_failure(scopes, values, wrong):
        raise ValueError(
            f"The CPD of {indexed.variables[scope[0]]!r} does not sum to 1; normalise it, or put the "
            "tables in a Markov network."
        )


def _first_failure(scopes: IntArray, values: FloatArray, wrong: Any) -> Iterator[tuple[Any, FloatArray]]:
    for row in np.flatnonzero(wrong.reshape(len(scopes), -1).any(axis=1))[:1]:
        yield scopes[row], values[row]


def _parents_of(model: Any, indexed: IndexedModel) -> list[Scope]:
    parents: dict[Hashable, Scope] = {}
    for cpd in model.cpds:
        child, *given = cpd.variables
        if child in parents:
            raise ValueError(f"Variable {child!r} has two CPDs; remove one.")
        if child not in model or set(given) != set(model.predecessors(child)):
            raise ValueError(f"The CPD of {child!r} is not conditioned on its parents in the graph.")
        parents[child] = tuple(indexed.index[name] for name in given)
    for name in indexed.variables:
        if name not in parents:
            raise ValueError(f"Variable {name!r} has no CPD; add one with add_cpds.")
    return [parents[name] for name in indexed.variables]
