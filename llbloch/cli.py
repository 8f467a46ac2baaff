"""The command line. Firedrake is imported only once the input has been read, since that takes seconds."""

import argparse
import contextlib
import functools
import io
import itertools
import math
import os
import re
import signal
import sys
import time
import traceback
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from . import __version__
from .runs.stopping import noting, seconds
from .support.errors import AccuracyWarning, InputError, RunError

#: How many seconds a rank that has failed waits for the others to do so.
PATIENCE = 15
STARTED = time.monotonic()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "llbloch",
        description="Solves the Landau-Lifshitz-Baryakhtar and Landau-Lifshitz-Bloch equations.",
        epilog="Options with one dash, such as -ksp_monitor or -log_view, go to PETSc. "
        "Exit status: 0 done, 2 bad input, 1 the run failed.",
    )
    parser.add_argument("--version", action="version", version=f"llbloch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str, out: str = "") -> Callable[..., Any]:
        add = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False).add_argument
        if out:
            add("case", type=Path, metavar="CASE.toml")
            add("--out", type=Path, metavar="DIR", help=f"{out} (default: runs/CASE)")
            add("--set", action="append", default=[], metavar="KEY=VALUE", help="override a key, as in time.step=1e-3")
            add("--overwrite", action="store_true", help="replace earlier results")
        return add

    for name, summary in (("run", "Run a case."), ("loop", "Follow a case's equilibrium through a hysteresis loop.")):
        add = command(name, summary, "the folder for the results")
        add("--resume", action="store_true", help="continue from the last checkpoint, or start if there is none")
        add("--wall-time", metavar="TIME", help="stop with a checkpoint within this: 600 (seconds), 90min or 01:30:00")
        add("--quiet", action="store_true", help="show no progress bar")
    add = command(
        "sweep", "Run a case for every combination of some values, on all cores.", "the folder for the results"
    )
    add("--vary", action="append", required=True, metavar="KEY=A,B,C", help="a key's values; 1..100 is a range")
    add("--workers", type=int, metavar="N", help="runs at a time (default: one for each core, or for each MPI rank)")
    add("--resume", action="store_true", help="keep the finished runs, and continue the others")
    add("--quiet", action="store_true", help="show no progress bar")
    add = command("spectrum", "Draw the power spectrum of a run's means and probes, and print its peaks.")
    add("folder", type=Path, metavar="DIR")
    add("--start", type=float, default=0.0, metavar="T", help="leave out the history before this time (default: 0)")
    command("example", "List the packaged cases, or print one.")("name", nargs="?")
    command("plot", "Draw a finished or running case into its folder.")("folder", type=Path, metavar="DIR")
    table = "the folder for the table and the figure"
    add = command("converge", "Measure a case's order of convergence by successive refinement.", table)
    add("--in", dest="variable", choices=["space", "time"], default="space", help="what to refine (default: space)")
    add("--levels", type=int, default=3, metavar="N", help="refinements of the case's own mesh or step (default: 3)")
    add = command("limit", "Compare a case at small exchange damping with the same case at none.", table)
    add("--values", type=float, nargs="+", metavar="EPS",
        help="values of lambda_e, or of exchange_damping (default: five, over four decades)")  # fmt: skip
    add = command("tune", "Time a few steps under several solver options, and print the best.", table)
    add("--steps", type=int, default=4, metavar="N", help="timed steps for each choice (default: 4)")
    return parser


def split_arguments(arguments: list[str]) -> tuple[list[str], list[str]]:
    """Ours and PETSc's. Those start with one dash, and take the next word as their value unless it is clearly not."""
    ours: list[str] = []
    petsc: list[str] = []

    def is_petsc(word: str) -> bool:
        return bool(re.match(r"-[a-zA-Z]\w", word))

    for before, word in itertools.pairwise(["", *arguments]):
        is_ours = word.startswith("--") or word == "-h" or word.lower().endswith(".toml")
        is_command = not ours and word in ("run", "loop", "sweep", "converge", "limit", "tune")
        (petsc if is_petsc(word) or (is_petsc(before) and not is_ours and not is_command) else ours).append(word)
    return ours, petsc


def _world() -> Any:
    from mpi4py import MPI

    return MPI.COMM_WORLD


