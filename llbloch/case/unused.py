"""Names, in warnings, whatever a case gives and a command does not use.

Every table of a case has a role, and every command uses some of the roles. A new table needs a row in `ROLES`, and a
new command one in `TASKS`.
"""

import enum
import warnings
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ..solvers.paths import IMPLICIT_OPTIONS, wanted_path
from ..solvers.presets import Solver
from ..support.errors import AccuracyWarning
from ..support.keys import is_given
from ..support.petsc_options import in_force
from ..support.phrases import listed
from .formulas import Formula
from .reader import CheckedCase, Section
from .values import TableFile, entries


class Role(enum.Enum):
    """What a table or a key is for."""

    #: The sample and its initial state.
    SAMPLE = enum.auto()
    #: A coefficient of the energy. A search for a minimum takes it at t = 0.
    ENERGY = enum.auto()
    #: A damping or the gyromagnetic ratio. No minimum depends on these, and no material is complete without them.
    PACE = enum.auto()
    NOISE = enum.auto()
    HEAT = enum.auto()
    TORQUE = enum.auto()
    STEPS = enum.auto()
    SWEPT_FIELD = enum.auto()
    PROBES = enum.auto()
    FORMATS = enum.auto()
    INTERVALS = enum.auto()


def _all(role: Role, keys: str) -> dict[str, Role]:
    return dict.fromkeys(keys.split(), role)


#: The role of each table, or of each of its keys. [relax] and the regions hold keys of these tables.
ROLES: dict[str, Role | dict[str, Role]] = {
    "mesh": Role.SAMPLE,
    "initial": Role.SAMPLE,
    "grains": Role.SAMPLE,
    "interfaces.NAME": Role.SAMPLE,
    "model": {
        **_all(Role.ENERGY, "kappa mu alpha applied_field D_interfacial D_bulk"),
        **_all(Role.ENERGY, "beta beta2 axis beta_cubic beta_cubic2 cubic_axes"),
        **_all(Role.PACE, "lambda_r lambda_e gamma"),
        **_all(Role.TORQUE, "current zhang_li"),
    },
    "material": {
        **_all(Role.ENERGY, "equation Ms A chi demag applied_field D_interfacial D_bulk"),
        **_all(Role.ENERGY, "K K2 axis K_cubic K_cubic2 cubic_axes"),
        **_all(Role.ENERGY, "temperature Tc atomic_moment m_equilibrium K_exponent A_exponent D_exponent"),
        **_all(Role.PACE, "damping exchange_damping gamma"),
        **_all(Role.TORQUE, "current polarization xi"),
    },
    "noise": Role.NOISE,
    "heat": Role.HEAT,
    "spin_torque": Role.TORQUE,
    "time": Role.STEPS,
    "solver": Role.STEPS,
    "loop": Role.SWEPT_FIELD,
    "output": {
        "probes": Role.PROBES,
        "formats": Role.FORMATS,
        **_all(Role.INTERVALS, "fields_every checkpoint_every history_every"),
    },
}

#: The keys of [model] and [material] that act only through one of some others.
PARTNERS = {
    "axis": ("K", "K2", "beta", "beta2"),
    "cubic_axes": ("K_cubic", "K_cubic2", "beta_cubic", "beta_cubic2"),
    "K_exponent": ("K",),
    "D_exponent": ("D_interfacial", "D_bulk"),
    "polarization": ("current",),
    "xi": ("current",),
    "zhang_li": ("current",),
}


class Task(NamedTuple):
    """Something that is done with a case."""

    #: What a warning calls it.
    subject: str
    uses: set[Role]
    #: The keys to which it gives values of its own.
    replaces: tuple[str, ...] = ()


AT_REST = {Role.SAMPLE, Role.ENERGY, Role.PACE}
IN_TIME = AT_REST | {Role.NOISE, Role.HEAT, Role.TORQUE, Role.STEPS}

#: By command. A sweep is made of runs.
TASKS = {
    "run": Task("`llbloch run`", IN_TIME | {Role.PROBES, Role.FORMATS, Role.INTERVALS}),
    "loop": Task("`llbloch loop`", AT_REST | {Role.SWEPT_FIELD, Role.PROBES}),
    "converge": Task("`llbloch converge`", IN_TIME),
    "limit": Task("`llbloch limit`", IN_TIME, replaces=("lambda_e", "exchange_damping")),
    "tune": Task("`llbloch tune`", IN_TIME),
}
#: A run that has no [time].
RELAXATION = Task("With no [time], [relax]", AT_REST | {Role.PROBES, Role.FORMATS})
#: A program may do anything with a case's Simulation.
PROGRAM = Task("A program", set(Role))

