"""Norms of a difference of two fields, in space and accumulated over time."""

import math
from collections.abc import Iterable

import firedrake as fd
import pandas as pd
from mpi4py import MPI
from ufl.core.expr import Expr

from ..space import Space
from ..support.internals import Assembler, interpolator


class Norms:
    """The L², H¹ and L∞ norms of a Function of `space`, less `exact` if that is given."""

    def __init__(self, space: Space, exact: Expr | None = None) -> None:
        self.space, self.v, self.resolve = space, fd.Function(space.V), None
        error = self.v
        if exact is not None:
            # Two degrees more resolve it far better than the error, and its formula is then compiled only once.
            resolved = fd.Function(fd.VectorFunctionSpace(space.mesh, "CG", space.full_degree + 2, dim=3))
            self.resolve, error = interpolator(exact, resolved), self.v - resolved
        cell = fd.TestFunction(fd.VectorFunctionSpace(space.mesh, "DG", 0, dim=2))
        squares = fd.as_vector([fd.inner(error, error), fd.inner(fd.grad(error), fd.grad(error))])
        self.squares = Assembler(fd.dot(squares, cell) * space.dx_fine)
        linear = space.full_degree == 1 and exact is None
        samples = fd.Function(fd.FunctionSpace(space.mesh, "CG", 1 if linear else space.full_degree + 2))
        self.lengths = interpolator(fd.sqrt(fd.inner(error, error)), samples)

    def integral(self, v: fd.Function) -> dict[str, float]:
        """L² and H¹ alone."""
        v.dat.copy(self.v.dat)
        if self.resolve:
            self.resolve()
        value, gradient = self.space.comm.allreduce(self.squares.assemble().dat.data_ro.sum(axis=0))
        return {"L2": math.sqrt(value), "H1": math.sqrt(value + gradient)}

    def __call__(self, v: fd.Function) -> dict[str, float]:
        norms = self.integral(v)
        largest = self.lengths().dat.data_ro.max(initial=0)
        return norms | {"Linf": self.space.comm.allreduce(largest, op=MPI.MAX)}


class Maxima(dict[tuple[str, str], float]):
    """The largest value so far of each norm of each field."""

    def add(self, field: str, norms: dict[str, float]) -> None:
        for norm, value in norms.items():
            self[field, norm] = max(self.get((field, norm), 0.0), value)


def tabulate(variable: str, levels: Iterable[tuple[dict[str, float], dict[tuple[str, str], float]]]) -> pd.DataFrame:
    """A row for each level, field and norm. `rate` is the slope against `variable` from the level before."""
    rows = [
        columns | {"field": field, "norm": norm, "error": error}
        for columns, errors in levels
        for (field, norm), error in errors.items()
    ]
    table = pd.DataFrame(rows).sort_values(["field", "norm"], ascending=[False, True], kind="stable")
    logs = table[[variable, "error"]].map(lambda value: math.log(value) if value > 0 else math.nan)
    changes = logs.groupby([table["field"], table["norm"]]).diff()
    return table.assign(rate=changes["error"] / changes[variable]).reset_index(drop=True)
