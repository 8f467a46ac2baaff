"""The finite element space of u and H: its quadrature rules, projections and Laplacian."""

import functools
import warnings
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
from firedrake import dot, grad, inner
from ufl.classes import Conditional
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from .meshing.nodes import Nodes
from .support.changes import Dependencies
from .support.coefficients import Coefficient, as_ufl, from_values, validate
from .support.decoupling import decouple
from .support.errors import AccuracyWarning, InputError, RunError
from .support.internals import Assembler, highest_degree
from .support.keys import Key
from .support.petsc_options import inserted
from .support.ranges import POSITIVE

#: The highest degree at which simplices of each dimension have a mass-lumping element. Intervals have one at any.
MAX_NODAL_DEGREE = {2: 6, 3: 3}
#: The number of components of a sublattice's u.
COMPONENTS = 3

#: PETSc's options for the mass matrix, with the prefix mass_, and for the Ritz projection, with the prefix ritz_.
MASS_OPTIONS = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-13, "ksp_atol": 0.0}
RITZ_OPTIONS = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-10, "ksp_atol": 0.0}
#: The Ritz projection's mass term, times the square of the sample's diagonal. The Laplacian's lowest eigenvalue above 0
#: is about π² on that scale, so each repetition gains three digits.
RITZ_SHIFT = 0.01
#: The repetitions end when one changes u by less than this fraction, or after so many.
RITZ_TOLERANCE = 1e-9
RITZ_REPETITIONS = 30
#: There is a warning if the projection misses the data by more than this fraction of their range, and, for the sake of
#: uniform data, this fraction of their size.
RITZ_GAP = 0.3
RITZ_FLOOR = 1e-6

#: Maps a functional's values for each node's φ, as [node, component], to the Function that represents it.
LoadSolver: TypeAlias = Callable[[np.ndarray], fd.Function]


