"""Warns where a case's mesh or its fixed step is too coarse for its material."""

import functools
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import firedrake as fd
import numpy as np
from mpi4py import MPI
from ufl.core.expr import Expr

from ..meshing.tiles import Tiles
from ..physics.pair import SublatticeCoupling
from ..problem.pointwise.at_nodes import at_nodes
from ..problem.problem import Problem
from ..problem.sublattice import Sublattice
from ..simulation import Simulation
from ..solvers.implicit.spins import own_trace
from ..space import COMPONENTS
from ..support.changes import Dependencies
from ..support.coefficients import as_ufl
from ..support.constants import MU_0
from ..support.errors import AccuracyWarning
from ..support.parallel import everywhere
from ..support.simplices import extents
from .fields import CaseOnSpace, Part, at_centres
from .reader import CheckedCase
from .schema.whole import PhysicsTable
from .values import entries

#: In J/m. A smaller exchange stiffness can only mean that the nodes are to be separate particles.
UNCOUPLED = 1e-17
#: Nodes may be this many of the material's lengths apart. That is one, with room for a rounded size.
WIDEST_SPACING = 1.001
#: The longest step of each scheme, in units of the time in which the length of u relaxes, and what a longer one does.
#: The same limits hold for the time in which two sublattices swing against each other by a radian.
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


class Magnet(NamedTuple):
    """The constants that set the lengths of a sublattice, or of two that turn as one, in each cell of a part."""

    A: np.ndarray
    Ms: np.ndarray
    #: The sum of the anisotropies' sizes, in J/m³.
    K: np.ndarray
    #: Whether it turns by itself in the cell.
    is_free: np.ndarray | bool = True

    @property
    def energy_densities(self) -> dict[str, np.ndarray]:
        """What competes with exchange, by the name of the length that it sets."""
        return {"exchange length": MU_0 * self.Ms**2 / 2, "wall width": self.K}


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

    spacing = extents(on_space.space.vertices[part.cells]) / on_space.space.degree
    tables = on_space.case.tables

    for magnet in _magnets(part, tiles):
        for name, density in magnet.energy_densities.items():
            inverse_length = np.sqrt(density / magnet.A)
            matters = (magnet.A > UNCOUPLED) & magnet.is_free
            if tables.grains:
                # No wall fits into a grain that is narrower than one.
                matters &= tables.grains.size * tables.mesh.scale * inverse_length > np.pi
            ratio = spacing * inverse_length * matters
            cell = ratio.argmax()
            if ratio[cell] > 0:
                yield Resolution(ratio[cell], spacing[cell], 1 / inverse_length[cell], name)


def _magnets(part: Part, tiles: Tiles) -> list[Magnet]:
    """Returns a part's sublattices. Where their coupling outweighs all that would turn them apart, two count as one."""
    magnets = [_magnet(table, part, tiles) for table in part.tables.values()]
    if len(magnets) < 2:
        return magnets
    first, second = magnets
    J = at_centres(part.table.sublattice_coupling, tiles)[part.cells]
    strongest = np.max([density for each in magnets for density in each.energy_densities.values()], axis=0)
    is_locked = np.abs(J) > strongest
    both = Magnet(first.A + second.A, first.Ms + np.sign(J) * second.Ms, first.K + second.K, is_locked)
    return [both, *(each._replace(is_free=~is_locked) for each in magnets)]


def _magnet(table: PhysicsTable, part: Part, tiles: Tiles) -> Magnet:
    def in_cells(key: str) -> np.ndarray:
        return at_centres(getattr(table, key), tiles)[part.cells]

    strains = [at_centres(entry, tiles)[part.cells] for entry in entries(getattr(table, "strain", 0.0))]
    magnetoelastic = np.maximum(np.abs(in_cells("B1")), np.abs(in_cells("B2"))) * np.abs(strains).max(axis=0)
    K = in_cells("K")
    uniaxial = np.maximum(np.abs(K), np.abs(K + in_cells("K2")))
    return Magnet(in_cells("A"), in_cells("Ms"), uniaxial + np.abs(in_cells("K_cubic")) + magnetoelastic)


