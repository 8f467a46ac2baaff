"""Lends options to PETSc's global database, below those from the command line and PETSC_OPTIONS."""

import contextlib
import re
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

from firedrake import PETSc

from .backends import FUSED_CYCLE
from .errors import InputError, RunError

#: PETSc's error codes that blame an option: no support, a wrong argument, one out of range, incompatible ones, an
#: unknown type, and a factorisation that this PETSc lacks.
OPTION_ERRORS = {56, 62, 63, 75, 86, 92}
#: Matches the name of a monitor or a viewer.
REPORT = re.compile("monitor|view|converged_r")
#: The beginnings of the options of the solvers for u, which can be watched.
WATCHED = "ts_", "snes_", "ksp_", "pc_", "mg_", "fieldsplit_"


@contextlib.contextmanager
def inserted(options: Mapping[str, object], unused: set[str] | None = None) -> Iterator[None]:
    """Puts options into the database for the length of a `with` block, except those that it already has.

    PETSc reads the options of inner solvers as late as their first use, so a solve must run inside the block too.
    An error of PETSc's leaves the block as an InputError or a RunError, or as whatever one of our callbacks raised.

    Args:
        options: The values, by their names without the dash. True or None sets a flag.
        unused: A set of names, from which those that PETSc reads meanwhile are removed.
    """
    database = PETSc.Options()
    # A monitor or viewer is a flag, and would take "true" or "false" for the name of its output.
    off = switched_off(options)
    lent = [name for name in options if name not in off and not database.hasName(name)]
    for name in lent:
        database[name] = None if options[name] is True else options[name]
    try:
        yield
    except PETSc.Error as error:
        raise _explained(error) from None
    finally:
        if unused:
            unused -= off | {name for name in unused if database.used(name)}
        for name in lent:
            del database[name]


@contextlib.contextmanager
def replaced(options: Mapping[str, object]) -> Iterator[None]:
    """Gives other values to options that are in the database, for the length of a `with` block."""
    database = PETSc.Options()
    before = {name: database.getString(name) for name in options}
    for name, value in options.items():
        database[name] = value
    try:
        yield
    finally:
        for name, value in before.items():
            database[name] = value


def in_force(options: Mapping[str, object]) -> dict[str, Any]:
    """Returns the options that PETSc would see inside `inserted(options)`."""
    return {**options, **PETSc.Options().getAll()}


def only_watches(name: str) -> bool:
    """Returns whether an option is a monitor or a viewer. Such an option never changes what runs."""
    return bool(REPORT.search(name))


def switched_off(options: Mapping[str, object]) -> set[str]:
    """Returns the names of the monitors and viewers among some options that are set to False."""
    return {name for name, value in options.items() if value is False and only_watches(name)}


def expected_to_be_read(options: Mapping[str, object]) -> set[str]:
    """Returns the names of these options, and of the solvers' monitors and viewers on the command line.

    PETSc itself reports any other option from there that it has not read, when the program ends.
    """
    watching = {name for name in PETSc.Options().getAll() if only_watches(name) and name.startswith(WATCHED)}
    # An edited preset may still name the fused cycle for a block that has been given another type.
    given = {name for name, value in options.items() if value != FUSED_CYCLE}
    return given | watching


def warn_of_unused_options(unused: set[str], remedy: str | None = None) -> None:
    """Warns of these names, and empties the set so that the warning comes once.

    Args:
        unused: The options that PETSc has not read.
        remedy: What would give the monitors among them something to watch, if their names do not tell.
    """
    idle = {name for name in unused if only_watches(name) and name.startswith(WATCHED)}
    for name in sorted(idle):
        warnings.warn(f"{name} has nothing to watch. {remedy or _remedy_for(name)}", stacklevel=2)
    if unused - idle:
        # A case's option that belongs to no solver has this prefix, which keeps it from PETSc.
        names = ", ".join(sorted(name.removeprefix("unknown_") for name in unused - idle))
        warnings.warn(f"PETSc did not use these options; check their spelling: {names}", stacklevel=2)
    unused.clear()


def _remedy_for(monitor: str) -> str:
    """Returns the option that brings in the solver which a monitor belongs to."""
    if monitor.startswith("ts_"):
        remedy = 'scheme = "adaptive" with llbloch_path = "implicit"'
    elif of_multigrid := re.match(r"(\w*?)(pc_)?mg_", monitor):
        remedy = f'{of_multigrid[1]}pc_type = "mg"'
    elif monitor.startswith("fieldsplit_"):
        remedy = 'preset = "fieldsplit"'
    else:
        return "Check its spelling."
    return f"If it is spelt rightly, {remedy} gives it something."


def _explained(error: PETSc.Error) -> BaseException:
    """Returns the exception to raise in place of PETSc's."""
    cause = error.__cause__
    if isinstance(cause, PETSc.Error):
        return _explained(cause)
    if cause:  # It began in one of our callbacks.
        return cause
    last_line = str(error).splitlines()[-1]
    message = re.sub(r"^\[\d+\] ", "", last_line)  # It starts with the rank.
    if error.ierr in OPTION_ERRORS:
        return InputError(
            f"solver.options: PETSc refuses an option ({message}); check those in the case and on the command line"
        )
    return RunError(f"PETSc failed: {message}")
