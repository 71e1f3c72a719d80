"""The inference class for the paper's fractional covering bound."""

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from typing import Any, cast

import networkx as nx
import numpy as np

from .._adapter.indexed import IndexedModel
from .._adapter.model import read_model
from .._adapter.regions import check_signed, check_tabulated, read_cover, read_scopes, regions_with
from .._backend.fractional.covers import starting_cover
from .._backend.fractional.direction import DIRECTION_SOLVERS
from .._backend.fractional.inclusion import TOPOLOGIES, build_dag
from .._backend.fractional.regions import RegionDag, Regions, blocks_of
from .._backend.fractional.signed import PRESETS, bethe_numbers, tree_reweighted_numbers
from .._backend.fractional.solvers.deferred import is_slow_to_wire
from .._backend.fractional.solvers.interface import CoverSolver, Listing
from .._backend.fractional.solvers.method import SMALL_REGION_STATES, FractionalMethod
from .._backend.fractional.solvers.tabulated import FractionalSolver, TabulatedMethod
from .._backend.model.arrays import FloatArray, Scope
from .._backend.runtime.allocation import collector_paused
from .._backend.session.session import Session
from .._limits import TABLE_SIZE
from .._messages import warn
from .._queries.network import Evidence
from . import options
from .base import CoveringInference
from .deferred import Deferred


