"""The stated limits, and the one refusal that enforces them."""

from typing import NamedTuple


class Limit(NamedTuple):
    """A ceiling that is checked before anything is allocated."""

    name: str
    maximum: int
    unit: str

    def check(self, amount: float, subject: str) -> None:
        """Raise ``ValueError`` if ``subject`` needs more than the limit allows."""
        if amount > self.maximum:
            needed = f"{int(amount):,}" if amount < 1e18 else "more than 10^18"
            raise ValueError(f"{subject} needs {needed} {self.unit}; the limit on {self.name} is {self.maximum:,}.")


TABLE_SIZE = Limit("table size", 2**27, "entries")
FILE_SIZE = Limit("file size", 2**30, "bytes")
JOINT_QUERY_SIZE = Limit("a joint query's size", 2**24, "entries")
REGION_COUNT = Limit("the number of regions", 10_000_000, "regions")
SWEEP_SIZE = Limit("the size of a region graph", 2**29, "table entries in a sweep")
# NumPy arrays have at most 64 axes, and batches need a few.
SCOPE_SIZE = Limit("a scope's size", 60, "variables")
# These states cost pgmpy a hundred bytes each, and the file nothing.
UNUSED_STATES = Limit("the states of variables in no factor", 2**20, "states")
# A sparse file pays nothing for most entries, nor for the state names that pgmpy keeps with each factor.
SPARSE_ENTRIES = Limit("the entries that sparse tables leave out", 2**26, "entries more than the file has tokens")
SPARSE_STATES = Limit("the states in sparse tables' scopes", 2**21, "states more than the file has tokens")
SAMPLE_SIZE = Limit("the size of a sample", 2**30, "cells")
RANKED_SIZE = Limit("the size of a ranking", 2**25, "states, one for each variable in each assignment")
# Past this, neighbouring floats are more than a tenth of a nat apart.
LARGEST_LOG = 1e15
EMPTY_CELL_LINKS = Limit("the sums over empty cells", 2**28, "links")
LEARNED_ENTRIES = Limit("the tables that are fitted", 2**24, "entries, each counted once for each of its variables")
# A dense pairwise model that samples may fit is held in single precision, with no index arrays.
STACKED_ENTRIES = LEARNED_ENTRIES._replace(maximum=2**26)
