"""A heat equation's solution as a function of time. It takes its own steps, ahead of the spins'."""

import bisect
import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

from ...meshing.cells import subdomains
from ...meshing.nodes import Nodes, matching_vertices
from ...physics.heat import HeatEquation, has_electrons
from ...physics.keys import HeatKeys, check_heat
from ...physics.lookups import set_by
from ...physics.regions import ByRegion
from ...space import Space
from ...support.changes import Dependencies
from ...support.coefficients import as_ufl, from_values, is_zero, validate_keys
from ...support.halo import HaloExchange
from ..planning.plan import StepPlan
from .stepper import HeatStepper, Start

#: A step of the spins spans at most this many of the heat's, which are dense wherever anything happens.
SPAN = 12
#: This many steps are kept. Going back further starts again from t = 0.
KEPT = 3 * SPAN


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Heat(HeatKeys):
    """The keys of a case file's [heat]. A capacity or a conductivity may be a function of its temperature."""

    #: The initial and the ambient temperature; by default the material's.
    temperature: Any = None
    #: Other keys for the cells with those subdomain numbers.
    regions: "Mapping[int, Heat]" = dataclasses.field(default_factory=dict)
    #: The mesh with its non-magnetic parts and no cuts, on which the coefficients are then given.
    mesh: Any = None
    #: PETSc's options, with the prefix heat_.
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        validate_keys(self)
        check_heat(self)

    def solve(self, magnet: Space, time: fd.Constant, temperature: Any) -> "Solution":
        def filled(heat: Heat, default: Any) -> Heat:
            return heat if heat.temperature is not None else dataclasses.replace(heat, temperature=default)

        base = filled(self, temperature)
        regions = {number: filled(heat, base.temperature) for number, heat in self.regions.items()}
        return Solution(dataclasses.replace(base, regions=regions), magnet, time)


class Piece(NamedTuple):
    start: Start
    middle: np.ndarray
    end: Start


