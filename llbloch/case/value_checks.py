"""Checks that a case's values are finite and within their ranges, all over its mesh and throughout its run."""

import bisect
import dataclasses
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ..meshing.sides import Sampling
from ..physics.keys import KELVIN
from ..support.errors import InputError
from ..support.keys import Key
from ..support.parallel import together
from ..support.ranges import DIRECTION, RIGHT_ANGLE, place
from .composition import InForce
from .fields import CaseOnSpace, evaluate
from .formulas import Formula
from .reader import CheckedCase
from .samples import AtTime, Samples, sample_times
from .trees import AXES, COORDINATES
from .values import TableFile, Value, entries, is_against_time

#: A table may miss the ends of the run by this fraction of it, which is rounding.
TIME_SLACK = 1e-9
#: Rows that are this many runs apart have their times in another unit than seconds.
SPARSEST_ROWS = 1e5
#: The declaration of a value that needs only to be finite.
FINITE = Key("")


class Setting(NamedTuple):
    """A key as it holds in a part of the mesh."""

    #: The dotted name by which the case gives it.
    name: str
    key: Key
    value: object


def check_values(on_space: CaseOnSpace, heat: bool = False) -> None:
    """Raises an InputError for a value that is out of its range at a node or a cell's centre. It is collective.

    Args:
        on_space: The case, on the mesh of its magnet or on that of its heat equation.
        heat: Whether to check the keys of the heat equation, in place of those of the equation for u.
    """
    case = on_space.case
    space = on_space.space
    end = case.tables.time.end
    times = sample_times(end, space.scalar.dim())
    # These two are collective, and a rank that finds an error leaves the block below at once.
    samplings = _samplings(on_space)
    nodes = space.nodes

    with together(space.comm):
        for part in on_space.parts:
            samples = Samples(space, nodes, part.cells, samplings)
            settings = _heat_settings(case, part.name) if heat else _spin_settings(case, part.name)
            for setting in settings:
                _check_table_files(setting, end)
                _check_range(setting, samples, times)
            if not heat:
                # An initial u is read point by point, and at t = 0.
                for start in _starts(case, part.name):
                    _check_range(start, Samples(space, nodes, part.cells, {}), times[:1])


def _samplings(on_space: CaseOnSpace) -> dict[str, Sampling]:
    """Returns where the cells read each formula of the case that has sides, by its text."""
    samplings = {}
    for section in on_space.case.sections():
        for entry in entries([value for _, value in section.table]):
            if isinstance(entry, Formula) and entry.has_sides:
                samplings[entry.text] = on_space.sampling(entry)
    return samplings


def _spin_settings(case: CheckedCase, region: str | None) -> Iterator[Setting]:
    composition = case.compositions[region]
    for own in composition.present.values():
        for name, key in own.table.declared().items():
            # Only one of two sublattices can do without a Curie point of its own.
            is_positive = name == "Tc" and len(composition.present) == 1
            setting = _of_physics(own, name)
            yield setting._replace(key=dataclasses.replace(key, range=KELVIN)) if is_positive else setting
    for table_name in ("noise", "spin_torque"):
        yield from _settings(case, table_name, region)


def _heat_settings(case: CheckedCase, region: str | None) -> Iterator[Setting]:
    yield from _settings(case, "heat", region)
    yield _of_physics(case.compositions[region].leading, "temperature")


def _of_physics(own: InForce, name: str) -> Setting:
    return Setting(f"{own.origin(name)}.{name}", own.table.declared()[name], getattr(own.table, name))


def _settings(case: CheckedCase, table_name: str, region: str | None) -> Iterator[Setting]:
    """Yields the keys of a table as they hold in a region. There are none if no such table holds there."""
    table = case.subtables.get(table_name, {}).get(region or "", getattr(case.tables, table_name))
    if table is None:
        return
    given = case.given_in(region).get(table_name, {})
    for name, key in table.declared().items():
        owner = f"regions.{region}.{table_name}" if name in given else table_name
        yield Setting(f"{owner}.{name}", key, getattr(table, name))


