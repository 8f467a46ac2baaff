"""Orders of convergence in space and in time."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import firedrake as fd
import pandas as pd
from mpi4py import MPI
from ufl.core.expr import Expr

from ..problem.problem import Problem
from ..simulation import Simulation
from ..space import Space
from ..support.errors import InputError
from ..support.internals import interpolator
from ..support.simplices import extents
from .lockstep import Run, lockstep, start_together, warn_of_noise
from .manufactured import exact_field
from .norms import Maxima, Norms, Refinement, tabulate

#: A time that is closer than this fraction of a step to that of a run's H needs no interpolation.
ROUNDING = 1e-9


class Measured(NamedTuple):
    """A run that has ended, and its largest errors over time."""

    run: Run
    errors: Maxima


def converge_space(
    simulations: Sequence[Simulation], exact: Sequence[Expr] | None = None, samples: int = 10
) -> pd.DataFrame:
    """Measures the order of convergence in space, by solving one problem on ever finer meshes.

    The error of u is the maximum over time of ‖u_h − u‖, in L², H¹ and L∞, and likewise that of H. The rate is
    Δ log(error) / Δ log(h) from the mesh before. It warns of noise, with which the rates mean nothing.

    Args:
        simulations: The problem on each mesh, from the coarsest to the finest.
        exact: The solution u for each simulation, as a UFL expression on its mesh, such as that given to
            `manufacture`. Without it, each run is compared with the next, whose mesh must be nested in its own. The
            finest then has no rows.
        samples: The number of equally spaced times at which adaptive runs are compared with each other.

    Returns:
        A row for each field, norm and mesh. The columns are `h`, which is the largest extent of a cell along an axis,
        the `unknowns` of u and H together, `field`, `norm`, `error` and `rate`.
    """
    warn_of_noise(simulations, "converge_space")
    refinements = []
    for run, errors in _measure(simulations, exact, samples):
        space = run.simulation.space
        columns = {"h": _mesh_size(space), "unknowns": 2 * space.V.dim()}
        refinements.append(Refinement(columns, errors))
    return tabulate("h", refinements)


def converge_time(
    simulations: Sequence[Simulation], exact: Sequence[Expr] | None = None, samples: int = 10
) -> pd.DataFrame:
    """Measures the order of convergence in time, by solving one problem with ever shorter steps or tolerances.

    The error of u is the maximum over time of ‖u_k − u‖, in L², H¹ and L∞, and likewise that of H. The rate is
    Δ log(error) / Δ log(step) from the run before. It warns of noise, with which the rates mean nothing.

    Args:
        simulations: The problem with each scheme, from the longest step to the shortest.
        exact: The solution u for each simulation, as a UFL expression, such as that given to `manufacture`. Without
            it, each run is compared with the next, whose steps must subdivide its own. The last then has no rows.
        samples: The number of equally spaced times at which adaptive runs are compared with each other.

    Returns:
        A row for each field, norm and run. The columns are `step`, which is the mean step where the steps vary, the
        work in `steps`, `nonlinear_iterations`, `linear_iterations` and `seconds`, and `field`, `norm`, `error` and
        `rate`. The seconds leave out the first step, which compiles.
    """
    warn_of_noise(simulations, "converge_time")
    refinements = []
    for run, errors in _measure(simulations, exact, samples):
        columns = {"step": _step(run), **dataclasses.asdict(run.work)}
        refinements.append(Refinement(columns, errors))
    return tabulate("step", refinements)


def _step(run: Run) -> float:
    """Returns the scheme's step, or the mean step of a scheme that chooses its own."""
    step = getattr(run.simulation.scheme, "step", None)
    if isinstance(step, int | float):
        return step
    return run.simulation.end / run.work.steps


def _mesh_size(space: Space) -> float:
    """Returns the largest extent of a cell along an axis."""
    own_largest = extents(space.vertices).max(initial=0)
    return space.comm.allreduce(own_largest, op=MPI.MAX)