class FractionalCoveringInference(CoveringInference):
    """Hazan, Peng and Shashua's fractional covering bound on ln Z.

    The entropy of the model is bounded by a weighted sum of the entropies of regions, and ``tighten`` chooses the
    regions and optimises the weights. With the default arguments the bound is exact where elimination fits.

    Parameters
    ----------
    model : DiscreteMarkovNetwork, DiscreteBayesianNetwork, FactorGraph, JunctionTree or ArrayModel
        It is read once and never changed.
    regions : "auto", "factors" or list of collections of variables
        ``"auto"`` makes a connected component one region if it can be eliminated in time, and otherwise covers it
        with wide regions that can. A list means those regions, the factors' scopes and the singletons;
        ``"factors"`` means the last two. A listed region may have any number of variables, if the factors within
        it can be eliminated in ``max_memory``.
    max_region_states : int, optional
        The most joint states of a region that ``"auto"`` adds or grows. By default there is no limit.
    topology : "hasse" or "bipartite"
        Whether messages go to a region's next larger supersets, or to its maximal ones. Grown regions send
        theirs along a cheaper choice of edges that gives the same bound.
    covering_numbers : dict, "bethe" or "trw", optional
        ``{region: number}``, adding up to 1 around every variable; a region left out gets 0. With
        ``regions="auto"`` its keys are the regions. Negative numbers, and the two presets, give estimates
        and marginals but no upper bound.
    direction_solver : "auto", "barrier" or "highs"
        The solver of each tightening step's linear program: the paper's, or HiGHS. ``"auto"`` takes HiGHS
        for short lists of small regions, and the paper's elsewhere.
    damping : float
        For numbers of mixed sign, the share of each message that is kept: at least 0 and under 1.
    max_memory : int
        Bytes that tables may take, beyond what is in proportion to the model itself.

    Examples
    --------
    >>> from pgmpy_fcover import FractionalCoveringInference, spin_glass
    >>> result = FractionalCoveringInference(spin_glass(10)).tighten(show_progress=False)
    >>> round(result.upper_bound, 2), result.exact
    (98.66, True)
    """

    def __init__(
        self,
        model: Any,
        regions: str | Iterable[Collection[Hashable]] = "auto",
        max_region_states: int | None = None,
        topology: str = "hasse",
        covering_numbers: Mapping[Any, float] | str | None = None,
        *,
        direction_solver: str = "auto",
        damping: float = 0.3,
        max_memory: float = 2 * 2**30,
    ) -> None:
        states = SMALL_REGION_STATES if max_region_states is None else max_region_states
        memory = options.memory(max_memory)
        settings = (
            options.count("max_region_states", states, 1),
            options.one_of("topology", topology, TOPOLOGIES),
            options.one_of("direction_solver", direction_solver, ("auto", *DIRECTION_SOLVERS)),
            options.at_least("damping", damping, 0),
        )
        TABLE_SIZE.check(states, "max_region_states")
        if damping >= 1:
            raise ValueError(f"damping must be under 1, not {damping!r}.")
        indexed = read_model(model)
        scopes = None
        if isinstance(regions, str):
            options.one_of("regions", regions, ("auto", "factors"))
        else:
            scopes = read_scopes(indexed, regions)
            regions = [indexed.named(scope) for scope in scopes]
        dag, cover, is_signed = None, None, False
        if covering_numbers is None:
            if regions != "auto":
                dag = build_dag(regions_with(indexed, scopes or ()), topology)
        elif isinstance(covering_numbers, Mapping):
            covering_numbers = dict(covering_numbers)
            scopes = read_scopes(indexed, covering_numbers) if regions == "auto" else scopes
            dag = build_dag(regions_with(indexed, scopes or ()), topology)
            cover = read_cover(indexed, dag, covering_numbers)
            is_signed = bool((cover < 0).any())
        else:
            preset = options.one_of("covering_numbers", covering_numbers, PRESETS)
            (dag, cover), is_signed = _preset_numbers(indexed, preset, scopes, topology), True
        if is_signed and dag is not None and cover is not None:
            check_tabulated(indexed, dag.regions)
            check_signed(indexed, build_dag(dag.regions, "bipartite"), cover)
        arguments = {
            "regions": regions,
            "max_region_states": max_region_states,
            "topology": topology,
            "covering_numbers": covering_numbers,
            "direction_solver": direction_solver,
            "damping": damping,
            "max_memory": max_memory,
        }
        seeks_exact = dag is None and max_region_states is None
        method = FractionalMethod(TabulatedMethod(*settings, dag, cover, is_signed), memory, seeks_exact)
        super().__init__(model, indexed, method, arguments)

    @property
    def region_graph(self) -> nx.DiGraph:
        """The regions of the best bound without evidence, as frozensets, with edges from a region to its subsets.

        Examples
        --------
        >>> from pgmpy_fcover import FractionalCoveringInference, spin_glass
        >>> graph = FractionalCoveringInference(spin_glass(2), regions="factors").region_graph
        >>> len(graph), graph.has_edge(frozenset({0, 1}), frozenset({0}))
        (8, True)
        """
        with self._lock:
            regions, dag = self._listing(self._whole())()[0], self._method.dag
        dag = dag if dag is not None and dag.regions is regions else build_dag(regions, self._method.topology)
        nodes = list(map(self._region, dag.regions))
        graph = nx.DiGraph()
        graph.add_nodes_from(nodes)
        graph.add_edges_from(
            (nodes[p], nodes[c]) for p, c in zip(dag.parents.tolist(), dag.children.tolist(), strict=True)
        )
        return graph

    @property
    def covering_numbers(self) -> Mapping[frozenset[Hashable], float]:
        """``{region: c}`` for the best bound without evidence. A `TighteningResult` has those under evidence.

        Examples
        --------
        >>> from pgmpy_fcover import FractionalCoveringInference, spin_glass
        >>> numbers = FractionalCoveringInference(spin_glass(2), regions="factors").covering_numbers
        >>> round(sum(c for region, c in numbers.items() if 0 in region), 9)
        1.0
        """
        with self._lock:
            return self._delivered(self._cover_of(self._whole()))

    @property
    def _method(self) -> TabulatedMethod:
        return cast(FractionalMethod, self._sessions.method).tabulated

    def _whole(self) -> Session:
        if (session := self._sessions.whole(Evidence())).has_solver:
            with session.working():
                cast(CoverSolver, session.solver).choose_regions()
        return session

    def _listing(self, session: Session) -> Callable[[], Listing]:
        if session.has_solver:
            return cast(CoverSolver, session.solver).listing(self._indexed.groups)
        dag, given = self._method.dag_for(session.source), self._method.cover
        return lambda: (dag.regions, starting_cover(dag) if given is None else given)

    def _cover_of(self, session: Session) -> Mapping[frozenset[Hashable], float]:
        names, listing = self._indexed.variables, self._listing(session)
        if is_slow_to_wire(session.source):
            return Deferred(lambda: _named_cover(names, *listing()))
        return _named_cover(names, *listing())

    def _optimality_gap(self, session: Session) -> float:
        return 0.0 if session.exact else cast(CoverSolver, session.solver).optimality_gap

    def _require_bounds(self, name: str) -> None:
        if self._method.is_signed:
            raise ValueError(
                f"{name} needs covering numbers that are not negative. With mixed signs, as in 'bethe' and "
                "'trw', the dual is no upper bound on ln Z; use log_partition_estimate, or leave "
                "covering_numbers out."
            )

    def _warn_unless_converged(self, session: Session) -> None:
        if self._method.is_signed and not session.exact and not cast(FractionalSolver, session.solver).best.converged:
            warn(
                "The iteration for covering numbers of mixed sign did not converge, so its answers may be far "
                f"off; try damping above {self._method.damping}."
            )


@collector_paused()
def _named_cover(names: list[Hashable], regions: Regions, cover: FloatArray) -> dict[frozenset[Hashable], float]:
    return dict(zip((frozenset(map(names.__getitem__, scope)) for scope in regions), cover.tolist(), strict=True))


def _preset_numbers(
    indexed: IndexedModel, preset: str, scopes: list[Scope] | None, topology: str
) -> tuple[RegionDag, FloatArray]:
    separators = indexed.separators if preset == "bethe" else []
    dag = build_dag(regions := regions_with(indexed, [*(scopes or ()), *separators]), topology)
    if preset == "trw":
        return dag, tree_reweighted_numbers(dag, indexed.network.cards)
    # Bethe counts factors and variables. Separators keep a junction tree exact; a user's regions make it Kikuchi's.
    counted = dag.is_maximal | (regions.lengths == 1) | bool(scopes)
    for block in blocks_of(filter(None, separators)):
        counted[regions.find(np.sort(block, axis=1))] = True
    return dag, bethe_numbers(regions, counted)
