"""The coarse grids of multigrid: sublattices where the mesh has them, and smoothed aggregates elsewhere.

All components share the grids of the scalar Laplacian. GAMG on a stiff coupled block would smooth its aggregates with
that block, which leaves them as good as unsmoothed.
"""

import firedrake as fd
from firedrake import PETSc

from ...space import Space
from ...support.petsc_options import inserted
from ...support.sparse import for_each_component
from ..presets import AGGREGATION
from .lattice import lattice_axes, lattice_prolongations

#: Whether a lattice is coarsened as one. A benchmark sets it to False, to measure the gain over aggregates.
USE_LATTICE = True
#: This fraction of the Laplacian's largest entry is added to its diagonal, since it is singular.
SHIFT = 1e-10


def prolongations(space: Space, components: int) -> list[PETSc.Mat]:
    """Returns the interpolation from each grid to the next finer one, the finest last. It is collective.

    Args:
        space: The finest grid.
        components: The number of components at a node, in the vectors that the matrices act on.
    """
    axes = lattice_axes(space) if USE_LATTICE else None
    scalar_matrices = lattice_prolongations(space, axes) if axes else _aggregate_prolongations(space)
    return [for_each_component(matrix, components) for matrix in scalar_matrices]


def _aggregate_prolongations(space: Space) -> list[PETSc.Mat]:
    """Returns those that PETSc's GAMG finds for the scalar Laplacian."""
    v = fd.TrialFunction(space.scalar)
    phi = fd.TestFunction(space.scalar)
    laplacian = fd.assemble(fd.inner(fd.grad(v), fd.grad(phi)) * space.dx_gradient).petscmat
    _, largest = laplacian.getDiagonal().max()
    laplacian.scale(1 / largest)
    laplacian.shift(SHIFT)

    gamg = PETSc.PC().create(space.comm)
    gamg.setOperators(laplacian)
    gamg.setOptionsPrefix("coarsening_")
    # Large aggregates cost iterations in 2D, but in 3D they save more than that in the coarse matrices.
    aggressive_levels = 1 if space.dim == 3 else 0
    with inserted(AGGREGATION | {"coarsening_pc_gamg_aggressive_coarsening": aggressive_levels}):
        gamg.setFromOptions()
        gamg.setUp()
    return [gamg.getMGInterpolation(level) for level in range(1, gamg.getMGLevels())]
