"""The energy and the field of a state. Nodal values and loads are arrays over this rank's own nodes."""

import functools
from collections.abc import Callable, Sequence
from typing import Protocol

import firedrake as fd
import numpy as np

from ..physics.equation import Equation
from .pointwise.integrals import Vector, functionals, vector


class Diagnostics(Protocol):
    def integrals(self, t: float, u: np.ndarray) -> dict[str, float]:
        """The energy, each term's share of it, and the volume means."""

    def field(self, t: float, u: np.ndarray) -> np.ndarray:
        """H(u), from the field equation alone."""

    def load(self, t: float, u: np.ndarray) -> np.ndarray:
        """⟨H(u), φ⟩ for each node's φ, which is minus the energy's gradient."""

    def dissipation(self, t: float, u: np.ndarray, H: np.ndarray) -> float:
        """The rate in the energy law, where H is the field of u."""

    def mass(self, v: np.ndarray) -> np.ndarray:
        """The load of v."""

    def solve_mass(self, load: np.ndarray) -> np.ndarray:
        """The v that has this load."""


def tabulate(equation: Equation, means: Sequence[str], integrals: Sequence[float]) -> dict[str, float]:
    """Names the integrals of the terms, of `Equation.means` and of the operators."""
    terms, end = len(equation.terms), len(equation.terms) + len(means)
    energies, fields = [*integrals[:terms], *integrals[end:]], dict(zip(means, integrals[terms:end]))
    volume = fields.pop("")
    values = {"energy": sum(energies), "Hx": 0.0, "Hy": 0.0, "Hz": 0.0}
    values |= {name: value / volume for name, value in fields.items()}
    for name, energy in zip(equation.energy_names, energies):
        values[name] = values.get(name, 0.0) + energy
    return values


class AssembledDiagnostics:
    """Diagnostics from the UFL forms, on any space."""

    def __init__(self, equation: Equation) -> None:
        self.equation, self.space = equation, equation.space
        self.u, self.H = fd.Function(self.space.V), fd.Function(self.space.V)
        self.means = equation.means(self.u)

    def integrals(self, t: float, u: np.ndarray) -> dict[str, float]:
        self._set(t, u)
        others = [np.vdot(u, operator(u)) / 2 for operator in self.equation.operators]
        values = np.append(self._integrals(), self.space.comm.allreduce(np.array(others)) if others else [])
        return tabulate(self.equation, list(self.means), values.tolist())

    def field(self, t: float, u: np.ndarray) -> np.ndarray:
        return self.solve_mass(self.load(t, u))

    def load(self, t: float, u: np.ndarray) -> np.ndarray:
        self._set(t, u)
        return self._load()[0] - sum(operator(u) for operator in self.equation.operators)

    def dissipation(self, t: float, u: np.ndarray, H: np.ndarray) -> float:
        self._set(t, u)
        self.H.dat.data_wo[:] = H
        return functionals([self.equation.relaxation(self.u, self.H, self.H)], self.space)().item()

    def mass(self, v: np.ndarray) -> np.ndarray:
        self.u.dat.data_wo[:] = v
        return self._mass()[0].copy()

    def solve_mass(self, load: np.ndarray) -> np.ndarray:
        return self._solve(load).dat.data_ro.copy()

    def _set(self, t: float, u: np.ndarray) -> None:
        self.equation.model.set_time(t)
        self.u.dat.data_wo[:] = u

    @functools.cached_property
    def _integrals(self) -> Callable[[], np.ndarray]:
        equation, u = self.equation, self.u
        parts = [(equation.weight * term.density(u, fd.grad(u)), equation.measure(term)) for term in equation.terms]
        parts += [(field, self.space.dx) for field in self.means.values()]
        return functionals([density * dx for density, dx in parts], self.space)

    @functools.cached_property
    def _load(self) -> Vector:
        return vector(-self.equation.variation(self.u, fd.TestFunction(self.space.V)), self.space)

    @functools.cached_property
    def _mass(self) -> Vector:
        return vector(self.equation.inner(self.u, fd.TestFunction(self.space.V)), self.space)

    @functools.cached_property
    def _solve(self) -> Callable[[np.ndarray], fd.Function]:
        return self.space.mass_solver(self.equation.weight)
