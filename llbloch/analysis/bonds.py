"""The coupling between the two spins of a node, as the preconditioners see it.

It is often 10⁴ times as strong as the anisotropy. It resists a canting of the two, and leaves them free to turn as one.
"""

import firedrake as fd
import numpy as np
import ufl
from firedrake import PETSc
from ufl.core.expr import Expr

from ..problem.problem import Problem
from ..support.parallel import everywhere
from ..support.sparse import from_entries


def coupling_coefficient(problem: Problem) -> Expr | None:
    """Returns the J of the energy density −J u_a·u_b, or None if the problem has no such term."""
    for term in problem.terms:
        if len(problem.sublattices) == 2 and term.name == "sublattice_coupling":
            parallel, opposite = (term.density(ufl.as_vector([1, 0, 0, sign, 0, 0]), None) for sign in (1, -1))
            return problem.weight * (opposite - parallel) / 2
    return None


class Bonds:
    """The quadratic form |J| |v_a − sign(J) v_b|², lumped at the nodes. Making it is collective.

    Args:
        problem: It gives J with its coefficients as they now are. With one sublattice there is none.

    Attributes:
        strength: The lumped |J| for each spin.
        order: For each spin, its sign in a change that the form does not resist. It is 1 for the first sublattice.
    """

    def __init__(self, problem: Problem) -> None:
        space = problem.space
        self._comm = space.comm
        spins = space.owned * len(problem.sublattices)
        self.strength = np.zeros(spins)
        self.order = np.ones(spins)
        self._exist = False
        J = coupling_coefficient(problem)
        if J is None:
            return
        form = J * fd.TrialFunction(space.scalar) * fd.TestFunction(space.scalar) * space.dx
        lumped = fd.assemble(form, diagonal=True).dat.data_ro
        self._exist = not everywhere(self._comm, not lumped.any())
        self.strength = np.repeat(np.abs(lumped), 2)
        # Uncoupled nodes follow the others, so that such a change is as smooth as it can be.
        prevailing = self._comm.allreduce(lumped.sum())
        self.order[1::2] = np.where(np.where(lumped == 0, prevailing, lumped) < 0, -1, 1)

    def __bool__(self) -> bool:
        return self._exist

    def matrix(self) -> PETSc.Mat:
        """Returns the form's matrix on the spins. It is collective."""
        owned = len(self.order)
        spins = (self._comm.exscan(owned) or 0) + np.arange(owned).reshape(-1, 2)
        between = -self.order[1::2] * self.strength[1::2]
        entries = np.stack([self.strength, np.repeat(between, 2)], axis=1)
        columns = np.stack([spins.ravel(), spins[:, ::-1].ravel()], axis=1)
        return from_entries(self._comm, owned, spins.reshape(-1, 1), columns, entries)
