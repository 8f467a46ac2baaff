"""What a current adds to ∂t u. Garanin's equation has û in the place of u."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
from ufl.core.expr import Expr

from ..space import Space
from ..support.coefficients import as_ufl, is_zero, unit_vector, validate_keys
from ..support.constants import CHARGE, HBAR, MU_0
from ..support.errors import InputError
from .directions import check_direction
from .jumps import Jumps
from .keys import SpinTorqueKeys
from .lookups import Schedules
from .regions import ByRegion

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
class SpinTorque(SpinTorqueKeys):
    """Slonczewski's torque: the keys of a case file's [spin_torque], for `Material.model`."""

    #: Others for the cells with these subdomain numbers.
    regions: "Mapping[int, SpinTorque]" = field(default_factory=dict)

    def __post_init__(self) -> None:
        validate_keys(self)

    def torques(
        self, space: Space, schedules: Schedules, Ms: Any, g: Any, a: Any, unit: bool, jumps: Jumps | None = None
    ) -> list[Source]:
        """With the damping a, and g = gamma/(1 + a²)."""
        key = ByRegion(space.mesh, self, self.regions, schedules, jumps=jumps)
        thickness = space.dim == 2 and space.section
        if not thickness and any(own.thickness is None and not is_zero(own.current) for own in key.all):
            raise InputError("spin_torque: thickness is missing; give that of the free layer")
        if is_zero(current := key("current")):
            return []
        rate = as_ufl(g * HBAR / (CHARGE * MU_0 * Ms * key("thickness", thickness or 1.0))) * as_ufl(current)
        P, square, fieldlike = as_ufl(key("polarization")), as_ufl(key("asymmetry") ** 2), as_ufl(key("fieldlike"))
        axis = key("axis")
        check_direction("spin_torque: axis", axis)
        p, a = unit_vector(axis), as_ufl(a)

        def torque(u: Expr) -> Expr:
            m = direction(u) if unit else u
            # A length a little over 1 must not take the denominator through zero.
            cosine = fd.max_value(fd.min_value(fd.dot(m, p), 1), -1)
            epsilon, turn = P * square / ((square + 1) + (square - 1) * cosine), fd.cross(p, m)
            return rate * ((epsilon + a * fieldlike) * fd.cross(m, turn) + (fieldlike - a * epsilon) * turn)

        return [torque]
