"""What the experiments share: the paper's simulations, a smooth test problem, and their command line."""

import argparse
import dataclasses
import sys
from pathlib import Path
from typing import Any

import firedrake as fd
import pandas as pd
from firedrake import cos, pi, sin

import llbloch

FIGURES = Path(__file__).parents[1] / "paper_figures"
FIELDSPLIT = llbloch.Solver("fieldsplit")
STEP, END = 2.5e-3, 0.5
PAPER = {
    1: llbloch.Model(lambda_e=1, lambda_r=4, gamma=10, kappa=2, mu=1, beta=-0.1, axis=(0, 0, 1)),
    2: llbloch.Model(lambda_e=1e-3, lambda_r=4, gamma=5, kappa=3, mu=-1, beta=0.2, axis=(0, 1, 0)),
}
SMOOTH = llbloch.Model(lambda_e=0.01, lambda_r=0.5, gamma=1, kappa=1, mu=1, beta=-0.4)


def unit_space(dim: int, cells: int, degree: int = 1, quadrature: str = "exact") -> llbloch.Space:
    if dim == 2:
        return llbloch.Space(fd.UnitSquareMesh(cells, cells, diagonal="right"), degree, quadrature)
    mesh = fd.UnitIntervalMesh(cells) if dim == 1 else fd.UnitCubeMesh(cells, cells, cells)
    return llbloch.Space(mesh, degree, quadrature)


def paper_simulation(
    number: int, space: llbloch.Space, step: Any = STEP, end: float = END, **changes: float
) -> llbloch.Simulation:
    x, y = fd.SpatialCoordinate(space.mesh)
    c, s = cos(2 * pi * x), sin(2 * pi * y)
    u0 = space.project([c, s, 2 * c * s] if number == 1 else [-2 * y * c, 4 * x**2 * s, 2 * c * s], "interpolate")
    model = dataclasses.replace(PAPER[number], **changes)
    return llbloch.Simulation(model, space, u0, llbloch.Euler(step), end, FIELDSPLIT)


def smooth_data(space: llbloch.Space, t: Any = 0.0) -> Any:
    """Cosines, so that u and H meet the boundary conditions."""
    x, y, z = [*(cos(pi * coordinate) for coordinate in fd.SpatialCoordinate(space.mesh)), 1, 1][:3]
    return fd.as_vector([0.6 + 0.2 * x * cos(3 * t), 0.2 * y * z + 0.3 * sin(2 * t), 0.4 + 0.1 * x * y * cos(t)])


def options(description: str | None, **defaults: Any) -> argparse.Namespace:
    """Reads --out, and an option for each default. Options with one dash are left to PETSc."""
    parser = argparse.ArgumentParser(description=description, allow_abbrev=False)
    for name, value in {"out": FIGURES, **defaults}.items():
        many = isinstance(value, list)
        kind = type(value[0] if many else value)
        parser.add_argument(
            f"--{name}", type=kind, default=value, nargs="+" if many else None, help="default: %(default)s"
        )
    arguments, rest = parser.parse_known_args()
    if unknown := [word for word in rest if word.startswith("--")]:
        parser.error(f"unknown option {unknown[0]}")
    for word in sys.argv:
        if word.startswith("--"):  # PETSc has seen these too, and would report them as unused.
            fd.PETSc.Options().delValue(word)
    return arguments


def save(table: pd.DataFrame, folder: Path, name: str, digits: int = 7) -> None:
    if fd.COMM_WORLD.rank == 0:
        folder.mkdir(parents=True, exist_ok=True)
        table.to_csv(aside := folder / f"{name}.tmp", index=False, float_format=f"%.{digits}g")
        aside.replace(folder / f"{name}.csv")
        print(f"Wrote {folder / name}.csv", flush=True)