NO_RUN_FOLDER = "These say what `llbloch run` records as time goes on."
#: What follows when a role is left out.
CONSEQUENCES = {
    Role.NOISE: "It finds minima of the energy, so nothing is thermally activated. Only a run in time has noise.",
    Role.HEAT: "The temperature stays the initial one. Only a run in time solves the heat equation.",
    Role.TORQUE: "It finds minima of the energy, and a torque has no energy. Only a run in time feels a current.",
    Role.STEPS: "It finds minima of the energy, and takes no steps in time.",
    Role.SWEPT_FIELD: "Only `llbloch loop` sweeps the field.",
    Role.PROBES: NO_RUN_FOLDER,
    Role.FORMATS: NO_RUN_FOLDER,
    Role.INTERVALS: NO_RUN_FOLDER,
}


def warn_of_unused(case: CheckedCase, task: Task) -> None:
    """Warns of all that `task` leaves out of the case or freezes, and of keys that nothing could use."""
    for message in unused(case, task):
        warnings.warn(message, AccuracyWarning, stacklevel=3)


def unused(case: CheckedCase, task: Task) -> Iterator[str]:
    """Yields the text of each warning."""
    sections = list(case.written())
    lasting = [section for section in sections if section.name != "relax"]
    yield from _left_out(case, task, lasting)
    if Role.STEPS not in task.uses:
        yield from _frozen(case, task.subject, lasting)
        yield from _options_for_steps(task)
    yield from _replaced(case, task, lasting)
    for relax in sections:
        if relax.name == "relax":
            yield from _idle_while_relaxing(case, relax)
            if not task.uses & {Role.STEPS, Role.SWEPT_FIELD}:
                yield from _hidden_by_relax(case, relax, lasting)
    yield from _without_partner(case, sections)
    yield from _in_non_magnetic_regions(case)
    for name, reason in _idle_settings(case, task, lasting):
        yield f"{name} has no effect, since {reason}."


def _role(case: CheckedCase, section: Section, key: str) -> Role:
    if key == "temperature" and getattr(section.table, "equation", None) == "llbar":
        # The energy of this equation knows no temperature.
        return Role.NOISE if case.tables.noise else Role.HEAT
    roles = ROLES[section.kind]
    return roles if isinstance(roles, Role) else roles[key]


def _parts(case: CheckedCase, section: Section) -> Iterator[tuple[str, Role]]:
    """Yields the name and the role of a whole section, or of each of its keys if their roles differ."""
    roles = ROLES[section.kind]
    if isinstance(roles, Role):
        yield f"[{section.name}]", roles
    else:
        yield from ((f"{section.name}.{key}", _role(case, section, key)) for key in section.keys)


def _left_out(case: CheckedCase, task: Task, sections: Iterable[Section]) -> Iterator[str]:
    names: dict[str, list[str]] = {}
    for section in sections:
        has_current = is_given(getattr(section.table, "current", None))
        for name, role in _parts(case, section):
            if role not in task.uses and (role is not Role.TORQUE or has_current):
                names.setdefault(CONSEQUENCES[role], []).append(name)
    for consequence, dropped in names.items():
        yield f"{task.subject} leaves out {listed(dropped)}. {consequence}"


def _options_for_steps(task: Task) -> Iterator[str]:
    """PETSc takes these options of the command line for used, since a Simulation sets its solver up at once."""
    names = [f"-{name}" for name in in_force({}) if name.startswith((*IMPLICIT_OPTIONS, "llbloch_"))]
    if names:
        yield f"{task.subject} leaves out {listed(sorted(names))}. {CONSEQUENCES[Role.STEPS]}"


def _varies_in_time(section: Section, key: str) -> bool:
    columns = section.table.declared()[key].table
    is_against_time = columns is not None and columns[0] == "time"
    return any(
        (isinstance(entry, Formula) and "t" in entry.variables) or (isinstance(entry, TableFile) and is_against_time)
        for entry in entries(getattr(section.table, key))
    )


def _frozen(case: CheckedCase, subject: str, sections: Iterable[Section]) -> Iterator[str]:
    names = [
        f"{section.name}.{key}"
        for section in sections
        for key in section.keys
        if _role(case, section, key) is Role.ENERGY and _varies_in_time(section, key)
    ]
    if names:
        yield f"{subject} freezes {listed(names)} at t = 0. A minimum of the energy belongs to one time."


def _replaced(case: CheckedCase, task: Task, sections: Iterable[Section]) -> Iterator[str]:
    """One number for the whole sample is what the task is asked to replace. Anything more is lost."""
    names = [
        f"{section.name}.{key}"
        for section in sections
        for key in section.keys
        if key in task.replaces and (section.name != case.kind or not isinstance(getattr(section.table, key), float))
    ]
    if names:
        yield f"{task.subject} leaves out {listed(names)}. Each of --values is one number for the whole sample."


