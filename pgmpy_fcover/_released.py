"""The private names in pickles of earlier releases, which have since moved or gone."""

import functools
import importlib
import sys
import types
from typing import Any

# For each old module, the present module of each class that it had.
_OLD_MODULES = {
    "_backend.core": {},
    "_backend.core.arrays": {"Slices": "_backend.model.arrays"},
    "_backend.core.problem": {"ImpossibleError": "_backend.model.problem"},
    "_backend.learning.layout": {"Layout": "_backend.planned.layout"},
    "_solvers": {},
    "_solvers.session": {"ImpossibleError": "_backend.model.problem"},
    "_tasks": {},
    "_tasks.learning": {"Fit": "_released"},
}


class ReleasedTuple:
    """Unpickles a named tuple as a plain one."""

    def __new__(cls, *fields: Any) -> Any:
        return fields


Fit = ReleasedTuple


def register_old_modules() -> None:
    """Make the old modules importable. Each loads a class only when a pickle asks for it."""
    for name, classes in _OLD_MODULES.items():
        module = sys.modules[f"{__package__}.{name}"] = types.ModuleType(f"{__package__}.{name}")
        vars(module).update(__path__=[], __getattr__=functools.partial(_present_class, classes))


def _present_class(classes: dict[str, str], name: str) -> Any:
    if name not in classes:
        raise AttributeError(name)
    return getattr(importlib.import_module(f"{__package__}.{classes[name]}"), name)
