"""Orders in space for every scheme, against a manufactured solution and between successive meshes."""

import dataclasses

import firedrake as fd
import pandas as pd
from common import FIELDSPLIT, SMOOTH, options, save, smooth_data, unit_space

import llbloch

#: Cells along a side of the coarsest mesh, by dimension and degree. --scale multiplies them.
COARSEST = {1: {1: 8, 2: 8, 3: 4}, 2: {1: 8, 2: 4, 3: 3}, 3: {1: 4, 2: 2, 3: 1}}
END = 0.01


def study(spaces: list[llbloch.Space], name: str) -> list[pd.DataFrame]:
    # The adaptive runs are held to equal steps too, so that their error in time cancels.
    scheme = {
        "euler": llbloch.Euler(END / 2),
        "crank-nicolson": llbloch.CrankNicolson(END / 2),
        "adaptive": llbloch.Adaptive(1e-3, END / 2),
    }[name]
    accuracy = {"ts_time_step": END / 2, "ts_adapt_type": "none", "snes_rtol": 1e-8} if name == "adaptive" else {}
    solver = dataclasses.replace(FIELDSPLIT, options=accuracy)
    # A steady solution has no error in time to hide that in space. The successive runs have the dynamics.
    exact = [smooth_data(space) for space in spaces]
    forced = [llbloch.manufacture(SMOOTH, space, u) for space, u in zip(spaces, exact)]
    initial = [space.project(u, "ritz") for space, u in zip(spaces, exact)]

    def simulations(models: list[llbloch.Model]) -> list[llbloch.Simulation]:
        return [llbloch.Simulation(*parts, scheme, END, solver) for parts in zip(models, spaces, initial)]

    return [
        llbloch.converge_space(simulations(forced), exact).assign(method="manufactured"),
        llbloch.converge_space(simulations([SMOOTH] * len(spaces)), samples=2).assign(method="successive"),
    ]


if __name__ == "__main__":
    arguments = options(
        __doc__, dim=2, degrees=[1, 2, 3], schemes=["euler", "crank-nicolson", "adaptive"], levels=4, scale=1.0
    )
    tables = []
    for degree in arguments.degrees:
        coarsest = max(round(arguments.scale * COARSEST[arguments.dim][degree]), 1)
        spaces = [unit_space(arguments.dim, coarsest * 2**level, degree) for level in range(arguments.levels)]
        for name in arguments.schemes:
            tables += [table.assign(dim=arguments.dim, degree=degree, scheme=name) for table in study(spaces, name)]
            fd.PETSc.garbage_cleanup(fd.COMM_WORLD)
    suffix = f"_degree_{degree}" * (len(arguments.degrees) == 1)
    save(pd.concat(tables), arguments.out, f"space_rates_{arguments.dim}d{suffix}")