def _idle_while_relaxing(case: CheckedCase, relax: Section) -> Iterator[str]:
    """No [time] can use these, since they end with the relaxation. A zero only says what holds anyway."""
    names = [
        f"relax.{key}"
        for key in relax.keys
        if _role(case, relax, key) is not Role.ENERGY and is_given(getattr(relax.table, key))
    ]
    if names:
        yield f"[relax] leaves out {listed(names)}. It does not follow the motion, but finds a minimum of the energy."
    yield from _frozen(case, "[relax]", [relax])


def _hidden_by_relax(case: CheckedCase, relax: Section, sections: Iterable[Section]) -> Iterator[str]:
    names = [
        f"{section.name}.{key}"
        for section in sections
        for key in section.keys
        if section.kind == relax.kind
        and key in relax.keys
        and _role(case, section, key) is Role.ENERGY
        and getattr(section.table, key) != getattr(relax.table, key)
    ]
    if names:
        yield (
            f"With no [time], u never feels {listed(names)}: it is the minimum for the values in [relax]. "
            "Only the energy and the field that are recorded use the others."
        )


def _without_partner(case: CheckedCase, sections: Iterable[Section]) -> Iterator[str]:
    """A partner that is given as 0 was switched off on purpose, as in a sweep."""
    written = [(section.name, key) for section in sections if section.kind == case.kind for key in section.keys]
    keys = {key for _, key in written}
    spread = case.tables.grains.spread if case.tables.grains else None
    written += [("grains.spread", key) for key in spread or ()]
    for name, key in written:
        partners = [partner for partner in PARTNERS.get(key, ()) if partner in case.physics.declared()]
        if partners and keys.isdisjoint(partners):
            yield f"{name}.{key} has no effect, since the case has no {' or '.join(partners)}."


def _in_non_magnetic_regions(case: CheckedCase) -> Iterator[str]:
    used = {"Ms", "heat", "temperature"} if case.tables.heat else {"Ms"}
    for region, keys in case.tables.regions.items():
        names = [f"regions.{region}.{key}" for key in keys if key not in used]
        if names and getattr(case.regions[region], "Ms", None) == 0:
            yield f"With Ms = 0, the region {region} has no u, which leaves out {listed(names)}."


def _idle_settings(case: CheckedCase, task: Task, sections: Iterable[Section]) -> Iterator[tuple[str, str]]:
    """Yields each key that another setting leaves with nothing to do, and the reason."""
    tables = case.tables
    starts = [tables.initial.u, *case.starts.values()]
    reasons: dict[str, str] = {}
    if "random" not in starts:
        reasons["initial.seed"] = 'no u is "random"'
    can_be_projected = isinstance(tables.initial.u, list) or tables.initial.file
    if not can_be_projected and tables.initial.projection != "interpolate":
        reasons["initial.projection"] = "a random u and that of a region are set at the nodes"
    materials = [case.physics, *case.regions.values()]
    if all(isinstance(getattr(material, "chi", None), TableFile) for material in materials):
        reasons["material.atomic_moment"] = "the table chi takes its place"
    if Role.STEPS in task.uses and tables.time.end:
        if tables.time.scheme == "adaptive":
            reasons["time.step"] = "the adaptive scheme chooses its steps, up to time.max_step"
        else:
            reasons["time.tolerance"] = reasons["time.max_step"] = f"{tables.time.scheme} takes steps of time.step"
        reasons |= _idle_solver(case)
    written = {f"{section.name}.{key}" for section in sections for key in section.keys}
    written |= {f"solver.options.{name}" for name in tables.solver.options}
    yield from ((name, reason) for name, reason in reasons.items() if name in written)


def _idle_solver(case: CheckedCase) -> dict[str, str]:
    """The implicit solvers report the options that PETSc has not read, but only if they run."""
    solver = case.tables.solver
    for_heat = [name for name in solver.options if name.startswith("heat_")]
    for_spins = {name: value for name, value in solver.options.items() if name not in for_heat}
    reasons: dict[str, str] = {}
    if not case.tables.heat:
        reasons |= {f"solver.options.{name}": "the case has no [heat]" for name in for_heat}
    if case.tables.time.scheme == "adaptive" and wanted_path(Solver(solver.preset, for_spins)) != "implicit":
        names = ["solver.preset", *(f"solver.options.{name}" for name in for_spins if name != "llbloch_path")]
        reasons |= dict.fromkeys(names, "the explicit path does not read it")
    return reasons
