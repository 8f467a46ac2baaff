"""Turns a case's tables of physics into a Model."""

import warnings
from collections.abc import Container
from functools import partial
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
from ..support.errors import AccuracyWarning, InputError
from ..support.keys import is_given
from ..support.simplices import kd_tree
from . import checks
from .fields import Coefficients, at_centres, evaluate, parts
from .formulas import Formula
from .meshes import build_grains, couplings
from .options import for_petsc
from .reader import CheckedCase
from .schema import HeatTable, SpinTorqueTable
from .values import TableFile

#: Where Ms at a node is below this fraction of that at its cell's centre, the node is as good as outside the magnet.
VANISHING = 1e-3


def build_model(case: CheckedCase, space: Space, whole: fd.MeshGeometry | None) -> Model:
    """`whole` is the mesh with its non-magnetic cells and no cuts, if heat needs it."""
    time, found = fd.Constant(0.0), parts(case, space)
    arguments = partial(_arguments, Coefficients(case, space), time)
    base = arguments(case.physics, case.physics.declared())
    # The last part stands for the cells of no region, even if there are none, since the base may be non-magnetic.
    *regions, rest = (base | arguments(p.table, case.tables.regions.get(p.name or "", ())) for p in found)
    numbers = [part.number for part in found]
    noise = case.tables.noise and Noise(**arguments(case.tables.noise, ("seed", "kT")))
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
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "gamma is")  # The case has warned of it, with the key's full name.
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
    coefficients = Coefficients(case, space)

    def keys(part: Any) -> dict[str, Any]:
        table, own = case.subtables["heat"].get(part.name, case.tables.heat), case.tables.regions.get(part.name, {})
        values = {
            name: getattr(table if name in own.get("heat", ()) else case.tables.heat, name)
            for name in HeatTable.declared()
        }
        values["temperature"] = (part.table if "temperature" in own else case.physics).temperature
        # What regions share is translated once, and so stays one coefficient.
        for value in values.values():
            if id(value) not in known:
                known[id(value)] = coefficients.translate(value, time)
        return {name: known[id(value)] for name, value in values.items()}

    options = {name: v for name, v in for_petsc(case.tables.solver.options, None).items() if name.startswith("heat_")}
    with case.blame("heat"):
        regions = {part.number: Heat(**keys(part)) for part in found[:-1]}
        return Heat(**keys(found[-1]), regions=regions, mesh=whole, options=options)


def _spin_torque(case: CheckedCase, space: Space, time: fd.Constant) -> SpinTorque | None:
    base, own, found = case.tables.spin_torque, case.subtables["spin_torque"], parts(case, space)
    if not base and not any(part.name in own for part in found):
        return None
    idle = {"current": 0.0, "axis": (0, 0, 1), "polarization": 0.0}
    arguments = partial(_arguments, Coefficients(case, space), time)
    shared = arguments(base, SpinTorqueTable.declared()) if base else idle

    def keys(name: str | None) -> dict[str, Any]:
        given = case.tables.regions[name]["spin_torque"] if name in own else ()
        values = shared | arguments(own.get(name or "", ()), given)
        if "thickness" not in values and is_given(values["current"]) and not case.tables.mesh.thickness:
            where = f"regions.{name}." * (name in own)
            raise InputError(f"{where}spin_torque.thickness: is missing; give that of the free layer")
        return values

    return SpinTorque(
        **keys(found[-1].name), regions={part.number: SpinTorque(**keys(part.name)) for part in found[:-1]}
    )


def _arguments(coefficients: Coefficients, time: fd.Constant, table: Any, names: Container[str]) -> dict[str, Any]:
    """What the Python API takes for some keys of a table."""
    values = {name: coefficients.translate(value, time) for name, value in table if value is not None and name in names}
    if "m_equilibrium" in values and table.m_equilibrium.is_absolute:
        values["m_equilibrium"] = _over_ms(table.m_equilibrium, table.Ms)
    if "Ms" in values and isinstance(table.Ms, Formula) and _vanishes(table.Ms, coefficients):
        values["Ms"] = coefficients.by_cell(_ms_by_cell(table.Ms, coefficients))
    return values


def _vanishes(Ms: Formula, coefficients: Coefficients) -> bool:
    """Whether Ms falls to 0 at a node. Other coefficients are divided by it, so it must then be taken by cell."""
    space = coefficients.space
    nodes = coefficients.sampling(Ms).of(space.inside @ space.vertices)
    lowest = evaluate(Ms, nodes.reshape(-1, space.dim)).reshape(nodes.shape[:2]).min(axis=1)
    return bool(space.comm.allreduce(int((lowest <= VANISHING * at_centres(Ms, coefficients.tiles)).any())))


def _ms_by_cell(Ms: Formula, coefficients: Coefficients) -> np.ndarray:
    """Returns Ms at the centres of this rank's tiles.

    A mesh that was refined after it was cut out, or that release 0.2 cut out, has tiles with their centres outside of
    the magnet. Such a cell takes Ms from its own centre, or else from the nearest magnetic cell.
    """
    space = coefficients.space
    centres = space.vertices.mean(axis=1)
    values = at_centres(Ms, coefficients.tiles)
    values = np.where(values > 0, values, evaluate(Ms, centres))
    is_magnetic = values > 0
    if space.comm.allreduce(int(not is_magnetic.all())):
        sources = np.concatenate(space.comm.allgather(centres[is_magnetic]))
        known = np.concatenate(space.comm.allgather(values[is_magnetic]))
        if len(known):
            values[~is_magnetic] = known[kd_tree(sources).query(centres[~is_magnetic])[1]]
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
