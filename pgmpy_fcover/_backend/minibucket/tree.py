"""Mini-buckets: the regions of a conditional cover, and the tree along which they send messages."""

from dataclasses import dataclass
from typing import NamedTuple

from ..model.arrays import Scope


class Match(NamedTuple):
    """Regions of one bucket whose beliefs are made to agree on ``scope``."""

    scope: Scope
    regions: list[int]
    size: int


@dataclass(frozen=True, eq=False)
class BucketTree:
    """Regions in the order of elimination. A scope starts with the variable that its region sums out.

    ``parents`` holds the region that receives each message, or -1 for a constant, and ``homes`` the region
    of each factor. Regions of one of the ``levels`` do not depend on each other.
    """

    scopes: list[Scope]
    sizes: list[int]
    parents: list[int]
    levels: list[int]
    homes: list[int]
    matches: list[Match]

    @property
    def is_exact(self) -> bool:
        """Whether no bucket is split."""
        return not self.matches


class BucketPrice(NamedTuple):
    """What mini-buckets cost when regions of up to ``batched_states`` states are batched by index."""

    batched_states: int
    bytes: float
    pass_seconds: float
    setup_seconds: float
