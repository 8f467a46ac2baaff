"""The finite element space of u and H: its quadrature rules, projections and Laplacian."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import dot, grad, inner
from ufl.classes import Conditional
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from .meshing.nodes import Nodes
from .support.changes import Dependencies
from .support.coefficients import as_ufl, from_values, validate
from .support.errors import AccuracyWarning, InputError, RunError
from .support.internals import Assembler, highest_degree
from .support.keys import VECTOR, Key
from .support.petsc_options import inserted
from .support.ranges import POSITIVE

#: The highest degree at which simplices of each dimension have a mass-lumping element.
MAX_NODAL_DEGREE = {2: 6, 3: 3}
MASS_OPTIONS = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-13, "ksp_atol": 0.0}
RITZ_OPTIONS = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-10, "ksp_atol": 0.0}


def _may_jump(u: Expr) -> bool:
    return any(isinstance(node, Conditional | fd.Function) for node in unique_pre_traversal(u))


class Space(Nodes):
    """Continuous piecewise polynomials with three components, on a mesh of intervals, triangles or tetrahedra.

    `quadrature="nodal"` evaluates the terms without derivatives at the nodes, so that stiff materials do not lock.
    A 2D mesh may have a `thickness`, and a 1D one an `area`, by which the energy is then multiplied.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        degree: int = 1,
        quadrature: str = "exact",
        *,
        thickness: float | None = None,
        area: float | None = None,
    ) -> None:
        self.degree, self.quadrature, self.dim = degree, quadrature, mesh.geometric_dimension
        if not mesh.ufl_cell().is_simplex or mesh.topological_dimension != self.dim:
            raise InputError("mesh: must consist of intervals in 1D, triangles in 2D or tetrahedra in 3D")
        if not isinstance(degree, int) or degree < 1:
            raise InputError(f"degree: must be a whole number from 1 up, but is {degree!r}")
        if quadrature not in ("exact", "nodal"):
            raise InputError(f"quadrature: must be 'exact' or 'nodal', but is {quadrature!r}")
        for name, value, dim in (("thickness", thickness, 2), ("area", area, 1)):
            if value is not None:
                validate(name, value, Key("", range=POSITIVE))
                if self.dim != dim:
                    raise InputError(f"{name}: belongs to a {dim}D mesh, but this one is {self.dim}D; remove it")
        #: The sample's extent along the axes that the mesh lacks, if it is known.
        self.section = thickness or area
        #: What is costly to build, and serves every model on this space.
        self.shared: dict[str, Any] = {}
        nodal = quadrature == "nodal"
        if nodal and degree > MAX_NODAL_DEGREE.get(self.dim, degree):
            raise InputError(f"quadrature: 'nodal' goes up to degree {MAX_NODAL_DEGREE[self.dim]} in {self.dim}D; "
                             "use 'exact'")  # fmt: skip
        family = "KMV" if nodal and degree > 1 and self.dim > 1 else "CG"
        super().__init__(fd.FunctionSpace(mesh, family, degree))
        self.V = fd.VectorFunctionSpace(mesh, family, degree, dim=3)
        #: The highest degree in the space, which the lumping elements' bubbles raise.
        self.full_degree = highest_degree(self.scalar)
        #: For terms without derivatives: exact for |u|⁴, or nodal.
        self.dx = fd.dx(mesh, scheme="KMV", degree=degree) if nodal else fd.dx(mesh, degree=4 * degree)
        #: For terms with derivatives: exact for u·∇u.
        self.dx_gradient = fd.dx(mesh, degree=2 * self.full_degree - 1)
        #: For data and errors.
        self.dx_fine = fd.dx(mesh, degree=2 * self.full_degree + 4)

    @property
    def is_nodal_ode(self) -> bool:
        """Whether the Galerkin equations are an ODE at each vertex: under nodal quadrature, with all of degree 1."""
        return self.quadrature == "nodal" and self.degree == 1 and self.mesh.coordinates.ufl_element().degree() == 1

    def project(self, u: Any, projection: str | None = None) -> fd.Function:
        """Brings three numbers or UFL expressions into the space, by `ritz`, `l2` or `interpolate`.

        Ritz keeps the mean on each connected piece. It sees only the gradient, so it loses jumps. It is the
        default, except for data with a conditional or a Function in them, which are interpolated.
        """
        validate("u", u, Key("", shapes=VECTOR))
        u = as_ufl(u)
        projection = projection or ("interpolate" if _may_jump(u) else "ritz")
        if projection not in ("ritz", "l2", "interpolate"):
            raise InputError(f"projection: must be 'ritz', 'l2' or 'interpolate', but is {projection!r}")
        result = fd.Function(self.V, name="u").interpolate(u)
        if projection == "interpolate" or isinstance(u, fd.Constant):
            return result
        if projection == "ritz":
            nodal = result.dat.data_ro.copy()
            self._ritz(u, result)
            spread = self._largest(nodal.max(axis=0, initial=-np.inf)) + self._largest(
                -nodal.min(axis=0, initial=np.inf)
            )
            gap = self._largest(np.abs(result.dat.data_ro - nodal).max(initial=0))
            if gap > 0.3 * spread.max() + 1e-6 * self._largest(np.abs(nodal).max(initial=0)):
                warnings.warn(f"The Ritz projection is up to {gap:.2g} away from the data, which jump or vary too fast "
                              'for the mesh. Refine it, or use the projection "interpolate".',
                              AccuracyWarning, stacklevel=2)  # fmt: skip
            return result
        return result.assign(self.riesz(dot(u, fd.TestFunction(self.V)) * self.dx_fine, dx=self.dx_fine)())

    def holds(self, u: Any) -> bool:
        return isinstance(u, fd.Function) and u.function_space() == self.V

    def random(self, seed: int = 0) -> fd.Function:
        """A unit vector of random direction at each node. A seed gives the same ones on any number of ranks."""
        vectors = np.random.Generator(np.random.Philox(seed)).standard_normal((self.scalar.dim(), 3))[self.labels]
        return from_values(self.V, vectors / np.linalg.norm(vectors, axis=1, keepdims=True))

    def laplacian(self, u: fd.Function) -> fd.Function:
        """The discrete Laplacian: ⟨Δu, φ⟩ = −⟨∇u, ∇φ⟩ for all φ."""
        source, solve = self._laplacian
        source.assign(u)
        return solve()

    def riesz(self, functional: fd.Form, weight: Expr = 1, dx: fd.Measure = None) -> Callable[[], fd.Function]:
        """Returns a function that finds the v with ⟨weight v, φ⟩ = functional(φ)."""
        solve, load = self.mass_solver(weight, dx), Assembler(functional)
        return lambda: solve(load.assemble().dat.data_ro)

    def mass_solver(self, weight: Expr = 1, dx: fd.Measure = None) -> Callable[[np.ndarray], fd.Function]:
        """The same, for a functional that is given by its values for each node's φ."""
        mass = weight * fd.TrialFunction(self.scalar) * fd.TestFunction(self.scalar) * (dx or self.dx)
        dependencies = Dependencies([weight], self.comm)
        solver = self._componentwise(mass, MASS_OPTIONS, "mass_")

        def solve(load: np.ndarray) -> fd.Function:
            nonlocal solver
            if dependencies.have_changed():
                solver = self._componentwise(mass, MASS_OPTIONS, "mass_")
            return solver(load)

        return solve

    def _largest(self, values: Any) -> Any:
        return self.comm.allreduce(values, op=np.maximum)

    @functools.cached_property
    def _laplacian(self) -> tuple[fd.Function, Callable[[], fd.Function]]:
        u = fd.Function(self.V)
        return u, self.riesz(-inner(grad(u), grad(fd.TestFunction(self.V))) * self.dx_gradient)

    def _componentwise(self, matrix: fd.Form, options: dict, prefix: str) -> Callable[[np.ndarray], fd.Function]:
        """One scalar matrix serves all three components, in a ninth of the memory."""
        A = fd.assemble(matrix).petscmat
        scale = 1 / A.getDiagonal().max()[1]
        A.scale(scale)
        ksp = fd.PETSc.KSP().create(self.comm)
        ksp.setOperators(A)
        ksp.setOptionsPrefix(prefix)
        x, b = A.createVecs()

        def solve(load: np.ndarray) -> fd.Function:
            result = fd.Function(self.V)
            with inserted({prefix + name: value for name, value in options.items()}):
                ksp.setFromOptions()
                for i in range(3):
                    b.array[:] = scale * load[:, i]
                    ksp.solve(b, x)
                    if ksp.getConvergedReason() < 0:
                        raise RunError("a projection failed; check that the data and their gradient are finite")
                    result.dat.data[:, i] = x.array_r
            return result

        return solve

    def _ritz(self, exact: Expr, u: fd.Function) -> None:
        # A small mass term fixes the mean on each connected piece, with no need to find the pieces.
        # Repeating the solve without it on the right takes its bias away, and leaves the means alone.
        low, high = self.bounds
        shift, mass = (fd.Constant(0.01 / np.sum((high - low) ** 2)) for _ in range(2))
        v, psi, phi = fd.TrialFunction(self.scalar), fd.TestFunction(self.scalar), fd.TestFunction(self.V)
        matrix = inner(grad(v), grad(psi)) * self.dx_gradient + shift * v * psi * self.dx_fine
        solve = self._componentwise(matrix, RITZ_OPTIONS, "ritz_")
        defect = (inner(grad(exact - u), grad(phi)) + mass * dot(exact - u, phi)) * self.dx_fine
        for _ in range(30):
            correction = solve(fd.assemble(defect).dat.data_ro)
            u += correction
            mass.assign(0)
            if correction.dat.norm <= 1e-9 * u.dat.norm:
                break
