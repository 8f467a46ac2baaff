"""The error plots of simulations 1 and 2, by the conventions that reproduce them (docs/paper.md)."""

from collections.abc import Iterator
from pathlib import Path

import firedrake as fd
import pandas as pd
from common import END, options, paper_simulation, save, unit_space
from firedrake.assemble import get_assembler

import llbloch

FIRST_STEP = 3


class Comparison:
    """Both solutions go into equispaced cubics on the coarse mesh, as in FEniCS's errornorm."""

    def __init__(self, coarse: llbloch.Space, fine: llbloch.Space) -> None:
        cubics = fd.VectorFunctionSpace(coarse.mesh, "CG", 3, dim=3, variant="equispaced")
        self.coarse, self.fine = fd.Function(coarse.V), fd.Function(fine.V)
        self.transferred, self.error, self.nodal = fd.Function(cubics), fd.Function(cubics), fd.Function(coarse.V)
        self.transfer = fd.get_interpolator(fd.interpolate(self.fine, cubics))
        self.squares = [get_assembler(fd.inner(e, e) * fd.dx) for e in (self.error, fd.grad(self.error))]

    def __call__(self, coarse: fd.Function, fine: fd.Function) -> dict[str, float]:
        self.coarse.assign(coarse)
        self.fine.assign(fine)
        self.transfer.assemble(tensor=self.transferred)
        self.error.interpolate(self.coarse - self.transferred)
        value, gradient = (square.assemble() for square in self.squares)
        with self.nodal.interpolate(self.error).dat.vec_ro as vertices:
            largest = vertices.norm(fd.PETSc.NormType.INFINITY)
        return {"L2": value**0.5, "H1": (value + gradient) ** 0.5, "Linf": largest}


def errors(number: int, cells: list[int], end: float) -> Iterator[dict]:
    spaces = [unit_space(2, n) for n in [*cells, 2 * cells[-1]]]
    comparisons = [Comparison(coarse, fine) for coarse, fine in zip(spaces, spaces[1:])]
    largest: dict[tuple, float] = {}
    for states in zip(*(paper_simulation(number, space, end=end) for space in spaces)):
        for n, compare, coarse, fine in zip(cells, comparisons, states, states[1:]):
            for field in "uH" if coarse.index >= FIRST_STEP else "":
                for norm, error in compare(getattr(coarse, field), getattr(fine, field)).items():
                    largest[field, norm, n] = max(error, largest.get((field, norm, n), 0))
    for (field, norm, n), error in largest.items():
        yield {"simulation": number, "field": field, "norm": norm, "cells": n, "computed": error}


if __name__ == "__main__":
    arguments = options(__doc__, levels=5, end=END)
    cells = [4 * 2**level for level in range(arguments.levels)]
    computed = pd.DataFrame(row for number in (1, 2) for row in errors(number, cells, arguments.end))
    published = pd.read_csv(Path(__file__).with_name("published_values.csv"))
    save(published.merge(computed), arguments.out, "published")
