"""Choose regions for the fractional cover from a model's structure."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..model.arrays import IntArray, groups_of
from ..model.graph import checked_runs, graph_of
from ..model.problem import Problem
from ..runtime.budget import Budget
from .cycles import short_cycles
from .inclusion import strict_supersets
from .regions import Regions, blocks_of, shared_rows

# Added regions may cost this many table entries in a sweep for each entry of the model, or this many in all.
_WORK_PER_ENTRY = 24
_WORK_FLOOR = 2**18
# A variable gets about this many cycles at most. More would add cost, and could take little weight.
_MOST_CYCLES_AROUND = 24
# A cluster of scopes that lie in no cycle has at most this many states.
_CLUSTER_STATES = 256


def automatic_regions(problem: Problem, max_states: int, budget: Budget | None = None) -> Regions:
    """Return whole components that fit ``max_states``; elsewhere scopes, singletons, cycles and clusters."""
    count, cards, budget = len(problem.cards), problem.cards, budget or Budget()
    budget.check()
    graph = graph_of(problem)
    _, component = connected_components(graph, directed=False)
    fits = np.bincount(component, np.log2(cards)) <= np.log2(max_states) + 1e-9
    small = fits[component]
    members = np.flatnonzero(small)
    whole = blocks_of(members[group].tolist() for group in groups_of(component[members]))

    budget.check()
    scopes = [group.scopes[~small[group.scopes[:, 0]]] for group in problem.groups]
    base = Regions(count, [np.flatnonzero(~small)[:, None], *scopes])
    allowance = max(_WORK_FLOOR, _WORK_PER_ENTRY * sum(group.tables.size for group in problem.groups))
    candidates = [cycles[~small[cycles[:, 0]]] for cycles in short_cycles(graph, budget)]
    budget.check()
    cycles = _chosen_cycles(Regions(count, candidates), base, cards, max_states, allowance, budget)
    clusters = _clusters(base, cycles, cards, min(max_states, _CLUSTER_STATES), budget)
    budget.check()
    regions = Regions(count, [*base.blocks.values(), *cycles.blocks.values(), *clusters])
    return Regions(count, [*whole, *regions.blocks.values(), *_intersections(regions, allowance, budget)])


def _chosen_cycles(
    cycles: Regions, base: Regions, cards: IntArray, max_states: int, allowance: float, budget: Budget
) -> Regions:
    """Keep cycles that lie in no factor; if they cost too much, a sample spread evenly over the variables."""
    sizes = cycles.sizes(cards)
    usable = sizes <= max_states
    for length, block in cycles.blocks.items():
        usable[cycles.first_of[length] + strict_supersets(base, block, budget)[0]] = False
    costs = np.where(usable, sizes * cycles.lengths, 0.0)
    around = cycles.around @ usable
    if costs.sum() > allowance or around.max(initial=0) > _MOST_CYCLES_AROUND:
        # A cycle is kept with a chance that is inverse to the mean number of cycles around its variables.
        keys = np.random.default_rng(0).random(len(cycles)) * (cycles.members @ around) / cycles.lengths
        order = np.argsort(keys)
        usable[order[np.cumsum(costs[order]) > allowance]] = False
        usable &= keys < _MOST_CYCLES_AROUND
    return Regions(cycles.variable_count, cycles.only(np.flatnonzero(usable)))


def _clusters(base: Regions, cycles: Regions, cards: IntArray, max_states: int, budget: Budget) -> list[IntArray]:
    """Join the scopes that no cycle contains into disjoint, connected groups of variables."""
    clusters: dict[int, list[int]] = {}
    sizes = cards.tolist()
    owner = list(range(len(cards)))
    for length in sorted(base.blocks.keys() - {1}, reverse=True):
        block = base.blocks[length]
        loose = np.delete(block, strict_supersets(cycles, block, budget)[0], axis=0)
        for scope in checked_runs(loose.ravel(), length * np.arange(len(loose) + 1), budget):
            leader, *others = {owner[variable] for variable in scope}
            size = sizes[leader]
            for other in others:
                size *= sizes[other]
            if others and size <= max_states:
                sizes[leader] = size
                for other in others:
                    for variable in clusters.pop(other, [other]):
                        owner[variable] = leader
                        clusters.setdefault(leader, [leader]).append(variable)
    return blocks_of(clusters.values())


def _intersections(regions: Regions, allowance: float, budget: Budget) -> list[IntArray]:
    """Return what pairs of regions of three or more variables share, where that is two or more."""
    budget.check()
    long = regions.members[regions.lengths > 2]
    around = np.asarray(long.sum(axis=0)).ravel()
    # Pairs are found through variables that are no hubs, which bounds their number.
    order = np.argsort(around, kind="stable")
    through = long[:, np.sort(order[np.cumsum(around[order] ** 2) <= 4 * allowance])]
    first, second = (through @ through.T > 1).nonzero()
    budget.check()
    return shared_rows(long[first[first < second]], long[second[first < second]])
