"""Measures how fast the solution tends to that of LLBloch as λe = ε → 0.

It runs the paper's simulation 2, and three kinds of initial data in one dimension. It writes
paper_figures/limit_rates.csv, from which draw_limit_rates.py makes limit_rates.png and a table of docs/convergence.md.

    python -m experiments.rates.limit_rates --cells 256 --cells2d 8 --values 1e-1 1e-2 1e-3 --out runs/small

--values are those of ε. In one dimension the step is --growth times t, between two bounds.
"""

import dataclasses

import firedrake as fd
import pandas as pd
from firedrake import cos, pi

import llbloch
from experiments.common import options, save
from experiments.simulations import FIELDSPLIT, PAPER_MODELS, paper_simulation, unit_space

MODEL = PAPER_MODELS[2]
#: The first component of u0 on the interval. The others are smooth.
FIRST_COMPONENTS = {
    "smooth": lambda x: cos(pi * x),
    "edge of H2": lambda x: abs(cos(pi * x)) ** 1.5,
    "incompatible": lambda x: x**2,
}
END = 0.1
LONGEST_STEP = 0.005
#: The runs differ at t ~ ε/λr², so the steps start at this fraction of that time.
FIRST_STEP_FRACTION = 0.003


def on_square(space: llbloch.Space, epsilons: list[float]) -> pd.DataFrame:
    """Returns the differences from λe = 0 in simulation 2, and their rates."""
    limit = paper_simulation(2, space, lambda_e=0.0)
    regularised = {epsilon: paper_simulation(2, space, lambda_e=epsilon) for epsilon in epsilons}
    return llbloch.limit(limit, regularised)


def on_interval(space: llbloch.Space, u0: fd.Function, epsilons: list[float], growth: float) -> pd.DataFrame:
    """Returns the differences from λe = 0 for one kind of data, and their rates. The steps grow with t."""
    first_step = FIRST_STEP_FRACTION * min(epsilons) / MODEL.lambda_r**2

    def step(t: float) -> float:
        return min(max(first_step, growth * t), LONGEST_STEP)

    scheme = llbloch.Euler(step)

    def simulation(epsilon: float) -> llbloch.Simulation:
        model = dataclasses.replace(MODEL, lambda_e=epsilon)
        return llbloch.Simulation(model, space, u0, scheme, END, FIELDSPLIT)

    return llbloch.limit(simulation(0.0), {epsilon: simulation(epsilon) for epsilon in epsilons})


def main() -> None:
    arguments = options(__doc__, cells=4096, cells2d=32, values=[1e-1, 1e-2, 1e-3, 1e-4, 1e-5], growth=0.25)
    square = unit_space(2, arguments.cells2d)
    tables = [on_square(square, arguments.values).assign(data="simulation 2")]

    interval = unit_space(1, arguments.cells)
    (x,) = fd.SpatialCoordinate(interval.mesh)
    for name, first_component in FIRST_COMPONENTS.items():
        u0 = interval.project([first_component(x), 0.3 * cos(pi * x), 0.5], "interpolate")
        table = on_interval(interval, u0, arguments.values, arguments.growth)
        tables.append(table.assign(data=name))
    save(pd.concat(tables), arguments.out, "limit_rates")


if __name__ == "__main__":
    main()
