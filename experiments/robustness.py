"""Iterations per step on a coarse and a fine mesh, over the range of the coefficients."""

import dataclasses
import functools
import itertools

import firedrake as fd
import numpy as np
import pandas as pd
from common import FIELDSPLIT, options, save, unit_space

import llbloch

BASE = {"lambda_r": 1, "lambda_e": 1e-3, "gamma": 2, "kappa": 2, "mu": 1, "beta": -0.4, "k": 2.5e-3}
WEAK = {"lambda_r": 0.02, "lambda_e": 0}
VARIANTS = {
    "base": {},
    "λe = 0": {"lambda_e": 0},
    "λe = 10": {"lambda_e": 10},
    "k = 1e-5": {"k": 1e-5},
    "k = 0.1": {"k": 0.1},
    "γ/λr = 100, λe = 0": WEAK,
    "κ = 1e6": {"kappa": 1e6},
    "κ = 1e6, γ/λr = 100, λe = 0": WEAK | {"kappa": 1e6},
    "DMI": {"D_interfacial": 2, "D_bulk": 2},
    "degree 2": {"degree": 2},
    "unstructured": {"unstructured": True},
    "unstructured, κ = 1e6, γ/λr = 100, λe = 0": WEAK | {"kappa": 1e6, "unstructured": True},
}
SCHEMES = {
    "euler": llbloch.Euler,
    "crank-nicolson": llbloch.CrankNicolson,
    "adaptive": lambda k: llbloch.Adaptive(1e-4, k),
}


@functools.cache
def space_for(cells: int, degree: int, quadrature: str, unstructured: bool) -> llbloch.Space:
    """The unit square, with cells² cells' worth of nodes."""
    if not unstructured:
        return unit_space(2, cells // degree, degree, quadrature)
    from scipy.spatial import Delaunay

    points = np.stack(np.meshgrid(*[np.linspace(0, 1, cells + 1)] * 2), axis=-1)
    points[1:-1, 1:-1] += np.random.default_rng(0).uniform(-0.3, 0.3, (cells - 1, cells - 1, 2)) / cells
    points = points.reshape(-1, 2)
    plex = fd.mesh.plex_from_cell_list(2, Delaunay(points).simplices, points, fd.COMM_WORLD)
    return llbloch.Space(fd.Mesh(plex), degree, quadrature)


def iterations(
    scheme: str, cells: int, steps: int, k: float, degree: int = 1, unstructured: bool = False, **model
) -> float:
    space = space_for(cells, degree, "nodal" if model["kappa"] > 100 else "exact", unstructured)
    x, y = (fd.cos(fd.pi * coordinate) for coordinate in fd.SpatialCoordinate(space.mesh))
    polar, azimuth = 1 + 0.6 * x * y, y + 0.5 * x
    u0 = space.project([fd.sin(polar) * fd.cos(azimuth), fd.sin(polar) * fd.sin(azimuth), fd.cos(polar)], "interpolate")
    # The adaptive scheme starts at k too, and shortens it as it must.
    solver = dataclasses.replace(FIELDSPLIT, options={"ts_time_step": k} if scheme == "adaptive" else {})
    run = llbloch.Simulation(llbloch.Model(**model), space, u0, SCHEMES[scheme](k), 100 * k, solver)
    return sum(state.linear_iterations for state in itertools.islice(run, steps + 1)) / steps


if __name__ == "__main__":
    arguments, rows = options(__doc__, cells=[32, 256], steps=3, schemes=list(SCHEMES)), []
    for scheme, (name, changes), cells in itertools.product(arguments.schemes, VARIANTS.items(), arguments.cells):
        count = iterations(scheme, cells, arguments.steps, **BASE | changes)
        rows.append({"scheme": scheme, "variant": name, "cells": cells, "iterations_per_step": count})
        fd.PETSc.Sys.Print(rows[-1])
        fd.PETSc.garbage_cleanup(fd.COMM_WORLD)
    save(pd.DataFrame(rows), arguments.out, "benchmark_robustness")
