"""The heat equation with one temperature or two, in linear elements with lumped capacities (docs/heat.md)."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

import firedrake as fd
from firedrake import dot, grad
from ufl.core.expr import Expr

from ..space import Space
from ..support.coefficients import as_ufl, is_function, is_zero
from ..support.keys import is_given
from .jumps import Jumps
from .regions import ByRegion


class Temperatures(Protocol):
    """Its solution, as the spins see it. They return no heat, so it is a function of time alone."""

    #: On the magnet's mesh, at the time of the last call.
    spins: Expr
    lattice: Expr
    #: The Function that holds both.
    seen: fd.Function
    #: The time up to which it has been planned, and that plan.
    end: float
    step_plan: Any

    def __call__(self, t: float) -> None: ...

    def plan(self, end: float) -> None: ...

    def catch_up(self) -> None:
        """Follows the Constants and Functions that a program has changed, from the time of the last call on."""

    def longest(self, t: float) -> float:
        """The longest step from t that follows it."""


def has_electrons(heat: Any) -> bool:
    return is_given(heat.electron_capacity)


class HeatEquation:
    """capacity·∂t T = rate. The last component of T is the lattice's temperature, and the first the spins'."""

    def __init__(self, space: Space, default: Any, regions: Mapping[int, Any], time: fd.Constant) -> None:
        self.space, self.time = space, time
        jumps = Jumps(time)
        field = ByRegion(space.mesh, default, regions, jumps=jumps)
        self.width = 1 + any(map(has_electrons, field.all))
        self.T = fd.Function(fd.VectorFunctionSpace(space.mesh, "CG", 1, dim=self.width))
        test, dx = fd.TestFunction(self.T.function_space()), space.dx
        (Te, Tl), (phi, psi) = ((v[0], v[self.width - 1]) for v in (self.T, test))
        self.coefficients: list[Expr] = []

        def at(name: str, T: Expr | None = None, electrons: bool = False) -> Any:
            def read(heat: Any) -> Any:
                value: Any = getattr(heat, name) if has_electrons(heat) or not electrons else 0.0
                return value(T) if is_function(value) else value

            self.coefficients.append(as_ufl(value := field(read)))
            return 0 if is_zero(value) else self.coefficients[-1]

        ambient, electrons = at("temperature"), as_ufl(field(lambda heat: float(has_electrons(heat))))
        local = -at("loss") * (Tl - ambient) * psi
        flux = at("conductivity", Tl) * dot(grad(Tl), grad(psi))
        capacity, heated = at("capacity", Tl) * psi, psi
        if self.width == 2:
            local += at("electron_coupling", electrons=True) * (Te - Tl) * (psi - phi)
            flux += at("electron_conductivity", Te, electrons=True) * dot(grad(Te), grad(phi))
            capacity, heated = (
                capacity + at("electron_capacity", Te, electrons=True) * phi,
                electrons * phi + (1 - electrons) * psi,
            )
        source = at("source") * heated
        # The last term keeps the form from being empty, and puts the whole diagonal into its Jacobian.
        self.rate = (
            source * fd.dx(space.mesh, degree=2)
            - flux * space.dx_gradient
            + (local + fd.Constant(0) * dot(self.T, test)) * dx
        )
        self.capacity = capacity * dx
        #: The volume at each node, with each temperature, and the integral of the initial temperature over it.
        self.volume, self.initial = (electrons * phi + psi if self.width == 2 else psi) * dx, ambient * sum(test) * dx
        self.updates: list[Callable[[float], None]] = [*jumps.updates, *field.schedules.updates]

    def set_time(self, t: float) -> None:
        self.time.assign(t)
        for update in self.updates:
            update(t)
