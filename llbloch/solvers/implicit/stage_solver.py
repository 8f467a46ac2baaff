"""The fieldsplit for one stage: which blocks it uses, and when it rebuilds them. blocks.py has the symbols."""

import math
from typing import NamedTuple

import numpy as np
from firedrake import PETSc

from ...space import COMPONENTS
from ...support.arrays import dots
from ...support.errors import InputError
from ...support.petsc_options import only_watches
from ..presets import BLOCKS
from .blocks import Blocks, CoupledBlocks, FusedBlocks, ScalarBlocks
from .options import blocks_naming_fused_cycle, handed_over
from .stage import Stage

#: The values of the option llbloch_blocks.
CHOICES = "auto", "scalar", "coupled", "none"
#: Scalar blocks serve while N is at most this multiple of a⁻¹M,
STIFFNESS_LIMIT = 1.0
#: and the gyroscopic part of a is at most this multiple of its isotropic part.
SKEWNESS_LIMIT = 0.6
#: The way back from coupled blocks has this fraction of those limits, so that no case switches to and fro.
WAY_BACK = 0.5
#: Where N is more than this multiple of a⁻¹M, multigrid takes whole V-cycles, which the fused cycle cannot.
STIFF = 10.0

#: Blocks serve steps up to this factor longer or shorter than the one they were built for.
STEP_RANGE = 1.6
#: Coupled blocks serve until the change of u has changed the u block by about this fraction of a⁻¹M.
MAX_DRIFT = 0.5
#: A solve is slow if it needs this many times the iterations per decade of the first one on fresh blocks.
SLOW = 1.6
#: Only a solve of at least this many iterations is judged. It counts as having gained between these many decades.
FEWEST_ITERATIONS = 4
FEWEST_DECADES = 0.1
MOST_DECADES = 16
#: The terms are measured again after a slow solve, or after this many builds.
REMEASURE = 10


class TermSizes(NamedTuple):
    """The mean sizes of the Jacobian's terms without derivatives, relative to M."""

    #: N
    local: float
    #: The isotropic part of the mobility λr − γ[u]×, and the rest of it, which includes any that links sublattices.
    damping: float
    gyroscopic: float