def _starts(case: CheckedCase, region: str | None) -> list[Setting]:
    return [Setting(start.key, FINITE, start.u) for start in case.compositions[region].starts]


def _check_table_files(setting: Setting, end: float) -> None:
    """Refuses a table against time that does not suit the run."""
    if not is_against_time(setting.key):
        return
    for file in entries(setting.value):
        if not isinstance(file, TableFile):
            continue
        times = file.columns[0]
        slack = TIME_SLACK * end
        if times[0] > slack or times[-1] < end - slack:
            raise InputError(
                f"{setting.name}: {file.path.name} covers {times[0]:g} s to {times[-1]:g} s, but the run 0 s to "
                f"{end:g} s; extend the table or shorten the run"
            )
        if end and len(times) > 2 and np.diff(times).min() > SPARSEST_ROWS * end:
            raise InputError(
                f"{setting.name}: the rows of {file.path.name} are {np.diff(times).min():g} s apart, but the run "
                f"lasts {end:g} s; name the unit in the header, as in 'time (ps)'"
            )


def _check_range(setting: Setting, samples: Samples, times: np.ndarray) -> None:
    """Refuses a number or a formula, or a vector or a matrix of them, that leaves its key's range."""
    name, key, value = setting
    if not isinstance(value, float | list | Formula):
        return
    if isinstance(value, list):
        # A vector may have a table file for some of its components, which was checked as it was read.
        value = [0.0 if isinstance(entry, TableFile) else entry for entry in value]
    variables = _variables(value)
    _check_variables(name, variables, samples.space.dim)

    varies_in_space = bool(variables & COORDINATES)
    is_varying_axis = varies_in_space and key.range in (DIRECTION, RIGHT_ANGLE)
    read: AtTime
    if varies_in_space:
        points, read = samples.reader(value, by_cell=is_varying_axis)
    else:
        points = np.zeros((1, samples.space.dim))
        read = partial(evaluate, value, points)

    for t in times if "t" in variables else [0.0]:
        values = read(t)
        judged = ~_isolated_zeros(values, samples.per_cell) if is_varying_axis else slice(None)
        if not key.problem(values[judged]):
            continue
        index, problem = _first_problem(key, values[judged])
        where = []
        if "t" in variables:
            where.append(f"t = {t:g}")
        if varies_in_space:
            where.append(place(points[judged][index]))
        suffix = f" (at {', '.join(where)})" if where else ""
        raise InputError(f"{name}: {problem}{suffix}")


def _variables(value: Value) -> set[str]:
    formulas = [entry for entry in entries(value) if isinstance(entry, Formula)]
    return {variable for formula in formulas for variable in formula.variables}


def _check_variables(name: str, variables: set[str], dim: int) -> None:
    for axis in AXES[dim:]:
        if axis in variables:
            raise InputError(f"{name}: uses {axis}, but the mesh is {dim}D; use only {', '.join(AXES[:dim])} and t")
    if name.endswith(".Ms") and "t" in variables:
        raise InputError(f'{name}: cannot depend on t; to change it with temperature use equation = "llb"')


def _isolated_zeros(axes: np.ndarray, per_cell: int) -> np.ndarray:
    """Returns where an axis is zero, but not in the whole cell. That is harmless, as at the centre of a radial one."""
    is_zero = (axes == 0).all(axis=-1)
    if is_zero.ndim > 1:  # A cubic crystal has two axes.
        is_zero = is_zero.any(axis=1)
    by_cell = is_zero.reshape(-1, per_cell)
    return (by_cell & ~by_cell.all(axis=1, keepdims=True)).ravel()


def _first_problem(key: Key, values: np.ndarray) -> tuple[int, str | None]:
    """Returns the index of the first sample that is out of its range, and what is wrong with it."""

    def problem_up_to(last: int) -> str | None:
        return key.problem(values[: last + 1])

    # A range judges many samples at once, and does not say which one is wrong.
    index = bisect.bisect_left(range(len(values)), True, key=lambda last: bool(problem_up_to(last)))
    return index, problem_up_to(index)
