"""The limit of vanishing exchange damping, in which the LLBar equation becomes the LLBloch equation."""

import math
from collections.abc import Callable, Mapping
from typing import TypeAlias

import firedrake as fd
import numpy as np
import pandas as pd

from ..physics.pair import ABSENT
from ..problem.problem import Problem
from ..simulation import Simulation, State
from ..space import Space
from ..support.errors import InputError
from .lockstep import lockstep, start_together, warn_of_noise
from .norms import Errors, Norms, Refinement, tabulate

#: The weights of the start and the end of an interval, in each rule for the integrals over time.
RULES = {"right": (0.0, 1.0), "trapezoid": (0.5, 0.5)}

Laplacian: TypeAlias = Callable[[fd.Function], fd.Function]


def limit(
    reference: Simulation, simulations: Mapping[float, Simulation], samples: int = 100, rule: str = "right"
) -> pd.DataFrame:
    """Measures how fast the solutions with λe = ε approach that with λe = 0, in the norms of the paper's limit theorem.

    With e = u_ε − u_0, the discrete Laplacian Δ, and the intervals k between the times tⁿ of the comparison:

        u in Linf(H1):  maxₙ ‖eⁿ‖_H1
        u in L2(H2):    (Σₙ k (‖eⁿ‖²_H1 + ‖Δeⁿ‖²_L2))^½
        H in L2(L2):    (Σₙ k ‖H_εⁿ − H_0ⁿ‖²_L2)^½

    It warns of noise, with which the rates mean nothing.

    Args:
        reference: The simulation with λe = 0.
        simulations: Those with λe = ε, by ε, from the largest to the smallest. All share the reference's Space and end.
        samples: The number of equally spaced times at which adaptive runs are compared.
        rule: "right" takes the sums above, which suit Euler. "trapezoid" suits a scheme whose H belongs to the end of
            its step, and whose order is higher. It takes the runs to be equal at the start.

    Returns:
        A row for each field, norm and ε. The columns are `epsilon`, `bound`, which is maxₙ ‖u_εⁿ‖_H1, `field`, `norm`,
        `error`, and `rate`, which is Δ log(error) / Δ log(ε) from the ε before.
    """
    if rule not in RULES:
        raise InputError(f"rule: {rule!r} is unknown; choose from {', '.join(RULES)}")
    space = reference.space
    if any(simulation.space is not space for simulation in simulations.values()):
        raise InputError("the simulations of a limit study must share one Space")
    every_simulation = [reference, *simulations.values()]
    warn_of_noise(every_simulation, "limit")

    norms = Norms(reference.problem)
    laplacian = _laplacian(reference.problem)
    distances = [_Distance(space, norms, laplacian, RULES[rule]) for _ in simulations]
    runs = start_together(every_simulation, samples)
    undamped, *damped = runs
    for _ in lockstep(runs):
        for distance, run in zip(distances, damped):
            distance.add(run.state, undamped.state)

    refinements = []
    for epsilon, distance in zip(simulations, distances):
        columns = {"epsilon": epsilon, "bound": distance.bound}
        refinements.append(Refinement(columns, distance.errors()))
    return tabulate("epsilon", refinements)


def _laplacian(problem: Problem) -> Laplacian:
    """Returns the discrete Laplacian. That of a sublattice ends with the cells that have it."""
    space = problem.space
    if all(each.presence is None for each in problem.sublattices):
        return space.laplacian
    v = fd.Function(space.V)
    gradients = fd.grad(v), fd.grad(fd.TestFunction(space.V))
    solvers = []
    for each in problem.sublattices:
        presence = 1 if each.presence is None else each.presence
        stiffness = presence * fd.inner(*map(each.place.of, gradients)) * space.dx_gradient
        solvers.append(space.riesz(-stiffness, fd.max_value(presence, ABSENT)))

    def laplacian(u: fd.Function) -> fd.Function:
        v.assign(u)
        first, second = (solve() for solve in solvers)
        return first.assign(first + second)

    return laplacian


class _Distance:
    """The distance of one run from the reference, over the time so far.

    Attributes:
        bound: The largest H¹ norm of the run's own u.
    """

    def __init__(self, space: Space, norms: Norms, laplacian: Laplacian, weights: tuple[float, float]) -> None:
        self.bound = 0.0
        self._weights = weights
        self._laplacian = laplacian
        self._norms = norms
        self._difference = fd.Function(space.V)
        self._t = 0.0
        self._largest_H1 = 0.0
        #: ‖u_ε − u_0‖² in H² and ‖H_ε − H_0‖² in L², at the last time and integrated up to it.
        self._squares = np.zeros(2)
        self._integrals = np.zeros(2)

    def add(self, state: State, reference: State) -> None:
        """Takes in the two states at the next time."""
        norms = self._norms.integral
        k = reference.t - self._t
        self._t = reference.t
        self.bound = max(self.bound, norms(state.u)["H1"])

        difference = self._subtract(state.u, reference.u)
        in_H1 = norms(difference)["H1"]
        of_laplacian = norms(self._laplacian(difference))["L2"]
        self._largest_H1 = max(self._largest_H1, in_H1)

        difference = self._subtract(state.H, reference.H)
        squares = np.array([in_H1**2 + of_laplacian**2, norms(difference)["L2"] ** 2])
        of_start, of_end = self._weights
        self._integrals += k * (of_start * self._squares + of_end * squares)
        self._squares = squares

    def errors(self) -> Errors:
        """Returns the three norms over the time so far."""
        of_u, of_H = self._integrals
        return {
            ("u", "Linf(H1)"): self._largest_H1,
            ("u", "L2(H2)"): math.sqrt(of_u),
            ("H", "L2(L2)"): math.sqrt(of_H),
        }

    def _subtract(self, first: fd.Function, second: fd.Function) -> fd.Function:
        """Returns first − second, in a Function that the next call overwrites."""
        self._difference.dat.data_wo[:] = first.dat.data_ro - second.dat.data_ro
        return self._difference
