"""Orders of convergence in space and in time."""

import itertools
from collections.abc import Sequence

import firedrake as fd
import pandas as pd
from mpi4py import MPI
from ufl.core.expr import Expr

from ..physics.terms import is_sparse
from ..simulation import Simulation
from ..space import Space
from ..support.errors import InputError
from ..support.internals import interpolator
from ..support.simplices import extents
from .lockstep import Run, lockstep
from .manufactured import exact_field
from .norms import Maxima, Norms, tabulate


def converge_space(
    simulations: Sequence[Simulation], exact: Sequence[Expr] | None = None, samples: int = 10
) -> pd.DataFrame:
    """Errors, as maxima over time, of one problem on ever finer meshes, each nested in the one before.

    They are taken against `exact`, the solution u on each mesh, or else against the next mesh and on it.
    Adaptive runs are compared at `samples` times.
    """
    errors = _against_exact(simulations, exact)[0] if exact else _against_next(simulations, samples)[0]
    columns = [{"h": _mesh_size(s.space), "unknowns": 2 * s.space.V.dim()} for s in simulations]
    return tabulate("h", zip(columns, errors))


def converge_time(
    simulations: Sequence[Simulation], exact: Sequence[Expr] | None = None, samples: int = 10
) -> pd.DataFrame:
    """Errors, as maxima over time, and work, of one problem with ever shorter steps or smaller tolerances.

    They are taken against `exact`, the solution u of each run, or else against the next run, whose steps must
    subdivide this one's. `step` is the mean step where the steps vary.
    """
    errors, runs = _against_exact(simulations, exact) if exact else _against_next(simulations, samples)
    columns = [{"step": _step(run), **run.work} for run in runs]
    return tabulate("step", zip(columns, errors))


def _step(run: Run) -> float:
    step = getattr(run.simulation.scheme, "step", None)
    return step if isinstance(step, int | float) else run.simulation.end / run.work["steps"]


def _mesh_size(space: Space) -> float:
    """The largest extent of a cell along an axis."""
    sizes = extents(space.vertices)
    return space.comm.allreduce(sizes.max(initial=0), op=MPI.MAX)


def _against_exact(simulations: Sequence[Simulation], exact: Sequence[Expr]) -> tuple[list[Maxima], list[Run]]:
    errors, runs = [], []
    for simulation, u in zip(simulations, exact, strict=True):
        model, space, run, maxima = simulation.model, simulation.space, Run(simulation, 1), Maxima()
        u_error, H_error = Norms(space, u), Norms(space, exact_field(model, space, u))
        while run.state.t < simulation.end:
            run.advance()
            model.set_time(run.state.t)
            maxima.add("u", u_error(run.state.u))
            model.set_time(run.state.H_time)
            maxima.add("H", H_error(run.state.H))
        errors.append(maxima)
        runs.append(run)
    return errors, runs


def _against_next(simulations: Sequence[Simulation], samples: int) -> tuple[list[Maxima], list[Run]]:
    if len(simulations) < 2:
        raise InputError("a study of convergence needs at least two simulations")
    pairs = [_Pair(coarse, fine) for coarse, fine in itertools.pairwise(simulations)]
    for runs in itertools.islice(lockstep(simulations, samples), 1, None):
        for pair, (coarse, fine) in zip(pairs, itertools.pairwise(runs)):
            pair.compare("u", coarse.state.u, fine.state.u)
            pair.compare("H", coarse.state.H, _field_at(fine, coarse.state.H_time))
    errors = [pair.maxima for pair in pairs]
    del pairs
    fd.PETSc.garbage_cleanup(simulations[0].space.comm)
    return errors, runs


def _field_at(run: Run, t: float) -> fd.Function:
    """Crank-Nicolson's half steps fall between those of a finer run."""
    old, new = run.before, run.state
    weight = (new.H_time - t) / (new.H_time - old.H_time)
    return (
        new.H
        if abs(weight) < 1e-9
        else fd.Function(run.simulation.space.V).assign((1 - weight) * new.H + weight * old.H)
    )


class _Pair:
    def __init__(self, first: Simulation, second: Simulation) -> None:
        coarse, fine = first.space, second.space
        self.coarse, self.difference = fd.Function(coarse.V), fd.Function(fine.V)
        stages = [self.coarse, self.difference]
        if coarse.mesh is not fine.mesh and (fine.box.periodic.any() or any(map(is_sparse, second.model.operators))):
            # A node on a cut or a seam has no one place in the other mesh, but these points inside the cells do.
            stages.insert(1, fd.Function(fd.VectorFunctionSpace(fine.mesh, "DG", fine.full_degree, dim=3)))
        self.transfers = [interpolator(*pair) for pair in itertools.pairwise(stages)]
        self.norms, self.maxima = Norms(fine), Maxima()

    def compare(self, field: str, coarse: fd.Function, fine: fd.Function) -> None:
        coarse.dat.copy(self.coarse.dat)
        for transfer in self.transfers:
            transfer()
        self.difference.dat.data[:] -= fine.dat.data_ro
        self.maxima.add(field, self.norms(self.difference))
