"""What a cell of a table means, whatever form a file gave it. All data and all rows of evidence are read this way."""

import re
import unicodedata
from collections.abc import Collection, Hashable, Sequence, Set
from typing import Any

import numpy as np
import pandas as pd

_WHOLE = re.compile(r"[+-]?\d{1,100}", re.ASCII)
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b"))


def plain(value: Any) -> Any:
    """Return Python's own form of a value. Whole numbers become floats in pandas as soon as one cell is empty."""
    value = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
    return int(value) if isinstance(value, float) and value.is_integer() else value


def is_empty(cell: Any, states: Collection[Hashable] = ()) -> bool:
    """Say whether a cell is empty. ``None`` and blank text are, unless they are among the ``states``."""
    if cell is None or (isinstance(cell, str) and not cell.strip()):
        return cell not in states
    return pd.isna(cell) is True


def is_several(value: Any, states: Collection[Hashable]) -> bool:
    """Say whether a value lists states. A tuple or a frozenset may be a state itself, and then it is that."""
    if isinstance(value, tuple | frozenset | range):
        return value not in states
    return isinstance(value, list | Set) or getattr(value, "ndim", 0) == 1


def parsed(value: Any) -> Any:
    """Return the number or truth value that a text spells, or else the text without padding, in composed Unicode."""
    if not isinstance(value, str):
        return plain(value)
    if _NUMBER.fullmatch(text := _tidied(value)):
        return int(text) if _WHOLE.fullmatch(text) else plain(float(text))
    return {"true": True, "false": False}.get(text.lower(), text)


def matched(values: Sequence[Any], known: Collection[Hashable]) -> list[Any]:
    """Replace each unknown value by the only known one that is parsed alike, if there is one."""
    if all(not isinstance(value, Hashable) or value in known for value in values):
        return list(values)
    alike: dict[Hashable, list[Hashable]] = {}
    for each in known:
        alike.setdefault(_key(each), []).append(each)

    def counterpart(value: Any) -> Any:
        if not isinstance(value, Hashable) or value in known:
            return value
        found = alike.get(_key(value), [])
        if isinstance(value, str):
            # Two texts such as "1.1" and "1.10" may be distinct names.
            found = [each for each in found if not isinstance(each, str) or _tidied(each) == _tidied(value)]
        return found[0] if len(found) == 1 else value

    return list(map(counterpart, values))


def variables_of(labels: Sequence[Hashable], variables: Collection[Hashable]) -> list[Hashable]:
    """Return the variable that each column stands for, or else its label. A file's header has only text."""
    present = set(labels)
    return [label if name in present else name for label, name in zip(labels, matched(labels, variables), strict=True)]


def _tidied(text: str) -> str:
    return unicodedata.normalize("NFC", text).translate(_INVISIBLE).strip()


def _key(value: Any) -> Hashable:
    # True equals 1, but a 1 beside the states "True" and "False" may be a position.
    return isinstance(value := parsed(value), bool), value