def _is_root() -> bool:
    """Asks the launcher where it can, since starting MPI takes longer than printing the help."""
    if "mpi4py.MPI" in sys.modules:
        return _world().rank == 0
    return all(os.environ.get(name, "0") == "0" for name in ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK"))


def _say(text: str, file: Any = None) -> None:
    if _is_root():
        print(text, file=file or sys.stdout, flush=True)


def _example(name: str | None) -> None:
    from .case.reader import examples
    from .support.suggest import suggest

    cases = examples()
    if name is None:
        _say("\n".join(f"{key:20}{text.splitlines()[0].lstrip('# ')}" for key, text in cases.items()))
    elif (name := name.removesuffix(".toml").replace("-", "_")) in cases:
        _say(cases[name].rstrip())
    else:
        raise InputError(f"there is no example {name!r}; {suggest(name, cases)}")


def _dispatch(arguments: argparse.Namespace) -> None:
    if arguments.command == "example":
        return _example(arguments.name)
    if arguments.command == "plot":
        from .runs.results import plot_run

        return _say("\n".join(map(str, plot_run(arguments.folder)))) if _is_root() else None
    if arguments.command == "spectrum":
        from .studies.spectrum_command import write_spectrum

        return _say(write_spectrum(arguments.folder, arguments.start)) if _is_root() else None

    from .case.case import Case
    from .case.reader import parse_setting

    case = Case(arguments.case, dict(map(parse_setting, arguments.set)))
    for key in case.not_removed:
        warnings.warn(f"--set {key}= removes nothing, since the case has no such key.", AccuracyWarning, stacklevel=1)
    out = arguments.out or Path("runs") / arguments.case.stem
    limit = seconds(arguments.wall_time) if getattr(arguments, "wall_time", None) else math.inf
    if arguments.command == "run":
        from .runs.runner import run

        last = run(case, out, **_keywords(arguments, limit))
        return _say(f"Reached t = {last.t:g} in {last.index} steps, with energy {last.energy:.8g}. Results: {out}")
    if arguments.command == "loop":
        from .studies.loop_command import run_loop

        return _say(run_loop(case, out, **_keywords(arguments, limit)))

    if arguments.command == "sweep":
        return _sweep(case, out, arguments)

    from .studies.commands import study

    return _say(study(case, out, arguments))


def _sweep(case: Any, out: Path, arguments: argparse.Namespace) -> None:
    from .studies.sweeps import parse_variation, sweep

    if len(vary := dict(map(parse_variation, arguments.vary))) < len(arguments.vary):
        raise InputError("--vary: a key is given twice; list all of its values in one")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the finished runs are written.
    keywords = {name: getattr(arguments, name) for name in ("resume", "overwrite", "workers")}
    table = sweep(case, vary, out, **keywords, progress=not arguments.quiet)
    failed = table[table.error != ""]
    _say(f"Finished {len(table) - len(failed)} of {len(table)} runs. Results: {out / 'sweep.csv'}")
    if len(failed):
        raise RunError(
            "\n  ".join(["These runs failed:", *(f"{row.folder}: {row.error}" for row in failed[:10].itertuples())])
        )


def _keywords(arguments: argparse.Namespace, limit: float) -> dict[str, Any]:
    keywords = {"resume": arguments.resume, "overwrite": arguments.overwrite, "progress": not arguments.quiet}
    return keywords | {"wall_time": limit - (time.monotonic() - STARTED)}


def _show_warning(message: Warning | str, category: type[Warning], *arguments: Any, **keywords: Any) -> None:
    label = "warning" if issubclass(category, AccuracyWarning) else category.__name__
    _say_once(f"llbloch: {label}: {message}")


@functools.cache
def _say_once(warning: str) -> None:
    """A relaxation or a study builds a case several times, and meets the same warnings each time."""
    _say(warning, sys.stderr)


def _parse(words: list[str]) -> argparse.Namespace:
    with contextlib.ExitStack() as stack:
        if not _is_root():
            stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
            stack.enter_context(contextlib.redirect_stderr(io.StringIO()))
        return _parser().parse_args(words)


def _fail(message: str, status: int, together: bool) -> int:
    """Reports an error once. If other ranks do not meet the same one, they are waiting for this rank, and are ended."""
    _say(f"llbloch: {message}", sys.stderr)
    if petsc := sys.modules.get("petsc4py.PETSc"):
        # Options are unused because the run stopped, so PETSc's list of them would mislead.
        for name in petsc.Options().getAll():
            if not petsc.Options().used(name):
                petsc.Options().delValue(name)
    launched = any(os.environ.get(name, "1") != "1" for name in ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE"))
    if together and (launched or "mpi4py.MPI" in sys.modules) and _world().size > 1:
        barrier, deadline = _world().Ibarrier(), time.monotonic() + PATIENCE
        while not barrier.Test():
            time.sleep(0.01)
            if time.monotonic() > deadline:
                if not _is_root():
                    print(f"llbloch: on rank {_world().rank}: {message}", file=sys.stderr, flush=True)
                _world().Abort(status)
    return status


def main() -> int:
    ours, petsc = split_arguments(sys.argv[1:])
    sys.argv[1:] = petsc  # Importing Firedrake hands these to PETSc.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    warnings.showwarning = _show_warning
    try:
        arguments = _parse(ours)
    except SystemExit as stop:
        # The launcher kills all ranks when one fails, so only the one that has printed the reason does.
        return int(stop.code or 0) if _is_root() else 0
    together = arguments.command not in ("plot", "spectrum")
    try:
        # A batch system may send this before the first step.
        with noting(*[signal.SIGUSR1] * (arguments.command in ("run", "loop"))):
            _dispatch(arguments)
    except (InputError, RunError, OSError) as error:
        return _fail(str(error), 2 if isinstance(error, InputError) else 1, together)
    except KeyboardInterrupt:
        return _fail("interrupted", 1, together)
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name in ("firedrake", "mpi4py", "petsc4py", "ufl"):
            return _fail("Firedrake is not installed here; activate its environment, or use `make install`", 1, False)
        traceback.print_exc()
        return _fail("this is a fault in llbloch or in a library that it uses", 1, together)
    return 0
