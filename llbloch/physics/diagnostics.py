"""What the history and the frames record of a state. Nodal values are arrays over this rank's own nodes."""

import functools
from collections.abc import Callable, Sequence
from typing import Protocol

import firedrake as fd
import numpy as np

from ..support.internals import Assembler
from .equation import Equation


class Diagnostics(Protocol):
    def integrals(self, t: float, u: np.ndarray) -> dict[str, float]:
        """The energy, each term's share of it, and the volume means."""

    def field(self, t: float, u: np.ndarray) -> np.ndarray:
        """H(u), from the field equation alone."""

    def dissipation(self, t: float, u: np.ndarray, H: np.ndarray) -> float:
        """The rate in the energy law, where H is the field of u."""

    def mass(self, v: np.ndarray) -> np.ndarray:
        """⟨v, φ⟩ for each node's φ."""


def tabulate(terms: Sequence[str], means: Sequence[str], integrals: Sequence[float]) -> dict[str, float]:
    """Names the integrals of the terms and of `Equation.means`."""
    energies, fields = integrals[: len(terms)], dict(zip(means, integrals[len(terms) :]))
    volume = fields.pop("")
    values = {"energy": sum(energies), "Hx": 0.0, "Hy": 0.0, "Hz": 0.0}
    values |= {name: value / volume for name, value in fields.items()}
    for name, energy in zip(terms, energies):
        values[f"energy_{name}"] = values.get(f"energy_{name}", 0.0) + energy
    return values


class AssembledDiagnostics:
    """Diagnostics from Firedrake's forms, on any space."""

    def __init__(self, equation: Equation) -> None:
        self.equation, self.space = equation, equation.space
        self.u, self.H = fd.Function(self.space.V), fd.Function(self.space.V)
        self.means = equation.means(self.u)

    def integrals(self, t: float, u: np.ndarray) -> dict[str, float]:
        self._load(t, u)
        integrals = self.space.comm.allreduce(self._integrals.assemble().dat.data_ro.sum(axis=0)).tolist()
        return tabulate([term.name for term in self.equation.terms], list(self.means), integrals)

    def field(self, t: float, u: np.ndarray) -> np.ndarray:
        self._load(t, u)
        return self._field().dat.data_ro.copy()

    def dissipation(self, t: float, u: np.ndarray, H: np.ndarray) -> float:
        self._load(t, u)
        self.H.dat.data_wo[:] = H
        return float(fd.assemble(self.equation.relaxation(self.u, self.H, self.H)))

    def mass(self, v: np.ndarray) -> np.ndarray:
        self.u.dat.data_wo[:] = v
        return self._mass.assemble().dat.data_ro.copy()

    @functools.cached_property
    def _mass(self) -> Assembler:
        return Assembler(self.equation.inner(self.u, fd.TestFunction(self.space.V)))

    def _load(self, t: float, u: np.ndarray) -> None:
        self.equation.model.set_time(t)
        self.u.dat.data_wo[:] = u

    @functools.cached_property
    def _integrals(self) -> Assembler:
        """Cell by cell, in one pass over the mesh."""
        equation, u = self.equation, self.u
        parts = [(equation.weight * term.density(u, fd.grad(u)), equation.measure(term)) for term in equation.terms]
        parts += [(field, self.space.dx) for field in self.means.values()]
        cell = fd.TestFunction(fd.VectorFunctionSpace(self.space.mesh, "DG", 0, dim=len(parts)))
        return Assembler(sum(density * cell[i] * dx for i, (density, dx) in enumerate(parts)))

    @functools.cached_property
    def _field(self) -> Callable[[], fd.Function]:
        return self.space.riesz(-self.equation.variation(self.u, fd.TestFunction(self.space.V)), self.equation.weight)
