"""Warns where a case's mesh or its fixed step is too coarse for its material."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..problem.pointwise.at_nodes import at_nodes
from ..simulation import Simulation
from ..support.changes import Dependencies
from ..support.coefficients import as_ufl
from ..support.constants import MU_0
from ..support.errors import AccuracyWarning
from ..support.parallel import everywhere
from ..support.simplices import extents
from .fields import CaseOnSpace, Part, at_centres
from .reader import CheckedCase
from .values import entries

#: In J/m. A smaller exchange stiffness can only mean that the nodes are to be separate particles.
UNCOUPLED = 1e-17
#: Nodes may be this many of the material's lengths apart. That is one, with room for a rounded size.
WIDEST_SPACING = 1.001
#: The longest step of each scheme, in units of the time in which the length of u relaxes, and what a longer one does.
LONGEST_STEPS = {
    "euler": (0.2, "Euler stays stable but moves too slowly"),
    "crank-nicolson": (1.0, "Crank-Nicolson lets the length of u ring"),
    "galerkin": (2.0, "Galerkin lets the length of u ring"),
    "bdf2": (0.5, "BDF2 takes the pull on the length of u explicitly, and goes wrong"),
}
#: A |u|² this close to its equilibrium has too little to ring with.
AT_REST = 1e-3


class Resolution(NamedTuple):
    """How a cell compares with one of the material's lengths. The greatest of several is the worst."""

    #: The spacing over the length.
    ratio: float
    #: The distance between the cell's nodes, in m.
    spacing: float
    length: float
    length_name: str


def warn_of_coarse_mesh(on_space: CaseOnSpace) -> None:
    """Warns if nodes are further apart than the exchange length or the wall width. It is collective."""
    if on_space.case.kind != "material":
        return
    worst = Resolution(0.0, 0.0, 0.0, "")
    for part in on_space.parts:
        for resolution in _resolutions(on_space, part):
            worst = max(worst, resolution)
    worst = on_space.space.comm.allreduce(worst, op=max)
    if worst.ratio > WIDEST_SPACING:
        warnings.warn(
            f"The mesh is coarser than the {worst.length_name} of {worst.length:.3g} m: its nodes are up to "
            f"{worst.spacing:.3g} m apart. Refine it, or raise mesh.degree.",
            AccuracyWarning,
            stacklevel=3,
        )


def _resolutions(on_space: CaseOnSpace, part: Part) -> Iterator[Resolution]:
    """Yields this rank's worst cell in a part for the exchange length √(2A/(μ0 Ms²)), and for the wall width √(A/K)."""
    tiles = on_space.tiles  # This is collective, so a rank with no cells in the part needs it too.
    if not len(part.cells):
        return

    def in_cells(key: str) -> np.ndarray:
        return at_centres(getattr(part.table, key), tiles)[part.cells]

    strains = [at_centres(entry, tiles)[part.cells] for entry in entries(getattr(part.table, "strain", 0.0))]
    magnetoelastic = np.maximum(np.abs(in_cells("B1")), np.abs(in_cells("B2"))) * np.abs(strains).max(axis=0)

    A = in_cells("A")
    K = in_cells("K")
    uniaxial = np.maximum(np.abs(K), np.abs(K + in_cells("K2")))
    energy_densities = {
        "exchange length": MU_0 * in_cells("Ms") ** 2 / 2,
        "wall width": uniaxial + np.abs(in_cells("K_cubic")) + magnetoelastic,
    }
    spacing = extents(on_space.space.vertices[part.cells]) / on_space.space.degree
    tables = on_space.case.tables

    for name, density in energy_densities.items():
        inverse_length = np.sqrt(density / A)
        matters = A > UNCOUPLED
        if tables.grains:
            # No wall fits into a grain that is narrower than one.
            matters &= tables.grains.size * tables.mesh.scale * inverse_length > np.pi
        ratio = spacing * inverse_length * matters
        cell = ratio.argmax()
        if ratio[cell] > 0:
            yield Resolution(ratio[cell], spacing[cell], 1 / inverse_length[cell], name)


def warn_of_long_step(case: CheckedCase, simulation: Simulation, u: fd.Function) -> None:
    """Warns if a fixed step is too long for the rate at which the length of u relaxes. It is collective.

    That rate is κ|μ| times the mobility at u. It is taken at the start, the middle and the end of the run.
    """
    time = case.tables.time
    if time.scheme not in LONGEST_STEPS or not time.step:
        return
    if time.scheme == "galerkin" and _length_is_at_rest(simulation, u):
        return
    model = simulation.model
    space = simulation.space
    components = simulation.problem.components
    mobility = simulation.problem.mobility(u)
    stiffness = as_ufl(model.kappa) * as_ufl(model.mu)
    limit, effect = LONGEST_STEPS[time.scheme]
    if time.scheme == "euler":
        # The explicit κμu resists every change of u, rotations included.
        # Above the Curie point it is implicit.
        stiffness = fd.max_value(stiffness, 0)
        mean_mobility = fd.sqrt(fd.inner(mobility, mobility) / components)
    else:
        stiffness = abs(stiffness)
        mean_mobility = fd.tr(mobility) / components

    rate = fd.Function(fd.FunctionSpace(space.mesh, "DG", 0))
    fastest = 0.0
    # The start comes last, so that the model is left at it.
    for t in (time.end, time.end / 2, 0.0):
        model.set_time(t)
        rate.interpolate(stiffness * mean_mobility)
        fastest = max(fastest, rate.dat.data_ro.max(initial=0))
    fastest = space.comm.allreduce(fastest, op=MPI.MAX)
    if time.step * fastest > limit:
        warnings.warn(
            f"time.step = {time.step:g} is too long for the material's stiffness: {effect}. "
            f'Use a step below {limit / fastest:.2g}, or scheme = "adaptive".',
            AccuracyWarning,
            stacklevel=3,
        )


def _length_is_at_rest(simulation: Simulation, u: fd.Function) -> bool:
    """Returns whether |u|² starts at a μ that stays as it is. Galerkin then takes any κ in its stride."""
    model = simulation.model
    space = simulation.space
    mu = as_ufl(model.mu)
    if Dependencies([mu], space.comm).involve(simulation.problem.changing_coefficients()):
        return False
    offsets = at_nodes(fd.as_vector([fd.dot(u, u) - mu]), space)()
    return everywhere(space.comm, (np.abs(offsets) < AT_REST).all())
