"""Materials in SI units, and the Model that each stands for (docs/materials.md)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from scipy import constants
from ufl.core.expr import Expr

from ..space import Space
from ..support.coefficients import Coefficient, as_ufl, is_zero, numbers, validate
from ..support.errors import InputError
from .lookups import Lookup, Schedule
from .model import Model
from .regions import piecewise
from .thermal import Curves, Table, coefficients

MU_0 = constants.mu_0
MU_B = constants.physical_constants["Bohr magneton"][0]


@dataclass(frozen=True, eq=False, kw_only=True)
class Material:
    """The keys of a case file's [material]. A table is a pair of arrays: the times or temperatures, and the values."""

    Ms: Coefficient
    A: Coefficient
    damping: Coefficient
    equation: str = "llbar"
    K: Coefficient = 0.0
    axis: Coefficient = (0.0, 0.0, 1.0)
    gamma: Coefficient = 2.211e5
    applied_field: Coefficient = (0.0, 0.0, 0.0)
    current: Coefficient = None
    polarization: Coefficient = None
    xi: Coefficient = 0.0
    D_interfacial: Coefficient = 0.0
    D_bulk: Coefficient = 0.0
    chi: Coefficient | Table = None
    exchange_damping: Coefficient = 0.0
    Tc: Coefficient = None
    atomic_moment: Coefficient = None
    temperature: Coefficient | Table = None
    m_equilibrium: Table | None = None

    def __post_init__(self) -> None:
        if self.equation == "llbar":
            needed, unused = ["chi"], ["Tc", "atomic_moment", "temperature", "m_equilibrium"]
        elif self.equation == "llb":
            needed, unused = ["Tc", "temperature", *(["atomic_moment"] * (self.chi is None))], ["exchange_damping"]
        else:
            raise InputError(f"equation: must be 'llbar' or 'llb', but is {self.equation!r}")
        if not is_zero(self.current):
            needed.append("polarization")
        for name in unused:
            if not is_zero(getattr(self, name)):
                raise InputError(f"{name}: does not go with equation = {self.equation!r}")
        for name in ("Ms", "A", "damping", "K", "gamma", "xi", "exchange_damping", *needed):
            if getattr(self, name) is None:
                raise InputError(f"{name}: is missing")
            if not (name == "temperature" and _is_table(self.temperature)):
                validate(name, getattr(self, name), (), si=True)
        if self.equation == "llb":
            self._curves()

    def model(
        self, space: Space, *, time: fd.Constant | None = None, regions: "Mapping[int, Material] | None" = None
    ) -> Model:
        """The Model in metres, seconds and joules. `time` is the Constant that the coefficients use for t.

        `regions` gives other materials to the cells with those subdomain numbers.
        """
        time, regions = fd.Constant(0.0) if time is None else time, regions or {}
        if any(material.equation != self.equation for material in regions.values()):
            raise InputError("equation: all regions must share one")

        def field(get: str | Callable[[Material], Coefficient]) -> Any:
            """One coefficient over all regions, as a float if it is one, so that a zero stays a known zero."""
            read = (lambda material: getattr(material, get)) if isinstance(get, str) else get
            value = piecewise(space.mesh, read(self), {number: read(other) for number, other in regions.items()})
            array = numbers(value)
            return as_ufl(value) if array is None else float(array) if array.ndim == 0 else array

        def scaled(value: Any, factor: Any) -> Coefficient:
            # Constants keep numbers out of the generated code.
            if is_zero(value) or (numbers(value) is not None and numbers(factor) is not None):
                return value if is_zero(value) else value * factor
            return as_ufl(value) * as_ufl(factor)

        Ms, a, xi = field("Ms"), field("damping"), field("xi")
        g = field("gamma") / (1 + a**2)
        current = field(lambda material: [0.0] * space.dim if material.current is None else material.current)
        polarization = field(lambda material: 0.0 if material.polarization is None else material.polarization)
        shared = dict(
            gamma=g,
            alpha=2 * field("A") / (MU_0 * Ms),
            beta=scaled(field("K"), -2 / (MU_0 * Ms)),
            axis=field("axis"),
            applied_field=field("applied_field"),
            current=scaled(current, -polarization * MU_B / (constants.e * Ms * (1 + xi**2))),
            zhang_li=[(1 + a * xi) / (1 + a**2), (xi - a) / (1 + a**2)],
            D_interfacial=scaled(field("D_interfacial"), 1 / (MU_0 * Ms)),
            D_bulk=scaled(field("D_bulk"), 1 / (MU_0 * Ms)),
            weight=MU_0 * Ms,
            time=time,
        )
        if self.equation == "llbar":
            lambda_e = scaled(field("exchange_damping"), g)
            return Model(lambda_r=as_ufl(g * a), lambda_e=lambda_e, kappa=Ms / (2 * field("chi")), mu=1.0, **shared)

        materials = self, *regions.values()
        clocks = {id(m.temperature): Schedule(*m.temperature) for m in materials if _is_table(m.temperature)}
        T = as_ufl(field(lambda m: clocks[id(m.temperature)].value if _is_table(m.temperature) else m.temperature))
        Tc = as_ufl(field("Tc"))
        moment = as_ufl(field(lambda material: 1.0 if material.atomic_moment is None else material.atomic_moment))
        S = 3 * constants.k / (MU_0 * MU_B) * Tc / moment
        # Regions with the same tables share their curves.
        tables = list(dict.fromkeys((id(m.m_equilibrium), id(m.chi)) for m in materials))
        curves = {tables.index((id(m.m_equilibrium), id(m.chi))): m._curves() for m in materials}
        which = as_ufl(field(lambda m: tables.index((id(m.m_equilibrium), id(m.chi)))))
        heat = Lookup(space, partial(coefficients, curves), [which, T, Tc, S, as_ufl(Ms)], outputs=2)
        return Model(
            lambda_r=garanin_damping(as_ufl(g * a), T / Tc),
            kappa=fd.max_value(heat.outputs[0], 0),
            mu=heat.outputs[1],
            garanin=True,
            updates=[*clocks.values(), heat],
            observables={"temperature": T},
            **shared,
        )

    def _curves(self) -> Curves:
        tables = {"m_equilibrium": self.m_equilibrium, "chi": self.chi}
        for name, table in tables.items():
            if table is not None and not _is_table(table):
                raise InputError(f"{name}: for 'llb' it must be a table: increasing temperatures, and the values")
        return Curves(*(None if table is None else tuple(np.array(table, dtype=float)) for table in tables.values()))


def garanin_damping(strength: Expr, theta: Expr) -> Callable[[Expr], Expr]:
    along = strength * 2 * theta / 3
    across = strength * fd.max_value(1 - theta / 3, 2 * theta / 3)

    def damping(u: Expr) -> Expr:
        # Any more smoothing would let a seed grow at the rate across u.
        return across * fd.Identity(3) + fd.outer((along - across) * u, u / (fd.dot(u, u) + 1e-270))

    return damping


def _is_table(value: Any) -> bool:
    if not isinstance(value, tuple | list | np.ndarray) or len(value) != 2 or np.ndim(value[0]) != 1:
        return False
    return len(value[0]) == len(value[1]) > 1 and bool((np.diff(value[0]) > 0).all())
