"""The heat equation with one temperature or two, in linear elements with lumped capacities.

    Ce ∂t Te = ∇·(ke ∇Te) − G (Te − Tl) + source
    Cl ∂t Tl = ∇·(kl ∇Tl) + G (Te − Tl) − loss (Tl − ambient)

Where there are no electrons, only Tl is left, and it takes the source. docs/heat.md names the keys.
"""

from collections.abc import Callable, Mapping
from typing import Protocol

import firedrake as fd
from firedrake import dot, grad
from ufl.core.expr import Expr

from ..space import Space
from ..support.coefficients import Coefficient, as_ufl, is_function, is_zero
from ..support.keys import is_given
from .heat_keys import HeatKeys
from .jumps import Jumps
from .regions import ByRegion

#: The columns of an array of temperatures. With only one temperature they are the same.
ELECTRONS = 0
LATTICE = -1
#: The degree of the quadrature for the source, which is not lumped.
SOURCE_DEGREE = 2


class HeatPlan(Protocol):
    """What a scheme with fixed steps needs of the plan for the heat's steps."""

    def warn_of_long_steps(self, step: float | Callable[[float], float]) -> None:
        """Warns if steps of this length are too long to resolve the heat's coefficients."""


class Temperatures(Protocol):
    """The solution of a heat equation, as the spins see it. They return no heat, so it is a function of time alone."""

    #: The temperature that the spins feel, and the lattice's, on the magnet's mesh at the time of the last call.
    spins: Expr
    lattice: Expr
    #: The Function that holds both.
    seen: fd.Function

    @property
    def end(self) -> float:
        """The time up to which the steps are planned."""

    @property
    def step_plan(self) -> HeatPlan:
        """That plan, which exists once `plan` has been called."""

    def __call__(self, t: float) -> None:
        """Brings `seen` to the time t."""

    def plan(self, end: float) -> None:
        """Plans the steps up to the time `end`, unless they are planned that far."""

    def catch_up(self) -> None:
        """Follows the Constants and Functions that a program has changed, from the time of the last call on."""

    def longest(self, t: float) -> float:
        """Returns the longest step of the spins from t that follows the temperatures."""


def has_electrons(heat: HeatKeys) -> bool:
    """Returns whether these keys give the electrons a temperature of their own."""
    return is_given(heat.electron_capacity)


def electron_mask(by_region: ByRegion) -> Coefficient:
    """Returns a coefficient that is 1 in the regions whose electrons have a temperature of their own, and else 0."""
    return by_region(lambda heat: float(has_electrons(heat)))


class HeatEquation:
    """The forms of capacity · ∂t T = rate.

    Args:
        space: Linear elements with nodal quadrature.
        default: The keys outside the regions, with the initial and ambient `temperature` among them.
        regions: The keys for the cells with those subdomain numbers.
        time: The Constant that the formulas use for t.

    Attributes:
        width: The number of temperatures, which is 2 if any region has electrons.
        T: The temperatures in the forms. The first is the electrons', and the last is the lattice's.
        rate: The linear form of the power that reaches each node.
        capacity: That of each node's heat capacity.
        volume: That of the volume around each node which has each temperature.
        initial: That of the integral of the initial temperature around each node.
        coefficients: Expressions that between them hold every coefficient.
        updates: What brings the tables and the jumps of formulas to a time.
    """

    def __init__(self, space: Space, default: HeatKeys, regions: Mapping[int, HeatKeys], time: fd.Constant) -> None:
        self.space = space
        self.time = time
        jumps = Jumps(time)
        self._by_region = ByRegion(space.mesh, default, regions, jumps=jumps)
        self.width = 2 if any(has_electrons(heat) for heat in [default, *regions.values()]) else 1
        self.T = fd.Function(fd.VectorFunctionSpace(space.mesh, "CG", 1, dim=self.width))
        self.coefficients: list[Expr] = []
        self._state_forms()
        self.updates: list[Callable[[float], None]] = [*jumps.updates, *self._by_region.schedules.updates]

    def set_time(self, t: float) -> None:
        """Brings every coefficient to the time t. It is collective."""
        self.time.assign(t)
        for update in self.updates:
            update(t)

    def _state_forms(self) -> None:
        test = fd.TestFunction(self.T.function_space())
        ambient = self._coefficient("temperature")
        electrons = as_ufl(electron_mask(self._by_region))

        # The integrands for the lattice, whose test function is psi.
        Tl = self.T[self.width - 1]
        psi = test[self.width - 1]
        transfer = -self._coefficient("loss") * (Tl - ambient) * psi
        conduction = self._coefficient("conductivity", Tl) * dot(grad(Tl), grad(psi))
        capacity = self._coefficient("capacity", Tl) * psi
        heated = psi
        volume = psi

        # Those for the electrons, whose test function is phi.
        if self.width == 2:
            Te = self.T[ELECTRONS]
            phi = test[ELECTRONS]
            transfer += self._coefficient("electron_coupling") * (Te - Tl) * (psi - phi)
            conduction += self._coefficient("electron_conductivity", Te) * dot(grad(Te), grad(phi))
            capacity += self._coefficient("electron_capacity", Te) * phi
            heated = electrons * phi + (1 - electrons) * psi
            volume = electrons * phi + psi

        source = self._coefficient("source") * heated
        # This keeps the rate from being an empty form, and puts the whole diagonal into its Jacobian.
        nothing = fd.Constant(0) * dot(self.T, test)
        dx = self.space.dx
        self.rate = (
            source * fd.dx(self.space.mesh, degree=SOURCE_DEGREE)
            - conduction * self.space.dx_gradient
            + (transfer + nothing) * dx
        )
        self.capacity = capacity * dx
        self.volume = volume * dx
        self.initial = ambient * sum(test) * dx

    def _coefficient(self, name: str, T: Expr | None = None) -> Expr | int:
        """Returns a key over the whole mesh, or 0 if it is zero everywhere, and adds it to `coefficients`.

        Args:
            name: The key. One of the electrons' is zero in a region that has none.
            T: The temperature at which to take it, if it may be a function of one.
        """

        def read(heat: HeatKeys) -> Coefficient:
            if name.startswith("electron_") and not has_electrons(heat):
                return 0.0
            value = getattr(heat, name)
            return value(T) if is_function(value) else value

        value = self._by_region(read)
        coefficient = as_ufl(value)
        self.coefficients.append(coefficient)
        return 0 if is_zero(value) else coefficient
