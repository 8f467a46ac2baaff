"""The torques of a current, which add to ∂t u: Zhang and Li's within a magnet, and Slonczewski's from another layer.

Both are in the Landau–Lifshitz form, so the Gilbert constant a mixes their two parts.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import firedrake as fd
from firedrake import cross, dot, grad
from ufl.core.expr import Expr

from ..space import Space
from ..support.coefficients import Coefficient, as_ufl, is_zero, unit_vector, validate_keys
from ..support.constants import CHARGE, HBAR, MU_0
from ..support.errors import InputError
from .jumps import Jumps
from .keys import SpinTorqueKeys, check_sublattice
from .lookups import Schedules
from .regions import ByRegion
from .vanishing import check_direction

#: Maps u to a vector that is added to ∂t u.
Source: TypeAlias = Callable[[Expr], Expr]

#: Added to |u|² in û, since a torque would otherwise turn a vanishing u infinitely fast.
SMOOTHING = 1e-8


def direction(u: Expr) -> Expr:
    """Returns û = u/√(|u|² + SMOOTHING)."""
    return u / fd.sqrt(dot(u, u) + SMOOTHING)


def zhang_li_torque(current: Expr, strengths: Expr, unit: bool) -> Source:
    """Returns the torque Λ1 m×(m×(j·∇)u) + Λ2 m×(j·∇)u of Zhang and Li (Phys. Rev. Lett. 93, 127204, 2004).

    Args:
        current: j, with an entry for each dimension of the mesh. For a Material it is the spins' drift, in m/s.
        strengths: Λ1 and Λ2.
        unit: Whether m is the direction û, or else u itself.
    """

    def torque(u: Expr) -> Expr:
        m = direction(u) if unit else u
        precession = cross(m, dot(grad(u), current))
        return strengths[0] * cross(m, precession) + strengths[1] * precession

    return torque


@dataclass(frozen=True, eq=False, kw_only=True)
class SpinTorque(SpinTorqueKeys):
    """Slonczewski's torque, or a spin–orbit torque, for `Material.model`. It adds to ∂t u

        g b [(ε + a ε′) u×(p×u) + (ε′ − a ε) p×u],
        b = ħ · current/(e μ0 Ms d),    ε = P Λ²/((Λ² + 1) + (Λ² − 1) u·p),

    with the Gilbert constant a and g = gamma/(1 + a²). Garanin's equation has û for each u.

    Args:
        current: The current density in A/m², or a table against time. If positive, it turns u towards p.
        axis: The spins' direction p, of any length.
        polarization: The current's spin polarisation P, or the spin Hall angle.
        asymmetry: Slonczewski's Λ. It is 1 for a spin–orbit torque.
        fieldlike: The field-like efficiency ε′.
        thickness: That of the layer which absorbs the spins, d, in m. By default it is the thickness of a 2D Space.
        sublattice: The name of the one of two that it acts on. By default it acts on each, with that one's Ms.
        regions: Other torques for the cells with these subdomain numbers.
    """

    regions: "Mapping[int, SpinTorque]" = field(default_factory=dict)

    def __post_init__(self) -> None:
        validate_keys(self)

    def check_sublattices(self, names: Sequence[str]) -> None:
        """Raises an InputError if it names a sublattice that is not among these."""
        for layer in (self, *self.regions.values()):
            check_sublattice("spin_torque.sublattice", layer.sublattice, names)

    def torques(
        self,
        space: Space,
        schedules: Schedules,
        Ms: Coefficient,
        g: Coefficient,
        a: Coefficient,
        unit: bool,
        jumps: Jumps | None = None,
        sublattice: str = "",
    ) -> list[Source]:
        """Returns a Model's `torques`: this one, or none if no current flows.

        Args:
            space: The space that the model is for.
            schedules: Collects the updates of the tables against time.
            Ms: The saturation magnetisation, in A/m.
            g: gamma/(1 + a²), in m/(A s).
            a: The Gilbert constant.
            unit: Whether the torque has the direction û in the place of u.
            jumps: Puts the jumps of the coefficients between cells.
            sublattice: The name of the one that the Model describes, if there are two.
        """
        layers = ByRegion(space.mesh, self, self.regions, schedules, jumps=jumps)
        thickness = _thickness(layers, space)
        current = layers(lambda layer: layer.current if layer.sublattice in (None, sublattice) else 0.0)
        if is_zero(current):
            return []
        rate = as_ufl(g * HBAR / (CHARGE * MU_0 * Ms * thickness)) * as_ufl(current)
        polarization = as_ufl(layers("polarization"))
        lambda_squared = as_ufl(layers("asymmetry") ** 2)
        fieldlike = as_ufl(layers("fieldlike"))
        axis = layers("axis")
        check_direction("spin_torque: axis", axis)
        p = unit_vector(axis)
        a = as_ufl(a)

        def torque(u: Expr) -> Expr:
            m = direction(u) if unit else u
            # A length a little over 1 must not take the denominator through zero.
            cosine = fd.max_value(fd.min_value(dot(m, p), 1), -1)
            epsilon = polarization * lambda_squared / ((lambda_squared + 1) + (lambda_squared - 1) * cosine)
            towards_p = (epsilon + a * fieldlike) * cross(m, cross(p, m))
            around_p = (fieldlike - a * epsilon) * cross(p, m)
            return rate * (towards_p + around_p)

        return [torque]


def _thickness(layers: ByRegion, space: Space) -> Coefficient:
    """Returns the thickness that absorbs the spins, which only a region with a current needs."""
    if space.dim == 2 and space.section:
        return layers("thickness", missing=space.section)
    if any(layer.thickness is None and not is_zero(layer.current) for layer in layers.all):
        raise InputError("spin_torque: thickness is missing; give that of the free layer")
    return layers("thickness", missing=1.0)