def _measure(simulations: Sequence[Simulation], exact: Sequence[Expr] | None, samples: int) -> list[Measured]:
    """Runs the simulations, and returns those that had something to be compared with."""
    if exact:
        return [_against_exact(simulation, u) for simulation, u in zip(simulations, exact, strict=True)]
    if len(simulations) < 2:
        raise InputError("a study of convergence needs at least two simulations")
    measured = _against_next(simulations, samples)
    # The transfers between the meshes are large. Under MPI, PETSc frees them only when all ranks ask it to.
    fd.PETSc.garbage_cleanup(simulations[0].space.comm)
    return measured


def _against_exact(simulation: Simulation, u: Expr) -> Measured:
    """Runs a simulation, and compares it with its exact solution after every step."""
    problem = simulation.problem
    run = Run(simulation, samples=1)
    error_of_u = Norms(problem, u)
    error_of_H = Norms(problem, exact_field(problem, u))
    errors = Maxima()
    while run.state.t < simulation.end:
        run.advance()
        problem.set_time(run.state.t)
        errors.add("u", error_of_u(run.state.u))
        problem.set_time(run.state.H_time)
        errors.add("H", error_of_H(run.state.H))
    return Measured(run, errors)


def _against_next(simulations: Sequence[Simulation], samples: int) -> list[Measured]:
    """Runs the simulations side by side, and compares each with the next whenever all are at one time."""
    runs = start_together(simulations, samples)
    comparisons = [_Comparison(coarse, fine) for coarse, fine in itertools.pairwise(runs)]
    for _ in lockstep(runs):
        for comparison in comparisons:
            comparison.update()
    return [Measured(comparison.coarse, comparison.errors) for comparison in comparisons]


class _Comparison:
    """The largest differences so far between a run and a finer one, measured on the finer one's mesh."""

    def __init__(self, coarse: Run, fine: Run) -> None:
        self.coarse = coarse
        self.fine = fine
        self.errors = Maxima()
        stages = _transfer_stages(coarse.simulation.problem, fine.simulation.problem)
        self._on_coarse_mesh = stages[0]
        self._on_fine_mesh = stages[-1]
        self._transfers = [interpolator(source, target) for source, target in itertools.pairwise(stages)]
        self._norms = Norms(fine.simulation.problem)

    def update(self) -> None:
        """Compares the present states of the two runs, which must be at one time."""
        state = self.coarse.state
        self.errors.add("u", self._distances(state.u, self.fine.state.u))
        self.errors.add("H", self._distances(state.H, _field_at(self.fine, state.H_time)))

    def _distances(self, coarse: fd.Function, fine: fd.Function) -> dict[str, float]:
        coarse.dat.copy(self._on_coarse_mesh.dat)
        for transfer in self._transfers:
            transfer()
        difference = self._on_fine_mesh
        difference.dat.data[:] -= fine.dat.data_ro
        return self._norms(difference)


def _transfer_stages(coarse: Problem, fine: Problem) -> list[fd.Function]:
    """Returns the Functions through which a field is interpolated, from the coarse space to the fine one."""
    space = fine.space
    stages = [fd.Function(coarse.space.V)]
    has_seams = space.box.periodic.any()
    has_cuts = bool(fine.operators.sparse)
    if space.mesh is not coarse.space.mesh and (has_seams or has_cuts):
        # A node on a cut or a seam has no one place in the other mesh, but these points inside the cells do.
        discontinuous = fd.VectorFunctionSpace(space.mesh, "DG", space.full_degree, dim=fine.components)
        stages.append(fd.Function(discontinuous))
    stages.append(fd.Function(space.V))
    return stages


def _field_at(run: Run, t: float) -> fd.Function:
    """Returns a run's H at the time t, interpolated linearly from its last two states.

    Crank-Nicolson's H belongs to the middle of a step, which falls between those of a finer run.
    """
    old = run.before
    new = run.state
    share_of_old = (new.H_time - t) / (new.H_time - old.H_time)
    if abs(share_of_old) < ROUNDING:
        return new.H
    return fd.Function(run.simulation.space.V).assign((1 - share_of_old) * new.H + share_of_old * old.H)
