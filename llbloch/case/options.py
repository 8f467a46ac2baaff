"""The PETSc options that a case file may hold. A case is data: it reaches no path, library, program or socket.

An option must belong to a solver, and be a number, a flag, a word or a report.
"""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..storage.names import is_own
from ..support.errors import InputError

SOLVER = re.compile(
    r"(snes|ksp|pc|mg|ts|vec|mat(?!lab|h_)[a-z]*|"
    r"fieldsplit|sub|redundant|npc|coarsening|mass|ritz|heat|llbloch)_"
)
#: PETSc reads these only as it starts, so here they do nothing.
IDLE = re.compile(r"log_view(_memory)?|options_(left|view)")
#: The solvers' options that open a file or a window, whatever their value.
OPENS = re.compile(r"(^|_)(file|dirname|tmpdir|load|save|dump|trajectory|vtk|draw|lg|sp|hg|saws|ray|krylov_monitor|"
                   r"print_subdomains)(_|$)")  # fmt: skip
REPORT = re.compile(r"(^|_)(monitor|view|converged_r(eason|ate))(_|$)")
WORDS = re.compile(r"[-+]?\d*\.?\d+(e[-+]?\d+)?|[a-z0-9][\w+-]*(/jacobi)?", re.I | re.ASCII)
#: A report goes to [type]:[file][:format[:append]].
VIEWER = re.compile(r"(ascii|binary|):([\w][\w.+-]{,100}|)((?::\w*(?::append)?)?)", re.ASCII)
TERMINAL = ("", "stdout", "stderr")


def read_options(table: Any, prefix: str = "") -> dict[str, Any]:
    """Flattens nested tables into prefixes, as Firedrake does."""
    if not isinstance(table, dict):
        raise InputError("must be a table; start it with the line [solver.options]")
    flat: dict[str, Any] = {}
    for key, value in table.items():
        name = prefix + key.strip().lstrip("-")
        if not re.fullmatch(r"[a-zA-Z]\w{,150}", name, re.ASCII):
            raise InputError(f"{key!r} is no PETSc option; write one name for each key, as in ksp_rtol = 1e-6")
        if isinstance(value, dict):
            flat |= read_options(value, f"{name}_")
        elif not isinstance(value, str | int | float) or value != value:
            raise InputError(f"{name} must be a number, a string, true or false")
        elif reason := _refusal(name.lower(), value):
            raise InputError(f"{name} {reason}, which a case file never does; give it on the command line")
        else:
            flat[name] = value
    return flat


def _refusal(name: str, value: Any) -> str | None:
    if re.search("python|matlab", name) or str(value).lower() in ("python", "matlab"):
        return "would run code"
    if not SOLVER.match(name):
        # A number under a misspelt name is only warned of. `for_petsc` keeps it from PETSc.
        is_number = isinstance(value, int | float) and not isinstance(value, bool)
        return None if is_number or (IDLE.fullmatch(name) and isinstance(value, bool)) else "reaches beyond the solvers"
    if OPENS.search(name):
        return "opens a file or a window"
    if not isinstance(value, str) or value == "":
        return None
    if not REPORT.search(name) or name.endswith(("_type", "_interval")):
        return None if all(WORDS.fullmatch(word.strip()) for word in value.split(",")) else "names a path or a library"
    if not (viewer := _viewer(value)):
        return "writes to a path, a window or a socket"
    if is_own(viewer[1]) or ".gz" in viewer[1].lower():
        return "overwrites one of llbloch's files, or compresses through a shell"
    return None


def _viewer(value: str) -> tuple[str, str, str] | None:
    """A report's type, file, and the rest."""
    if value.lower() in ("ascii", "stdout", "true", "false", "yes", "no", "0", "1"):
        return "ascii", "", ""
    match = VIEWER.fullmatch(f":{value}" if ":" not in value and "." in value else value)
    if not match or (match[1] == "binary" and match[2] in TERMINAL):
        return None
    return match[1] or "ascii", match[2], match[3]


def report_files(options: Mapping[str, Any]) -> dict[str, str]:
    """The file that each option writes into the run's folder."""
    viewers = {n: _viewer(v) for n, v in options.items() if isinstance(v, str) and REPORT.search(n.lower())}
    return {name: viewer[1] for name, viewer in viewers.items() if viewer and viewer[1] not in TERMINAL}


def for_petsc(options: Mapping[str, Any], folder: Path | None) -> dict[str, Any]:
    """Reports go into the run's folder. With none, they are printed."""
    result = {name if SOLVER.match(name.lower()) else f"unknown_{name}": value for name, value in options.items()}
    for name, file in report_files(options).items():
        kind, _, rest = _viewer(options[name]) or ("", "", "")
        if folder and re.search(r"[:,$~]|\.gz", str(folder)):
            raise InputError(f"solver.options.{name}: PETSc cannot write into {folder}; choose a plainer --out")
        result[name] = f"{kind}:{folder / file}{rest}" if folder else f"ascii:{rest}" if kind == "ascii" else False
    return result
