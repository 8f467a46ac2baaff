"""The preconditioner of the preset "fieldsplit", which solves the stages of a step one after the other."""

import functools

import numpy as np
from firedrake import PETSc

from ...support.errors import InputError
from .coarsening import prolongations
from .shape import FIELD, MOTION, Splitting, U
from .stage import Stage
from .stage_solver import StageSolver
from .system import System


class Preconditioner:
    """A PETSc Python preconditioner for the fields of a System. shape.py has the method and the symbols.

    Create it and use it with the PETSc options inserted. Every method is collective.

    Attributes:
        solvers: The fieldsplit of each stage.
    """

    _splitting: Splitting

    def __init__(self, system: System) -> None:
        self.system = system
        grids = functools.cache(functools.partial(prolongations, system.space))
        self.solvers = [StageSolver(Stage(system, number, grids)) for number in range(system.stages)]

    def refresh(self) -> None:
        """Brings it to a new Jacobian."""
        splitting = self.system.splitting()
        if splitting is None:
            raise InputError("pc_type: our fieldsplit does not suit this scheme; remove the option, to get LU")
        self._splitting = splitting
        for solver in self.solvers:
            solver.stage.set_splitting(splitting)
            solver.refresh()

    def observe(self, iterations: int, reduction: float) -> None:
        """Notes a linear solve, which took so many iterations to reduce its residual so far."""
        for solver in self.solvers:
            solver.observe(iterations, reduction)

    def give_up_scalar_blocks(self) -> None:
        """Notes a linear solve that has failed."""
        for solver in self.solvers:
            solver.give_up_scalar_blocks()

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        """Applies the preconditioner. PETSc calls it."""
        residuals = self.system.parts(residual.array_r)
        corrections = self.system.parts(correction.array_w)
        if self.system.stages == 1:
            self._solve_only_stage(residuals, corrections)
        else:
            self._solve_in_turn(residuals, corrections)
        self.system.problem.pinned.clear(corrections)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Describes the solvers of the stages, for -snes_view."""
        for number, solver in enumerate(self.solvers, start=1):
            if len(self.solvers) > 1:
                viewer.printfASCII(f"Stage {number} of {len(self.solvers)}, in turn. ")
            solver.view(viewer)

    def _solve_only_stage(self, residuals: np.ndarray, corrections: np.ndarray) -> None:
        """Does what `_solve_in_turn` does for one stage, where each matrix is a number, and spares its copies."""
        splitting = self._splitting
        self.solvers[0].apply(splitting.row_mixing.ravel() / self.system.row_scales, residuals, corrections)
        if splitting.to_u.item() != 1:
            corrections[U] *= splitting.to_u.item()

    def _solve_in_turn(self, residuals: np.ndarray, corrections: np.ndarray) -> None:
        problem = self.system.problem
        splitting = self._splitting
        mixed = np.empty_like(residuals)
        for equation in (FIELD, MOTION):
            mixing = splitting.row_mixing[equation] / self.system.row_scales[equation::2]
            mixed[equation::2] = np.tensordot(mixing, residuals[equation::2], axes=1)

        # These hold v until the last line.
        solved = corrections[U::2]
        for number, solver in enumerate(self.solvers):
            own = slice(2 * number, 2 * number + 2)
            if number:
                of_earlier = np.tensordot(splitting.rates[number, :number], solved[:number], axes=1)
                mixed[own][MOTION] += problem.pinned.cleared(problem.mass(of_earlier))
            solver.apply(np.ones(2), mixed[own], corrections[own])
        solved[:] = np.tensordot(splitting.to_u, solved, axes=1)
