"""A model on a space: the one owner of the equation, through which every scheme and every analysis sees it."""

import functools
from typing import TypeAlias

import firedrake as fd
import numpy as np

from ..physics.pair import AnyModel
from ..space import Space
from ..support.backends import COMPILED, REFERENCE, require_backend
from ..support.coefficients import from_values
from ..support.errors import InputError
from .compiled.choice import compiled_backend, compiled_operators
from .reference import ReferenceBackend
from .weak_form import WeakForm

#: A Function in `space.V`, or an array of its values with a row for each of this rank's own nodes.
Vector: TypeAlias = fd.Function | np.ndarray


class Problem(WeakForm):
    """A model on a space. It has the pieces of the weak form, and it evaluates the equation at any state.

    Every evaluation includes the operators, such as the demagnetising field, and takes the coefficients at the time t.
    It takes Functions in `space.V`, or arrays with a row for each of this rank's own nodes, and returns such an array,
    which `function` turns into a Function. Under MPI every rank makes every call.

    Where the model is pinned, u counts as a given value and not as an unknown. So the gradient, the field, the rate and
    their derivatives are zero at those nodes, and a change v is taken to be zero there.

    Args:
        model: The physics, as a Model or as a Pair of sublattices.
        space: The finite element space of u and H.
        backend: "reference" evaluates with plain Firedrake. "compiled" gives the same results faster.
    """

    def __init__(self, model: AnyModel, space: Space, backend: str = COMPILED) -> None:
        require_backend(backend)
        super().__init__(model, space)
        self.backend_name = backend
        if backend == COMPILED:
            self.operators = compiled_operators(self.operators)

    @functools.cached_property
    def backend(self) -> ReferenceBackend:
        """What does the evaluating. It is made at its first use, so that the forms alone cost nothing."""
        if self.backend_name == REFERENCE:
            return ReferenceBackend(self)
        return compiled_backend(self)

    def energy(self, u: Vector, t: float = 0.0) -> float:
        """Returns the energy E(u)."""
        return self.integrals(u, t)["energy"]

    def integrals(self, u: Vector, t: float = 0.0) -> dict[str, float]:
        """Returns the energy, each term's share of it and the volume means, by their columns in the history."""
        found = self.backend.integrals(self._values(u), self._reachable(t))
        energies = [*found.terms, *found.operators]
        integrals = {"energy": sum(energies), "Hx": 0.0, "Hy": 0.0, "Hz": 0.0}
        for name, integral in zip(self._mean_names, found.means):
            integrals[name] = integral / found.volume
        # A term's energy on the cuts is an operator, which has the term's name and shares its column.
        for name, energy in zip(self._energy_names, energies):
            integrals[name] = integrals.get(name, 0.0) + energy
        return integrals

    def gradient(self, u: Vector, t: float = 0.0) -> np.ndarray:
        """Returns ⟨δE/δu, φ⟩ for each node's φ, which is the gradient of E with respect to the values of u."""
        return self.backend.gradient(self._values(u), self._reachable(t))

    def field(self, u: Vector, t: float = 0.0) -> np.ndarray:
        """Returns the effective field H, for which ⟨H, φ⟩ = −⟨δE/δu, φ⟩."""
        return self.backend.field(self._values(u), self._reachable(t))

    def operator_field(self, name: str, u: Vector) -> np.ndarray:
        """Returns the part of H that comes from the model's operator of this name, such as "demag".

        Unlike H, it does not vanish at pinned nodes.
        """
        if not any(operator.name == name for operator in self.operators):
            raise InputError(f"part: the model has no {name!r}")
        return self.backend.solve_whole_mass(-self.operators.named(name).gradient(self._values(u)))

    def rate(self, u: Vector, t: float = 0.0) -> np.ndarray:
        """Returns ∂t u, for which ⟨∂t u, χ⟩ = right_hand_side(u, H(u), χ)."""
        return self.backend.rate(self._values(u), self._reachable(t))

    def dissipation(self, u: Vector, t: float = 0.0) -> float:
        """Returns ⟨λr H, H⟩ + ⟨λe ∇H, ∇H⟩ for H = H(u), which is the rate at which damping lowers the energy."""
        return self.backend.dissipation(self._values(u), self._reachable(t))

    def hessian(self, u: Vector, v: Vector, t: float = 0.0) -> np.ndarray:
        """Returns the product of the energy's Hessian at u with v, which is the derivative of `gradient` along v."""
        return self.backend.hessian(self._values(u), self._change(v), self._reachable(t))

    def linearised_rate(self, u: Vector, v: Vector, t: float = 0.0) -> np.ndarray:
        """Returns the derivative of `rate` at u along v."""
        return self.backend.linearised_rate(self._values(u), self._change(v), self._reachable(t))

    def mass(self, v: Vector) -> np.ndarray:
        """Returns ⟨v, φ⟩ for each node's φ, which is the product of the mass matrix with v."""
        return self.backend.mass(self._values(v))

    def solve_mass(self, load: np.ndarray) -> np.ndarray:
        """Returns the v for which `mass(v)` is `load` at the free nodes, and which is zero at pinned ones."""
        return self.backend.solve_mass(self._values(load))

    def without_absent(self, u: fd.Function) -> fd.Function:
        """Returns u with zeros where a sublattice is absent. That is u itself if both are everywhere."""
        if all(each.presence is None for each in self.sublattices):
            return u
        values = u.dat.data_ro.copy()
        self.spins(values)[self.pinned.is_absent] = 0
        return self.function(values)

    def function(self, values: np.ndarray, name: str = "u") -> fd.Function:
        """Returns a new Function in `space.V` with these values."""
        return from_values(self.space.V, self._values(values), name)

    def _values(self, v: Vector) -> np.ndarray:
        shape = self.space.owned, self.components
        if isinstance(v, np.ndarray) and v.shape == shape:
            return np.ascontiguousarray(v, dtype=float)
        if isinstance(v, fd.Function) and self.space.holds(v):
            return v.dat.data_ro
        given = f"an array of shape {v.shape}" if isinstance(v, np.ndarray) else f"a {type(v).__name__}"
        raise InputError(
            f"u: must be a Function in space.V or an array of shape {shape}, but is {given}; "
            "space.project makes such a Function"
        )

    def _change(self, v: Vector) -> np.ndarray:
        return self.pinned.cleared(self._values(v))

    def _reachable(self, t: float) -> float:
        """Returns t, once any heat equation knows that it must be solved that far."""
        if self.model.heat and t > self.model.heat.end:
            self.model.heat.plan(t)
        return t

    @functools.cached_property
    def _mean_names(self) -> list[str]:
        return list(self.means(fd.Coefficient(self.space.V)))

    @functools.cached_property
    def _energy_names(self) -> list[str]:
        of_terms = [term.name for term in self.terms]
        of_operators = [operator.name for operator in self.operators]
        return [f"energy_{name}" for name in of_terms + of_operators]
