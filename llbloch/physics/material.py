"""Materials in SI units, and the Model that each stands for (docs/materials.md)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from ..space import Space
from ..support.coefficients import as_ufl, is_table, is_zero, numbers, scaled, validate_keys
from ..support.constants import BOLTZMANN, CHARGE, MU_0, MU_B
from ..support.errors import InputError
from .damping import AxialDamping
from .grains import Grains
from .gyromagnetic import warn_of_gamma
from .interfaces import Interfaces
from .jumps import Jumps
from .keys import MaterialKeys, check_material
from .lookups import Lookup
from .model import Model
from .noise import Noise
from .regions import ByRegion
from .thermal import Curves, coefficients
from .torques import SpinTorque


@dataclass(frozen=True, eq=False, kw_only=True)
class Material(MaterialKeys):
    """The keys of a case file's [material]. A table is a pair of arrays: the times or temperatures, and the values."""

    def __post_init__(self) -> None:
        validate_keys(self)
        warn_of_gamma("gamma", self.gamma.values() if isinstance(self.gamma, fd.Constant) else numbers(self.gamma))
        if is_zero(self.Ms):
            raise InputError("Ms: is 0; take non-magnetic regions out of the mesh with llbloch.magnetic_part")
        check_material(self, is_table(self.chi))
        if self.equation == "llb":
            _curves(self)

    def model(
        self,
        space: Space,
        *,
        time: fd.Constant | None = None,
        regions: "Mapping[int, Material] | None" = None,
        noise: Noise | None = None,
        heat: Any = None,
        spin_torque: SpinTorque | None = None,
        interfaces: Interfaces | None = None,
        grains: Grains | None = None,
    ) -> Model:
        """The Model in metres, seconds and joules. `time` is the Constant that the coefficients use for t.

        `regions` gives other materials to the cells with those subdomain numbers. `heat` is a Heat.
        """
        spread, time = grains.on(space) if grains else None, fd.Constant(0.0) if time is None else time
        jumps = Jumps(time)
        field = ByRegion(space.mesh, self, regions or {}, spread=spread, jumps=jumps)
        interfaces = interfaces or (Interfaces(space, grains.J, grains.continuous) if grains else None)
        if grains and interfaces and grains.continuous not in (None, interfaces.continuous):
            raise InputError("continuous: `interfaces` take the place of the grains' own, so give it to those")
        for name in ("equation", "demag"):
            if any(getattr(material, name) != getattr(self, name) for material in field.all):
                raise InputError(f"{name}: all regions must share one value")
        Ms, a = field("Ms"), field("damping")
        g = field("gamma") / (1 + a**2)
        if interfaces and heat and not heat.mesh:
            raise InputError("heat: flows across interfaces, so give it the mesh from before the cuts as its `mesh`")
        T, keys = _temperature(field, space, time, noise, heat)
        keys["operators"] = [interfaces] if interfaces else []
        keys |= _garanin(field, space, Ms, g * a, T) if self.equation == "llb" else _stiff(field, Ms, g, a)
        keys |= _energies(field, Ms, keys["mu"]) | _current(field, space.dim, Ms, a)
        if spin_torque:
            keys["torques"] = spin_torque.torques(space, field.schedules, Ms, g, a, self.equation == "llb", jumps)
        if self.demag:
            from .demag.operator import Demag  # Here, since it is slow to import.

            keys["operators"].insert(0, Demag(space, Ms, field("A")))
        updates: list[Callable[[float], None]] = [*jumps.updates, *field.schedules.updates]
        updates += [*filter(None, [keys.get("heat")]), *keys.pop("updates", [])]
        if spread:
            spread.check_used()
        return Model(gamma=g, time=time, updates=updates, grains=spread, **keys)


def _temperature(field: ByRegion, space: Space, time: fd.Constant, noise: Noise | None, heat: Any) -> tuple[Any, dict]:
    """The one that the spins see, and the keys of the Model that follow from it."""
    given = [material.temperature is not None for material in field.all]
    if not (noise or heat or field.default.equation == "llb"):
        if any(given):
            raise InputError('temperature does not go with equation = "llbar", unless there is noise or heat')
        return None, {}
    if not all(given):
        raise InputError(f"temperature is missing; {'heat' if heat else 'noise'} needs it")
    T, keys = as_ufl(field("temperature")) if not heat else None, dict[str, Any](observables={})
    if heat:
        differs = any(material.temperature is not field.default.temperature for material in field.all)
        if (
            differs
            and (heat.mesh or any(is_table(material.temperature) for material in field.all))
            and heat.temperature is None
        ):
            raise InputError("temperature: differs between regions, so give each Heat its own")
        keys["heat"] = heat.solve(space, time, field("temperature") if differs else field.default.temperature)
        T, keys["observables"]["lattice_temperature"] = keys["heat"].spins, keys["heat"].lattice
    keys["observables"]["temperature"] = T
    if noise:
        if noise.kT is not None:
            raise InputError("noise: kT belongs to a [model]; a material has its temperature")
        if space.dim < 3 and not space.section:
            raise InputError(f"noise: needs each node's volume; give mesh.{'thickness' if space.dim == 2 else 'area'}")
        keys["noise"] = Noise(seed=noise.seed, kT=fd.Constant(BOLTZMANN) * T)
    return T, keys


