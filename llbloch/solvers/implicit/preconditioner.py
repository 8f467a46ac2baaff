"""The fieldsplit preconditioner: which blocks it uses, and when it rebuilds them."""

import math

import numpy as np
from firedrake import PETSc

from ...problem.compiled.cycle import Cycle
from ...support.errors import InputError
from ..presets import block_options
from .blocks import Blocks, CoupledBlocks, FusedBlocks, ScalarBlocks
from .coarsening import prolongations
from .system import System, halves

#: Scalar blocks serve while N, and the gyroscopic term, are at most these multiples of the terms that they keep.
STIFFNESS_LIMIT, SKEWNESS_LIMIT = 1.0, 0.6
#: Beyond this multiple, multigrid takes whole V-cycles.
STIFF = 10.0
#: Blocks serve steps up to this factor longer or shorter than the one they were built for.
STEP_RANGE = 1.6
#: A solve is slow if it needs this many times the iterations per decade of the first one on fresh blocks.
SLOW = 1.6
#: The terms are measured again after a slow solve, or after this many builds.
REMEASURE = 10


def _is_tuned(system: System) -> bool:
    """Whether any option asks for other than the fused cycles do. PETSc's own solvers then take each component."""
    usual = block_options(system.problem.has_lambda_e, system.space.quadrature)
    given = {name: value for name, value in PETSc.Options().getAll().items() if "fieldsplit_" in name}
    return given != {name: str(value) for name, value in usual.items()} | {"pc_fieldsplit_type": "multiplicative"}


class Preconditioner:
    """A PETSc Python preconditioner, which changes variables around a fieldsplit that has the user's options."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.choice = PETSc.Options().getString("llbloch_blocks", "auto")
        if self.choice not in ("auto", "scalar", "coupled"):
            raise InputError(f"llbloch_blocks: {self.choice!r} is unknown; choose from auto, scalar, coupled")
        self.blocks: Blocks | None = None
        self.stale, self.builds = True, 0

    def refresh(self) -> None:
        """Called at each new Jacobian."""
        u = self.system.w.dat[0].data_ro
        if self.blocks and not self.stale and not self._outdated(u):
            return
        if self.stale or self.builds % REMEASURE == 0:
            self.sizes = self._measure()
        self.builds += 1
        # The sizes of N relative to a⁻¹M, and of the gyroscopic part of a relative to the rest of it.
        (N, damping, gyroscopic), k = self.sizes, float(self.system.k)
        self.stiffness = N * self.system.response(k)
        skew, rest = k * gyroscopic, k * damping + k**0.5 * self.system.typical[2]
        # The way back is harder, so that a borderline case does not switch to and fro.
        margin = 0.5 if isinstance(self.blocks, CoupledBlocks) else 1.0
        mild = self.stiffness <= margin * STIFFNESS_LIMIT and skew <= margin * SKEWNESS_LIMIT * rest
        scalar = self.choice == "scalar" or (self.choice == "auto" and mild)
        fused = self.stiffness <= STIFF and not _is_tuned(self.system)
        kind = (FusedBlocks if fused else ScalarBlocks) if scalar else CoupledBlocks
        if self.blocks and type(self.blocks) is kind:
            self.blocks.update()
        else:
            self.blocks = kind(self.system)
            self.fieldsplit = self._fieldsplit(self.blocks, components=1 if scalar else 3)
        self.u_built, self.stale, self.fresh_cost = u.copy(), False, math.inf

    def observe(self, iterations: int, reduction: float) -> None:
        """Called after each linear solve."""
        if iterations >= 4:
            cost = iterations / max(-math.log10(max(reduction, 1e-16)), 0.1)
            self.stale |= cost > SLOW * self.fresh_cost
            if self.fresh_cost == math.inf:
                self.fresh_cost = cost

    def give_up_scalar(self) -> None:
        """Called after a failed linear solve."""
        self.stale = True
        if self.choice == "auto":
            self.choice = "coupled"

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The Jacobian's action, as exact as the choice of blocks calls for."""
        self.system.apply_jacobian(x, y, rough=not isinstance(self.blocks, CoupledBlocks))

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        assert self.blocks
        self.blocks.apply(self.fieldsplit, x, y)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if self.blocks:
            viewer.printfASCII(f"{type(self.blocks).__name__} in the variables (z, u):\n")
            self.fieldsplit.view(viewer)

    def _fieldsplit(self, blocks: Blocks, components: int) -> PETSc.PC:
        pc = PETSc.PC().create(self.system.comm)
        pc.setOperators(blocks.matrix)
        pc.setType("fieldsplit")
        pc.setFieldSplitIS(*zip("01", blocks.matrix.getNestISs()[0]))
        pc.setFromOptions()
        pc.setUp()
        if isinstance(blocks, FusedBlocks):
            matrices = prolongations(self.system.space, 1)
            for ksp, matrix in zip(pc.getFieldSplitSubKSP(), blocks.scalars):
                blocks.cycles.append(Cycle(matrix, matrices if ksp.pc.type == "mg" else None, blocks.library))
                ksp.pc.setType("python")
                ksp.pc.setPythonContext(blocks.cycles[-1])
        elif cycles := [ksp.pc for ksp in pc.getFieldSplitSubKSP() if ksp.pc.type == "mg"]:
            matrices = prolongations(self.system.space, components)
            for cycle in cycles:
                cycle.setMGLevels(len(matrices) + 1)
                # Smoothing only on the way up halves the cost, and takes hardly more iterations unless N is stiff.
                cycle.setMGType(cycle.MGType.MULTIPLICATIVE if self.stiffness > STIFF else cycle.MGType.KASKADE)
                for level, matrix in enumerate(matrices, 1):
                    cycle.setMGInterpolation(level, matrix)
                cycle.setFromOptions()
        return pc

    def _outdated(self, u: np.ndarray) -> bool:
        assert self.blocks
        if not 1 / STEP_RANGE < float(self.system.k) / self.blocks.k < STEP_RANGE:
            return True
        if isinstance(self.blocks, ScalarBlocks):
            return False
        # A stiff N is 2κuuᵀ + κ(|u|² − μ), which turning u or changing its length soon puts out of date.
        squares = [np.einsum("ni,ni->n", v, v) for v in (u, self.u_built, u - self.u_built)]
        local = np.array([array.max(initial=0) for array in (squares[1], squares[2], abs(squares[0] - squares[1]))])
        size, turn, stretch = self.system.comm.allreduce(local, op=np.maximum)
        return (1 + self.stiffness) * max(turn, stretch / 2) > 0.5 * size

    def _measure(self) -> tuple[float, float, float]:
        """The mean sizes of N, of the isotropic damping and of the rest of the mobility.

        K vanishes on uniform fields, so the Jacobian's action on them leaves just these terms.
        """
        system = self.system
        x, y = system.layout.duplicate(), system.layout.duplicate()
        J = np.empty((2, 2, halves(x.array_r).shape[1], 3, 3))
        for column in range(2):
            for j in range(3):
                x.zeroEntries()
                halves(x.array)[column, :, j] = 1
                self.mult(None, x, y)
                J[:, column, :, :, j] = halves(y.array_r) / system.row_scales[:, None, None]
        x.destroy()
        y.destroy()
        isotropic = np.trace(J[1, 1], axis1=1, axis2=2)[:, None, None] * np.eye(3) / 3
        sizes = [np.linalg.norm(part, axis=(1, 2)).sum() for part in (J[0, 0], J[0, 1], isotropic, J[1, 1] - isotropic)]
        N, M, damping, rest = system.comm.allreduce(np.array(sizes))
        return N / M, damping / M, rest / M
