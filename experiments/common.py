"""An experiment's command line, and the writing of its table."""

import argparse
import sys
from pathlib import Path

import firedrake as fd
import pandas as pd

from experiments.paths import FIGURES


def options(description: str | None, **defaults: object) -> argparse.Namespace:
    """Returns the options on the command line. Those with one dash are left to PETSc.

    Args:
        description: What --help prints.
        defaults: Each makes an option of its name and type, which takes several values if the default is a list.
            There is always --out, the folder for the tables.
    """
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False
    )
    for name, default in {"out": FIGURES, **defaults}.items():
        if isinstance(default, list):
            parser.add_argument(
                f"--{name}", type=type(default[0]), nargs="+", default=default, help="default: %(default)s"
            )
        else:
            parser.add_argument(f"--{name}", type=type(default), default=default, help="default: %(default)s")
    arguments, rest = parser.parse_known_args()
    for word in rest:
        if word.startswith("--"):
            parser.error(f"unknown option {word}")

    # PETSc has seen our options too, and would report them as unused.
    for word in sys.argv:
        if word.startswith("--"):
            fd.PETSc.Options().delValue(word)
    return arguments


def save(table: pd.DataFrame, folder: Path, name: str, digits: int = 7) -> None:
    """Writes `name`.csv on rank 0, with so many significant digits. An interrupted write leaves the old table."""
    if fd.COMM_WORLD.rank != 0:
        return
    folder.mkdir(parents=True, exist_ok=True)
    unfinished = folder / f"{name}.tmp"
    table.to_csv(unfinished, index=False, float_format=f"%.{digits}g")
    path = unfinished.replace(folder / f"{name}.csv")
    print(f"Wrote {path}", flush=True)
