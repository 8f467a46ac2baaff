"""Turns a case's tables of physics into a Model."""

import warnings
from collections.abc import Container
from types import SimpleNamespace

import firedrake as fd
import numpy as np

from ..physics.interfaces import Interfaces
from ..physics.material import Material
from ..physics.model import Model
from ..physics.noise import Noise
from ..physics.regions import ByRegion
from ..physics.torques import SpinTorque
from ..space import Space
from ..support.coefficients import as_ufl, numbers
from ..support.errors import InputError
from ..support.keys import is_given
from .fields import Arguments, CaseOnSpace, Part
from .formulas import Formula
from .heat import build_heat
from .magnetisation import ms_by_cell, reduced_magnetisation, vanishes_at_a_node
from .meshes import build_grains, couplings
from .reader import CheckedCase
from .samples import sample_times
from .schema.whole import SpinTorqueTable
from .table import Table
from .values import TableFile

#: The torque where only some regions have one.
NO_TORQUE: Arguments = {"current": 0.0, "axis": (0, 0, 1), "polarization": 0.0}
#: Bringing a model to a time costs about this many readings of a formula at each node.
COST_OF_SETTING_TIME = 10


def build_model(on_space: CaseOnSpace, whole: fd.MeshGeometry | None) -> Model:
    """Returns the Model of a case whose values have been checked. It is collective.

    Args:
        on_space: The case and the space of u.
        whole: The mesh with its non-magnetic cells and with no cuts, if heat needs it.
    """
    builder = ModelBuilder(on_space)
    if on_space.case.kind == "model":
        return builder.from_model_table()
    return builder.from_material_table(whole)