def _energies(field: ByRegion, Ms: Any, mu: Any) -> dict[str, Any]:
    def hot(name: str, exponent: str) -> Any:
        """u is not normalised, so each of these scales as mₑ² by itself."""
        if is_zero(excess := field(exponent) - 2):
            return field(name)
        return scaled(field(name), fd.max_value(mu, 0.01) ** as_ufl(excess / 2))

    return dict(
        weight=MU_0 * Ms,
        alpha=2 * hot("A", "A_exponent") / (MU_0 * Ms),
        beta=scaled(hot("K", "K_exponent"), -2 / (MU_0 * Ms)),
        axis=field("axis"),
        beta2=scaled(field("K2"), -4 / (MU_0 * Ms)),
        beta_cubic=scaled(field("K_cubic"), 1 / (MU_0 * Ms)),
        beta_cubic2=scaled(field("K_cubic2"), 1 / (MU_0 * Ms)),
        cubic_axes=field("cubic_axes"),
        applied_field=field("applied_field"),
        D_interfacial=scaled(hot("D_interfacial", "D_exponent"), 1 / (MU_0 * Ms)),
        D_bulk=scaled(hot("D_bulk", "D_exponent"), 1 / (MU_0 * Ms)),
    )


def _current(field: ByRegion, dim: int, Ms: Any, a: Any) -> dict[str, Any]:
    xi = field("xi")
    drift = -field("polarization", 0.0) * MU_B / (CHARGE * Ms * (1 + xi**2))
    strengths = [(1 + a * xi) / (1 + a**2), (xi - a) / (1 + a**2)]
    return dict(current=scaled(field.current(dim), drift), zhang_li=strengths)


def _stiff(field: ByRegion, Ms: Any, g: Any, a: Any) -> dict[str, Any]:
    """The damping and the longitudinal term of `llbar`."""
    lambda_e = scaled(field("exchange_damping"), g)
    return dict(lambda_r=as_ufl(g * a), lambda_e=lambda_e, kappa=Ms / (2 * field("chi")), mu=1.0)


def _garanin(field: ByRegion, space: Space, Ms: Any, damping: Any, T: Expr) -> dict[str, Any]:
    """The same for `llb`."""
    Tc = as_ufl(field("Tc"))
    S = 3 * BOLTZMANN / (MU_0 * MU_B) * Tc / as_ufl(field("atomic_moment", 1.0))
    # Regions with the same tables share their curves.
    tables = list(dict.fromkeys((id(m.m_equilibrium), id(m.chi)) for m in field.all))
    curves = {tables.index((id(m.m_equilibrium), id(m.chi))): _curves(m) for m in field.all}
    which = as_ufl(field(lambda m: tables.index((id(m.m_equilibrium), id(m.chi)))))
    inputs = [which, T, Tc, S, as_ufl(Ms)]
    if field.spread and any(m.m_equilibrium is not None or m.chi is not None for m in field.all):
        # A table is stretched to each grain's Curie point.
        inputs[1:3] = T / Tc * (nominal := as_ufl(field(lambda m: m.Tc))), nominal
    lookup = Lookup(space, partial(coefficients, curves), inputs, outputs=2)
    return dict(
        lambda_r=garanin_damping(as_ufl(damping), T / Tc),
        kappa=fd.max_value(lookup.outputs[0], 0),
        mu=lookup.outputs[1],
        garanin=True,
        updates=[lookup],
    )


def _curves(material: Material) -> Curves:
    tables = material.m_equilibrium, material.chi
    return Curves(*(None if table is None else tuple(np.array(table, dtype=float)) for table in tables))


def garanin_damping(strength: Expr, theta: Expr) -> AxialDamping:
    along = strength * 2 * theta / 3
    across = strength * fd.max_value(1 - theta / 3, 2 * theta / 3)
    return AxialDamping(along, across)
