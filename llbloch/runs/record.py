"""What run.json says about a case, and whether another case may continue it."""

import hashlib
import json
import platform
import secrets
import warnings
from importlib import metadata
from pathlib import Path
from typing import Any

from .. import __version__
from ..case.case import Case
from ..case.formulas import Formula
from ..case.reader import TABLES, plain_data
from ..support.errors import AccuracyWarning, InputError
from ..support.keys import is_given

#: What a resumed run may change.
FREE = ("time.end", "time.step", "time.tolerance", "time.max_step", "output.", "solver.", "format")


def _flatten(data: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in data.items():
        flat |= _flatten(value, f"{prefix}{name}.") if isinstance(value, dict) else {prefix + name: value}
    return flat


def _digest(value: Any) -> str | None:
    """Of a file, or of a vector that has one among its entries."""
    if isinstance(value, list):
        digests = [_digest(entry) for entry in value]
        return json.dumps([a or plain_data(b) for a, b in zip(digests, value)]) if any(digests) else None
    if not isinstance(path := getattr(value, "path", value), Path) or not path.is_file():
        return None
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _digests(case: Case) -> dict[str, str]:
    """Input files are known by their contents, so that they can move but not change."""
    digests = {f"{prefix}.{name}": _digest(value) for prefix, table, _ in case.sections() for name, value in table}
    return {key: digest for key, digest in digests.items() if digest}


def describe(case: Case) -> dict[str, Any]:
    versions = {"llbloch": __version__, "python": platform.python_version()}
    for name in ("firedrake", "petsc4py", "fenics-ufl", "mpi4py", "numpy", "scipy"):
        versions[name] = next((found.version for found in metadata.distributions(name=name)), "unknown")
    return {"case": case.resolved(), "inputs": _digests(case), "versions": versions}


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(_same, a, b))
    try:
        return a == b or (isinstance(a, str) and isinstance(b, str) and Formula(a, True) == Formula(b, True))
    except InputError:
        return False


def _with_defaults(stored: dict[str, Any]) -> dict[str, Any]:
    """A record lacks the keys that came after its release, whose defaults leave its meaning alone."""
    tables = {name: kind for name, kind in TABLES.items() if name in stored}
    return stored | {name: kind.defaults() | stored[name] for name, kind in tables.items()}


def with_seed(case: Case, record: dict[str, Any], comm: Any) -> Case:
    """A case with noise but no seed gets that of the record, or else a new one."""
    if not case.tables.noise or case.tables.noise.seed is not None:
        return case
    seed = record.get("case", {}).get("noise", {}).get("seed", secrets.randbits(32))
    return case.replace({"noise.seed": comm.bcast(seed)})


def check_continues(case: Case, record: dict[str, Any]) -> None:
    old, new, inputs = _flatten(_with_defaults(record["case"])), _flatten(case.resolved()), _digests(case)
    for key in sorted(old.keys() | new.keys()):
        if key in inputs and key in record["inputs"]:
            change = "" if inputs[key] == record["inputs"][key] else "the file has changed"
        elif key == "initial.file" and key in old and key in new and key not in inputs:
            # It is not read again, so it may be gone, or have moved with the case.
            change = "" if old[key].rpartition("/")[2] == new[key].rpartition("/")[2] else f"was {old[key]}"
        elif key.endswith(".continuous") and not old.get(key) and not new.get(key):
            change = ""  # Setting it to false only ends a warning.
        else:
            same = (
                key.startswith(FREE) or (key == "time.scheme" and key not in old) or _same(old.get(key), new.get(key))
            )
            change = "" if same else f"was {old.get(key, 'not set')} and is now {new.get(key, 'not set')}"
        if change:
            raise InputError(f"{case.path}: {key}: {change}, but --resume needs the same physics; to go on with other "
                             "physics, give the folder as initial.file of a new run")  # fmt: skip


def warn_of_corrections(case: Case, record: dict[str, Any]) -> None:
    """Release 0.1 had other forms of `llb`'s easy axis and torque."""
    if not record.get("versions", {}).get("llbloch", "").startswith("0.1.") or case.kind != "material":
        return
    tables: list[Any] = [case.physics, *case.regions.values()]
    changed = {
        "an easy axis no longer lengthens u": any(isinstance(t.K, Formula) or t.K > 0 for t in tables),
        "a current acts on the direction of u": any(is_given(t.current) for t in tables),
    }
    if tables[0].equation == "llb" and any(changed.values()):
        causes = " and ".join(cause for cause, applies in changed.items() if applies)
        warnings.warn(f"This run was begun by llbloch 0.1, and goes on with a corrected equation: {causes}. "
                      "Run it again with --overwrite for results that are right from the start.",
                      AccuracyWarning, stacklevel=2)  # fmt: skip