class Solution:
    def __init__(self, heat: Heat, magnet: Space, time: fd.Constant) -> None:
        self.space = Space(heat.mesh or magnet.mesh, 1, "nodal")
        self.equation, self.options = HeatEquation(self.space, heat, heat.regions, time), heat.options
        self.end, self.t, self.pieces = 0.0, math.nan, list[Piece]()
        width, self.has_substrate = self.equation.width, self.space.mesh is not magnet.mesh
        self.seen = fd.Function(fd.VectorFunctionSpace(magnet.mesh, "CG", 1, dim=width))
        self.spins, self.lattice = self.seen[0], self.seen[width - 1]
        present = {number: heat.regions[number] for number in subdomains(magnet.mesh) if number in heat.regions}
        mask = ByRegion(magnet.mesh, heat, present)(lambda heat: float(has_electrons(heat)))
        if not isinstance(mask, float) or is_zero(mask):
            self.spins = fd.conditional(as_ufl(mask) > 0.5, self.spins, self.lattice)
        wanted = (
            matching_vertices(self.space, Nodes(fd.FunctionSpace(magnet.mesh, "CG", 1))) if self.has_substrate else None
        )
        self.exchange = None if wanted is None else HaloExchange(magnet.comm, self.space.owned, wanted)
        driven = [time, self.equation.T, *set_by(self.equation.updates)]
        self.dependencies = Dependencies(self.equation.coefficients, magnet.comm, ignoring=driven)
        #: Where the solution stood when a program last changed a coefficient in the middle of a run.
        self.changed_at: Start | None = None

    def plan(self, end: float) -> None:
        self.catch_up()
        if end > self.end:
            self.end, self.step_plan = (
                end,
                StepPlan(self.equation, self.space, lambda u: self.equation.coefficients, end),
            )
            self.step_plan.warn_if_incomplete()

    def catch_up(self) -> None:
        if not self.dependencies.have_changed():
            return
        if self.t > 0 and (self.pieces or self.changed_at):
            self.changed_at = self._state_at(self.t)
        # The steps ahead were taken with the old coefficients.
        self.pieces = []
        for cached in ("_first", "_volume"):
            vars(self).pop(cached, None)
        if self.end:
            self.step_plan = self.step_plan.replanned()
        if self.t <= 0:
            self._show(self.t)

    def __call__(self, t: float) -> None:
        self.catch_up()
        if t != self.t:
            self._show(t)

    def _show(self, t: float) -> None:
        """Sets `seen`."""
        values, seen = self.at(t), self.seen.dat.data_wo.reshape(-1, self.equation.width)
        self.exchange.fetch(values, seen) if self.exchange else np.copyto(seen, values)
        self.t = t

    def _state_at(self, t: float) -> Start:
        """Returns a start at t, from the steps that have been taken."""
        if self.changed_at and not self.pieces:
            return self.changed_at
        piece = self._piece(t)
        return Start(t, self.at(t), piece.end.t - piece.start.t, piece.end.rise)

    def at(self, t: float) -> np.ndarray:
        """T at this rank's nodes of the heat's mesh, by a parabola through each step."""
        if self.changed_at and t < self.changed_at.t:
            # A new run, which has the new coefficients from its start.
            self.changed_at = None
            self.pieces = []
        if t <= 0 or not self.end:
            return self._first.T
        if self.changed_at and t == self.changed_at.t:
            return self.changed_at.T
        start, middle, end = self._piece(t)
        s = min((t - start.t) / (end.t - start.t), 1)
        return (1 - s) * (1 - 2 * s) * start.T + 4 * s * (1 - s) * middle + s * (2 * s - 1) * end.T

    def longest(self, t: float) -> float:
        self.catch_up()
        self._piece(t)
        while (ahead := sum(piece.end.t > t for piece in self.pieces)) < SPAN and self.pieces[-1].end.t < self.end:
            self._advance(self.pieces[-1].end)
        return self.pieces[len(self.pieces) - ahead + SPAN - 1].end.t - t if ahead >= SPAN else math.inf

    def fields(self, t: float) -> dict[str, np.ndarray]:
        """The temperatures on the heat's mesh. Where there are no electrons, the first is the lattice's."""
        T = self.at(t)
        return {"temperature": np.where(self._volume[:, 0] > 0, T[:, 0], T[:, -1]), "lattice_temperature": T[:, -1]}

    def checkpoint(self, t: float) -> tuple[dict[str, float], fd.Function]:
        """The start of the step that holds t, from which `restore` repeats it."""
        start = self._piece(t).start if t > 0 else self._first
        V = self.equation.T.function_space()
        return {"t": start.t, "proposal": start.proposal, "rise": start.rise}, from_values(
            V, start.T.reshape(self.equation.T.dat.data_ro.shape), "T"
        )

    def restore(self, numbers: Mapping[str, float], T: np.ndarray) -> None:
        self.pieces, self.t, self.changed_at = [], math.nan, None
        if numbers["t"] > 0:
            self._advance(Start(T=T.reshape(-1, self.equation.width), **numbers))

    def _piece(self, t: float) -> Piece:
        if not self.pieces or t < self.pieces[0].start.t:
            self.pieces = []
            if not (self.changed_at and self.changed_at.t <= t and self.changed_at.t < self.end):
                self.changed_at = None
            self._advance(self.changed_at or self._first._replace(proposal=1e-6 * self.end))
        while self.pieces[-1].end.t < min(t, self.end):
            self._advance(self.pieces[-1].end)
        return self.pieces[bisect.bisect_left(self.pieces, min(t, self.end), key=lambda piece: piece.end.t)]

    def _advance(self, start: Start) -> None:
        now, window = float(self.equation.time), self.step_plan.window(start.t, self.end, self.end / 10)
        try:
            self.pieces = [*self.pieces[-KEPT:], Piece(start, *self._stepper.step(start, window, self._first.T))]
        finally:
            self.equation.time.assign(now)  # The spins' coefficients share it.

    @functools.cached_property
    def _stepper(self) -> HeatStepper:
        return HeatStepper(self.equation, self.options)

    @functools.cached_property
    def _volume(self) -> np.ndarray:
        return fd.assemble(self.equation.volume).dat.data_ro.reshape(-1, self.equation.width)

    @functools.cached_property
    def _first(self) -> Start:
        now = float(self.equation.time)
        self.equation.set_time(0.0)
        total = fd.assemble(self.equation.initial).dat.data_ro.reshape(-1, self.equation.width)
        self.equation.time.assign(now)
        return Start(0.0, total / self._volume[:, -1:], 0.0, 0.0)
