"""One sublattice's part in the weak form. An ordinary magnet has one, and a Pair has two."""

import firedrake as fd
import numpy as np
import ufl
from ufl import cross, dot, grad, inner
from ufl.core.expr import Expr

from ..physics.cuts.crossing import Crossing
from ..physics.cuts.gradient import LiftedJump, with_gradient
from ..physics.model import Model
from ..physics.pair import AnyModel, Pair
from ..physics.placing import Place
from ..physics.terms import Longitudinal
from ..space import COMPONENTS, Space
from ..support.coefficients import as_matrix, as_ufl, is_zero, scaled
from .operators import Operators


class Sublattice:
    """A Model on a space, in the pieces of the weak form that see only its own three components of u and H.

    Attributes:
        name: That of its columns in the history, or "" if it is the only one.
        model: Its physics.
        place: Where it stands in the whole u.
        weight: The factor of its integrals, with any thickness or area.
        presence: A Function that is 1 in the cells that have it and 0 in the others, or None if all do.
        terms, operators, sources: Its own, which act on three components.
        jump: The part of its ∇u that lies on the cuts in the mesh, if any of its sources sees it.
        cut_energies: Those of its operators that are a term's energy on the cuts.
    """

    def __init__(
        self, name: str, model: Model, place: Place, weight: Expr, presence: fd.Function | None, space: Space
    ) -> None:
        self.name = name
        self.model = model
        self.place = place
        self.weight = weight
        self.presence = presence
        self.terms = model.energy_terms()
        self.sources = model.source_terms(space.dim)
        self.alpha = as_ufl(model.alpha)
        self.gamma = as_ufl(model.gamma)
        self.lambda_e = as_ufl(model.lambda_e)
        self.has_lambda_e = not is_zero(model.lambda_e)

        self._space = space.single
        crossing = Crossing(model, space.single, self.terms, self.sources, weight)
        self.operators = Operators([*model.operators, *crossing.energies])
        self.operators.of_user.check(space.single)
        self.jump = crossing.jump
        self.cut_energies = crossing.energies

    @property
    def longitudinal(self) -> Longitudinal:
        """The term that holds its length."""
        (term,) = (term for term in self.terms if isinstance(term, Longitudinal))
        return term

    def diffusion(self, H: Expr, chi: Expr) -> Expr:
        """Returns the integrand of ⟨λe ∇H, ∇χ⟩."""
        return self.weight * inner(self.lambda_e * grad(H), grad(chi))

    def torque(self, u: Expr, H: Expr, jump: Expr | None) -> Expr:
        """Returns −γ u×H plus the sources, whose ∇u includes any `jump`."""
        if jump is None:
            sources = [source(u) for source in self.sources]
        else:
            sources = [with_gradient(source, self._space, u, grad(u) + jump) for source in self.sources]
        return sum(sources, -self.gamma * cross(u, H))

    def precession(self, u: Expr) -> Expr:
        """Returns the matrix −γ[u]×."""
        return -self.gamma * ufl.as_matrix([[0, -u[2], u[1]], [u[2], 0, -u[0]], [-u[1], u[0], 0]])

    def damping_of_length(self) -> Expr:
        """Returns λr along u, for u along x. That is the same for any u, if λr is symmetric about it."""
        axis = ufl.unit_vector(0, COMPONENTS)
        return dot(axis, self.model.damping(axis) * axis)

    def damping_matrix(self, u: Expr) -> Expr:
        """Returns λr as a 3×3 matrix."""
        return as_matrix(self.model.damping(u))


def sublattices_of(model: AnyModel, space: Space) -> list[Sublattice]:
    """Returns the one sublattice of a Model, or the two of a Pair. It is collective."""
    space.require_sublattices(len(model.sublattices))
    weights = model.weights if isinstance(model, Pair) else [model.weight]
    presence = model.presence if isinstance(model, Pair) else {}
    sublattices = []
    for number, ((name, own), weight) in enumerate(zip(model.sublattices.items(), weights)):
        if space.section is not None:
            weight = scaled(weight, space.section)
        place = Place(number, len(weights))
        sublattices.append(Sublattice(name, own, place, as_ufl(weight), presence.get(name), space))
    return sublattices


def total(summands: list[Expr]) -> Expr:
    """Returns the sum of one expression for each sublattice, which may be vectors."""
    return sum(summands[1:], summands[0])


def share(sublattice: Sublattice, sublattices: list[Sublattice]) -> Expr:
    """Returns a sublattice's weight over that of all."""
    if len(sublattices) == 1:
        return ufl.as_ufl(1)
    return sublattice.weight / total([each.weight for each in sublattices])


def weighted_mean(sublattices: list[Sublattice], values: list[Expr]) -> Expr:
    """Returns the mean of one value for each sublattice, by their weights."""
    return total([share(each, sublattices) * value for each, value in zip(sublattices, values)])


class JoinedJumps:
    """The lifted jumps of two sublattices as one field, which is zero for a sublattice that has none."""

    def __init__(self, sublattices: list[Sublattice]) -> None:
        self._parts = [(each.place, each.jump) for each in sublattices if each.jump]
        _, any_jump = self._parts[0]
        tensors = any_jump.function.function_space()
        mesh = tensors.mesh()
        shape = COMPONENTS * len(sublattices), mesh.geometric_dimension
        scalar_element = tensors.ufl_element().sub_elements[0]
        self.function = fd.Function(fd.TensorFunctionSpace(mesh, scalar_element, shape=shape), name="lifted_jump")

    def update(self, u: np.ndarray) -> None:
        """Computes the field from u at this rank's own nodes. It is collective."""
        values = self.function.dat.data_wo.reshape(-1, *self.function.ufl_shape)
        for place, jump in self._parts:
            jump.update(u[:, place.columns])
            values[:, place.columns] = jump.function.dat.data_ro.reshape(-1, *jump.function.ufl_shape)


def joined_jumps(sublattices: list[Sublattice]) -> LiftedJump | JoinedJumps | None:
    """Returns the part of the whole ∇u that lies on the cuts, or None if no source sees it."""
    if len(sublattices) == 1:
        return sublattices[0].jump
    return JoinedJumps(sublattices) if any(each.jump for each in sublattices) else None