class StageSolver:
    """Solves a stage roughly, by a change of variables around a fieldsplit that has the user's options.

    Create it and use it with the PETSc options inserted. Every method is collective.

    Attributes:
        blocks: The blocks in use, from the first `refresh` on.
    """

    def __init__(self, stage: Stage) -> None:
        self.stage = stage
        self.comm = stage.space.comm
        self.blocks: Blocks | None = None
        self._choice = PETSc.Options().getString("llbloch_blocks", "auto")
        if self._choice not in CHOICES:
            raise InputError(f"llbloch_blocks: {self._choice!r} is unknown; choose from {', '.join(CHOICES)}")
        self._naming_fused_cycle = blocks_naming_fused_cycle()
        #: Whether a slow or a failed solve has shown that the blocks must be rebuilt.
        self._stale = True
        self._builds = 0

        # `refresh` sets these.
        #: PETSc's fieldsplit on the blocks.
        self._fieldsplit: PETSc.PC
        self._sizes: TermSizes
        #: The size of N relative to a⁻¹M.
        self._stiffness: float
        self._u_when_built: np.ndarray
        #: The iterations per decade of the first solve on the blocks, which is infinite until there has been one.
        self._fresh_cost: float

    def refresh(self) -> None:
        """Rebuilds the blocks if they no longer suit the stage. It is called at each new Jacobian."""
        u = self.stage.problem.spins(self.stage.u)
        if self.blocks and not self._stale and not self._is_outdated(self.blocks, u):
            return
        self.stage.update_carrier()
        if self._stale or self._builds % REMEASURE == 0:
            self._sizes = self._measure()
        self._builds += 1
        self._stiffness = self._sizes.local * self.stage.response

        kind = self._kind_of_blocks()
        if self.blocks and type(self.blocks) is kind:
            self.blocks.update()
        else:
            self.blocks = kind(self.stage)
            self._fieldsplit = self._new_fieldsplit(self.blocks)
        self._stale = False
        self._u_when_built = u.copy()
        self._fresh_cost = math.inf

    def observe(self, iterations: int, reduction: float) -> None:
        """Notes whether a linear solve was slow, which took so many iterations to reduce its residual so far."""
        if iterations < FEWEST_ITERATIONS:
            return
        decades = -math.log10(max(reduction, 10.0**-MOST_DECADES))
        cost = iterations / max(decades, FEWEST_DECADES)
        if cost > SLOW * self._fresh_cost:
            self._stale = True
        if self._fresh_cost == math.inf:
            self._fresh_cost = cost

    def give_up_scalar_blocks(self) -> None:
        """Has the blocks rebuilt after a failed linear solve, as coupled ones unless the user has chosen the kind."""
        self._stale = True
        if self._choice == "auto":
            self._choice = "coupled"

    def apply(self, scales: np.ndarray, residual: np.ndarray, correction: np.ndarray) -> None:
        """Does what `Blocks.apply` does."""
        assert self.blocks
        self.blocks.apply(self._fieldsplit, scales, residual, correction)

    def view(self, viewer: PETSc.Viewer) -> None:
        """Describes the blocks and their solvers, for -snes_view."""
        if self.blocks:
            viewer.printfASCII(f"{type(self.blocks).__name__} in the variables (z, u):\n")
            self._fieldsplit.view(viewer)

    def _kind_of_blocks(self) -> type[Blocks]:
        """Returns the cheapest kind that suits the options and the sizes of the terms."""
        if self._choice == "coupled" or (self._choice == "auto" and not self._terms_are_mild()):
            return CoupledBlocks
        if self._naming_fused_cycle == BLOCKS and self._stiffness <= STIFF:
            return FusedBlocks
        return ScalarBlocks

    def _terms_are_mild(self) -> bool:
        """Returns whether the terms that scalar blocks drop are small enough beside those that they keep."""
        k = float(self.stage.k)
        gyroscopic = k * self._sizes.gyroscopic
        isotropic = k * self._sizes.damping + k**0.5 * self.stage.system.typical.smoothing
        margin = WAY_BACK if isinstance(self.blocks, CoupledBlocks) else 1.0
        return self._stiffness <= margin * STIFFNESS_LIMIT and gyroscopic <= margin * SKEWNESS_LIMIT * isotropic

    def _new_fieldsplit(self, blocks: Blocks) -> PETSc.PC:
        """Returns PETSc's fieldsplit on these blocks, with the solvers that the options name for them."""
        fieldsplit = PETSc.PC().create(self.comm)
        fieldsplit.setOperators(blocks.matrix)
        fieldsplit.setType("fieldsplit")
        (z_rows, u_rows), _ = blocks.matrix.getNestISs()
        fieldsplit.setFieldSplitIS(("0", z_rows), ("1", u_rows))

        # The fused cycle can take only FusedBlocks. On any others, PETSc's own solvers stand in for it.
        to_hand_over = () if isinstance(blocks, FusedBlocks) else self._naming_fused_cycle
        with handed_over(self.stage.problem, to_hand_over):
            fieldsplit.setFromOptions()
            fieldsplit.setUp()
            multigrids = [ksp.pc for ksp in fieldsplit.getFieldSplitSubKSP() if ksp.pc.type == "mg"]
            if multigrids:
                grids = self.stage.prolongations(blocks.components)
                for multigrid in multigrids:
                    self._set_up_multigrid(multigrid, grids)
        return fieldsplit

    def _set_up_multigrid(self, multigrid: PETSc.PC, grids: list[PETSc.Mat]) -> None:
        """Gives PETSc's `mg` the prolongations and a kind of cycle, and then lets it read all its options."""
        if not grids:
            # The mesh is as small as a coarsest grid. With one level, `mg` would only smooth.
            multigrid.setType("redundant")
            database = PETSc.Options()
            for name in database.getAll():
                if name.startswith((f"{multigrid.prefix}mg_", f"{multigrid.prefix}pc_mg_")) and not only_watches(name):
                    database.hasName(name)  # The options of the other levels are not misspelt, so they count as read.
            return
        multigrid.setMGLevels(len(grids) + 1)
        # Smoothing only on the way up halves the cost, and takes hardly more iterations unless N is stiff.
        cycles = PETSc.PC.MGType
        multigrid.setMGType(cycles.MULTIPLICATIVE if self._stiffness > STIFF else cycles.KASKADE)
        for level, prolongation in enumerate(grids, start=1):
            multigrid.setMGInterpolation(level, prolongation)
        multigrid.setFromOptions()
        multigrid.setUp()  # The smoothers read theirs only now.

    def _is_outdated(self, blocks: Blocks, u: np.ndarray) -> bool:
        """Returns whether the step or u has changed too much since the blocks were built."""
        if not 1 / STEP_RANGE < float(self.stage.k) / blocks.k < STEP_RANGE:
            return True
        if isinstance(blocks, ScalarBlocks):
            return False
        # A stiff N is 2κuuᵀ + κ(|u|² − μ), which turning u or changing its length soon puts out of date.
        old_square = dots(self._u_when_built, self._u_when_built)
        change = u - self._u_when_built
        by_node = old_square, dots(change, change), abs(dots(u, u) - old_square)
        on_rank = np.array([values.max(initial=0) for values in by_node])
        size, turn, stretch = self.comm.allreduce(on_rank, op=np.maximum)
        return (1 + self._stiffness) * max(turn, stretch / 2) > MAX_DRIFT * size

    def _measure(self) -> TermSizes:
        """Returns the sizes of the terms at the present unknowns."""
        mass, local, mobility = self.stage.terms_at_nodes()
        diagonal = np.diagonal(mobility, axis1=1, axis2=2)
        of_spins = self.stage.problem.spins(diagonal).sum(axis=1) / COMPONENTS
        isotropic = np.repeat(of_spins, COMPONENTS).reshape(*diagonal.shape, 1) * np.eye(diagonal.shape[1])
        terms = mass, local, isotropic, mobility - isotropic
        on_rank = np.array([np.linalg.norm(term, axis=(1, 2)).sum() for term in terms])
        of_mass, of_local, of_damping, of_gyroscopic = self.comm.allreduce(on_rank)
        return TermSizes(of_local / of_mass, of_damping / of_mass, of_gyroscopic / of_mass)
