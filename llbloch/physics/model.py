"""The coefficients of the equation, and the energy terms and sources that they stand for."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from ..space import Space
from ..support.changes import Dependencies
from ..support.coefficients import (
    Coefficient,
    as_matrix,
    as_ufl,
    from_values,
    is_function,
    is_zero,
    numbers,
    unit_or_zero,
    unit_vector,
    validate,
    validate_keys,
)
from ..support.errors import InputError
from ..support.keys import VECTOR, Key, keys
from ..support.ranges import POSITIVE
from .damping import AxialDamping
from .directions import check_direction
from .dmi import BulkDMI, InterfacialDMI
from .grains import Spread
from .heat import Temperatures
from .jumps import Jumps
from .keys import DIRECTIONS, ModelKeys, in_dimensions
from .lookups import Schedule, Schedules, set_by
from .noise import Noise
from .terms import (
    Anisotropy,
    Anisotropy2,
    CubicAnisotropy,
    Exchange,
    GaraninAnisotropy,
    Longitudinal,
    Operator,
    Term,
    Zeeman,
)
from .torques import Source, zhang_li_torque


@dataclass(frozen=True, eq=False, kw_only=True)
class Model(ModelKeys):
    """The equation, with the symbols of docs/method.md:

        ∂t u = λr H − ∇·(λe ∇H) − γ u×H + Λ1 u×(u×(j·∇)u) + Λ2 u×(j·∇)u
        H    = ∇·(α ∇u) + κμ u − κ|u|² u − β (e·u) e − β2 (e·u)³ e + B

    A coefficient is a number or a UFL expression in the coordinates and in the Constant `time`. `lambda_r` may also
    be a function of u. `dataclasses.replace` makes a variant. Where a coefficient jumps by a condition on the
    coordinates, each cell takes the side of its centre, as in a region.
    """

    #: Weights every integral, and must not change in time. It is μ0 Ms in SI units.
    weight: Coefficient = 1.0
    #: As in Garanin's equation: anisotropy leaves the length along an easy axis alone, and torques have û for u.
    garanin: bool = False
    terms: Sequence[Term] = ()
    sources: Sequence[Source] = ()
    #: Sources that are known to leave the length of u alone.
    torques: Sequence[Source] = ()
    #: Energies that have no density, each made for the space that the model is used on.
    operators: Sequence[Operator] = ()
    noise: Noise | None = None
    #: The solution of a heat equation. It is among the `updates` too.
    heat: "Temperatures | None" = None
    #: What the grains of a granular sample have been given.
    grains: Spread | None = None
    time: fd.Constant = field(default_factory=lambda: fd.Constant(0.0))
    #: Called with each new time, to refresh coefficients that UFL cannot express.
    updates: Sequence[Callable[[float], None]] = ()
    #: Scalar fields whose volume means join the history.
    observables: Mapping[str, Expr] = field(default_factory=dict)

    def __post_init__(self) -> None:
        validate_keys(self, skip=["lambda_r"] * is_function(self.lambda_r))
        validate("weight", self.weight, Key("", range=POSITIVE))
        if self.noise and self.noise.kT is None:
            raise InputError("noise: kT is missing")
        schedules = Schedules()
        for name in ("applied_field", "current"):
            object.__setattr__(self, name, schedules(getattr(self, name)))
        jumps = Jumps(self.time)
        for name in (*keys(self), "weight"):
            object.__setattr__(self, name, jumps(getattr(self, name)))
        if self.noise:
            object.__setattr__(self, "noise", replace(self.noise, kT=jumps(self.noise.kT)))
        if jumps.updates or schedules.updates:
            # An update of the user's own may move a jump.
            object.__setattr__(self, "updates", [*schedules.updates, *self.updates, *jumps.updates])
        for name in DIRECTIONS:
            check_direction(name, getattr(self, name))
        if not all(isinstance(term, Term) for term in self.terms):
            raise InputError("terms: each must be an instance of a subclass of llbloch.Term")

    @property
    def clocks(self) -> list[fd.Constant]:
        """The time, and the Constants that follow a table against it."""
        return [self.time, *(update.value for update in self.updates if isinstance(update, Schedule))]

    @property
    def driven(self) -> list[Expr]:
        """The Constants and Functions that `set_time` writes to, but for those of a user's own update."""
        return [self.time, *set_by(self.updates), *([self.heat.seen] if self.heat else [])]

    def set_time(self, t: float) -> None:
        self.time.assign(t)
        for update in self.updates:
            update(t)

    def initial(self, space: Space, u: Any) -> fd.Function:
        """u itself if it is a Function of the space, or else its projection at t = 0."""
        self.time.assign(0.0)
        if space.holds(u):
            return u
        self.set_time(0.0)
        return space.project(u)

    def normalised(self, u: Coefficient) -> Expr:
        """Returns u with a length of 1, or with `garanin` its equilibrium length at t = 0, wherever it is not zero.

        Args:
            u: A Function, which gives a Function. Three numbers or UFL expressions give an expression, which serves
                as initial data as they do.
        """
        validate("u", u, Key("", shapes=VECTOR))
        if not isinstance(u, fd.Function):
            direction = unit_or_zero(as_ufl(u))
            if not self.garanin:
                return direction
            self.set_time(0.0)
            return fd.sqrt(fd.max_value(as_ufl(self.mu), 0)) * direction
        V, lengths = u.function_space(), np.linalg.norm(u.dat.data_ro, axis=1)
        wanted = np.ones(len(lengths))
        if self.garanin:
            self.set_time(0.0)
            # The largest at a node between regions, so that the order of the cells does not matter.
            mu = fd.interpolate(
                as_ufl(self.mu), fd.FunctionSpace(V.mesh(), V.ufl_element().sub_elements[0]), access=fd.MAX
            )
            wanted = np.sqrt(np.maximum(fd.assemble(mu).dat.data_ro, 0))
        factors = np.divide(wanted, lengths, out=np.zeros(len(lengths)), where=lengths > 0)
        return from_values(V, u.dat.data_ro * factors[:, None])

    def damping(self, u: Expr) -> Expr:
        """λr at the state u."""
        return as_ufl(self.lambda_r(u) if is_function(self.lambda_r) else self.lambda_r)

    def axial_damping(self, space: Space) -> AxialDamping | None:
        """Returns λr as its values along u and across it, or None if it is a matrix that does not depend on u.

        Those are the two kinds that noise can balance, and any other is refused.
        """
        if isinstance(self.lambda_r, AxialDamping):
            return self.lambda_r
        u = fd.Function(space.V)
        damping = self.damping(u)
        if not Dependencies([damping], space.comm).involve([u]):
            return None if damping.ufl_shape else AxialDamping(damping, damping)
        if not self.garanin:
            raise InputError("noise: cannot balance this model, since it has a damping of your own that depends on u")
        along_x = as_matrix(self.damping(fd.as_vector([1, 0, 0])))
        return AxialDamping(along=along_x[0, 0], across=along_x[1, 1])

    def noise_strengths(self, space: Space) -> list[Expr]:
        """Returns kT, and then kT times the damping along u and across it, or times each entry of its matrix."""
        assert self.noise
        kT = as_ufl(self.noise.kT)
        if axial := self.axial_damping(space):
            return [kT, kT * axial.along, kT * axial.across]
        matrix = self.damping(fd.Function(space.V))
        return [kT, *(kT * matrix[index] for index in np.ndindex(matrix.ufl_shape))]

    def energy_terms(self) -> list[Term]:
        alpha, kappa, mu = as_ufl(self.alpha), as_ufl(self.kappa), as_ufl(self.mu)
        beta, axis = as_ufl(self.beta), unit_vector(self.axis)
        is_hard = (beta2 := numbers(self.beta2)) is not None and beta2 >= 0
        sixth = None if is_zero(self.beta_cubic2) else as_ufl(self.beta_cubic2)
        cubic = CubicAnisotropy(as_ufl(self.beta_cubic), sixth, _frame(self.cubic_axes), self.garanin)
        optional = [
            (self.beta, GaraninAnisotropy(beta, axis) if self.garanin else Anisotropy(beta, axis, kappa * mu)),
            (self.beta2, Anisotropy2(as_ufl(self.beta2), axis, self.garanin, bool(is_hard))),
            ([self.beta_cubic, self.beta_cubic2], cubic),
            (self.applied_field, Zeeman(as_ufl(self.applied_field))),
            (self.D_interfacial, InterfacialDMI(as_ufl(self.D_interfacial), alpha)),
            (self.D_bulk, BulkDMI(as_ufl(self.D_bulk), alpha)),
        ]
        present = [term for strength, term in optional if not is_zero(strength)]
        return [Exchange(alpha), Longitudinal(kappa, mu), *present, *self.terms]

    def source_terms(self, dim: int) -> list[Source]:
        current = None if self.current is None else in_dimensions("current", self.current, dim)
        if is_zero(current) or is_zero(self.zhang_li):
            return [*self.torques, *self.sources]
        return [zhang_li_torque(as_ufl(current), as_ufl(self.zhang_li), self.garanin), *self.torques, *self.sources]


def _frame(axes: Coefficient) -> Expr:
    """Three orthonormal rows. The first is along the first axis, and the second in the plane of both."""
    if (array := numbers(axes)) is not None:
        return as_ufl(np.linalg.qr(array.T, mode="complete")[0].T)
    first, second = (as_ufl(axes)[i, :] for i in range(2))
    first, third = unit_vector(first), unit_vector(fd.cross(first, second))
    return fd.as_tensor([first, fd.cross(third, first), third])
