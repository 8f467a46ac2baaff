"""The coarse grids of multigrid: sublattices where the mesh has them, and smoothed aggregates elsewhere.

All components share the grids of the scalar Laplacian. GAMG on a stiff 3×3 block would smooth its aggregates with
that block, which leaves them as good as unsmoothed.
"""

import firedrake as fd
from firedrake import PETSc

from ...space import Space
from ...support.petsc_options import inserted
from ...support.sparse import for_each_component
from ..presets import AGGREGATION
from .lattice import lattice_axes, lattice_prolongations


def prolongations(space: Space, components: int) -> list[PETSc.Mat]:
    """Interpolation from each grid to the next finer one, the finest last."""
    axes = lattice_axes(space)
    scalars = lattice_prolongations(space, axes) if axes else _aggregates(space)
    return [for_each_component(matrix, components) for matrix in scalars]


def _aggregates(space: Space) -> list[PETSc.Mat]:
    v, phi = fd.TrialFunction(space.scalar), fd.TestFunction(space.scalar)
    laplacian = fd.assemble(fd.inner(fd.grad(v), fd.grad(phi)) * space.dx_gradient).petscmat
    laplacian.scale(1 / laplacian.getDiagonal().max()[1])
    laplacian.shift(1e-10)
    pc = PETSc.PC().create(space.comm)
    pc.setOperators(laplacian)
    pc.setOptionsPrefix("coarsening_")
    # Large aggregates cost iterations in 2D, but in 3D they save more than that in the coarse matrices.
    with inserted(AGGREGATION | {"coarsening_pc_gamg_aggressive_coarsening": int(space.dim == 3)}):
        pc.setFromOptions()
        pc.setUp()
    return [pc.getMGInterpolation(level) for level in range(1, pc.getMGLevels())]
