"""Measures max over n of ‖u_h − u_{h/2}‖, and the same for H, in the paper's simulations 1 and 2.

It follows the conventions that reproduce the paper's plots, which docs/paper.md lists. For true norms, start from
rates/space_rates.py instead. It writes paper_figures/published.csv, with our values beside those of
published_values.csv, from which draw_errors.py draws simulation{1,2}_errors.png.

    python -m experiments.paper.errors --levels 3 --end 0.05 --out runs/small
"""

import itertools
from collections import defaultdict
from pathlib import Path

import firedrake as fd
import pandas as pd

import llbloch
from experiments.common import options, save
from experiments.simulations import PAPER_END, paper_simulation, unit_space
from llbloch.support.internals import Assembler

#: The cells along a side of the paper's coarsest mesh.
COARSEST = 4
#: The published maxima leave out the steps before this one.
FIRST_STEP = 3


class Difference:
    """Measures the difference of Functions on two meshes.

    Both go into equispaced cubics on the coarse mesh, as in FEniCS's `errornorm`. The interpolation and the forms are
    prepared once, since they serve every step.
    """

    def __init__(self, coarse: llbloch.Space, fine: llbloch.Space) -> None:
        cubics = fd.VectorFunctionSpace(coarse.mesh, "CG", 3, dim=coarse.V.value_size, variant="equispaced")
        self.coarse = fd.Function(coarse.V)
        self.fine = fd.Function(fine.V)
        self.transferred = fd.Function(cubics)
        self.error = fd.Function(cubics)
        self.error_at_vertices = fd.Function(coarse.V)
        self.transfer = fd.get_interpolator(fd.interpolate(self.fine, cubics))
        self.value_squared = Assembler(fd.inner(self.error, self.error) * fd.dx)
        self.gradient_squared = Assembler(fd.inner(fd.grad(self.error), fd.grad(self.error)) * fd.dx)

    def norms(self, coarse: fd.Function, fine: fd.Function) -> dict[str, float]:
        """Returns the norms of coarse − fine. L∞ is the largest single component at the coarse mesh's vertices."""
        self.coarse.assign(coarse)
        self.fine.assign(fine)
        self.transfer.assemble(tensor=self.transferred)
        self.error.interpolate(self.coarse - self.transferred)
        value = self.value_squared.assemble()
        gradient = self.gradient_squared.assemble()
        self.error_at_vertices.interpolate(self.error)
        with self.error_at_vertices.dat.vec_ro as vector:
            largest = vector.norm(fd.PETSc.NormType.INFINITY)
        return {"L2": value**0.5, "H1": (value + gradient) ** 0.5, "Linf": largest}


def largest_differences(number: int, meshes: list[int], end: float) -> pd.DataFrame:
    """Returns the largest difference over time between each mesh and the next, for each field and norm.

    Args:
        number: The paper's simulation.
        meshes: The cells along a side of each mesh, from the coarsest.
        end: The final time.
    """
    spaces = [unit_space(2, cells) for cells in meshes]
    differences = [Difference(coarse, fine) for coarse, fine in itertools.pairwise(spaces)]
    simulations = [paper_simulation(number, space, end=end) for space in spaces]

    largest: dict[tuple[str, str, int], float] = defaultdict(float)
    # The simulations step side by side, so that no history need be stored.
    for states in zip(*simulations):
        if states[0].index < FIRST_STEP:
            continue
        for cells, difference, (coarse, fine) in zip(meshes, differences, itertools.pairwise(states)):
            for field in ("u", "H"):
                norms = difference.norms(getattr(coarse, field), getattr(fine, field))
                for norm, error in norms.items():
                    largest[field, norm, cells] = max(error, largest[field, norm, cells])

    return pd.DataFrame(
        {"simulation": number, "field": field, "norm": norm, "cells": cells, "computed": error}
        for (field, norm, cells), error in largest.items()
    )


def main() -> None:
    arguments = options(__doc__, levels=5, end=PAPER_END)
    # Each level is compared with the next, so there is one mesh more.
    meshes = [COARSEST * 2**level for level in range(arguments.levels + 1)]
    computed = pd.concat(largest_differences(number, meshes, arguments.end) for number in (1, 2))
    published = pd.read_csv(Path(__file__).with_name("published_values.csv"))
    save(published.merge(computed), arguments.out, "published")


if __name__ == "__main__":
    main()
