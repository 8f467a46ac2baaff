"""Turns a case's [heat], its [laser] and its thermal contacts into a Heat."""

import warnings
from typing import Any

import firedrake as fd

from ..meshing.cells import gather, subdomains
from ..meshing.cuts import mismatch
from ..physics.contacts import Pair
from ..physics.heat import has_electrons
from ..physics.laser import Laser
from ..solvers.heat.temperatures import Heat, with_contacts
from ..space import Space
from ..support.coefficients import Coefficient
from ..support.errors import AccuracyWarning, InputError
from ..support.parallel import everywhere, on_root, together
from .fields import Arguments, CaseOnSpace, Part, at_centres, pointwise_coefficient
from .formulas import Formula
from .mesh_files import read_mesh_file
from .meshes import column_names
from .options import for_heat, for_petsc
from .pulses import warn_of_missed_pulses
from .reader import CheckedCase
from .schema.heat import HeatTable
from .schema.interfaces import THERMAL_KEYS, InterfaceTable
from .value_checks import check_values
from .values import TableFile, entries


def build_heat(of_magnet: CaseOnSpace, whole: fd.MeshGeometry | None, time: fd.Constant) -> Heat:
    """Returns the Heat of a case. It is collective.

    Args:
        of_magnet: The case and the space of u.
        whole: The mesh with its non-magnetic cells and with no cuts, if that differs from the magnet's.
        time: The Constant that stands for t.
    """
    case = of_magnet.case
    contacts = _contacts(case)
    if whole and contacts:
        _check_contacts(case, whole)
        whole = with_contacts(whole, list(contacts.values()), of_magnet.space)
    on_space = CaseOnSpace(case, Space(whole)) if whole else of_magnet
    check_values(on_space, heat=True)
    # What regions inherit is the same object, which is translated once, and so stays one coefficient.
    translated: dict[int, Coefficient] = {}

    def arguments(part: Part) -> Arguments:
        values = _heat_values(case, part)
        for value in values.values():
            if id(value) not in translated:
                translated[id(value)] = on_space.coefficient(value, time)
        return {name: translated[id(value)] for name, value in values.items()}

    of_sample: dict[str, Any] = {
        "mesh": whole,
        "options": for_heat(for_petsc(case.tables.solver.options, None)),
        "laser": _laser(on_space, time) if case.tables.laser else None,
        "names": _column_names(on_space),
    }
    for key in THERMAL_KEYS:
        given = {pair: getattr(case.all_interfaces[name], key) for name, pair in contacts.items()}
        of_sample[key] = {pair: value for pair, value in given.items() if value is not None}
    *others, default = on_space.parts
    with case.blame("heat"):
        regions = {part.number: Heat(**arguments(part)) for part in others}
        return Heat(**arguments(default), regions=regions, **of_sample)


def _heat_values(case: CheckedCase, part: Part) -> dict[str, float | Formula | TableFile]:
    """Returns the keys of [heat] and the temperature in a part. A value that it inherits is the base table's object."""
    given = case.given_in(part.name)
    values = {name: getattr(case.tables.heat, name) for name in HeatTable.declared()}
    for name in given.get("heat", ()):
        values[name] = getattr(case.subtables["heat"][str(part.name)], name)
    values["temperature"] = part.table.temperature if "temperature" in given else case.physics.temperature
    return values


def _column_names(on_space: CaseOnSpace) -> dict[str, int]:
    """Returns the number of each region, by the name of its columns in the history. It is collective."""
    case = on_space.case
    names = list(case.regions)
    # A file's groups need no table. The Simulation names the magnetic ones in the history, but not in the shares.
    if case.tables.mesh.file and (case.tables.laser or case.physics.Ms == 0):
        names = on_root(on_space.space.comm, lambda: read_mesh_file(case)[1])
    present = subdomains(on_space.space.mesh)
    return column_names({number: name for number, name in enumerate(names, 1) if number in present})


