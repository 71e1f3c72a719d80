"""Mappings for very large models, whose entries would take many seconds to make and are seldom all read."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

from pgmpy.factors.discrete import DiscreteFactor

from .._backend.model.arrays import FloatArray, Slices

# Up to this many entries, a plain dict is made at once.
MOST_EAGER_ENTRIES = 20_000


class _Large(Mapping[Any, Any]):
    def __repr__(self) -> str:
        return f"<a mapping with {len(self):,} entries>"


class Deferred(_Large):
    """The dict that ``build`` returns when it is first read. It pickles as that dict."""

    def __init__(self, build: Callable[[], dict[Any, Any]]) -> None:
        self._build = build

    @cached_property
    def _entries(self) -> dict[Any, Any]:
        return self._build()

    def __getitem__(self, key: Any) -> Any:
        return self._entries[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (self._entries,)


class MarginalFactors(_Large):
    """``{variable: DiscreteFactor}``, which makes a factor when it is first read. It pickles as a dict."""

    def __init__(self, names: list[Hashable], states: list[Sequence[Hashable]], tables: Sequence[FloatArray]) -> None:
        self._names, self._states, self._tables = names, states, tables
        self._made: dict[int, DiscreteFactor] = {}

    @cached_property
    def _places(self) -> dict[Hashable, int]:
        return dict(zip(self._names, range(len(self._names)), strict=True))

    def __getitem__(self, name: Hashable) -> DiscreteFactor:
        if (place := self._places[name]) not in self._made:
            name, table = self._names[place], self._tables[place]
            self._made[place] = DiscreteFactor(
                [name], table.shape, table / table.sum(), {name: list(self._states[place])}
            )
        return self._made[place]

    def __contains__(self, name: object) -> bool:
        return name in self._places

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)

    def to_plain(self) -> dict[str, Any]:
        """Return builtin types and arrays, which are far smaller than the factors."""
        tables = Slices.of(self._tables).to_plain()
        return {"names": self._names, "states": self._states, "tables": tables, "made": self._made}

    @staticmethod
    def from_plain(plain: dict[str, Any]) -> "MarginalFactors":
        factors = MarginalFactors(plain["names"], plain["states"], Slices(*plain["tables"]))
        factors._made = plain["made"]
        return factors
