"""Keeps the length of u at nodes with no damping, where nothing would pull back the integrator's error in it."""

from collections.abc import Iterable

import firedrake as fd
import numpy as np
from firedrake import PETSc

from ...problem.problem import Problem
from ...support.coefficients import as_matrix
from ...support.internals import Assembler
from .shape import U
from .spins import by_sublattice, own_trace, space_of_spins
from .system import System


def only_damping_changes_lengths(problem: Problem) -> bool:
    """Returns whether the equation keeps the length of each spin where λr and any exchange relaxation are zero."""
    has_sources = any(each.model.sources for each in problem.sublattices)
    return problem.space.quadrature == "nodal" and not problem.has_lambda_e and not has_sources


class LengthKeeper:
    """Restores the lengths after each step of a system for which `only_damping_changes_lengths`."""

    def __init__(self, system: System) -> None:
        self.system = system
        damping = as_matrix(system.problem.damping(system.carrier(0)))
        tests = by_sublattice(fd.TestFunction(space_of_spins(system.space)))
        form = 0
        for each, test in zip(system.problem.sublattices, tests):
            presence = 1 if each.presence is None else each.presence
            form += presence * own_trace(damping, each) * test * system.space.dx
        self._damping_at_nodes = Assembler(form)

    def restore(self, x: PETSc.Vec, old: np.ndarray, times: Iterable[float]) -> None:
        """Gives the u in x the length of `old`, at each spin with no damping at any of the times. It is collective."""
        system = self.system
        system.load(x)
        old = system.problem.spins(old)
        undamped = np.ones(len(old), dtype=bool)
        for time in times:
            system.problem.set_time(time)
            undamped &= self._damping_at_nodes.assemble().dat.data_ro.ravel() == 0
            if not system.comm.allreduce(int(undamped.any())):
                return

        u = system.problem.spins(system.parts(x.array)[U])
        old_length = np.linalg.norm(old, axis=1)
        length = np.linalg.norm(u, axis=1)
        factor = np.divide(old_length, length, out=np.ones(len(u)), where=undamped & (length > 0))
        u *= factor[:, None]
