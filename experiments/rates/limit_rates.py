"""Measures how fast the solution tends to that of LLBloch as λe = ε → 0.

It runs the paper's simulation 2, and three kinds of initial data in one dimension, with the paper's Euler scheme or
with Galerkin's of order 4. It writes paper_figures/limit_rates.csv or limit_rates_galerkin.csv, from which
draw_limit_rates.py makes limit_rates.png and a table of docs/convergence.md.

    python -m experiments.rates.limit_rates --cells 256 --cells2d 8 --values 1e-1 1e-2 1e-3 --out runs/small

--values are those of ε. The step is --growth times t, between two bounds, except in Euler's simulation 2.
"""

import dataclasses
from collections.abc import Callable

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
#: Galerkin's steps grow this many times as fast as Euler's, and a run has at least so many of its longest.
GALERKIN_GROWTH = 2
FEWEST_STEPS = 20
#: That of the discrete Laplacian, times h², by dimension.
LARGEST_EIGENVALUE = {1: 12, 2: 26}
FILES = {"euler": "limit_rates", "galerkin": "limit_rates_galerkin"}


def growing(first: float, growth: float, longest: float) -> Callable[[float], float]:
    """Returns steps that are a multiple of t, between two bounds."""
    return lambda t: min(max(first, growth * t), longest)


def transient_step(space: llbloch.Space, cells: int, epsilon: float) -> float:
    """Returns the time in which the finest wave on a mesh decays. A longer Galerkin step would not damp it."""
    eigenvalue = LARGEST_EIGENVALUE[space.dim] * cells**2
    return 1 / (MODEL.lambda_r * eigenvalue + epsilon * eigenvalue**2)


def compared(model_run: llbloch.Simulation, scheme: llbloch.Scheme, epsilons: list[float]) -> pd.DataFrame:
    """Returns the differences from λe = 0 and their rates, for the data and the end of one run."""

    def simulation(epsilon: float) -> llbloch.Simulation:
        model = dataclasses.replace(MODEL, lambda_e=epsilon)
        return llbloch.Simulation(model, model_run.space, model_run.initial, scheme, model_run.end, FIELDSPLIT)

    rule = "right" if isinstance(scheme, llbloch.Euler) else "trapezoid"
    return llbloch.limit(simulation(0.0), {epsilon: simulation(epsilon) for epsilon in epsilons}, rule=rule)


def main() -> None:
    epsilons = [1e-1, 1e-2, 1e-3, 1e-4, 1e-5]
    arguments = options(__doc__, scheme="euler", cells=4096, cells2d=32, values=epsilons, growth=0.25)
    epsilons = arguments.values

    def galerkin(space: llbloch.Space, cells: int, end: float) -> llbloch.Galerkin:
        first = transient_step(space, cells, max(epsilons))
        return llbloch.Galerkin(growing(first, GALERKIN_GROWTH * arguments.growth, end / FEWEST_STEPS), order=4)

    paper = paper_simulation(2, unit_space(2, arguments.cells2d))
    interval = unit_space(1, arguments.cells)
    if arguments.scheme == "euler":
        first_step = FIRST_STEP_FRACTION * min(epsilons) / MODEL.lambda_r**2
        on_square = paper.scheme
        on_interval = llbloch.Euler(growing(first_step, arguments.growth, LONGEST_STEP))
    else:
        on_square = galerkin(paper.space, arguments.cells2d, paper.end)
        on_interval = galerkin(interval, arguments.cells, END)

    tables = [compared(paper, on_square, epsilons).assign(data="simulation 2")]
    (x,) = fd.SpatialCoordinate(interval.mesh)
    for name, first_component in FIRST_COMPONENTS.items():
        u0 = interval.project([first_component(x), 0.3 * cos(pi * x), 0.5], "interpolate")
        run = llbloch.Simulation(MODEL, interval, u0, on_interval, END)
        tables.append(compared(run, on_interval, epsilons).assign(data=name))
    save(pd.concat(tables), arguments.out, FILES[arguments.scheme])


if __name__ == "__main__":
    main()
