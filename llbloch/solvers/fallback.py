"""Solves a step whose length is given, with ever safer solvers until one converges."""

from typing import Any

import firedrake as fd
import numpy as np
from firedrake import PETSc

from ..errors import RunError
from ..limits import can_factorise
from ..petsc_options import in_force, inserted
from .newton import Newton, Reason, choose_preset, preset_options
from .presets import SAFE, SAFE_FIELDSPLIT, Solver
from .system import System, halves, load


class FallbackSolver:
    def __init__(self, system: System, solver: Solver) -> None:
        self.system = system
        preset = choose_preset(system, solver)
        fast = preset_options(system, preset)
        ladder = [fast]
        if preset == "fieldsplit":
            ladder.append(fast | SAFE | SAFE_FIELDSPLIT)
        if preset == "direct" or can_factorise(system.space.dim, system.space.scalar.dim(), system.comm):
            ladder.append(preset_options(system, "direct") | SAFE)
        self.ladder = [options | dict(solver.options) for options in ladder]
        self.options = in_force(self.ladder[0])
        self.x = system.layout.duplicate()
        self.fast = self._newton(self.ladder[0])

    def solve(self, u: fd.Function, H: fd.Function, guess: np.ndarray) -> tuple[int, int, int]:
        """Leaves the solution of the step from u and H in system.w. Returns the iterations and the retries."""
        work, failures = np.zeros(2, dtype=int), []
        for retries, options in enumerate(self.ladder):
            halves(self.x.array_w)[:] = (u.dat.data_ro, H.dat.data_ro) if retries else guess
            load(self.x, self.system.w)
            newton = self._newton(options) if retries else self.fast
            newton.begin_step(u.dat.data_ro, float(self.system.k))
            with inserted(options):
                newton.snes.solve(None, self.x)
            work += newton.iterations
            if newton.snes.getConvergedReason() > 0:
                load(self.x, self.system.w)
                return int(work[0]), int(work[1]), retries
            failures.append(newton.failure())
            if newton.preconditioner and newton.snes.getConvergedReason() == Reason.DIVERGED_LINEAR_SOLVE:
                newton.preconditioner.give_up_scalar()
        raise RunError("; then ".join(failures))

    def _newton(self, options: dict[str, Any]) -> Newton:
        with inserted(options):
            newton = Newton(self.system, PETSc.SNES().create(self.system.comm))
            newton.snes.setFunction(lambda snes, x, f: newton.system.residual(x, f), self.x.duplicate())
            newton.snes.setJacobian(lambda snes, x, J, P: newton.linearise(x), newton.J)
            newton.configure(newton.snes)
        return newton
