"""Only documented names are public, and imports run one way through the layers."""

import ast
import inspect
import pkgutil
import re
from importlib.util import resolve_name
from pathlib import Path

import networkx as nx
import pytest

import pgmpy_fcover
from pgmpy_fcover import plots

PACKAGE = Path(pgmpy_fcover.__file__).parent
REFERENCE = Path(__file__).parent.parent / "docs" / "api.md"
LAYERS = ["_released", "_messages", "_limits", "_backend", "_queries", "_adapter", "_uai", "_inference"]
# The package's own names lead to the inference classes, so only what is above those may import them.
HEIGHT = {name: height for height, name in enumerate([*LAYERS, "__init__"])}
HEIGHT |= {"plots": len(HEIGHT), "torch": len(HEIGHT), "_cli": len(HEIGHT), "__main__": len(HEIGHT) + 1}
# A part of the backend imports only from those before it.
BACKEND = ["runtime", "kernels", "model", "exact", "presolve", "minibucket", "pairwise", "spectral", "gibbs", "solver"]
BACKEND += ["planned", "conditional", "fractional", "blanket", "lower", "session", "sampling", "map", "learning"]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name) for module in (pgmpy_fcover, plots) for name in module.__all__
}


def public_members(cls):
    """Return the methods and properties that this package gives a class, inherited ones included."""
    return {
        name: member
        for base in reversed(cls.__mro__)
        if base.__module__.startswith("pgmpy_fcover")
        for name, member in vars(base).items()
        if not name.startswith("_")
        and (inspect.isfunction(member) or isinstance(member, property | classmethod | staticmethod))
    }


DOCUMENTED = PUBLIC | {
    f"{path}.{name}": member
    for path, cls in PUBLIC.items()
    if inspect.isclass(cls)
    for name, member in public_members(cls).items()
}


def imports_of(layer):
    """Yield the file and the full name of everything that a layer imports, also inside functions."""
    for path in [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/**/*.py")]:
        package = ".".join(path.parent.relative_to(PACKAGE.parent).parts)
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                yield from ((path.name, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), package)
                yield from ((path.name, f"{module}.{alias.name}") for alias in node.names)


def layers_used_by(layer):
    """Return the other layers that a layer imports, each with a file that does so."""
    used = {}
    for file, name in imports_of(layer):
        top, second, *_ = [*name.split("."), ""]
        if top == "pgmpy_fcover":
            used[second if second in HEIGHT else "__init__"] = file
    used.pop(layer, None)
    return used


def test_the_reference_lists_exactly_the_public_names():
    listed = re.findall(r"^::: (\S+)$", REFERENCE.read_text(encoding="utf-8"), re.MULTILINE)
    assert sorted(listed) == sorted([*PUBLIC, "pgmpy_fcover.torch.log_partition"])


@pytest.mark.parametrize("module", [pgmpy_fcover, plots], ids=lambda module: module.__name__)
def test_modules_show_no_other_names(module):
    assert {name for name in dir(module) if not name.startswith("_")} - {"plots", "torch"} == set(module.__all__)
    submodules = {found.name for found in pkgutil.iter_modules(module.__path__)}
    assert {name for name in submodules if not name.startswith("_")} <= {"plots", "torch"}


@pytest.mark.parametrize("name", DOCUMENTED)
def test_docstring_has_an_example_and_names_every_parameter(name):
    documented = DOCUMENTED[name]
    docstring = inspect.cleandoc(documented.__doc__ or "")
    assert re.search(r"^Examples\n-{8}\n(.*\n)*>>> ", docstring, re.MULTILINE)
    if inspect.isfunction(documented) or name.endswith("Inference"):
        entries = re.findall(r"^(\w+(?:, \w+)*)(?: :.*)?$", docstring, re.MULTILINE)
        described = {parameter for entry in entries for parameter in entry.split(", ")}
        assert set(inspect.signature(documented).parameters) - {"self"} <= described


def test_every_module_belongs_to_a_layer():
    assert {found.name for found in pkgutil.iter_modules([str(PACKAGE)])} | {"__init__"} == set(HEIGHT)


@pytest.mark.parametrize("layer", HEIGHT)
def test_layer_imports_only_from_below(layer):
    assert not {used: file for used, file in layers_used_by(layer).items() if HEIGHT[used] >= HEIGHT[layer]}


def test_every_backend_module_lies_in_a_known_part():
    assert {found.name for found in pkgutil.iter_modules([str(PACKAGE / "_backend")])} == set(BACKEND)


@pytest.mark.parametrize("part", BACKEND)
def test_backend_part_imports_only_from_those_before_it(part):
    names = [name for _, name in imports_of(f"_backend/{part}") if name.startswith("pgmpy_fcover._backend.")]
    assert {name.split(".")[2] for name in names} <= set(BACKEND[: BACKEND.index(part) + 1])
    assert part == "solver" or any((Path(__file__).parent / "backend" / part).glob("test_*.py"))


def test_no_modules_import_each_other():
    paths = {path.relative_to(PACKAGE).with_suffix("") for path in PACKAGE.rglob("*.py") if path.stem != "__init__"}
    modules = {".".join(["pgmpy_fcover", *path.parts]): path.as_posix() for path in paths}
    graph = nx.DiGraph()
    for module, path in modules.items():
        used = {each for _, name in imports_of(path) for each in (name, name.rpartition(".")[0])}
        graph.add_edges_from((module, other) for other in used & modules.keys())
    assert len(graph) > len(modules) / 2 and not list(nx.simple_cycles(graph, length_bound=8))


def test_no_two_classes_share_a_name():
    trees = (ast.parse(path.read_bytes()) for path in PACKAGE.rglob("*.py"))
    names = [node.name.lstrip("_") for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]
    assert sorted(names) == sorted(set(names))


def test_plots_use_only_the_public_interface():
    assert set(layers_used_by("plots")) == {"__init__"}


@pytest.mark.parametrize("layer", ["_backend", "_queries"])
def test_numerical_layer_never_imports_pgmpy(layer):
    libraries = {name.partition(".")[0] for _, name in imports_of(layer)}
    assert "numpy" in libraries
    assert "pgmpy" not in libraries
