"""The frame at each field of a loop: in memory for `llbloch.loop`, or in the folder of `llbloch loop`."""

import copy
import dataclasses

import numpy as np

from ..problem.problem import Problem
from ..runs.frame import Frame
from ..runs.frame_fields import own_snapshot, vector_fields
from ..runs.pictures import NO_UNIT, Units
from ..runs.plots import length_unit
from ..schemes.level import NodalValues
from ..simulation import Simulation, State


class FramesInMemory:
    """Makes Frames of u and H on the whole mesh, which they share. Making one and calling it are collective."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        space = problem.space
        own = own_snapshot(problem.model, space, 0.0, {})
        first_point = space.comm.exscan(len(own.points)) or 0
        whole = dataclasses.replace(own, points=self._joined(own.points), cells=self._joined(own.cells + first_point))
        whole.Ms = None if own.Ms is None else self._joined(own.Ms)
        whole.shares = {name: self._joined(share) for name, share in own.shares.items()}
        units = Units(NO_UNIT, length_unit(whole.points, in_si=own.Ms is not None))
        thickness = space.section if space.dim == 2 else None
        self._empty = Frame(**vars(whole), units=units, thickness=thickness, periods=space.box.periods.tolist())

    def __call__(self, row: int, u: np.ndarray) -> Frame:
        """Returns the frame of a row of the table, from u at this rank's own nodes."""
        problem = self._problem
        own_fields = vector_fields(problem.model, problem.space, u, problem.field(u))
        own = own_snapshot(problem.model, problem.space, 0.0, own_fields)
        fields = {name: self._joined(values) for name, values in own.fields.items()}
        return dataclasses.replace(self._empty, t=float(row), fields=fields)

    def _joined(self, own: np.ndarray) -> np.ndarray:
        return np.concatenate(self._problem.space.comm.allgather(own))


def with_problem(simulation: Simulation, problem: Problem) -> Simulation:
    """Returns a view of the simulation whose effective field is that of a loop's problem, with its swept field."""
    view = copy.copy(simulation)
    view.problem = problem
    return view


def state_at_rest(problem: Problem, row: int, u: np.ndarray) -> State:
    """Returns an equilibrium as a FrameWriter takes it. Its coefficients are those at t = 0."""
    fields = {"u": NodalValues(problem.space.V, "u", u)}
    return State(index=row, t=0.0, fields=fields, H_time=0.0, step=0.0, dissipation=0.0)
