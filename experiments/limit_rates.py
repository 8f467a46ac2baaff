"""The limit λe = ε → 0: simulation 2, and three kinds of data in one dimension."""

import dataclasses
from collections.abc import Callable

import firedrake as fd
import pandas as pd
from common import FIELDSPLIT, PAPER, options, paper_simulation, save, unit_space
from firedrake import cos, pi

import llbloch

#: The first component of u0. The others are smooth.
DATA = {
    "smooth": lambda x: cos(pi * x),
    "edge of H2": lambda x: abs(cos(pi * x)) ** 1.5,
    "incompatible": lambda x: x**2,
}


def study(simulation: Callable[[float], llbloch.Simulation], values: list[float]) -> pd.DataFrame:
    return llbloch.limit(simulation(0.0), {epsilon: simulation(epsilon) for epsilon in values})


if __name__ == "__main__":
    arguments = options(__doc__, cells=4096, cells2d=32, values=[1e-1, 1e-2, 1e-3, 1e-4, 1e-5], growth=0.25)
    values, line, square = arguments.values, unit_space(1, arguments.cells), unit_space(2, arguments.cells2d)
    tables = [study(lambda e: paper_simulation(2, square, lambda_e=e), values).assign(data="simulation 2")]
    (x,) = fd.SpatialCoordinate(line.mesh)
    # The runs differ at t ~ ε/λr², so the steps start well below that and grow with t.
    first = 0.003 * min(values) / PAPER[2].lambda_r ** 2
    graded = llbloch.Euler(lambda t: min(max(first, arguments.growth * t), 0.005))
    for name, data in DATA.items():
        u0 = line.project([data(x), 0.3 * cos(pi * x), 0.5], "interpolate")

        def simulation(epsilon: float, u0: fd.Function = u0) -> llbloch.Simulation:
            return llbloch.Simulation(
                dataclasses.replace(PAPER[2], lambda_e=epsilon), line, u0, graded, 0.1, FIELDSPLIT
            )

        tables.append(study(simulation, values).assign(data=name))
    save(pd.concat(tables), arguments.out, "limit_rates")
