"""The pickled form of an inference object.

It holds the model and the constructor's arguments, which every release can read. The work done so far is
made of private classes, so it is packed apart and used only by the code that wrote it.
"""

import functools
import hashlib
import pickle
from pathlib import Path
from typing import Any

FORMAT = 1


@functools.cache
def _code_digest() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def pack(model: Any, arguments: dict[str, Any], work: object) -> dict[str, Any]:
    packed = pickle.dumps(work, protocol=pickle.HIGHEST_PROTOCOL)
    return {"format": FORMAT, "model": model, "arguments": arguments, "code": _code_digest(), "work": packed}


def unpack_work(state: dict[str, Any]) -> Any:
    """Return the work, or ``None`` if other code wrote it."""
    if state["format"] > FORMAT:
        raise ValueError("This object was pickled by a newer pgmpy-fcover; upgrade to load it.")
    return pickle.loads(state["work"]) if state["code"] == _code_digest() else None
