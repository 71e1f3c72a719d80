"""A folder of UAI models with what is known about them, and the paper's regions."""

import csv
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from pgmpy_fcover import FractionalCoveringInference, read_uai, read_uai_evidence


@dataclass
class Instance:
    """``reference`` is the model's row of reference.csv, in numbers."""

    path: Path
    reference: dict[str, float]

    @property
    def name(self) -> str:
        return self.path.stem

    @cached_property
    def model(self) -> Any:
        return read_uai(self.path)

    @cached_property
    def evidence(self) -> dict[int, int]:
        path = Path(f"{self.path}.evid")
        return read_uai_evidence(path) if path.exists() else {}

    def marginal_error(self, infer: Any) -> float | None:
        """Return the largest difference from NAME.uai.MAR, if there is such a file."""
        path = Path(f"{self.path}.MAR")
        if not path.exists():
            return None
        ours = infer.query([v for v in self.model if v not in self.evidence], self.evidence, joint=False)
        numbers, errors = iter(path.read_text().split()[1:]), []
        for variable in range(int(next(numbers))):
            theirs = [float(next(numbers)) for _ in range(int(next(numbers)))]
            if variable in ours:
                errors.append(np.abs(ours[variable].values - theirs).max())
        return max(errors)


def instances_in(folder: Path | None) -> list[Instance]:
    if folder is None:
        return []
    references = {}
    if (table := folder / "reference.csv").exists():
        for row in csv.DictReader(table.read_text().splitlines()):
            name = row.pop("name")
            references[name] = {key: float(cell) for key, cell in row.items() if cell and not cell.isalpha()}
    paths = sorted(folder.glob("*.uai"), key=lambda path: path.name.lower())
    return [Instance(path, references.get(path.stem, {})) for path in paths]


def squares(side: int) -> list[tuple[int, ...]]:
    corners = [row * side + column for row in range(side - 1) for column in range(side - 1)]
    return [(i, i + 1, i + side, i + side + 1) for i in corners]


def with_one_ninth(model: Any, side: int, **options: Any) -> FractionalCoveringInference:
    """Return the paper's set-up: 1/9 on edges and squares, and the rest on singletons."""
    cover = dict.fromkeys([*model.edges, *squares(side)], 1 / 9)
    loads = np.bincount([variable for region in cover for variable in region])
    cover |= {(variable,): 1 - load / 9 for variable, load in enumerate(loads.tolist())}
    return FractionalCoveringInference(model, squares(side), covering_numbers=cover, **options)


def solver_of(infer: Any, evidence: dict[int, int] | None = None) -> Any:
    """Return the private solver, so that a single sweep or pass can be timed."""
    return infer._session(evidence, None).solver