class Space(Nodes):
    """The finite element space of u and H: continuous piecewise polynomials with three components for each sublattice.

    Args:
        mesh: A mesh of intervals, triangles or tetrahedra, which may be periodic.
        degree: The polynomials' degree.
        quadrature: "exact", or "nodal", which evaluates the terms without derivatives at the nodes. That lumps the
            mass matrix, and keeps a stiff material from locking.
        thickness: That of the film which a 2D mesh stands for. The energy is multiplied by it.
        area: That of the wire which a 1D mesh stands for. The energy is multiplied by it.
        sublattices: 1 for a Model, or 2 for a Pair. u then has six components, the first sublattice's first.

    Attributes:
        V: Firedrake's function space of u and H.
        scalar: That of one component.
        section: The sample's extent along the axes that the mesh lacks: its thickness, its area or None.
        full_degree: The highest degree in the space, which the lumping elements' bubbles raise above `degree`.
        dx: The measure for terms without derivatives. It is exact for |u|⁴, or nodal.
        dx_gradient: The measure for terms with derivatives. It is exact for u·∇u.
        dx_fine: The measure for data and errors.
        shared: What is costly to build, and serves every model on this space.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        degree: int = 1,
        quadrature: str = "exact",
        *,
        thickness: float | None = None,
        area: float | None = None,
        sublattices: int = 1,
    ) -> None:
        dim = mesh.geometric_dimension
        if not mesh.ufl_cell().is_simplex or mesh.topological_dimension != dim:
            raise InputError("mesh: must consist of intervals in 1D, triangles in 2D or tetrahedra in 3D")
        _check_element(degree, quadrature, dim)
        _check_section("thickness", thickness, belongs_to=2, dim=dim)
        _check_section("area", area, belongs_to=1, dim=dim)
        if sublattices not in (1, 2):
            raise InputError(f"sublattices: must be 1 or 2, but is {sublattices!r}")
        self.sublattices = sublattices
        self.degree = degree
        self.quadrature = quadrature
        self.section = thickness or area
        self.shared: dict[str, Any] = {}

        is_nodal = quadrature == "nodal"
        # Lagrange elements of a higher degree cannot be lumped, but those of Kong, Mulder and van Veldhuizen can.
        family = "KMV" if is_nodal and degree > 1 and dim > 1 else "CG"
        super().__init__(fd.FunctionSpace(mesh, family, degree))
        self.V = fd.VectorFunctionSpace(mesh, family, degree, dim=COMPONENTS * sublattices)
        self.full_degree = highest_degree(self.scalar)

        if is_nodal:
            self.dx = fd.dx(mesh, scheme="KMV", degree=degree)
        else:
            self.dx = fd.dx(mesh, degree=4 * degree)
        self.dx_gradient = fd.dx(mesh, degree=2 * self.full_degree - 1)
        self.dx_fine = fd.dx(mesh, degree=2 * self.full_degree + 4)

    @property
    def is_nodal_ode(self) -> bool:
        """Whether the Galerkin equations are an ODE at each vertex: under nodal quadrature, with all of degree 1."""
        return self.quadrature == "nodal" and self.degree == 1 and self.mesh.coordinates.ufl_element().degree() == 1

    @functools.cached_property
    def single(self) -> "Space":
        """The space of one sublattice, on the same nodes. With only one, it is this space itself."""
        if self.sublattices == 1:
            return self
        single = self.with_same_section(self.mesh, self.degree, self.quadrature)
        single.shared = self.shared
        return single

    def with_same_section(self, mesh: fd.MeshGeometry, degree: int, quadrature: str) -> "Space":
        """Returns a space of one sublattice that has this one's thickness or area."""
        if self.dim == 1:
            return Space(mesh, degree, quadrature, area=self.section)
        return Space(mesh, degree, quadrature, thickness=self.section)

    def require_sublattices(self, count: int) -> None:
        """Refuses a model with another number of sublattices than this space has."""
        if count != self.sublattices:
            model = "a Pair" if count == 2 else "a Model"
            raise InputError(f"space: has {self.sublattices} sublattice(s), but {model} needs sublattices={count}")

    def project(self, u: Coefficient, projection: str | None = None) -> fd.Function:
        """Returns data as a new Function in V.

        Args:
            u: A number or a UFL expression for each component, or a UFL vector.
            projection: "interpolate" takes the values at the nodes. "l2" finds the v with ⟨v, φ⟩ = ⟨u, φ⟩ for all φ.
                "ritz" finds the v with ⟨∇v, ∇φ⟩ = ⟨∇u, ∇φ⟩, and with the mean of u on each connected piece. It is the
                default. It loses jumps, so data with a conditional or a Function in them are interpolated by default.
        """
        validate("u", u, Key("", shapes=((self.V.value_size,),)))
        u = as_ufl(u)
        if not projection:
            projection = "interpolate" if _may_jump(u) else "ritz"
        if projection not in ("ritz", "l2", "interpolate"):
            raise InputError(f"projection: must be 'ritz', 'l2' or 'interpolate', but is {projection!r}")
        result = fd.Function(self.V, name="u").interpolate(u)
        if projection == "interpolate" or isinstance(u, fd.Constant):
            return result
        if projection == "l2":
            represent = self.riesz(dot(u, fd.TestFunction(self.V)) * self.dx_fine, dx=self.dx_fine)
            return result.assign(represent())
        interpolated = result.dat.data_ro.copy()
        self._ritz(u, result)
        self._warn_if_apart(result.dat.data_ro, interpolated)
        return result

    def holds(self, u: object) -> bool:
        """Returns whether u is a Function in V."""
        return isinstance(u, fd.Function) and u.function_space() == self.V

    def random(self, seed: int = 0) -> fd.Function:
        """Returns random unit vectors, one for each node and sublattice. A seed gives the same on any ranks."""
        generator = np.random.Generator(np.random.Philox(seed))
        vectors = generator.standard_normal((self.scalar.dim(), self.sublattices, COMPONENTS))[self.labels]
        units = vectors / np.linalg.norm(vectors, axis=2, keepdims=True)
        return from_values(self.V, units.reshape(self.owned, self.V.value_size))

    def node_volumes(self) -> np.ndarray:
        """Returns the integral of each own node's basis function, times any thickness or area. It is collective."""
        integrals = fd.assemble(fd.TestFunction(self.scalar) * self.dx).dat.data_ro
        return (self.section or 1) * integrals

    def laplacian(self, u: fd.Function) -> fd.Function:
        """Returns the discrete Laplacian Δu, for which ⟨Δu, φ⟩ = −⟨∇u, ∇φ⟩ for all φ."""
        source, solve = self._laplacian
        source.assign(u)
        return solve()

    def riesz(self, functional: fd.Form, weight: Expr = 1, dx: fd.Measure = None) -> Callable[[], fd.Function]:
        """Returns a function that finds the v with ⟨weight v, φ⟩ = functional(φ), for the coefficients at its call.

        Args:
            functional: A linear form on V.
            weight: A positive scalar.
            dx: The measure of the left-hand side. By default it is the space's `dx`.
        """
        solve = self.mass_solver(weight, dx)
        load = Assembler(functional)
        return lambda: solve(load.assemble().dat.data_ro)

    def mass_solver(self, weight: Expr = 1, dx: fd.Measure = None, is_apart: np.ndarray | None = None) -> LoadSolver:
        """Returns a function that does as `riesz`, for a functional that is given by its values for each node's φ.

        `is_apart` marks own nodes that are cut off from all others. A load that is zero at those gives the v that is
        zero there too, and meets the equations of the other nodes.
        """
        mass = weight * fd.TrialFunction(self.scalar) * fd.TestFunction(self.scalar) * (dx or self.dx)
        dependencies = Dependencies([weight], self.comm)
        solver = self._componentwise(mass, MASS_OPTIONS, "mass_", is_apart)

        def solve(load: np.ndarray) -> fd.Function:
            nonlocal solver
            if dependencies.have_changed():
                solver = self._componentwise(mass, MASS_OPTIONS, "mass_", is_apart)
            return solver(load)

        return solve

    @functools.cached_property
    def _laplacian(self) -> tuple[fd.Function, Callable[[], fd.Function]]:
        """A Function, and what finds its Laplacian."""
        u = fd.Function(self.V)
        return u, self.riesz(-inner(grad(u), grad(fd.TestFunction(self.V))) * self.dx_gradient)

    def _componentwise(
        self, matrix: fd.Form, options: Mapping[str, object], prefix: str, is_apart: np.ndarray | None = None
    ) -> LoadSolver:
        """Returns a solver that uses one scalar matrix for every component, in a ninth of the memory."""
        A = fd.assemble(matrix).petscmat
        if is_apart is not None:
            decouple(A, is_apart)
        # In metres the entries are tiny, so both sides are scaled to about 1.
        _, largest = A.getDiagonal().max()
        scale = 1 / largest
        A.scale(scale)
        ksp = fd.PETSc.KSP().create(self.comm)
        ksp.setOperators(A)
        ksp.setOptionsPrefix(prefix)
        x, b = A.createVecs()

        def solve(load: np.ndarray) -> fd.Function:
            result = fd.Function(self.V)
            with inserted({prefix + name: value for name, value in options.items()}):
                ksp.setFromOptions()
                for component in range(self.V.value_size):
                    b.array[:] = scale * load[:, component]
                    ksp.solve(b, x)
                    if ksp.getConvergedReason() < 0:
                        raise RunError("a projection failed; check that the data and their gradient are finite")
                    result.dat.data[:, component] = x.array_r
            return result

        return solve

    def _ritz(self, exact: Expr, u: fd.Function) -> None:
        """Corrects the guess u until it is the Ritz projection of `exact`.

        A small mass term fixes the mean on each connected piece, with no need to find the pieces. Repeating the solve
        without it on the right takes its bias away, and leaves the means alone.
        """
        low, high = self.bounds
        shift = RITZ_SHIFT / np.sum((high - low) ** 2)
        left_shift = fd.Constant(shift)
        right_shift = fd.Constant(shift)

        v = fd.TrialFunction(self.scalar)
        psi = fd.TestFunction(self.scalar)
        matrix = inner(grad(v), grad(psi)) * self.dx_gradient + left_shift * v * psi * self.dx_fine
        solve = self._componentwise(matrix, RITZ_OPTIONS, "ritz_")

        phi = fd.TestFunction(self.V)
        defect = (inner(grad(exact - u), grad(phi)) + right_shift * dot(exact - u, phi)) * self.dx_fine
        for _ in range(RITZ_REPETITIONS):
            correction = solve(fd.assemble(defect).dat.data_ro)
            u += correction
            right_shift.assign(0)
            if correction.dat.norm <= RITZ_TOLERANCE * u.dat.norm:
                break

    def _warn_if_apart(self, projected: np.ndarray, interpolated: np.ndarray) -> None:
        """Warns if a Ritz projection is far from the data at the nodes. It is collective."""
        highest = self.comm.allreduce(interpolated.max(axis=0, initial=-np.inf), op=np.maximum)
        lowest = self.comm.allreduce(interpolated.min(axis=0, initial=np.inf), op=np.minimum)
        gap = self.comm.allreduce(np.abs(projected - interpolated).max(initial=0), op=np.maximum)
        size = np.abs([highest, lowest]).max()
        if gap > RITZ_GAP * (highest - lowest).max() + RITZ_FLOOR * size:
            warnings.warn(
                f"The Ritz projection is up to {gap:.2g} away from the data, which jump or vary too fast for the mesh. "
                'Refine it, or use the projection "interpolate".',
                AccuracyWarning,
                stacklevel=3,
            )


def _check_element(degree: int, quadrature: str, dim: int) -> None:
    if not isinstance(degree, int) or degree < 1:
        raise InputError(f"degree: must be a whole number from 1 up, but is {degree!r}")
    if quadrature not in ("exact", "nodal"):
        raise InputError(f"quadrature: must be 'exact' or 'nodal', but is {quadrature!r}")
    if quadrature == "nodal" and degree > MAX_NODAL_DEGREE.get(dim, degree):
        raise InputError(f"quadrature: 'nodal' goes up to degree {MAX_NODAL_DEGREE[dim]} in {dim}D; use 'exact'")


def _check_section(name: str, value: float | None, belongs_to: int, dim: int) -> None:
    if value is None:
        return
    validate(name, value, Key("", range=POSITIVE))
    if dim != belongs_to:
        raise InputError(f"{name}: belongs to a {belongs_to}D mesh, but this one is {dim}D; remove it")


def _may_jump(u: Expr) -> bool:
    return any(isinstance(node, Conditional | fd.Function) for node in unique_pre_traversal(u))
