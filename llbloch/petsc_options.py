"""Lends options to PETSc's global database, below those from the command line and PETSC_OPTIONS."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

from firedrake import PETSc


@contextlib.contextmanager
def inserted(options: Mapping[str, Any]) -> Iterator[None]:
    """PETSc reads the options of inner solvers as late as their first use, so a solve must run inside this too."""
    database = PETSc.Options()
    lent = [name for name in options if not database.hasName(name)]
    for name in lent:
        database[name] = options[name]
    try:
        yield
    finally:
        for name in lent:
            del database[name]


def in_force(options: Mapping[str, Any]) -> dict[str, Any]:
    return {**options, **PETSc.Options().getAll()}