def warn_of_long_step(case: CheckedCase, simulation: Simulation, u: fd.Function) -> None:
    """Warns if a fixed step is too long for the length of u, or for the swing of two sublattices. It is collective."""
    time = case.tables.time
    if time.scheme not in LONGEST_STEPS or not time.step:
        return
    problem = simulation.problem
    limit, effect = LONGEST_STEPS[time.scheme]
    rates = {}
    if not (time.scheme == "galerkin" and _length_is_at_rest(problem, u)):
        of_each = [_rate_of_length(problem, each, u, time.scheme) for each in problem.sublattices]
        rates[f"the material's stiffness: {effect}"] = functools.reduce(fd.max_value, of_each)
    for term in problem.terms:
        if isinstance(term, SublatticeCoupling):
            cause = "the coupling of the sublattices: it cannot follow the mode in which they swing against each other"
            rates[cause] = _rate_of_swing(problem, term, u)

    fastest, cause = max(((_largest(rate, problem, time.end), cause) for cause, rate in rates.items()), default=(0, ""))
    if time.step * fastest > limit:
        warnings.warn(
            f"time.step = {time.step:g} is too long for {cause}. "
            f'Use a step below {limit / fastest:.2g}, or scheme = "adaptive".',
            AccuracyWarning,
            stacklevel=3,
        )


def _rate_of_length(problem: Problem, sublattice: Sublattice, u: fd.Function, scheme: str) -> Expr:
    """Returns the rate at which a sublattice's length relaxes, which is κ|μ| times its mobility at u."""
    whole = problem.mobility(u)
    own = range(sublattice.place.columns.start, sublattice.place.columns.stop)
    mobility = fd.as_matrix([[whole[i, j] for j in own] for i in own])
    stiffness = as_ufl(sublattice.model.kappa) * as_ufl(sublattice.model.mu) * _presence(sublattice)
    if scheme == "euler":
        # The explicit κμu resists every change of u, rotations included.
        # Above the Curie point it is implicit.
        return fd.max_value(stiffness, 0) * fd.sqrt(fd.inner(mobility, mobility) / COMPONENTS)
    return abs(stiffness) * fd.tr(mobility) / COMPONENTS


def _rate_of_swing(problem: Problem, coupling: SublatticeCoupling, u: fd.Function) -> Expr:
    """Returns about the complex frequency, in size, of the fastest uniform mode of two coupled sublattices.

    Each precesses about the other at a rate Ω. In an antiferromagnet the two cancel, and leave √(2Ω ω_K).
    """
    J = coupling.strength * problem.weight
    damping = problem.damping(u)
    precessions = []
    decay = 0
    for each, other in zip(problem.sublattices, reversed(problem.sublattices)):
        field = abs(J) / each.weight
        partner = other.place.of(u)
        precessions.append(abs(each.gamma) * field * fd.sqrt(fd.dot(partner, partner)))
        decay += field * own_trace(damping, each) / COMPONENTS
    first, second = precessions
    of_anisotropy = sum(abs(each.gamma * as_ufl(each.model.beta)) for each in problem.sublattices) / 2
    return fd.sqrt((first + fd.sign(J) * second) ** 2 + (first + second) * of_anisotropy + decay**2)


def _largest(rate: Expr, problem: Problem, end: float) -> float:
    """Returns the largest of a rate over the cells, at the start, the middle and the end of the run."""
    in_cells = fd.Function(fd.FunctionSpace(problem.space.mesh, "DG", 0))
    largest = 0.0
    # The start comes last, so that the model is left at it.
    for t in (end, end / 2, 0.0):
        problem.set_time(t)
        in_cells.interpolate(rate)
        largest = max(largest, in_cells.dat.data_ro.max(initial=0))
    return problem.space.comm.allreduce(largest, op=MPI.MAX)


def _presence(sublattice: Sublattice) -> Expr:
    return 1 if sublattice.presence is None else sublattice.presence


def _length_is_at_rest(problem: Problem, u: fd.Function) -> bool:
    """Returns whether each |u|² starts at a μ that stays as it is. Galerkin then takes any κ in its stride."""
    space = problem.space
    mus = [as_ufl(each.model.mu) for each in problem.sublattices]
    if Dependencies(mus, space.comm).involve(problem.changing_coefficients()):
        return False
    vectors = [each.place.of(u) for each in problem.sublattices]
    offsets = at_nodes(fd.as_vector([fd.dot(v, v) - mu for v, mu in zip(vectors, mus)]), space)()
    return everywhere(space.comm, (np.abs(offsets.ravel()[~problem.pinned.is_absent]) < AT_REST).all())
