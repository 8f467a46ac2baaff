"""Turns a checked case with [[stages]] into an Experiment."""

import contextlib
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import firedrake as fd
from mpi4py import MPI

from ..space import Space
from ..stages import Experiment, Handover, StageRun
from ..storage.series import Entry
from ..support.errors import AccuracyWarning, InputError
from .build import build_sample, checked_model, initial_state, simulation_of
from .checks import warn_of_coarse_mesh, warn_of_long_step
from .composition import hidden_keys
from .conditions import Condition
from .fields import CaseOnSpace
from .initial import initial_data, warn_of_lost_textures
from .meshes import Geometry
from .pulses import warn_of_past_pulses
from .reader import CheckedCase
from .stages import nominal_starts

#: A message that has this names a time.
NAMES_A_TIME = re.compile(r"\bt = |\d s\b")


@dataclass(frozen=True)
class CaseStages:
    """Builds any stage of a case, once it is known when that begins. Every method is collective.

    Attributes:
        case: The whole case.
        geometry: The mesh that all stages share.
        space: The space on it.
        folder: Where PETSc's reports go. With none, they are printed.
    """

    case: CheckedCase
    geometry: Geometry
    space: Space
    folder: Path | None

    def prepare(self, experiment: Experiment, given: Handover) -> StageRun:
        """Returns the stage, ready to run."""
        case = self.case.in_stage(given.starts)
        table = self.case.stages[case.stage - 1].table
        start = given.starts[-1]
        with case.blame(), _naming_the_clock(start):
            on_space = CaseOnSpace(case, self.space)
            model = checked_model(on_space, self.geometry)
            given.start_heat(model)
            warn_of_past_pulses(self.case, case, start)
            simulation = simulation_of(case, self.geometry, self.space, model, given.u, self.folder)
            warn_of_long_step(case, simulation, simulation.initial)
        # Only in the first stage does u still have the texture that the case has given it.
        review = partial(warn_of_lost_textures, on_space) if case.stage == 1 else None
        until = Condition(table.until.text, start) if table.until else None
        return StageRun(simulation, given.starts, table.relax, until, review)

    def initial(self) -> fd.Function:
        """Returns u at t = 0."""
        case = self.case.opening()
        with case.blame():
            on_space = CaseOnSpace(case, self.space)
            model = checked_model(on_space, self.geometry)
            if not case.stage:
                return initial_state(on_space, self.geometry, model)
            with case.blame("initial"):
                return initial_data(on_space, model, self.geometry.bounds)

    def check(self, u: fd.Function, first: int) -> None:
        """Builds each stage from the number `first` on, so that a mistake in the last is found before any has run."""
        starts = nominal_starts(self.case.stages)
        for case in self.case.planned[first - 1 :]:
            until = self.case.stages[case.stage - 1].table.until
            with case.blame(), _naming_the_clock(starts[case.stage - 1]):
                on_space = CaseOnSpace(case, self.space)
                model = checked_model(on_space, self.geometry)
                simulation = simulation_of(case, self.geometry, self.space, model, u, self.folder)
                warn_of_coarse_mesh(on_space)
                if not any(stage.table.until for stage in self.case.stages[: case.stage - 1]):
                    warn_of_past_pulses(self.case, case, starts[case.stage - 1])
                _warn_of_hidden_changes(self.case, on_space)
                if until:
                    with case.blame("until"):
                        until.check_columns([*next(iter(simulation)).row(), "stage"])


def build_experiment(
    case: CheckedCase, folder: Path | None = None, comm: MPI.Comm = MPI.COMM_WORLD, checkpoint: Entry | None = None
) -> Experiment:
    """Returns the Experiment of a case that has stages, all of which have been checked. It is collective.

    Args:
        case: What is to be built.
        folder: Where PETSc's reports go. With none, they are printed.
        comm: The ranks that share the mesh.
        checkpoint: The one that a run goes on from. Such a run needs no initial data, and has done some stages.
    """
    with case.blame():
        geometry, space = build_sample(case, comm=comm, checkpoint=checkpoint)
    stages = CaseStages(case, geometry, space, folder)
    initial = fd.Function(space.V) if checkpoint else stages.initial()
    stages.check(initial, first=len(checkpoint.meta["starts"]) if checkpoint else 1)
    return Experiment([stages] * len(case.stages), space, initial)


def _warn_of_hidden_changes(whole: CheckedCase, on_space: CaseOnSpace) -> None:
    """Warns of the keys that a stage changes for the whole sample, but of which each region has its own."""
    case = on_space.case
    changes = whole.stages[case.stage - 1].changes
    tables = {f"sublattices.{name}": keys for name, keys in changes.get("sublattices", {}).items()}
    tables[case.kind] = changes.get(case.kind, {})
    in_parts = [own for part in on_space.parts for own in part.composition.present.values()]
    # unused.py names those that would be hidden even in cells of no region.
    named = set(hidden_keys(list(case.compositions.values()))) if case.sublattices else set()
    for name, keys in tables.items():
        for key in keys:
            if (name, key) not in named and all(own.origin(key) != name for own in in_parts):
                warnings.warn(
                    f"stages.{case.stage}.{name}.{key} has no effect, since every region has its own {key}. "
                    f"Set regions.NAME.{key} instead.",
                    AccuracyWarning,
                    stacklevel=2,
                )


@contextlib.contextmanager
def _naming_the_clock(start: float) -> Iterator[None]:
    """Says, in an InputError from the block that names a time, from where that time counts."""
    try:
        yield
    except InputError as error:
        if start and NAMES_A_TIME.search(str(error)):
            raise InputError(f"{error}. These times count from the start of the stage, at {start:g}") from None
        raise
