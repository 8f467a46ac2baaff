"""What the published problems share: their packaged cases, and the rows that set our values beside the references."""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import numpy.typing as npt
from scipy.constants import mu_0

import llbloch
from experiments.paths import EXAMPLES, FIGURES
from llbloch.studies.hysteresis import Found, Loop

FOLDER = FIGURES / "validation"
MEANS = ["ux", "uy", "uz"]

#: Permalloy, as in the packaged cases: its magnetisation in A/m and its exchange stiffness in J/m.
MS = 8e5
STIFFNESS = 13e-12
#: Its magnetostatic energy density Km in J/m³, and its exchange length lex in m.
KM = mu_0 * MS**2 / 2
EXCHANGE_LENGTH = np.sqrt(2 * STIFFNESS / (mu_0 * MS**2))
#: The cases' default for μ0 γ, in m/(A s).
GAMMA = 2.211e5


class Row(NamedTuple):
    """One quantity on one mesh, as a row of a problem's table."""

    quantity: str
    published: float
    cells: str
    value: float


def row(quantity: str, cells: list[int], published: float, value: float) -> Row:
    """Returns the row for our `value` on a mesh with these cells along each axis."""
    return Row(quantity, published, "×".join(map(str, cells)), value)


def packaged_case(name: str, cells: list[int], overrides: Mapping[str, object] | None = None) -> llbloch.Case:
    """Returns a packaged case on another mesh. `overrides` replace further keys, such as "time.end"."""
    keys = {**(overrides or {}), "mesh.cells": cells}
    return llbloch.Case(EXAMPLES / f"{name}.toml", keys)


def allow_coarse_meshes() -> None:
    """Silences the warning of a coarse mesh, since each series starts from one on purpose."""
    warnings.filterwarnings("ignore", ".*coarser", llbloch.AccuracyWarning)


def first_zero(x: npt.ArrayLike, y: npt.ArrayLike) -> float:
    """Returns the x at which y first changes its sign, by linear interpolation."""
    x = np.asarray(x)
    y = np.asarray(y)
    i = np.flatnonzero(np.diff(np.sign(y)))[0]
    return x[i] - y[i] * (x[i + 1] - x[i]) / (y[i + 1] - y[i])


def loop_to_first_jump(case: llbloch.Case) -> Found:
    """Returns a case's hysteresis loop as far as its first jump. `llbloch.loop` would go on through both branches."""
    simulation = case.simulation()
    loop = Loop(simulation, case.tables.loop.field, case.tables.loop.points)
    found = Found()
    for _ in loop.follow(simulation.initial.dat.data_ro, found):
        if found.jumps:
            break
    return found
