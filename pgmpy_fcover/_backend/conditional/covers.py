"""The regions and weights of a conditional cover, as Python objects."""

from ..exact.orders import OrderFinder
from ..exact.trees import ContractionTree
from ..minibucket.tree import BucketTree
from ..model.arrays import FloatArray
from ..solver import WeightedRegion


def buckets_of(tree: ContractionTree, finder: OrderFinder) -> list[WeightedRegion]:
    order = tree.elimination_order()
    place = dict(zip(order, range(len(order)), strict=True))
    buckets = [tuple(sorted(clique, key=place.__getitem__)) for clique in finder.cliques(order)]
    return [WeightedRegion(scope, 1.0, buckets[place[scope[1]]] if scope[1:] else ()) for scope in buckets]


def regions_of(tree: BucketTree, shares: FloatArray) -> list[WeightedRegion]:
    receivers = [tree.scopes[parent] if parent >= 0 else () for parent in tree.parents.tolist()]
    return list(map(WeightedRegion, tree.scopes, shares.tolist(), receivers))
