"""The norms in which the studies measure errors, and the table of errors and rates that they return."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import firedrake as fd
import pandas as pd
from mpi4py import MPI
from ufl.core.expr import Expr

from ..problem.problem import Problem
from ..support.internals import Assembler, interpolator

#: A space of so many degrees more than that of u resolves a smooth formula far better than the error of u.
EXTRA_DEGREES = 2

#: Errors by their field and their norm, such as ("u", "L2").
Errors = Mapping[tuple[str, str], float]


def finer_function(problem: Problem) -> fd.Function:
    """Returns a zero Function like u, in a space so fine that a formula's interpolant does not limit the order."""
    space = problem.space
    degree = space.full_degree + EXTRA_DEGREES
    return fd.Function(fd.VectorFunctionSpace(space.mesh, "CG", degree, dim=problem.components))


class Norms:
    """The norms of v − exact, for any Function v in the problem's space. Every method is collective.

    Args:
        problem: Gives the space. Its weight is not in the norms. Two sublattices count together, each in the cells
            that have it.
        exact: A UFL expression, which is evaluated anew for each v. Without it, the norms are those of v.
    """

    def __init__(self, problem: Problem, exact: Expr | None = None) -> None:
        space = problem.space
        self._comm = space.comm
        self._v = fd.Function(space.V)
        self._evaluate_exact = None
        error = self._v
        if exact is not None:
            # Through an interpolant, the formula is compiled only once for all the norms.
            interpolant = finer_function(problem)
            self._evaluate_exact = interpolator(exact, interpolant)
            error = self._v - interpolant

        # Tested with a constant on each cell, the two integrals take a single assembly.
        square = _square(problem, error)
        squares = fd.as_vector([square, _square(problem, fd.grad(error))])
        on_each_cell = fd.TestFunction(fd.VectorFunctionSpace(space.mesh, "DG", 0, dim=2))
        self._squares = Assembler(fd.dot(squares, on_each_cell) * space.dx_fine)

        # A linear error is longest at a vertex. Any other is sampled between the nodes too.
        is_linear = space.full_degree == 1 and exact is None
        degree = 1 if is_linear else space.full_degree + EXTRA_DEGREES
        samples = fd.FunctionSpace(space.mesh, "CG", degree)
        if any(each.presence is not None for each in problem.sublattices):
            samples = fd.FunctionSpace(space.mesh, fd.BrokenElement(samples.ufl_element()))
        self._sample_lengths = interpolator(fd.sqrt(square), fd.Function(samples))

    def __call__(self, v: fd.Function) -> dict[str, float]:
        """Returns the norms "L2", "H1" and "Linf"."""
        norms = self.integral(v)
        longest = self._sample_lengths().dat.data_ro.max(initial=0)
        norms["Linf"] = self._comm.allreduce(longest, op=MPI.MAX)
        return norms

    def integral(self, v: fd.Function) -> dict[str, float]:
        """Returns the norms "L2" and "H1" alone, where ‖e‖²_H1 = ‖e‖²_L2 + ‖∇e‖²_L2."""
        v.dat.copy(self._v.dat)
        if self._evaluate_exact:
            self._evaluate_exact()
        by_cell = self._squares.assemble().dat.data_ro
        of_value, of_gradient = self._comm.allreduce(by_cell.sum(axis=0))
        return {"L2": math.sqrt(of_value), "H1": math.sqrt(of_value + of_gradient)}


def _square(problem: Problem, v: Expr) -> Expr:
    """Returns |v|² for a vector like u or for its gradient, without any sublattice that is absent."""
    squares = []
    for each in problem.sublattices:
        own = each.place.of(v)
        squares.append(fd.inner(own, own) if each.presence is None else each.presence * fd.inner(own, own))
    return sum(squares)


class Maxima(dict[tuple[str, str], float]):
    """The largest error so far, by field and norm."""

    def add(self, field: str, norms: Mapping[str, float]) -> None:
        """Takes in a field's errors at one more time."""
        for norm, error in norms.items():
            self[field, norm] = max(self.get((field, norm), 0.0), error)


class Refinement(NamedTuple):
    """One run of a study: the columns that describe it, such as its mesh size, and its errors."""

    columns: Mapping[str, float]
    errors: Errors


def tabulate(variable: str, refinements: Iterable[Refinement]) -> pd.DataFrame:
    """Returns a table with a row for each field, norm and run.

    Its `rate` is Δ log(error) / Δ log(variable) from the run before, and NaN for the first run or an error of zero.

    Args:
        variable: The column that is refined, such as "h".
        refinements: The runs, in the order in which they are refined.
    """
    rows = []
    for columns, errors in refinements:
        for (field, norm), error in errors.items():
            rows.append({**columns, "field": field, "norm": norm, "error": error})
    # In descending order, u comes before H.
    table = pd.DataFrame(rows).sort_values(["field", "norm"], ascending=[False, True], kind="stable")
    logarithms = table[[variable, "error"]].map(lambda value: math.log(value) if value > 0 else math.nan)
    changes = logarithms.groupby([table["field"], table["norm"]]).diff()
    # An adaptive run whose steps are limited by stability takes the same ones at any tolerance, and so has no rate.
    table["rate"] = changes["error"] / changes[variable].replace(0, math.nan)
    return table.reset_index(drop=True)