def _contacts(case: CheckedCase) -> dict[str, Pair]:
    """Returns the subdomain numbers on the two sides of each thermal contact, by the name of its interface."""
    numbers = {name: number for number, name in enumerate(case.regions, 1)}
    return {
        name: (numbers[table.between[0]], numbers[table.between[1]])
        for name, table in case.all_interfaces.items()
        if table.is_contact
    }


def _check_contacts(case: CheckedCase, whole: fd.MeshGeometry) -> None:
    """Refuses contacts between regions that do not meet, and keys that their sides cannot use. It is collective."""
    contacts = _contacts(case)
    cells = gather(whole)
    with together(whole.comm):
        for name, pair in contacts.items():
            if cells and (problem := mismatch(cells, pair)):
                sides = " and ".join(case.all_interfaces[name].between)
                raise InputError(f"interfaces.{name}.between: {sides} {problem}")
    for name in contacts:
        _check_sides(case, name, case.all_interfaces[name])


def _check_sides(case: CheckedCase, name: str, table: InterfaceTable) -> None:
    if table.electron_conductance is not None:
        for region in table.between:
            if not has_electrons(case.subtables["heat"].get(region, case.tables.heat)):  # type: ignore[arg-type]
                raise InputError(
                    f"interfaces.{name}.electron_conductance: {region} has no electron_capacity; remove it"
                )
    if name not in case.interfaces:
        for key in ("J", "continuous", "sublattice"):
            if getattr(table, key):
                raise InputError(f"interfaces.{name}.{key}: needs two magnets, but one side has Ms = 0; remove it")
    elif "J" not in table.model_fields_set:
        warnings.warn(
            f"interfaces.{name} is a thermal contact between two magnets, and so cuts u too, with no exchange across "
            "it. Give its J, which may be 0.",
            AccuracyWarning,
            stacklevel=2,
        )


def _laser(on_space: CaseOnSpace, time: fd.Constant) -> Laser:
    case = on_space.case
    table = case.tables.laser
    assert table
    _check_indices(case, on_space.parts)
    _warn_of_lit_holes(on_space)
    warn_of_missed_pulses(case)
    arguments = dict(table) | {"centre": pointwise_coefficient(table.centre, on_space.space.mesh, time)}
    with case.blame("laser"):
        return Laser(**arguments)


def _check_indices(case: CheckedCase, parts: list[Part]) -> None:
    """Refuses a part with no refractive index, and warns of a non-magnetic one that only inherits a magnet's."""
    assert case.tables.heat
    inherited = case.tables.heat.refractive_index
    heirs = [part for part in parts if "refractive_index" not in case.given_in(part.name).get("heat", ())]
    if heirs and inherited is None:
        has_others = len(heirs) < len(parts) and heirs[0].name is not None
        owner = f"regions.{heirs[0].name}.heat" if has_others else "heat"
        raise InputError(f"{owner}.refractive_index: is missing; a [laser] needs [n, k] in every region")
    if not any(part.table.Ms != 0 for part in heirs) or any(isinstance(entry, Formula) for entry in inherited):
        return
    for part in heirs:
        if part.table.Ms == 0:
            where = f"The region {part.name}" if part.name else "The part outside the regions"
            warnings.warn(
                f"{where} has Ms = 0, but absorbs light as the magnet does, with heat.refractive_index. Give it its "
                "own, which is [1, 0] for a hole.",
                AccuracyWarning,
                stacklevel=2,
            )


def _warn_of_lit_holes(on_space: CaseOnSpace) -> None:
    """Warns where a formula for Ms is 0, but the refractive index is not a formula too. It is collective."""
    for part in on_space.parts:
        index = _heat_values(on_space.case, part)["refractive_index"]
        if not isinstance(part.table.Ms, Formula) or any(isinstance(entry, Formula) for entry in entries(index)):
            continue
        Ms = at_centres(part.table.Ms, on_space.tiles)[part.cells]
        if not everywhere(on_space.space.comm, Ms.all()):
            warnings.warn(
                "Where the formula for Ms is 0, the sample still absorbs light as the magnet does. "
                "Give refractive_index a formula too, which is [1, 0] in a hole.",
                AccuracyWarning,
                stacklevel=2,
            )
