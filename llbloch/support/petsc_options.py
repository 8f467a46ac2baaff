"""Lends options to PETSc's global database, below those from the command line and PETSC_OPTIONS."""

import contextlib
import re
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

from firedrake import PETSc

from .errors import InputError, RunError

#: PETSc's error codes for no support, a wrong argument, one out of range, incompatible ones and an unknown type.
OPTION_ERRORS = {56, 62, 63, 75, 86, 92}


@contextlib.contextmanager
def inserted(options: Mapping[str, Any], unused: set[str] | None = None) -> Iterator[None]:
    """PETSc reads the options of inner solvers as late as their first use, so a solve must run inside this too.

    The names that PETSc reads meanwhile are removed from `unused`.
    """
    database = PETSc.Options()
    # A monitor or viewer is a flag, and would take "true" or "false" for the name of its output.
    off = {name for name, value in options.items() if value is False and re.search("monitor|view|converged_r", name)}
    lent = [name for name in options if name not in off and not database.hasName(name)]
    for name in lent:
        database[name] = None if options[name] is True else options[name]
    try:
        yield
    except PETSc.Error as error:
        raise _explained(error) from None
    finally:
        if unused:
            unused -= off | set(filter(database.used, unused))
        for name in lent:
            del database[name]


def _explained(error: PETSc.Error) -> BaseException:
    if cause := error.__cause__:  # It began in one of our callbacks.
        return _explained(cause) if isinstance(cause, PETSc.Error) else cause
    lines = [re.sub(r"^\[\d+\] ", "", line) for line in str(error).splitlines()]
    if error.ierr in OPTION_ERRORS:
        return InputError(f"solver.options: PETSc refuses an option ({lines[-1]}); check those in the case and on the "
                          "command line")  # fmt: skip
    return RunError(f"PETSc failed: {lines[-1]}")


def in_force(options: Mapping[str, Any]) -> dict[str, Any]:
    return {**options, **PETSc.Options().getAll()}


def warn_of_unused(unused: set[str]) -> None:
    """Warns once. PETSc itself reports misspelt options only from the command line."""
    if unused:
        names = ", ".join(sorted(name.removeprefix("unknown_") for name in unused))
        warnings.warn(f"PETSc did not use these options; check their spelling: {names}", stacklevel=2)
        unused.clear()
