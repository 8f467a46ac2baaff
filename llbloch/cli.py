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
from typing import TYPE_CHECKING, TextIO

from . import __version__
from .runs.stopping import noting, seconds
from .support.backends import BACKENDS
from .support.errors import AccuracyWarning, InputError, RunError

if TYPE_CHECKING:
    from mpi4py import MPI

    from .case.case import Case

#: `--wall-time` counts from here.
STARTED = time.monotonic()
#: How many seconds a rank that has failed waits for the others to do so.
PATIENCE = 15
#: A sweep's last message names at most this many of the runs that failed.
MAX_FAILURES_SHOWN = 10

#: The exit statuses.
DONE = 0
FAILED = 1
BAD_INPUT = 2

CASE_COMMANDS = ("run", "loop", "sweep", "converge", "limit", "tune")
#: The commands that a signal stops with a checkpoint.
STOPPABLE_COMMANDS = ("run", "loop")
#: The commands that rank 0 carries out alone.
SERIAL_COMMANDS = ("plot", "spectrum")
#: The modules that come with Firedrake.
FIREDRAKE_MODULES = ("firedrake", "mpi4py", "petsc4py", "ufl")
#: The variables in which MPI's launchers give a process its rank, and the number of ranks.
RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK")
SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")


def main() -> int:
    """Carries out the command in `sys.argv`, and returns the exit status."""
    ours, for_petsc = split_arguments(sys.argv[1:])
    sys.argv[1:] = for_petsc  # Importing Firedrake hands these to PETSc.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    warnings.showwarning = _show_warning
    try:
        arguments = _parse(ours)
    except SystemExit as stop:
        # The launcher kills all ranks when one fails, so only the one that has printed the reason does.
        return int(stop.code or DONE) if _is_root() else DONE

    is_collective = arguments.command not in SERIAL_COMMANDS
    # A batch system may send this before the first step.
    early_signals = [signal.SIGUSR1] if arguments.command in STOPPABLE_COMMANDS else []
    try:
        with noting(*early_signals):
            arguments.action(arguments)
    except InputError as error:
        return _fail(str(error), BAD_INPUT, is_collective)
    except (RunError, OSError) as error:
        return _fail(str(error), FAILED, is_collective)
    except KeyboardInterrupt:
        return _fail("interrupted", FAILED, is_collective)
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name in FIREDRAKE_MODULES:
            message = "Firedrake is not installed here; activate its environment, or use `make install`"
            return _fail(message, FAILED, is_collective=False)
        traceback.print_exc()
        return _fail("this is a fault in llbloch or in a library that it uses", FAILED, is_collective)
    return DONE


# The arguments


def split_arguments(arguments: list[str]) -> tuple[list[str], list[str]]:
    """Returns our arguments and PETSc's.

    An option of PETSc's starts with one dash. It takes the next word as its value, unless that is clearly ours.
    """
    ours: list[str] = []
    for_petsc: list[str] = []
    for previous, word in itertools.pairwise(["", *arguments]):
        is_command = not ours and word in CASE_COMMANDS
        is_clearly_ours = is_command or word.startswith("--") or word == "-h" or word.lower().endswith(".toml")
        is_petsc_value = _is_petsc_option(previous) and not is_clearly_ours
        if _is_petsc_option(word) or is_petsc_value:
            for_petsc.append(word)
        else:
            ours.append(word)
    return ours, for_petsc


def _is_petsc_option(word: str) -> bool:
    return bool(re.match(r"-[a-zA-Z]\w", word))


def _parse(words: list[str]) -> argparse.Namespace:
    """Returns the arguments. Every rank parses them, but only rank 0 prints the help or a mistake."""
    with contextlib.ExitStack() as stack:
        if not _is_root():
            stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
            stack.enter_context(contextlib.redirect_stderr(io.StringIO()))
        return _parser().parse_args(words)


