"""Counts the fieldsplit's iterations per step on a coarse and a fine mesh, over the range of the coefficients.

It writes paper_figures/benchmark_robustness.csv, which draw_robustness.py puts into docs/performance.md.

    python -m experiments.benchmarks.robustness --cells 16 32 --schemes euler --out runs/benchmark
"""

import dataclasses
import functools
import itertools
from collections.abc import Mapping

import firedrake as fd
import numpy as np
import pandas as pd
from scipy.spatial import Delaunay

import llbloch
from experiments.common import options, save
from experiments.simulations import FIELDSPLIT, unit_space

BASE_COEFFICIENTS = {"lambda_r": 1, "lambda_e": 1e-3, "gamma": 2, "kappa": 2, "mu": 1, "beta": -0.4}
WEAK_DAMPING = {"lambda_r": 0.02, "lambda_e": 0}
STIFF_LENGTH = {"kappa": 1e6}
#: A larger κ than this gets nodal quadrature, as a real material does.
LARGEST_EXACT_KAPPA = 100
#: The unstructured mesh moves each inner vertex of a lattice by up to this fraction of a cell.
JITTER = 0.3


@dataclasses.dataclass(frozen=True)
class Variant:
    """One problem: the coefficients in which it differs from the base, its time step and its kind of space."""

    changes: Mapping[str, float] = dataclasses.field(default_factory=dict)
    step: float = 2.5e-3
    degree: int = 1
    is_unstructured: bool = False


VARIANTS = {
    "base": Variant(),
    "λe = 0": Variant({"lambda_e": 0}),
    "λe = 10": Variant({"lambda_e": 10}),
    "k = 1e-5": Variant(step=1e-5),
    "k = 0.1": Variant(step=0.1),
    "γ/λr = 100, λe = 0": Variant(WEAK_DAMPING),
    "κ = 1e6": Variant(STIFF_LENGTH),
    "κ = 1e6, γ/λr = 100, λe = 0": Variant(WEAK_DAMPING | STIFF_LENGTH),
    "DMI": Variant({"D_interfacial": 2, "D_bulk": 2}),
    "degree 2": Variant(degree=2),
    "unstructured": Variant(is_unstructured=True),
    "unstructured, κ = 1e6, γ/λr = 100, λe = 0": Variant(WEAK_DAMPING | STIFF_LENGTH, is_unstructured=True),
}
#: Makes each scheme from the time step.
SCHEMES = {
    "euler": llbloch.Euler,
    "crank-nicolson": llbloch.CrankNicolson,
    "adaptive": functools.partial(llbloch.Adaptive, 1e-4),
}


def unstructured_square(cells: int) -> fd.MeshGeometry:
    """Returns the Delaunay mesh of a lattice in the unit square whose inner vertices are moved at random."""
    ticks = np.linspace(0, 1, cells + 1)
    lattice = np.stack(np.meshgrid(ticks, ticks), axis=-1)
    lattice[1:-1, 1:-1] += np.random.default_rng(0).uniform(-JITTER, JITTER, (cells - 1, cells - 1, 2)) / cells
    points = lattice.reshape(-1, 2)
    return fd.Mesh(fd.mesh.plex_from_cell_list(2, Delaunay(points).simplices, points, fd.COMM_WORLD))


@functools.cache
def square_space(cells: int, degree: int, quadrature: str, is_unstructured: bool) -> llbloch.Space:
    """Returns a space on the unit square. A structured one has as many nodes at any degree as at degree 1."""
    if is_unstructured:
        return llbloch.Space(unstructured_square(cells), degree, quadrature)
    return unit_space(2, cells // degree, degree, quadrature)


def initial_data(space: llbloch.Space) -> fd.Function:
    """Returns a smooth u of length 1 that meets the boundary condition."""
    cos_x, cos_y = (fd.cos(fd.pi * coordinate) for coordinate in fd.SpatialCoordinate(space.mesh))
    polar = 1 + 0.6 * cos_x * cos_y
    azimuth = cos_y + 0.5 * cos_x
    direction = [fd.sin(polar) * fd.cos(azimuth), fd.sin(polar) * fd.sin(azimuth), fd.cos(polar)]
    return space.project(direction, "interpolate")


def iterations_per_step(scheme_name: str, variant: Variant, cells: int, steps: int) -> float:
    """Returns the mean of the linear iterations over the first steps of a run."""
    coefficients = {**BASE_COEFFICIENTS, **variant.changes}
    quadrature = "nodal" if coefficients["kappa"] > LARGEST_EXACT_KAPPA else "exact"
    space = square_space(cells, variant.degree, quadrature, variant.is_unstructured)
    solver = FIELDSPLIT
    if scheme_name == "adaptive":
        # It starts at the same step as the others, and shortens that as it must.
        solver = llbloch.Solver("fieldsplit", {"ts_time_step": variant.step})
    scheme = SCHEMES[scheme_name](variant.step)
    # The run is left long before this time.
    end = 100 * variant.step
    simulation = llbloch.Simulation(llbloch.Model(**coefficients), space, initial_data(space), scheme, end, solver)
    states = itertools.islice(simulation, steps + 1)
    return sum(state.linear_iterations for state in states) / steps


def main() -> None:
    arguments = options(__doc__, cells=[32, 256], steps=3, schemes=list(SCHEMES))
    rows = []
    for scheme_name, variant_name, cells in itertools.product(arguments.schemes, VARIANTS, arguments.cells):
        count = iterations_per_step(scheme_name, VARIANTS[variant_name], cells, arguments.steps)
        row = {"scheme": scheme_name, "variant": variant_name, "cells": cells, "iterations_per_step": count}
        rows.append(row)
        fd.PETSc.Sys.Print(row)
        # PETSc frees the finished solvers only when it is asked to.
        fd.PETSc.garbage_cleanup(fd.COMM_WORLD)
    save(pd.DataFrame(rows), arguments.out, "benchmark_robustness")


if __name__ == "__main__":
    main()
