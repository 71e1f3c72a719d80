"""A folder of UAI models with what is known about them, and the paper's regions."""

import csv
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from pgmpy_fcover import (
    ConditionalCoveringInference,
    FractionalCoveringInference,
    image_grid,
    read_uai,
    read_uai_evidence,
    spin_glass,
)


@dataclass
class Instance:
    """``reference`` is the model's row of reference.csv, in numbers."""

    path: Path
    reference: dict[str, float]

    @property
    def name(self) -> str:
        return _name_of(self.path)

    def beside(self, suffix: str) -> Path:
        """Return the path of NAME.uai with a further suffix."""
        return self.path.with_name(f"{self.name}.uai.{suffix}")

    @cached_property
    def model(self) -> Any:
        return read_uai(self.path)

    @cached_property
    def evidence(self) -> dict[int, int]:
        path = self.beside("evid")
        return read_uai_evidence(path) if path.exists() else {}

    @cached_property
    def marginals(self) -> dict[int, list[float]]:
        """The unobserved variables' marginals in NAME.uai.MAR, if there is such a file."""
        if not self.beside("MAR").exists():
            return {}
        numbers = iter(self.beside("MAR").read_text().split()[1:])
        tables = [[float(next(numbers)) for _ in range(int(next(numbers)))] for _ in range(int(next(numbers)))]
        return {variable: table for variable, table in enumerate(tables) if variable not in self.evidence}

    def variations(self, ours: Mapping[int, Any]) -> list[float]:
        """Return the total variation of each of our marginals from the published one."""
        return [float(np.abs(ours[variable].values - table).sum()) / 2 for variable, table in self.marginals.items()]

    def queried_variations(self, infer: Any) -> list[float]:
        return self.variations(infer.query(list(self.marginals), self.evidence, joint=False)) if self.marginals else []


def model_paths(folder: Path) -> list[Path]:
    return sorted(
        [*folder.glob("*.uai"), *folder.glob("*.uai.gz"), *folder.glob("*.LG.xz")], key=lambda path: path.name.lower()
    )


def instances_in(folder: Path | None, names: Collection[str] | None = None) -> list[Instance]:
    """Return the folder's models, or those whose names begin with one of ``names``."""
    if folder is None:
        return []
    references = {}
    if (table := folder / "reference.csv").exists():
        for row in csv.DictReader(table.read_text().splitlines()):
            name = row.pop("name")
            references[name] = {key: float(cell) for key, cell in row.items() if cell and not cell.isalpha()}
    paths = [path for path in model_paths(folder) if not names or path.name.startswith(tuple(names))]
    return [Instance(path, references.get(_name_of(path), {})) for path in paths]


def _name_of(path: Path) -> str:
    return path.name.removesuffix(".gz").removesuffix(".uai").removesuffix(".LG.xz")


def squares(side: int) -> list[tuple[int, ...]]:
    corners = [row * side + column for row in range(side - 1) for column in range(side - 1)]
    return [(i, i + 1, i + side, i + side + 1) for i in corners]


def with_one_ninth(model: Any, side: int, **options: Any) -> FractionalCoveringInference:
    """Return the paper's set-up: 1/9 on edges and squares, and the rest on singletons."""
    cover = dict.fromkeys([*model.edges, *squares(side)], 1 / 9)
    loads = np.bincount([variable for region in cover for variable in region])
    cover |= {(variable,): 1 - load / 9 for variable, load in enumerate(loads.tolist())}
    return FractionalCoveringInference(model, squares(side), covering_numbers=cover, **options)


def load_kernels() -> None:
    """Load Numba, so that no result depends on which model came first."""
    infer = ConditionalCoveringInference(spin_glass(130, as_arrays=True))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Numba had to compile")
        infer.estimate(time_limit=1)
        infer.map_estimate(time_limit=2)
        picture = image_grid(np.random.default_rng(0).normal(size=(100, 100, 8)), np.eye(8))
        ConditionalCoveringInference(picture).map_estimate(time_limit=1)


def solver_of(infer: Any, evidence: dict[int, int] | None = None) -> Any:
    """Return the private solver, so that a single sweep or pass can be timed."""
    return infer._session(evidence, None).solver