class ModelBuilder:
    """Makes the pieces of one Model, which share one Constant for the time.

    The Python API takes a default, and regions that differ from it. The last part of the mesh serves as that default.
    It is the cells of no region if there are any, and else a region, since the base material may be non-magnetic.
    """

    def __init__(self, on_space: CaseOnSpace) -> None:
        self.on_space = on_space
        self.case = on_space.case
        self.space = on_space.space
        self.time = fd.Constant(0.0)

    def from_model_table(self) -> Model:
        """Returns the Model of a case that has a [model]."""
        default, regions = self._physics()
        noise = self._noise()
        grains = build_grains(self.case)
        interfaces = self._interfaces()

        def as_object(arguments: Arguments) -> SimpleNamespace:
            return SimpleNamespace(**{"current": None} | arguments)

        by_region = ByRegion(
            self.space.mesh,
            as_object(default),
            {number: as_object(arguments) for number, arguments in regions.items()},
            spread=grains.on(self.space) if grains else None,
        )
        coefficients = {name: by_region(name) for name in self.case.physics.declared() if name != "current"}
        has_current = any("current" in arguments for arguments in (default, *regions.values()))
        current = by_region.current(self.space.dim) if has_current else None
        if by_region.spread:
            by_region.spread.check_used()
        return Model(
            **coefficients,
            time=self.time,
            current=current,
            noise=noise,
            updates=by_region.schedules.updates,
            operators=[interfaces] if interfaces else [],
            grains=by_region.spread,
            pinned=self._pinned(),
        )

    def from_material_table(self, whole: fd.MeshGeometry | None) -> Model:
        """Returns the Model of a case that has a [material]. `whole` is the heat equation's mesh, if it has its own."""
        default, regions = self._physics()
        noise = self._noise()
        grains = build_grains(self.case)
        interfaces = self._interfaces()
        heat = build_heat(self.on_space, whole, self.time) if self.case.tables.heat else None
        spin_torque = self._spin_torque()

        with self.case.blame("material"):
            with warnings.catch_warnings():
                # The case has warned of these, with the keys' full names.
                warnings.filterwarnings("ignore", "(gamma|strain) is")
                material = Material(**default)
                materials = {number: Material(**arguments) for number, arguments in regions.items()}
            model = material.model(
                self.space,
                time=self.time,
                regions=materials,
                noise=noise,
                heat=heat,
                spin_torque=spin_torque,
                interfaces=interfaces,
                grains=grains,
                pinned=self._pinned(),
            )
            # A table that the temperature leaves is better found now than halfway through the run.
            if self.case.physics.equation == "llb" and self._has_thermal_tables():
                for t in _telling_times(self.case, self.space):
                    model.set_time(t)
        return model

    def _has_thermal_tables(self) -> bool:
        return any(part.table.chi or part.table.m_equilibrium for part in self.on_space.parts)

    def _arguments(self, table: Table, names: Container[str]) -> Arguments:
        """Returns what the Python API takes for those of the named keys of a table that have a value."""
        values = dict(table)
        arguments = {
            name: self.on_space.coefficient(value, self.time)
            for name, value in values.items()
            if name in names and value is not None
        }
        for name in self.case.switched_keys & arguments.keys():
            # A Constant is never a known zero, so its term stays in the forms.
            if numbers(arguments[name]) is not None:
                arguments[name] = as_ufl(arguments[name])
        Ms = values.get("Ms")
        if "m_equilibrium" in arguments and values["m_equilibrium"].is_absolute:
            arguments["m_equilibrium"] = reduced_magnetisation(values["m_equilibrium"], values["Ms"])
        if "Ms" in arguments and isinstance(Ms, Formula) and vanishes_at_a_node(Ms, self.on_space):
            arguments["Ms"] = ms_by_cell(Ms, self.on_space)
        return arguments

    def _physics(self) -> tuple[Arguments, dict[int, Arguments]]:
        """Returns the keys of [model] or [material] for the default, and for each region by its number."""
        # What regions inherit is translated once, and so stays one coefficient.
        base = self._arguments(self.case.physics, self.case.physics.declared())
        by_number = {
            part.number: base | self._arguments(part.table, self.case.given_in(part.name))
            for part in self.on_space.parts
        }
        default = by_number.pop(self.on_space.parts[-1].number)
        return default, by_number

    def _pinned(self) -> list[int]:
        """Returns the numbers of the pinned regions. A non-magnetic one has no cells here, and nothing to hold."""
        return [part.number for part in self.on_space.parts if part.name in self.case.pinned]

    def _noise(self) -> Noise | None:
        table = self.case.tables.noise
        return Noise(**self._arguments(table, table.declared())) if table else None

    def _interfaces(self) -> Interfaces | None:
        grains = build_grains(self.case)
        if not self.case.interfaces:
            return Interfaces(self.space, grains.J, grains.continuous) if grains else None
        J = couplings(self.case)
        continuous = {pair: table.continuous for pair, table in zip(J, self.case.interfaces.values())}
        return Interfaces(self.space, J, continuous, grains)

    def _spin_torque(self) -> SpinTorque | None:
        case = self.case
        base = case.tables.spin_torque
        own_tables = case.subtables["spin_torque"]
        if not base and not any(part.name in own_tables for part in self.on_space.parts):
            return None
        inherited = self._arguments(base, SpinTorqueTable.declared()) if base else NO_TORQUE

        def arguments(part: Part) -> Arguments:
            values = inherited
            place = "spin_torque"
            if part.name is not None and part.name in own_tables:
                values = inherited | self._arguments(own_tables[part.name], case.given_in(part.name)["spin_torque"])
                place = f"regions.{part.name}.spin_torque"
            if is_given(values["current"]) and "thickness" not in values and not case.tables.mesh.thickness:
                raise InputError(f"{place}.thickness: is missing; give that of the free layer")
            return values

        *others, default = self.on_space.parts
        of_default = arguments(default)
        regions = {part.number: SpinTorque(**arguments(part)) for part in others}
        return SpinTorque(**of_default, regions=regions)


def _telling_times(case: CheckedCase, space: Space) -> list[float]:
    """Returns times throughout the run, and those at which each table of temperatures is at its extremes."""
    end = case.tables.time.end
    times = sample_times(end, COST_OF_SETTING_TIME * space.scalar.dim()).tolist()
    for table in case.all_physics:
        if isinstance(table.temperature, TableFile):
            rows = np.clip(table.temperature.columns[0], 0, end)
            temperatures = np.interp(rows, *table.temperature.columns)
            times += [rows[temperatures.argmin()], rows[temperatures.argmax()]]
    return times
