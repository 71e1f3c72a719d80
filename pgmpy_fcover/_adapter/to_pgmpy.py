"""Build a pgmpy model from integers and log tables."""

import itertools
from typing import Any

from pgmpy.factors.discrete import DiscreteFactor, TabularCPD
from pgmpy.models import DiscreteBayesianNetwork

from .._backend.model.softmax import exponentiated, fits_floats
from .from_pgmpy import MarkovNetwork
from .indexed import IndexedModel
from .log_factor import LogFactor


def equivalent_model(indexed: IndexedModel) -> Any:
    """Return a Bayesian or Markov network with the same tables."""
    model = MarkovNetwork() if indexed.parents is None else DiscreteBayesianNetwork()
    model.add_nodes_from(indexed.variables)
    for scopes, tables in indexed.groups:
        for scope, logs in zip(scopes.tolist(), tables, strict=True):
            names, values = indexed.named(scope), exponentiated(logs)
            states = {name: list(indexed.states[v]) for name, v in zip(names, scope, strict=True)}
            if indexed.parents is None:
                model.add_edges_from(itertools.combinations(names, 2))
                fits = fits_floats(logs)
                model.factors.append(
                    DiscreteFactor(names, logs.shape, values, states) if fits else LogFactor(names, logs, states)
                )
            else:
                (child, *parents), (card, *parent_cards) = names, logs.shape
                model.add_edges_from((parent, child) for parent in parents)
                model.cpds.append(TabularCPD(child, card, values.reshape(card, -1), parents, parent_cards, states))
    return model
