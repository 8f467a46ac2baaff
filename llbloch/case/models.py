"""Turns a case's tables of physics into a Model."""

import warnings
from collections.abc import Container, Iterable
from types import SimpleNamespace
from typing import Any

import firedrake as fd
import numpy as np

from ..physics.grains import Spread
from ..physics.interfaces import Interfaces
from ..physics.keys import MaterialKeys, ModelKeys
from ..physics.lookups import Schedules
from ..physics.material import Material
from ..physics.material_pair import MaterialPair
from ..physics.model import Model
from ..physics.noise import Noise
from ..physics.pair import AnyModel, Pair
from ..physics.regions import ByRegion, piecewise
from ..physics.torques import SpinTorque
from ..space import Space
from ..support.coefficients import as_ufl, numbers
from ..support.errors import InputError
from ..support.keys import is_given, keys
from .composition import Composition, InForce
from .fields import Arguments, CaseOnSpace, Part
from .formulas import Formula
from .heat import build_heat
from .magnetisation import ms_by_cell, reduced_magnetisation, vanishes_at_a_node
from .meshes import build_grains, couplings
from .reader import CheckedCase
from .samples import sample_times
from .schema.sublattices import PAIR_KEYS
from .schema.whole import SpinTorqueTable
from .table import Table
from .values import TableFile

#: The torque where only some regions have one.
NO_TORQUE: Arguments = {"current": 0.0, "axis": (0, 0, 1), "polarization": 0.0}
#: Bringing a model to a time costs about this many readings of a formula at each node.
COST_OF_SETTING_TIME = 10


def build_model(on_space: CaseOnSpace, whole: fd.MeshGeometry | None) -> AnyModel:
    """Returns the Model or the Pair of a case whose values have been checked. It is collective.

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
        # What regions and sublattices inherit is translated once, and so stays one coefficient.
        self._translated: dict[tuple[str, str], Arguments] = {}
        for own in self.case.compositions[None].sublattices.values():
            if own.is_present or not self.case.sublattices:
                self._physics(own)

    def from_model_table(self) -> AnyModel:
        """Returns the Model of a case that has a [model]."""
        grains = build_grains(self.case)
        interfaces = self._interfaces()
        spread = grains.on(self.space) if grains else None
        schedules = Schedules()
        base = self.case.compositions[None].sublattices
        parts = self.on_space.parts

        own = {}
        for name in base:
            # Where a sublattice is absent, any finite coefficients will do.
            tables = [part.composition.sublattices.get(name, base[name]) for part in parts]
            by_region = self._by_region(tables, schedules, spread, name)
            own[name] = {key: by_region(key) for key in keys(ModelKeys) if key != "current"}
            if any(each.table.current is not None for each in tables):
                own[name]["current"] = by_region.current(self.space.dim)
        by_region = self._by_region([part.composition.leading for part in parts], schedules, spread)
        coupling = {key: by_region(key) for key in PAIR_KEYS}
        if spread:
            spread.check_used()

        clock: Arguments = {"time": self.time, "updates": schedules.updates}
        whole: Arguments = {
            "noise": self._noise(),
            "operators": [interfaces] if interfaces else [],
            "grains": spread,
            "pinned": self._pinned(),
        }
        if not self.case.sublattices:
            return Model(**own[""], **clock, **whole)
        models = {name: Model(**arguments, **clock) for name, arguments in own.items()}
        return Pair(sublattices=models, presence=self._presence(), **coupling, **clock, **whole)

    def _by_region(
        self, tables: list[InForce], schedules: Schedules, spread: Spread | None, sublattice: str = ""
    ) -> ByRegion:
        """Returns the coefficients over the whole mesh that a [model] for each part makes."""
        *others, default = (SimpleNamespace(**{"current": None} | self._physics(own)) for own in tables)
        regions = {part.number: other for part, other in zip(self.on_space.parts, others)}
        return ByRegion(self.space.mesh, default, regions, schedules, spread, sublattice=sublattice)

    def _presence(self) -> dict[str, fd.Function]:
        """Returns that of the second sublattice of a [model], unless all parts have it."""
        second = self.case.sublattices[1]
        has_it = {part.number: float(second in part.tables) for part in self.on_space.parts}
        if not any(has_it.values()):
            raise InputError(f"sublattices.{second}: is absent from all cells; give it to a region, or remove it")
        if all(has_it.values()):
            return {}
        default = has_it.pop(self.on_space.parts[-1].number)
        return {second: piecewise(self.space.mesh, default, has_it)}

    def from_material_table(self, whole: fd.MeshGeometry | None) -> AnyModel:
        """Returns the Model of a case that has a [material]. `whole` is the heat equation's mesh, if it has its own."""
        noise = self._noise()
        grains = build_grains(self.case)
        interfaces = self._interfaces()
        heat = build_heat(self.on_space, whole, self.time) if self.case.tables.heat else None
        spin_torque = self._spin_torque()

        with self.case.blame("material"):
            with warnings.catch_warnings():
                # The case has warned of these, with the keys' full names.
                warnings.filterwarnings("ignore", "(gamma|strain) is")
                materials = {part.number: self._material(part.composition) for part in self.on_space.parts}
            material = materials.pop(self.on_space.parts[-1].number)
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

    def _material(self, composition: Composition) -> Any:
        """Returns the Material of a part, or its MaterialPair if the case has [sublattices]."""
        materials = {}
        for name, own in composition.present.items():
            materials[name] = Material(**self._physics(own, keys(MaterialKeys)))
        if not self.case.sublattices:
            return materials[""]
        sublattices = {name: materials.get(name) for name in self.case.sublattices}
        return MaterialPair(sublattices=sublattices, **self._physics(composition.leading, PAIR_KEYS))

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

    def _physics(self, own: InForce, names: Iterable[str] | None = None) -> Arguments:
        """Returns the same for the keys of [model] or [material], or for some, as they hold for one sublattice."""
        arguments: Arguments = {}
        for name in names or own.table.declared():
            source = own.origin(name), name
            if source not in self._translated:
                self._translated[source] = self._arguments(own.table, [name])
            arguments |= self._translated[source]
        return arguments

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
        named = {pair: table.sublattice for pair, table in zip(J, self.case.interfaces.values()) if table.sublattice}
        return Interfaces(self.space, J, continuous, grains, sublattice=named or None)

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
