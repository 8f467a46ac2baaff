"""Gives the spins the temperatures of a heat equation, which takes its own steps ahead of theirs."""

import dataclasses
from collections.abc import Mapping

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from ...meshing.cells import subdomains
from ...meshing.nodes import Nodes, matching_vertices
from ...physics.heat import ELECTRONS, LATTICE, HeatEquation, electron_mask
from ...physics.heat_keys import HeatKeys, check_heat
from ...physics.lookups import set_by
from ...physics.regions import ByRegion
from ...space import Space
from ...support.changes import Dependencies
from ...support.coefficients import Coefficient, as_ufl, from_values, validate_keys
from ...support.halo import HaloExchange
from ..planning.plan import StepPlan
from .stepper import HeatLevel
from .trajectory import Trajectory


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Heat(HeatKeys):
    """A heat equation, with the keys of a case file's [heat] in SI units. docs/heat.md has the equation.

    A capacity or a conductivity may be a function of its temperature, such as `lambda T: 1000 * T`.

    Args:
        temperature: The initial and the ambient temperature, in K. By default it is the material's.
        regions: Other keys for the cells with those subdomain numbers.
        mesh: The mesh with its non-magnetic parts and no cuts, on which the coefficients are then given.
        options: PETSc's options, with the prefix heat_.
    """

    temperature: Coefficient = None
    regions: "Mapping[int, Heat]" = dataclasses.field(default_factory=dict)
    mesh: fd.MeshGeometry | None = None
    options: Mapping[str, object] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        validate_keys(self)
        check_heat(self)

    def solve(self, magnet: Space, time: fd.Constant, temperature: Coefficient) -> "Solution":
        """Returns the solution, which takes no step until it is asked for a time.

        Args:
            magnet: The space of u.
            time: The Constant that the formulas use for t.
            temperature: The material's, in K.
        """
        base = self._with_default(temperature)
        regions = {number: heat._with_default(base.temperature) for number, heat in self.regions.items()}
        return Solution(dataclasses.replace(base, regions=regions), magnet, time)

    def _with_default(self, temperature: Coefficient) -> "Heat":
        if self.temperature is not None:
            return self
        return dataclasses.replace(self, temperature=temperature)


class Solution:
    """The `Temperatures` of a heat equation, with what frames and checkpoints need of them. Every method is collective.

    Attributes:
        space: The linear elements on the heat's mesh.
        has_substrate: Whether that mesh is another than the magnet's.
        seen: The temperatures on the magnet's mesh, at the time of the last call.
        spins: The one among them that the spins feel.
        lattice: The lattice's.
    """

    def __init__(self, heat: Heat, magnet: Space, time: fd.Constant) -> None:
        self.space = Space(heat.mesh or magnet.mesh, 1, "nodal")
        self.has_substrate = self.space.mesh is not magnet.mesh
        self.equation = HeatEquation(self.space, heat, heat.regions, time)
        self._trajectory = Trajectory(self.equation, heat.options)

        width = self.equation.width
        self.seen = fd.Function(fd.VectorFunctionSpace(magnet.mesh, "CG", 1, dim=width))
        self.lattice = self.seen[width - 1]
        self.spins = self._felt_by_spins(heat, magnet.mesh)
        #: The time of `seen`, or None if it holds nothing that can be used again.
        self._seen_at: float | None = None
        self._to_magnet = self._transfer_to(magnet) if self.has_substrate else None

        driven = [time, self.equation.T, *set_by(self.equation.updates)]
        self._dependencies = Dependencies(self.equation.coefficients, magnet.comm, ignoring=driven)
        self._dependencies.forget()

    @property
    def end(self) -> float:
        """The time up to which the steps are planned."""
        return self._trajectory.end

    @property
    def step_plan(self) -> StepPlan:
        """That plan, which exists once `plan` has been called."""
        return self._trajectory.step_plan

    def __call__(self, t: float) -> None:
        """Brings `seen` to the time t."""
        self.catch_up()
        if t != self._seen_at:
            self._show(t)

    def plan(self, end: float) -> None:
        """Plans the steps up to the time `end`, unless they are planned that far."""
        self.catch_up()
        self._trajectory.plan(end)

    def catch_up(self) -> None:
        """Follows the Constants and Functions that a program has changed, from the time of the last call on."""
        if not self._dependencies.have_changed():
            return
        self._trajectory.restart(self._seen_at or 0.0)
        if self._seen_at is not None and self._seen_at <= 0:  # The initial temperature may be what has changed.
            self._show(self._seen_at)

    def longest(self, t: float) -> float:
        """Returns the longest step of the spins from t that follows the temperatures."""
        self.catch_up()
        return self._trajectory.longest(t)

    def at(self, t: float) -> np.ndarray:
        """Returns the temperatures [node, temperature] at this rank's own nodes of the heat's mesh, in K."""
        self.catch_up()
        return self._trajectory.at(t)

    def fields(self, t: float) -> dict[str, np.ndarray]:
        """Returns the same by their names in a frame. Where there are no electrons, both are the lattice's."""
        T = self.at(t)
        has_electrons = self._trajectory.volumes[:, ELECTRONS] > 0
        return {
            "temperature": np.where(has_electrons, T[:, ELECTRONS], T[:, LATTICE]),
            "lattice_temperature": T[:, LATTICE],
        }

    def checkpoint(self, t: float) -> tuple[dict[str, float], fd.Function]:
        """Returns the numbers and the temperatures at the start of the step that holds t, which `restore` repeats."""
        level = self._trajectory.step_at(t).start if t > 0 else self._trajectory.initial
        numbers = {"t": level.t, "proposal": level.proposal, "rise": level.rise}
        T = self.equation.T
        return numbers, from_values(T.function_space(), level.T.reshape(T.dat.data_ro.shape), "T")

    def restore(self, numbers: Mapping[str, float], T: np.ndarray) -> None:
        """Goes on from the numbers of a `checkpoint`, and its temperatures at this rank's own nodes."""
        self._seen_at = None
        T = T.reshape(-1, self.equation.width)
        self._trajectory.resume(HeatLevel(numbers["t"], T, numbers["proposal"], numbers["rise"]))

    def _show(self, t: float) -> None:
        values = self._trajectory.at(t)
        seen = self.seen.dat.data_wo.reshape(-1, self.equation.width)
        if self._to_magnet:
            self._to_magnet.fetch(values, seen)
        else:
            np.copyto(seen, values)
        self._seen_at = t

    def _felt_by_spins(self, heat: Heat, mesh: fd.MeshGeometry) -> Expr:
        """Returns the electrons' temperature where the magnet has any, and elsewhere the lattice's."""
        in_magnet = {number: heat.regions[number] for number in subdomains(mesh) if number in heat.regions}
        mask = electron_mask(ByRegion(mesh, heat, in_magnet))
        if isinstance(mask, float) and mask == 1:
            return self.seen[ELECTRONS]
        return fd.conditional(as_ufl(mask) > 0.5, self.seen[ELECTRONS], self.lattice)

    def _transfer_to(self, magnet: Space) -> HaloExchange:
        """Returns what copies values from the vertices of the heat's mesh to those of the magnet's."""
        vertices = Nodes(fd.FunctionSpace(magnet.mesh, "CG", 1))
        return HaloExchange(magnet.comm, self.space.owned, matching_vertices(self.space, vertices))
