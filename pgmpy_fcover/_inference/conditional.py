"""The inference class for the conditional cover."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, cast

import networkx as nx

from .._adapter.model import read_model
from .._adapter.regions import read_order
from .._backend.conditional.solver import ConditionalMethod, ConditionalSolver
from .._backend.runtime.allocation import collector_paused
from .._backend.runtime.budget import Budget
from .._backend.session.session import Session
from .._backend.solver import WeightedRegion
from .._queries.network import Evidence
from . import options
from .base import CoveringInference
from .deferred import MOST_EAGER_ENTRIES, Deferred
from .foundation import exclusive


class ConditionalCoveringInference(CoveringInference):
    """The strongest bound on ln Z that time and memory allow, and the exact value where they allow that.

    The entropy of the model is bounded by conditional entropies along an elimination order (Globerson and
    Jaakkola), through the dual of that bound, the weighted mini-bucket (Liu and Ihler). ``tighten`` chooses
    orders, region sizes and passes to suit its time limit.

    Parameters
    ----------
    model : DiscreteMarkovNetwork, DiscreteBayesianNetwork, FactorGraph, JunctionTree or ArrayModel
        It is read once and never changed.
    max_region_states : int, optional
        The largest region, unless a factor is larger. By default regions grow as time and memory allow.
    max_memory : int
        Bytes that tables may take, beyond what is in proportion to the model itself.
    elimination_order : "auto" or list of variables
        A list names every variable once, and is used as it is.
    seed : int, numpy.random.Generator or None
        The seed of the randomised search for orders. A generator is drawn from once; ``None`` takes a fresh seed.

    Examples
    --------
    >>> from pgmpy_fcover import ConditionalCoveringInference, spin_glass
    >>> result = ConditionalCoveringInference(spin_glass(2)).tighten(time_limit=10, show_progress=False)
    >>> round(result.upper_bound, 4), result.exact
    (3.4274, True)
    """

    def __init__(
        self,
        model: Any,
        max_region_states: int | None = None,
        max_memory: float = 2 * 2**30,
        elimination_order: str | Iterable[Hashable] = "auto",
        seed: options.Seed = 0,
    ) -> None:
        states = options.region_states(max_region_states)
        memory, seed = options.memory(max_memory), options.seed(seed)
        indexed = read_model(model)
        automatic = isinstance(elimination_order, str) and elimination_order == "auto"
        order = None if automatic else read_order(indexed, elimination_order)
        arguments = {
            "max_region_states": max_region_states,
            "max_memory": max_memory,
            "elimination_order": "auto" if order is None else indexed.named(order),
            "seed": seed,
        }
        super().__init__(model, indexed, ConditionalMethod(states, memory, order, seed), arguments)

    @property
    @exclusive
    def region_graph(self) -> nx.DiGraph:
        """The regions without evidence, as frozensets of variables, with edges from a region to its subsets.

        A region points to the scope of the message that it sends, and of each one that it receives.

        Examples
        --------
        >>> from pgmpy_fcover import ConditionalCoveringInference, spin_glass
        >>> graph = ConditionalCoveringInference(spin_glass(2), elimination_order=[0, 1, 2, 3]).region_graph
        >>> graph.has_edge(frozenset({0, 1, 2}), frozenset({1, 2}))
        True
        """
        graph = nx.DiGraph()
        for scope, _, receiver in self._regions_of(self._whole())():
            region, message = self._region(scope), self._region(scope[1:])
            graph.add_node(region)
            graph.add_edges_from(
                (other, message) for other in (region, self._region(receiver)) if message and message < other
            )
        return graph

    @property
    @exclusive
    def covering_numbers(self) -> Mapping[frozenset[Hashable], dict[Hashable, float]]:
        """``{region: {variable: w}}`` for the best bound without evidence; ``w`` weighs H(variable | rest).

        Each variable's weights add up to 1. A `TighteningResult` has the numbers under evidence.

        Examples
        --------
        >>> from pgmpy_fcover import ConditionalCoveringInference, spin_glass
        >>> infer = ConditionalCoveringInference(spin_glass(2), elimination_order=[0, 1, 2, 3])
        >>> infer.covering_numbers[frozenset({0, 1, 2})]
        {0: 1.0}
        """
        return self._delivered(self._cover_of(self._whole()))

    def _whole(self) -> Session:
        session = self._sessions.whole(Evidence())
        session.start(Budget())
        return session

    def _regions_of(self, session: Session) -> Callable[[], list[WeightedRegion]]:
        regions, count = (
            cast(ConditionalSolver, session.solver).cover() if session.has_solver else list,
            len(self.variables),
        )
        return lambda: _with_singletons(regions(), count)

    def _cover_of(self, session: Session) -> Mapping[frozenset[Hashable], dict[Hashable, float]]:
        names, regions = self._indexed.variables, self._regions_of(session)
        if len(names) <= MOST_EAGER_ENTRIES:
            return _named_cover(regions(), names)
        return Deferred(lambda: _named_cover(regions(), names))


def _with_singletons(regions: list[WeightedRegion], count: int) -> list[WeightedRegion]:
    covered = {region.scope[0] for region in regions}
    return regions + [WeightedRegion((v,), 1.0, ()) for v in range(count) if v not in covered]


@collector_paused()
def _named_cover(
    regions: list[WeightedRegion], names: list[Hashable]
) -> dict[frozenset[Hashable], dict[Hashable, float]]:
    cover: dict[frozenset[Hashable], dict[Hashable, float]] = {}
    for scope, weight, _ in regions:
        name, *rest = map(names.__getitem__, scope)
        weights = cover.setdefault(frozenset([name, *rest]), {})
        weights[name] = weights.get(name, 0.0) + weight
        if rest:
            cover.setdefault(frozenset(rest), {})
    return cover
