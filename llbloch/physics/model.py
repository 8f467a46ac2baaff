"""The coefficients of the equation, and the energy terms and sources that they stand for."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from ..space import Space
from ..support.coefficients import (
    Coefficient,
    as_ufl,
    from_values,
    is_function,
    is_zero,
    numbers,
    validate,
    validate_keys,
)
from ..support.errors import InputError
from ..support.keys import Key
from ..support.ranges import POSITIVE
from .dmi import BulkDMI, InterfacialDMI
from .heat import Temperatures
from .keys import ModelKeys, in_dimensions
from .lookups import Schedules
from .noise import Noise
from .terms import Anisotropy, Anisotropy2, Exchange, GaraninAnisotropy, Longitudinal, Operator, Term, Zeeman

#: Maps u to a vector that is added to ∂t u.
Source = Callable[[Expr], Expr]


def direction(u: Expr) -> Expr:
    """û, smoothed where a torque would otherwise turn it infinitely fast."""
    return u / fd.sqrt(fd.dot(u, u) + 1e-8)


def zhang_li_torque(current: Expr, strengths: Expr, unit: bool) -> Source:
    def torque(u: Expr) -> Expr:
        m = direction(u) if unit else u
        precession = fd.cross(m, fd.dot(fd.grad(u), current))
        return strengths[0] * fd.cross(m, precession) + strengths[1] * precession

    return torque


@dataclass(frozen=True, eq=False, kw_only=True)
class Model(ModelKeys):
    """The equation, with the symbols of docs/method.md:

        ∂t u = λr H − ∇·(λe ∇H) − γ u×H + Λ1 u×(u×(j·∇)u) + Λ2 u×(j·∇)u
        H    = ∇·(α ∇u) + κμ u − κ|u|² u − β (e·u) e − β2 (e·u)³ e + B

    A coefficient is a number or a UFL expression in the coordinates and in the Constant `time`. `lambda_r` may also
    be a function of u. `dataclasses.replace` makes a variant.
    """

    #: Weights every integral, and must not change in time. It is μ0 Ms in SI units.
    weight: Coefficient = 1.0
    #: As in Garanin's equation: anisotropy leaves the length along an easy axis alone, and torques have û for u.
    garanin: bool = False
    terms: Sequence[Term] = ()
    sources: Sequence[Source] = ()
    #: Energies that have no density, each made for the space that the model is used on.
    operators: Sequence[Operator] = ()
    noise: Noise | None = None
    #: The solution of a heat equation. It is among the `updates` too.
    heat: "Temperatures | None" = None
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
        if schedules.updates:
            object.__setattr__(self, "updates", [*schedules.updates, *self.updates])
        if not all(isinstance(term, Term) for term in self.terms):
            raise InputError("terms: each must be an instance of a subclass of llbloch.Term")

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

    def normalised(self, u: fd.Function) -> fd.Function:
        """u with a length of 1, or with `garanin` its equilibrium length at t = 0, wherever it is not zero."""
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

    def energy_terms(self) -> list[Term]:
        alpha, kappa, mu = as_ufl(self.alpha), as_ufl(self.kappa), as_ufl(self.mu)
        if (array := numbers(self.axis)) is not None:
            axis = as_ufl(array / (array @ array) ** 0.5)
        else:
            axis = as_ufl(self.axis)
            axis = axis / fd.sqrt(fd.dot(axis, axis))
        beta = as_ufl(self.beta)
        optional = [
            (self.beta, GaraninAnisotropy(beta, axis) if self.garanin else Anisotropy(beta, axis, kappa * mu)),
            (self.beta2, Anisotropy2(as_ufl(self.beta2), axis)),
            (self.applied_field, Zeeman(as_ufl(self.applied_field))),
            (self.D_interfacial, InterfacialDMI(as_ufl(self.D_interfacial), alpha)),
            (self.D_bulk, BulkDMI(as_ufl(self.D_bulk), alpha)),
        ]
        present = [term for strength, term in optional if not is_zero(strength)]
        return [Exchange(alpha), Longitudinal(kappa, mu), *present, *self.terms]

    def source_terms(self, dim: int) -> list[Source]:
        current = None if self.current is None else in_dimensions("current", self.current, dim)
        if is_zero(current) or is_zero(self.zhang_li):
            return list(self.sources)
        return [zhang_li_torque(as_ufl(current), as_ufl(self.zhang_li), self.garanin), *self.sources]
