"""Measures the orders in space of every scheme, against a manufactured solution and between successive meshes.

It writes paper_figures/space_rates_{dim}d.csv, or space_rates_{dim}d_degree_{degree}.csv if it is given one degree.
From those draw_space_rates.py makes the space_*.png figures, and two tables of docs/convergence.md.

    python -m experiments.rates.space_rates --dim 1 --degrees 2 --schemes euler --out runs/small

--levels is the number of meshes, and --scale multiplies the cells along a side of each.
"""

import firedrake as fd
import pandas as pd

import llbloch
from experiments.common import options, save
from experiments.simulations import FIELDSPLIT, SMOOTH_MODEL, smooth_data, unit_space

#: The cells along a side of the coarsest mesh, by dimension and then by degree.
COARSEST = {
    1: {1: 8, 2: 8, 3: 4},
    2: {1: 8, 2: 4, 3: 3},
    3: {1: 4, 2: 2, 3: 1},
}
END = 0.01
STEP = END / 2

#: The adaptive runs are held to equal steps too, so that their error in time cancels between meshes.
EQUAL_STEPS = llbloch.Solver("fieldsplit", {"ts_time_step": STEP, "ts_adapt_type": "none", "snes_rtol": 1e-8})
SCHEMES_AND_SOLVERS = {
    "euler": (llbloch.Euler(STEP), FIELDSPLIT),
    "crank-nicolson": (llbloch.CrankNicolson(STEP), FIELDSPLIT),
    "adaptive": (llbloch.Adaptive(1e-3, max_step=STEP), EQUAL_STEPS),
}


def simulation(model: llbloch.Model, space: llbloch.Space, u0: fd.Function, scheme_name: str) -> llbloch.Simulation:
    """Returns a run of two steps."""
    scheme, solver = SCHEMES_AND_SOLVERS[scheme_name]
    return llbloch.Simulation(model, space, u0, scheme, END, solver)


def rates(spaces: list[llbloch.Space], scheme_name: str) -> pd.DataFrame:
    """Returns the errors and the rates of one scheme on ever finer spaces, by both methods."""
    exact = [smooth_data(space) for space in spaces]
    initial = [space.project(u, "ritz") for space, u in zip(spaces, exact)]

    # A forcing keeps the exact solution steady, so there is no error in time to hide that in space.
    forced = []
    for space, u, u0 in zip(spaces, exact, initial):
        model = llbloch.manufacture(SMOOTH_MODEL, space, u)
        forced.append(simulation(model, space, u0, scheme_name))
    manufactured = llbloch.converge_space(forced, exact)

    # Without it u moves, and each mesh is compared with the next.
    free = [simulation(SMOOTH_MODEL, space, u0, scheme_name) for space, u0 in zip(spaces, initial)]
    successive = llbloch.converge_space(free, samples=2)

    return pd.concat([manufactured.assign(method="manufactured"), successive.assign(method="successive")])


def main() -> None:
    arguments = options(__doc__, dim=2, degrees=[1, 2, 3], schemes=list(SCHEMES_AND_SOLVERS), levels=4, scale=1.0)
    dim = arguments.dim
    tables = []
    for degree in arguments.degrees:
        coarsest = max(round(arguments.scale * COARSEST[dim][degree]), 1)
        spaces = [unit_space(dim, coarsest * 2**level, degree) for level in range(arguments.levels)]
        for scheme_name in arguments.schemes:
            tables.append(rates(spaces, scheme_name).assign(dim=dim, degree=degree, scheme=scheme_name))
            # PETSc frees the finished solvers only when it is asked to.
            fd.PETSc.garbage_cleanup(fd.COMM_WORLD)

    name = f"space_rates_{dim}d"
    if len(arguments.degrees) == 1:
        name += f"_degree_{arguments.degrees[0]}"
    save(pd.concat(tables), arguments.out, name)


if __name__ == "__main__":
    main()
