"""The few numbers of a material that size a texture, read from a Model at t = 0. All that is here is collective."""

from collections.abc import Callable
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from ufl.core.expr import Expr

from ...physics.model import Model
from ...physics.pair import AnyModel, Pair
from ...physics.terms import Longitudinal, Zeeman
from ...problem.pointwise.graph import UNKNOWN, Graph
from ...problem.pointwise.values import Values, at_points
from ...space import Space
from ...support.coefficients import as_ufl, numbers
from ...support.constants import MU_0
from ...support.simplices import volumes
from .part import ROUNDING, in_3d

#: Gauss points along a wall. They are exact for the anisotropies, which are of degree 6 at most, about an easy axis.
WALL_POINTS = 8


class Constants(NamedTuple):
    """A material at one place. The energies are divided by the model's weight and by |u|², as `Model` has them."""

    #: A, which is α/2.
    A: float
    D_interfacial: float
    D_bulk: float
    #: The applied field, over |u|.
    applied_field: np.ndarray
    #: μ0 Ms²/2, or 0 for a model that has no Ms.
    K_magnetostatic: float
    #: The sides of the magnet's box, which may be infinite, or None if there is no demagnetising field.
    sides: np.ndarray | None
    #: Maps a unit vector to the sum of the anisotropies' energies.
    anisotropy: Callable[[np.ndarray], float]

    def energy(self, direction: np.ndarray) -> float:
        """Returns the energy of a uniform state: that of the anisotropies and of the magnet's shape."""
        return self.anisotropy(direction) + self.shape_energy(direction, self.sides)

    def shape_energy(self, direction: np.ndarray, sides: np.ndarray | None) -> float:
        """Returns the demagnetising energy of a box, with factors in inverse proportion to its sides.

        That is exact for a film and a cube, and a fair estimate for a strip.
        """
        if sides is None or np.isinf(sides).all():
            return 0.0
        factors = (1 / sides) / (1 / sides).sum()
        return self.K_magnetostatic * float(factors @ direction**2)

    def barrier(self, domain: np.ndarray, middle: np.ndarray) -> float:
        """Returns the effective K of a wall that turns from `domain` through `middle`, or 0 if it has none.

        It is ½ ∫ (energy(θ) − energy(0))/sin θ dθ, with which √(A/K) is the best width of the profile cos θ = tanh.
        """
        cosines, weights = np.polynomial.legendre.leggauss(WALL_POINTS)
        sines = np.sqrt(1 - cosines**2)
        in_domain = self.energy(domain)
        in_wall = np.array([self.energy(cosine * domain + sine * middle) for cosine, sine in zip(cosines, sines)])
        K = float(weights @ ((in_wall - in_domain) / sines**2)) / 2
        is_more_than_rounding = ROUNDING * abs(in_domain) < K
        return K if is_more_than_rounding else 0.0


def constants_in(model: AnyModel, space: Space, cells: np.ndarray, sublattice: str = "") -> Constants:
    """Returns the mean of a model's constants over some of each rank's own cells, at its present time.

    Two sublattices turn together, so their energies add up. Directions are then those of the named one.
    """
    weights = model.weights if isinstance(model, Pair) else [as_ufl(model.weight)]
    means = [_Means(own, weight, space, cells) for own, weight in zip(model.sublattices.values(), weights)]
    signs = np.ones(len(means))
    if isinstance(model, Pair):
        J = min(means, key=lambda each: each.weight).of(as_ufl(model.sublattice_coupling))().item()
        signs = np.array([-1.0 if J < 0 and name != sublattice else 1.0 for name in model.sublattices])
    # What each sublattice's constants count for, and its part of the net moment.
    energies = np.array([each.weight * each.length**2 for each in means])
    moments = signs * [each.weight * each.length for each in means]
    shares = energies / energies.sum()

    def mean(key: str, factors: np.ndarray = shares) -> np.ndarray:
        return factors @ np.array([each.of(as_ufl(getattr(each.model, key)))() for each in means])

    anisotropies = [each.anisotropy() for each in means]
    # Only a Material has a weight of its own, which is μ0 Ms.
    has_Ms = any(numbers(own.weight) != 1 for own in model.sublattices.values())
    has_demag = any(operator.name == "demag" for operator in model.operators)
    return Constants(
        A=mean("alpha").item() / 2,
        D_interfacial=mean("D_interfacial").item(),
        D_bulk=mean("D_bulk").item(),
        applied_field=mean("applied_field", moments / energies.sum()),
        K_magnetostatic=moments.sum() ** 2 / (2 * MU_0 * energies.sum()) if has_Ms else 0.0,
        sides=_sides(space) if has_demag else None,
        anisotropy=lambda direction: float(shares @ [anisotropy(direction) for anisotropy in anisotropies]),
    )


