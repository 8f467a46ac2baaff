"""Puts together the PETSc options of a preset, from the dictionaries in presets.py, to suit a problem."""

import contextlib
from collections.abc import Iterator, Mapping

from firedrake import PETSc

from ...problem.problem import Problem
from ...space import Space
from ...support.backends import COMPILED
from ...support.petsc_options import in_force, inserted, replaced
from ..presets import (
    AROUND_LU,
    BLOCKS,
    DIRECT,
    DIRECT_BELOW,
    FACTORISATIONS,
    FIELDSPLIT,
    FUSED,
    FUSED_CYCLE,
    LUMPED_MASS,
    MASS,
    MULTIGRID,
    OWN_LU,
    REPEATED_LU,
    U_BLOCK,
    Z_BLOCK,
    Options,
    Solver,
    in_blocks,
)

has_package = PETSc.Sys.hasExternalPackage
#: The beginnings of the options of the linear solver.
LINEAR_SOLVER = "ksp_", "pc_", "fieldsplit_", "llbloch_blocks"
#: Those among them that suit a direct solver as well as an iterative one.
NEUTRAL = "ksp_monitor", "ksp_view", "ksp_converged_reason", "pc_factor_"
#: Those of the fieldsplit and of its blocks.
OF_FIELDSPLIT = "pc_fieldsplit_", "fieldsplit_"


def preset_options(problem: Problem, solver: Solver) -> Options:
    """Returns the options of the solver's preset, on top of which go the solver's own."""
    given = in_force(solver.options)
    preset = solver.preset or _default_preset(problem.space, given)
    if preset == "fieldsplit":
        return FIELDSPLIT | _block_options(problem, given)
    return direct_options(problem)


def direct_options(problem: Problem) -> Options:
    """Returns the options of the preset "direct", with the best factorisation that this PETSc has."""
    options = DIRECT | _factorisation(problem.space.comm.size)
    if problem.operators.dense:
        options |= AROUND_LU
    return options


def blocks_naming_fused_cycle() -> tuple[str, ...]:
    """Returns the prefixes of those blocks for which PETSc's database names the fused cycle."""
    database = PETSc.Options()

    def names_it(prefix: str) -> bool:
        is_python = database.getString(f"{prefix}pc_type", "") == "python"
        return is_python and database.getString(f"{prefix}pc_python_type", "") == FUSED_CYCLE

    return tuple(filter(names_it, BLOCKS))


@contextlib.contextmanager
def handed_over(problem: Problem, prefixes: tuple[str, ...]) -> Iterator[None]:
    """Makes the database name PETSc's own solvers for these blocks, in place of the fused cycle, in a `with` block."""
    options = {name: value for name, value in _petscs_own(problem).items() if name.startswith(prefixes)}
    # The database has these already, so `inserted` would leave them as they are.
    types = {f"{prefix}pc_type": options[f"{prefix}pc_type"] for prefix in prefixes}
    with inserted(options), replaced(types):
        yield


def _default_preset(space: Space, given: Mapping[str, object]) -> str:
    """Returns the name of the preset for a solver that names none."""
    # Someone who tunes the iteration expects to get it.
    tunes_iteration = any(name.startswith(LINEAR_SOLVER) and not name.startswith(NEUTRAL) for name in given)
    is_small = space.scalar.dim() < DIRECT_BELOW[space.dim]
    return "direct" if is_small and not tunes_iteration else "fieldsplit"


def _block_options(problem: Problem, given: Mapping[str, object]) -> Options:
    """Returns what solves the two blocks. It is the fused cycle, unless that would ignore a given option."""
    fused = in_blocks(FUSED, *BLOCKS)
    usual = FIELDSPLIT | fused
    tunes_blocks = any(
        name.startswith(OF_FIELDSPLIT) and (name not in usual or value != usual[name]) for name, value in given.items()
    )
    may_be_scalar = given.get("llbloch_blocks") != "coupled"
    if problem.backend_name == COMPILED and may_be_scalar and not tunes_blocks:
        return fused

    options = _petscs_own(problem)
    for prefix in BLOCKS:
        # To put a class of one's own in the place of the fused cycle, it is enough to name it.
        if f"{prefix}pc_python_type" in given:
            options[f"{prefix}pc_type"] = "python"
    return options


def _petscs_own(problem: Problem) -> Options:
    """Returns the options by which PETSc's own solvers do to the two blocks what the fused cycle does."""
    if problem.has_lambda_e:
        for_z = MULTIGRID
    elif problem.space.quadrature == "nodal":
        for_z = LUMPED_MASS
    else:
        for_z = MASS
    return in_blocks(for_z, Z_BLOCK) | in_blocks(MULTIGRID, U_BLOCK)


def _factorisation(ranks: int) -> Options:
    """Returns the options of the best LU factorisation that this PETSc has for so many ranks."""
    for package, options in FACTORISATIONS.items():
        if has_package(package) and (ranks == 1 or package != "suitesparse"):
            return options
    return OWN_LU if ranks == 1 else REPEATED_LU
