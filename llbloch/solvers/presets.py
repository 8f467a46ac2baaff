"""PETSc options, as plain dictionaries. docs/performance.md explains them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ..support.backends import COMPILED, require_backend
from ..support.errors import InputError

#: Full Newton steps, since a line search stalls in the curved valley |u|² = μ of a stiff material.
NEWTON = {
    "snes_type": "newtonls",
    "snes_linesearch_type": "none",
    "snes_rtol": 1e-8,
    "snes_atol": 1e-12,
    "snes_stol": 1e-8,
    "snes_max_it": 20,
}

FIELDSPLIT = NEWTON | {
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-3,
    "ksp_max_it": 90,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "multiplicative",
    "llbloch_blocks": "auto",
}

# What solves a block, under the prefix fieldsplit_0_ (z) or fieldsplit_1_ (u).
MULTIGRID = {
    "ksp_type": "preonly",
    "pc_type": "mg",
    "pc_mg_galerkin": "both",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
#: Without exchange damping the first block is a mass matrix, which needs no coarse grids.
MASS = {"ksp_type": "preonly", "pc_type": "sor"}
LUMPED_MASS = {"ksp_type": "preonly", "pc_type": "pbjacobi"}

#: Finds the coarse grids of a mesh that is no lattice.
AGGREGATION = {
    "coarsening_pc_type": "gamg",
    "coarsening_pc_gamg_threshold": 0.05,
    "coarsening_pc_gamg_threshold_scale": 0.5,
}

DIRECT = NEWTON | {"ksp_type": "preonly", "pc_type": "lu"}

#: What factorises, by the package that PETSc needs for it, the best first. SuiteSparse serves only one rank.
FACTORISATIONS: dict[str, dict[str, Any]] = {
    "mumps": {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 60},
    "superlu_dist": {"pc_factor_mat_solver_type": "superlu_dist"},
    "pastix": {"pc_factor_mat_solver_type": "pastix"},
    "suitesparse": {"pc_factor_mat_solver_type": "umfpack"},
}
#: PETSc's own LU does not pivot, so GMRES mends what a shifted pivot costs. Under MPI each rank repeats it.
OWN_LU = {"ksp_type": "gmres", "ksp_rtol": 1e-10, "pc_factor_shift_type": "nonzero"}
REPEATED_LU = {
    "ksp_type": "gmres",
    "ksp_rtol": 1e-10,
    "pc_type": "redundant",
    "redundant_pc_factor_shift_type": "nonzero",
}

#: The factors leave out the demagnetising field, so they only precondition.
AROUND_LU = {"ksp_type": "fgmres", "ksp_rtol": 1e-5, "ksp_max_it": 200, "ksp_gmres_restart": 100}

#: Added to the direct preset: LU factors of an earlier Jacobian precondition GMRES.
REUSED_FACTORS = {"ksp_type": "gmres", "ksp_rtol": 1e-6, "snes_lag_preconditioner": 10,
                  "snes_lag_preconditioner_persists": True}  # fmt: skip

#: Added to the fieldsplit preset for a step that has defeated it.
SAFE = {"llbloch_blocks": "coupled", "ksp_max_it": 240, "ksp_gmres_restart": 60}

#: An L-stable method of order 3. A failed solve shortens the step, so it need not be tried for long.
INTEGRATOR = {
    "ts_type": "arkimex",
    "ts_arkimex_type": "3",
    "ts_arkimex_fully_implicit": True,
    "ts_adapt_type": "basic",
    "ts_adapt_wnormtype": "infinity",
    "ts_adapt_dt_min": 0.0,
    "ts_max_snes_failures": "unlimited",
    "ts_max_step_rejections": 30,
    "ts_error_if_step_fails": False,
    "snes_max_it": 10,
    "snes_atol": 0.0,  # What rounding allows depends on the step, and is added to it.
}

PRESETS = {"fieldsplit": FIELDSPLIT, "direct": DIRECT}
#: Below this many nodes, by dimension, factorising is faster than iterating.
DIRECT_BELOW = {1: 1000, 2: 150, 3: 60}


def block_options(has_lambda_e: bool, quadrature: str) -> dict[str, Any]:
    first = MULTIGRID if has_lambda_e else LUMPED_MASS if quadrature == "nodal" else MASS
    return {
        f"fieldsplit_{i}_{name}": value for i, block in enumerate([first, MULTIGRID]) for name, value in block.items()
    }


@dataclass(frozen=True)
class Solver:
    """A preset, `fieldsplit` or `direct`, and PETSc options that override it.

    With no preset, small problems get `direct` and all others `fieldsplit`.
    """

    preset: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    #: That of the `Problem`: "compiled" or "reference".
    backend: str = COMPILED

    def __post_init__(self) -> None:
        require_backend(self.backend)
        if self.preset is not None and self.preset not in PRESETS:
            raise InputError(f"preset: {self.preset!r} is unknown; choose from {', '.join(PRESETS)}")
