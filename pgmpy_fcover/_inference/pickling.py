"""The pickled form of an inference object.

Format 2 holds the constructor's arguments and the tables that the object read, as plain data that every release can
open. The pgmpy model and the work done so far are made of classes that may change, so each is packed apart, and
losing either is never fatal. Format 1 held the model as it was, and the tables only among the work. Format 3 is
format 2 with groups that are ``(scopes, table, scales)``, and is written only if there is such a group.
Both may also hold the order of the model's factors.
"""

import contextlib
import functools
import hashlib
import io
import itertools
import pickle
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from .._adapter.array_model import ArrayModel
from .._adapter.from_pgmpy import MarkovNetwork, scopes_of
from .._adapter.indexed import IndexedModel, from_plain, to_plain
from .._adapter.model import read_model
from .._adapter.to_pgmpy import equivalent_model
from .._queries.session_cache import SessionCache

FORMAT = 3


class Contents(NamedTuple):
    """What an inference object is made of. ``sessions`` is ``None`` if its work could not be kept."""

    model: Any
    indexed: IndexedModel
    arguments: dict[str, Any]
    sessions: SessionCache | None


def pack(contents: Contents) -> dict[str, Any]:
    model, indexed, arguments, sessions = contents
    read = to_plain(indexed)
    return {
        "format": FORMAT if any(len(group) == 3 for group in read["groups"]) else 2,
        "read": read,
        "arguments": arguments,
        # An array model is plain data too, and the caller's pickler sends its arrays only once.
        "model": model if isinstance(model, ArrayModel) else _packed(model, _unusual_names(indexed)),
        "code": _code_digest(),
        "work": _packed(sessions, _arrays(indexed)),
    }


def unpack(state: dict[str, Any]) -> Contents:
    if state["format"] > FORMAT:
        raise ValueError("This object was pickled by a newer pgmpy-fcover; upgrade to load it.")
    if state["format"] == 1:
        model = _in_installed_class(state["model"])
        indexed = _read_in_format_1(state["work"]) or read_model(model)
        return Contents(model, _with_scopes(indexed, model), state["arguments"], None)
    indexed = from_plain(state["read"])
    model = state["model"] if isinstance(state["model"], ArrayModel) else _unpacked(state["model"])
    model = equivalent_model(indexed) if model is None else _in_installed_class(model)
    sessions = _unpacked(state["work"]) if state["code"] == _code_digest() else None
    return Contents(model, _with_scopes(indexed, model), state["arguments"], sessions)


def _with_scopes(indexed: IndexedModel, model: Any) -> IndexedModel:
    """Take the order of the factors from the model, if the pickle lacks it and the model still has those factors."""
    if indexed.scopes is None and not isinstance(model, ArrayModel):
        with contextlib.suppress(KeyError):
            scopes = scopes_of(model, indexed)
            if sorted(scopes) == sorted(tuple(scope) for group in indexed.groups for scope in group.scopes.tolist()):
                indexed.scopes = scopes
    return indexed


@functools.cache
def _code_digest() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def _unusual_names(indexed: IndexedModel) -> list[Any]:
    """Return the names that only the caller's pickler may know how to send, such as an Enum from ``__main__``."""
    names = itertools.chain(indexed.variables, *indexed.states)
    return list({id(name): name for name in names if type(name) not in (str, int, bool, float)}.values())


def _arrays(indexed: IndexedModel) -> list[Any]:
    return [array for group in indexed.groups for array in group.to_plain()]


class _Pickler(pickle.Pickler):
    """Writes a number in place of each shared object."""

    def __init__(self, stream: io.BytesIO, shared: Sequence[Any]) -> None:
        super().__init__(stream, pickle.HIGHEST_PROTOCOL)
        self._numbers = {id(each): number for number, each in enumerate(shared)}

    def persistent_id(self, obj: Any) -> int | None:
        return self._numbers.get(id(obj))


class _Unpickler(pickle.Unpickler):
    def __init__(self, packed: bytes, shared: Sequence[Any]) -> None:
        super().__init__(io.BytesIO(packed))
        self._shared = shared

    def persistent_load(self, pid: int) -> Any:
        return self._shared[pid]


def _packed(value: Any, shared: list[Any]) -> tuple[bytes, list[Any]] | None:
    """Pickle ``value`` but for the ``shared`` objects, which are left to the caller's pickler."""
    with contextlib.suppress(Exception):
        stream = io.BytesIO()
        (_Pickler(stream, shared) if shared else pickle.Pickler(stream, pickle.HIGHEST_PROTOCOL)).dump(value)
        return stream.getvalue(), shared
    return None


def _unpacked(packed: tuple[bytes, list[Any]] | None) -> Any:
    with contextlib.suppress(Exception):
        return None if packed is None else _Unpickler(*packed).load()
    return None


def _in_installed_class(model: Any) -> Any:
    """Turn pgmpy 1.0's Markov network, which under 1.1 loads as a class without methods, into 1.1's."""
    if type(model).__module__ == "pgmpy.models.MarkovNetwork":
        model.__class__ = MarkovNetwork
    return model


class _TablesFound(Exception):
    """Ends the loading of format 1's work, in which the tables come first."""


class _StandIn:
    """Takes the place of a private class of the release that wrote format 1."""

    def __new__(cls, *fields: Any) -> Any:
        # Only named tuples have arguments here.
        return fields if fields else object.__new__(cls)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "variables" in state:
            raise _TablesFound(state)


class _Format1Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        return _StandIn if module.startswith("pgmpy_fcover.") else super().find_class(module, name)


def _read_in_format_1(work: bytes) -> IndexedModel | None:
    """Recover the tables that the object read, since the model may have been edited afterwards."""
    with contextlib.suppress(Exception):
        try:
            _Format1Unpickler(io.BytesIO(work)).load()
        except _TablesFound as found:
            return from_plain(found.args[0])
    return None
