"""Turns a case's tables of physics into a Model."""

import warnings
from collections.abc import Container
from types import SimpleNamespace
from typing import Any

import firedrake as fd
import numpy as np

from ..physics.interfaces import Interfaces
from ..physics.material import Material
from ..physics.model import Model
from ..physics.noise import Noise
from ..physics.regions import ByRegion
from ..physics.torques import SpinTorque
from ..solvers.heat.temperatures import Heat
from ..space import Space
from ..support.coefficients import from_values
from ..support.errors import AccuracyWarning, InputError
from ..support.keys import is_given
from . import checks
from .fields import parts, translate
from .formulas import Formula
from .meshes import build_grains, couplings
from .options import for_petsc
from .reader import CheckedCase
from .schema import HeatTable, SpinTorqueTable
from .values import TableFile


def build_model(case: CheckedCase, space: Space, whole: fd.MeshGeometry | None) -> Model:
    """`whole` is the mesh with its non-magnetic cells and no cuts, if heat needs it."""
    time, found = fd.Constant(0.0), parts(case, space)
    base = _arguments(case.physics, case.physics.declared(), space, time)
    # The last part stands for the cells of no region, even if there are none, since the base may be non-magnetic.
    *regions, rest = (base | _arguments(p.table, case.tables.regions.get(p.name or "", ()), space, time) for p in found)
    numbers = [part.number for part in found]
    noise = case.tables.noise and Noise(**_arguments(case.tables.noise, ("seed", "kT"), space, time))
    grains = build_grains(case)
    interfaces = _interfaces(case, space)
    if case.kind == "model":
        owners = [SimpleNamespace(**{"current": None} | values) for values in (*regions, rest)]
        field = ByRegion(space.mesh, owners[-1], dict(zip(numbers, owners[:-1])), spread=grains and grains.on(space))
        keys = {name: field(name) for name in base if name != "current"}
        current = field.current(space.dim) if any(owner.current is not None for owner in field.all) else None
        keys |= {"operators": [interfaces] if interfaces else [], "grains": field.spread}
        if field.spread:
            field.spread.check_used()
        return Model(time=time, current=current, noise=noise, updates=field.schedules.updates, **keys)
    heat = _heat(case, Space(whole) if whole else space, time, whole) if case.tables.heat else None
    torque = _spin_torque(case, space, time)
    with case.blame("material"):
        default, *others = every = [Material(**values) for values in (rest, *regions)]
        extras: dict[str, Any] = dict(noise=noise, heat=heat, spin_torque=torque, interfaces=interfaces, grains=grains)
        model = default.model(space, time=time, regions=dict(zip(numbers, others)), **extras)
        # A table that the temperature leaves is better found now than halfway through the run.
        if model.garanin and any(m.chi or m.m_equilibrium for m in every):
            for t in _telling_times(case, space):
                model.set_time(t)
    return model


def _interfaces(case: CheckedCase, space: Space) -> Interfaces | None:
    if grains := case.tables.grains:
        return Interfaces(space, grains.J, grains.continuous)
    if not case.interfaces:
        return None
    J = couplings(case)
    continuous = {pair: table.continuous for pair, table in zip(J, case.interfaces.values())}
    return Interfaces(space, J, continuous)


def _heat(case: CheckedCase, space: Space, time: fd.Constant, whole: fd.MeshGeometry | None) -> Heat:
    checks.check_values(case, space, heat=True)
    found, known = parts(case, space), dict[int, Any]()

    def keys(part: Any) -> dict[str, Any]:
        table, own = case.subtables["heat"].get(part.name, case.tables.heat), case.tables.regions.get(part.name, {})
        values = {
            name: getattr(table if name in own.get("heat", ()) else case.tables.heat, name)
            for name in HeatTable.declared()
        }
        values["temperature"] = (part.table if "temperature" in own else case.physics).temperature
        # What regions share is translated once, and so stays one coefficient.
        return {name: known.setdefault(id(value), translate(value, space.mesh, time)) for name, value in values.items()}

    options = {name: v for name, v in for_petsc(case.tables.solver.options, None).items() if name.startswith("heat_")}
    with case.blame("heat"):
        regions = {part.number: Heat(**keys(part)) for part in found[:-1]}
        return Heat(**keys(found[-1]), regions=regions, mesh=whole, options=options)


def _spin_torque(case: CheckedCase, space: Space, time: fd.Constant) -> SpinTorque | None:
    base, own, found = case.tables.spin_torque, case.subtables["spin_torque"], parts(case, space)
    if not base and not any(part.name in own for part in found):
        return None
    idle = {"current": 0.0, "axis": (0, 0, 1), "polarization": 0.0}
    shared = _arguments(base, SpinTorqueTable.declared(), space, time) if base else idle

    def keys(name: str | None) -> dict[str, Any]:
        given = case.tables.regions[name]["spin_torque"] if name in own else ()
        values = shared | _arguments(own.get(name or "", ()), given, space, time)
        if "thickness" not in values and is_given(values["current"]) and not case.tables.mesh.thickness:
            where = f"regions.{name}." * (name in own)
            raise InputError(f"{where}spin_torque.thickness: is missing; give that of the free layer")
        return values

    return SpinTorque(
        **keys(found[-1].name), regions={part.number: SpinTorque(**keys(part.name)) for part in found[:-1]}
    )


def _arguments(table: Any, names: Container[str], space: Space, time: fd.Constant) -> dict[str, Any]:
    """What the Python API takes for some keys of a table."""
    values = {name: translate(value, space.mesh, time) for name, value in table if value is not None and name in names}
    if "m_equilibrium" in values and table.m_equilibrium.is_absolute:
        values["m_equilibrium"] = _over_ms(table.m_equilibrium, table.Ms)
    # Where Ms steps to 0, nodes on the magnet's edge must have the value of their cells.
    is_formula = "Ms" in values and isinstance(table.Ms, Formula)
    if is_formula and space.comm.allreduce(int((table.Ms(space.nodes, 0.0) == 0).any())):
        values["Ms"] = from_values(
            fd.FunctionSpace(space.mesh, "DG", 0), table.Ms(space.vertices.mean(axis=1), 0), "Ms"
        )
    return values


def _over_ms(table: TableFile, Ms: Any) -> tuple[np.ndarray, np.ndarray]:
    (T, M), where = table.columns, f"m_equilibrium: {table.path.name} is in {table.unit}"
    if isinstance(Ms, Formula) or not Ms:
        raise InputError(f"{where}, so Ms must be a number above 0 beside it; or give M/Ms")
    if M.max() > 1.1 * Ms:
        raise InputError(f"{where} and reaches {M.max():.4g} A/m, but Ms, at 0 K, is {Ms:.4g} A/m; check both")
    if T[0] < T[M > 0].max(initial=0) / 2 and M.max() < 0.7 * Ms:
        warnings.warn(f"{where} and reaches only {M.max():.4g} A/m, but Ms, at 0 K, is {Ms:.4g} A/m. Check both.",
                      AccuracyWarning, stacklevel=2)  # fmt: skip
    return T, M / Ms


def _telling_times(case: CheckedCase, space: Space) -> list[float]:
    """Times throughout the run, and those at which each table of temperatures is at its extremes."""
    end = case.tables.time.end
    found = checks.sample_times(end, 10 * space.scalar.dim()).tolist()
    for table in (case.physics, *case.regions.values()):
        if isinstance(clock := getattr(table, "temperature", None), TableFile):
            times = np.clip(clock.columns[0], 0, end)
            values = np.interp(times, *clock.columns)
            found += [times[values.argmin()], times[values.argmax()]]
    return found