def _parser() -> argparse.ArgumentParser:
    """Returns the parser. It sets `action` to the function that carries out the command."""
    parser = argparse.ArgumentParser(
        "llbloch",
        description="Solves the Landau-Lifshitz-Baryakhtar and Landau-Lifshitz-Bloch equations.",
        epilog="Options with one dash, such as -ksp_monitor or -log_view, go to PETSc. "
        "Exit status: 0 done, 2 bad input, 1 the run failed.",
    )
    parser.add_argument("--version", action="version", version=f"llbloch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def add_command(name: str, action: Callable[[argparse.Namespace], None], summary: str) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        command.set_defaults(action=action)
        return command

    run = add_command("run", _run, "Run a case.")
    loop = add_command("loop", _loop, "Follow a case's equilibrium through a hysteresis loop.")
    for command in (run, loop):
        _add_case_arguments(command, "the results")
        command.add_argument(
            "--resume", action="store_true", help="continue from the last checkpoint, or start if there is none"
        )
        command.add_argument(
            "--wall-time", metavar="TIME", help="stop with a checkpoint within this: 600 (seconds), 90min or 01:30:00"
        )
        command.add_argument("--quiet", action="store_true", help="show no progress bar")

    sweep = add_command("sweep", _sweep, "Run a case for every combination of some values, on all cores.")
    _add_case_arguments(sweep, "the results")
    sweep.add_argument(
        "--vary", action="append", required=True, metavar="KEY=A,B,C", help="a key's values; 1..100 is a range"
    )
    sweep.add_argument(
        "--workers", type=int, metavar="N", help="runs at a time (default: one for each core, or for each MPI rank)"
    )
    sweep.add_argument("--resume", action="store_true", help="keep the finished runs, and continue the others")
    sweep.add_argument("--quiet", action="store_true", help="show no progress bar")

    spectrum = add_command(
        "spectrum", _spectrum, "Draw the power spectrum of a run's means and probes, and print its peaks."
    )
    spectrum.add_argument("folder", type=Path, metavar="DIR")
    spectrum.add_argument(
        "--start", type=float, default=0.0, metavar="T", help="leave out the history before this time (default: 0)"
    )

    example = add_command("example", _example, "List the packaged cases, or print one.")
    example.add_argument("name", nargs="?")

    plot = add_command("plot", _plot, "Draw a case's mesh and initial state, or a finished or running run.")
    plot.add_argument("case", type=Path, metavar="CASE.toml|DIR", help="a case, or the folder of a run")
    plot.add_argument("--movie", action="store_true", help="write an animation of the frames of a run or a loop")
    plot.add_argument(
        "--out",
        type=Path,
        metavar="PATH",
        help="the folder for the pictures, or the file for a case's or a movie (default: runs/CASE, or DIR)",
    )
    _add_set_argument(plot)
    plot.set_defaults(backend=None)

    converge = add_command("converge", _study, "Measure a case's order of convergence by successive refinement.")
    _add_case_arguments(converge, "the table and the figure")
    converge.add_argument(
        "--in", dest="variable", choices=["space", "time"], default="space", help="what to refine (default: space)"
    )
    converge.add_argument(
        "--levels", type=int, default=3, metavar="N", help="refinements of the case's own mesh or step (default: 3)"
    )

    limit = add_command("limit", _study, "Compare a case at small exchange damping with the same case at none.")
    _add_case_arguments(limit, "the table and the figure")
    limit.add_argument(
        "--values",
        type=float,
        nargs="+",
        metavar="EPS",
        help="values of lambda_e, or of exchange_damping (default: five, over four decades)",
    )

    tune = add_command("tune", _study, "Time a few steps under several solver options, and print the best.")
    _add_case_arguments(tune, "the table and the figure")
    tune.add_argument("--steps", type=int, default=4, metavar="N", help="timed steps for each choice (default: 4)")
    return parser


def _add_case_arguments(command: argparse.ArgumentParser, output: str) -> None:
    """Adds the arguments of every command that runs a case. `output` says what the command writes."""
    command.add_argument("case", type=Path, metavar="CASE.toml")
    command.add_argument("--out", type=Path, metavar="DIR", help=f"the folder for {output} (default: runs/CASE)")
    _add_set_argument(command)
    command.add_argument(
        "--backend",
        choices=BACKENDS,
        help="what evaluates the equation; reference is plain Firedrake (default: solver.backend, or compiled)",
    )
    command.add_argument("--overwrite", action="store_true", help="replace earlier results")


def _add_set_argument(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="override a key, as in time.step=1e-3"
    )


# The commands


def _run(arguments: argparse.Namespace) -> None:
    case = _read_case(arguments)
    out = _out(arguments)
    deadline = _deadline(arguments)
    from .runs.runner import run

    last = run(
        case,
        out,
        resume=arguments.resume,
        overwrite=arguments.overwrite,
        progress=not arguments.quiet,
        wall_time=deadline - time.monotonic(),
        report=_say,
    )
    _say(f"Reached t = {last.t:g} in {last.index} steps, with energy {last.energy:.8g}. Results: {out}")


def _loop(arguments: argparse.Namespace) -> None:
    case = _read_case(arguments)
    deadline = _deadline(arguments)
    from .studies.loop_command import run_loop

    summary = run_loop(
        case,
        _out(arguments),
        resume=arguments.resume,
        overwrite=arguments.overwrite,
        progress=not arguments.quiet,
        wall_time=deadline - time.monotonic(),
    )
    _say(summary)


def _sweep(arguments: argparse.Namespace) -> None:
    case = _read_case(arguments)
    out = _out(arguments)
    from .studies.sweeps import sweep
    from .studies.variations import parse_variation

    vary = dict(map(parse_variation, arguments.vary))
    if len(vary) < len(arguments.vary):
        raise InputError("--vary: a key is given twice; list all of its values in one")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the finished runs are written.
    table = sweep(
        case,
        vary,
        out,
        resume=arguments.resume,
        overwrite=arguments.overwrite,
        workers=arguments.workers,
        progress=not arguments.quiet,
    )
    failed = table[table.error != ""]
    _say(f"Finished {len(table) - len(failed)} of {len(table)} runs. Results: {out / 'sweep.csv'}")
    if len(failed):
        lines = [f"{row.folder}: {row.error}" for row in failed[:MAX_FAILURES_SHOWN].itertuples()]
        raise RunError("\n  ".join(["These runs failed:", *lines]))


def _study(arguments: argparse.Namespace) -> None:
    case = _read_case(arguments)
    from .studies.commands import study

    _say(study(case, _out(arguments), arguments))


def _spectrum(arguments: argparse.Namespace) -> None:
    from .studies.spectrum_command import write_spectrum

    if _is_root():
        _say(write_spectrum(arguments.folder, arguments.start))


def _plot(arguments: argparse.Namespace) -> None:
    from .runs.drawing import is_case_file, write_case_picture, write_run_pictures

    source = arguments.case
    if is_case_file(source):
        if arguments.movie:
            raise InputError(f"--movie: needs the frames of a run; run {source}, and then name its folder")
        _say(write_case_picture(_read_case(arguments), _out(arguments)))
    elif arguments.set:
        raise InputError(f"--set: changes a case, but {source} is the folder of a run; name the case file")
    elif _is_root():
        _say("\n".join(map(str, write_run_pictures(source, arguments.out, arguments.movie))))


def _example(arguments: argparse.Namespace) -> None:
    from .case.reader import examples
    from .support.suggest import suggest

    texts = examples()
    if arguments.name is None:
        # An example's first line is a comment that says what it is.
        lines = [f"{name:20}{text.splitlines()[0].lstrip('# ')}" for name, text in texts.items()]
        _say("\n".join(lines))
        return
    name = arguments.name.removesuffix(".toml").replace("-", "_")
    if name not in texts:
        raise InputError(f"there is no example {name!r}; {suggest(name, texts)}")
    _say(texts[name].rstrip())


def _read_case(arguments: argparse.Namespace) -> "Case":
    """Returns the case, with the overrides of `--set` and `--backend`."""
    from .case.case import Case
    from .case.reader import parse_setting

    overrides = dict(map(parse_setting, arguments.set))
    if arguments.backend:
        # Overrides act in order, and this one must follow any that replaces the whole of [solver].
        overrides.pop("solver.backend", None)
        overrides["solver.backend"] = arguments.backend
    case = Case(arguments.case, overrides)
    for key in case.not_removed:
        warnings.warn(f"--set {key}= removes nothing, since the case has no such key.", AccuracyWarning, stacklevel=1)
    return case


def _out(arguments: argparse.Namespace) -> Path:
    return arguments.out or Path("runs") / arguments.case.stem


def _deadline(arguments: argparse.Namespace) -> float:
    """Returns when `--wall-time` ends, on the monotonic clock."""
    if not arguments.wall_time:
        return math.inf
    return STARTED + seconds(arguments.wall_time)


# Messages, each of which appears once however many ranks there are


def _world() -> "MPI.Intracomm":
    from mpi4py import MPI

    return MPI.COMM_WORLD


def _has_started_mpi() -> bool:
    return "mpi4py.MPI" in sys.modules


def _is_root() -> bool:
    """Returns whether this is rank 0. It asks the launcher if it can, since starting MPI takes longer than the help."""
    if _has_started_mpi():
        return _world().rank == 0
    return all(os.environ.get(name, "0") == "0" for name in RANK_VARIABLES)


def _has_other_ranks() -> bool:
    is_launched = any(os.environ.get(name, "1") != "1" for name in SIZE_VARIABLES)
    return (is_launched or _has_started_mpi()) and _world().size > 1


def _say(text: str, file: TextIO | None = None) -> None:
    if _is_root():
        print(text, file=file or sys.stdout, flush=True)


def _show_warning(message: Warning | str, category: type[Warning], *place: object, **options: object) -> None:
    """Takes the place of `warnings.showwarning`, and leaves out the file and the line."""
    label = "warning" if issubclass(category, AccuracyWarning) else category.__name__
    _warn_once(f"llbloch: {label}: {message}")


@functools.cache
def _warn_once(warning: str) -> None:
    """A relaxation or a study builds a case several times, and meets the same warnings each time."""
    _say(warning, sys.stderr)


def _fail(message: str, status: int, is_collective: bool) -> int:
    """Reports an error, and returns the exit status. `is_collective` says whether other ranks work on the command."""
    _say(f"llbloch: {message}", sys.stderr)
    _forget_unused_petsc_options()
    if is_collective and _has_other_ranks():
        _abort_unless_all_fail(message, status)
    return status


def _forget_unused_petsc_options() -> None:
    """Options are unused because the run stopped, so PETSc's list of them would mislead."""
    PETSc = sys.modules.get("petsc4py.PETSc")
    if PETSc:
        options = PETSc.Options()
        for name in options.getAll():
            if not options.used(name):
                options.delValue(name)


def _abort_unless_all_fail(message: str, status: int) -> None:
    """Ranks that do not meet the same error are waiting for this one, and would do so for ever."""
    world = _world()
    barrier = world.Ibarrier()
    deadline = time.monotonic() + PATIENCE
    while not barrier.Test():
        time.sleep(0.01)
        if time.monotonic() > deadline:
            if not _is_root():
                print(f"llbloch: on rank {world.rank}: {message}", file=sys.stderr, flush=True)
            world.Abort(status)
