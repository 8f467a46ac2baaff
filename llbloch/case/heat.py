"""Turns a case's [heat] into a Heat."""

import firedrake as fd

from ..solvers.heat.temperatures import Heat
from ..space import Space
from ..support.coefficients import Coefficient
from .fields import Arguments, CaseOnSpace, Part
from .formulas import Formula
from .options import for_heat, for_petsc
from .reader import CheckedCase
from .schema.heat import HeatTable
from .value_checks import check_values
from .values import TableFile


def build_heat(of_magnet: CaseOnSpace, whole: fd.MeshGeometry | None, time: fd.Constant) -> Heat:
    """Returns the Heat of a case. It is collective.

    Args:
        of_magnet: The case and the space of u.
        whole: The mesh with its non-magnetic cells and with no cuts, if that differs from the magnet's.
        time: The Constant that stands for t.
    """
    case = of_magnet.case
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

    options = for_heat(for_petsc(case.tables.solver.options, None))
    *others, default = on_space.parts
    with case.blame("heat"):
        regions = {part.number: Heat(**arguments(part)) for part in others}
        return Heat(**arguments(default), regions=regions, mesh=whole, options=options)


def _heat_values(case: CheckedCase, part: Part) -> dict[str, float | Formula | TableFile]:
    """Returns the keys of [heat] and the temperature in a part. A value that it inherits is the base table's object."""
    given = case.given_in(part.name)
    values = {name: getattr(case.tables.heat, name) for name in HeatTable.declared()}
    for name in given.get("heat", ()):
        values[name] = getattr(case.subtables["heat"][str(part.name)], name)
    values["temperature"] = part.table.temperature if "temperature" in given else case.physics.temperature
    return values