class _Means:
    """The means of one sublattice's coefficients over some cells, each of which counts by its weight.

    Attributes:
        weight: The mean weight, in which a cell that lacks the sublattice counts as having none.
        length: That of u.
    """

    def __init__(self, model: Model, weight: Expr, space: Space, cells: np.ndarray) -> None:
        self.model = model
        self._space = space
        self._cells = cells
        self._centre = np.full((1, space.dim + 1), 1 / (space.dim + 1))
        sizes = volumes(space.vertices[cells])
        shares = sizes * _sampled(weight, space, cells, self._centre)()[:, 0]
        total = space.comm.allreduce(shares.sum())
        self._shares = shares / total
        self.weight = total / space.comm.allreduce(sizes.sum())
        # Above the Curie point there is no length, and the sizes are those of a unit vector.
        self.length = np.sqrt(self.of(_equilibrium_square(model))().item()) or 1.0

    def of(self, expression: Expr) -> Callable[[], np.ndarray]:
        """Returns a function that gives the mean of an expression, for the Constants at its call."""
        values = _sampled(expression, self._space, self._cells, self._centre)
        return lambda: self._space.comm.allreduce(self._shares @ values())

    def anisotropy(self) -> Callable[[np.ndarray], float]:
        """Returns the function that maps a unit vector to the sum of the anisotropies' energies."""
        u = fd.Constant(np.zeros(3))
        no_gradient = ufl.zero((3, self._space.dim))
        local = [term for term in self.model.energy_terms() if term.local]
        terms = [term for term in local if not isinstance(term, Longitudinal | Zeeman)]
        density = self.of(ufl.as_ufl(sum(term.density(u, no_gradient) for term in terms)))

        def anisotropy(direction: np.ndarray) -> float:
            u.assign(self.length * direction)
            return density().item() / self.length**2

        return anisotropy


def at_equilibrium_length(u: np.ndarray, model: Model, space: Space) -> np.ndarray:
    """Returns vectors at this rank's own nodes with the length of a model's u, wherever they are not zero."""
    lengths = np.linalg.norm(u, axis=1)
    return u * (equilibrium_lengths(model, space) / np.where(lengths > 0, lengths, 1))[:, None]


def equilibrium_lengths(model: Model, space: Space) -> np.ndarray:
    """Returns the length of u at this rank's own nodes. Where it jumps, the largest is taken."""
    cells = np.arange(len(space.cells))
    in_cells = _sampled(_equilibrium_square(model), space, cells, space.inside)()
    squares = np.zeros((len(space.nodes), 1))
    np.maximum.at(squares, space.cells.ravel(), in_cells)
    return np.sqrt(space.to_owners(squares, MPI.MAX)[:, 0])


def _equilibrium_square(model: Model) -> Expr:
    """Returns |u|², which is μ below the Curie point. Above it, it is that of a normalised state."""
    mu = as_ufl(model.mu)
    above = ufl.max_value(as_ufl(model.normal_square), 0)
    if model.equilibrium_square is not None:
        # Another sublattice takes part in ordering this one.
        return above
    return ufl.conditional(mu > 0, mu, above)


def _sides(space: Space) -> np.ndarray:
    """Returns the sides of the body that a mesh stands for. A 1D mesh is the depth of an infinite film."""
    sides = in_3d(np.where(space.box.periodic, np.inf, space.box.size))
    if space.dim == 1:
        return np.array([space.box.size[0], np.inf, np.inf])
    if space.dim == 2:
        sides[2] = space.section
    return sides


def _sampled(expression: Expr, space: Space, cells: np.ndarray, points: np.ndarray) -> Callable[[], np.ndarray]:
    """Returns a function that gives [cell and point, component] of an expression, for the Constants at its call.

    The points are barycentric. NumPy does the work wherever it can, so that nothing is compiled.
    """
    count = len(cells) * len(points)

    def sample(function: fd.Function) -> np.ndarray:
        return at_points(function, points, cells).reshape(count, function.function_space().block_size)

    components = Graph(None, space.mesh).scalars(expression)
    if any(UNKNOWN in component.sources for component in components):
        V = fd.TensorFunctionSpace(space.mesh, "DG", space.degree, shape=(len(components),))
        vector = expression if expression.ufl_shape else ufl.as_vector([expression])
        return lambda: sample(fd.Function(V).interpolate(vector))

    values = Values(components, sample)
    values.resample()

    def evaluate() -> np.ndarray:
        values.update(0.0)
        return np.column_stack([np.broadcast_to(values[component], count) for component in components])

    return evaluate
