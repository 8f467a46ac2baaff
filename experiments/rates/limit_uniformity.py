"""Shows that as λe → 0 with μ < 0, the error in space stays the same, the H¹ norm stays bounded, and u decays to 0.

It writes paper_figures/limit_space_errors.csv and limit_decay.csv, from which draw_limit_uniformity.py draws
limit_uniformity.png.

    python -m experiments.rates.limit_uniformity --cells 4 8 16 --values 1e-2 0 --out runs/small

--values are those of λe. The decay is followed on the second mesh, until --end.
"""

import dataclasses

import firedrake as fd
import pandas as pd

import llbloch
from experiments.common import options, save
from experiments.simulations import FIELDSPLIT, PAPER_MODELS, PAPER_STEP, paper_simulation, smooth_data, unit_space

#: The errors in space are those of the first eight steps.
ERRORS_END = 8 * PAPER_STEP
DECAY_STEP = 4 * PAPER_STEP


def errors_in_space(spaces: list[llbloch.Space], lambda_e: float) -> pd.DataFrame:
    """Returns the differences between successive meshes, for smooth data."""
    model = dataclasses.replace(PAPER_MODELS[2], lambda_e=lambda_e)
    scheme = llbloch.Euler(PAPER_STEP)
    simulations = [
        llbloch.Simulation(model, space, smooth_data(space), scheme, ERRORS_END, FIELDSPLIT) for space in spaces
    ]
    return llbloch.converge_space(simulations).assign(lambda_e=lambda_e)


def decay(space: llbloch.Space, lambda_e: float, end: float) -> pd.DataFrame:
    """Returns the norms of u at each step of simulation 2."""
    rows = []
    for state in paper_simulation(2, space, DECAY_STEP, end, lambda_e=lambda_e):
        rows.append({"lambda_e": lambda_e, "t": state.t, "L2": fd.norm(state.u), "H1": fd.norm(state.u, "H1")})
    return pd.DataFrame(rows)


def main() -> None:
    arguments = options(__doc__, cells=[8, 16, 32, 64], values=[1e-1, 1e-2, 1e-4, 1e-6, 0.0], end=1.0)
    spaces = [unit_space(2, cells) for cells in arguments.cells]
    errors = []
    decays = []
    for lambda_e in arguments.values:
        errors.append(errors_in_space(spaces, lambda_e))
        decays.append(decay(spaces[1], lambda_e, arguments.end))
    save(pd.concat(errors), arguments.out, "limit_space_errors")
    save(pd.concat(decays), arguments.out, "limit_decay")


if __name__ == "__main__":
    main()
