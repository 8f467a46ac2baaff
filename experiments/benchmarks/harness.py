"""What the benchmarks share: each measurement runs in a process of its own, and each part makes one table."""

import argparse
import json
import os
import subprocess
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

#: The folder of the scripts that the child processes run. They import nothing from `experiments`.
HERE = Path(__file__).parent

#: One measurement, by column, as a child process prints it in JSON.
Row = dict[str, Any]
#: Makes the rows of one table.
Part = Callable[[], Iterable[Row]]


def child_environment(**variables: str) -> dict[str, str]:
    """Returns the environment of a child process, which is to use one thread."""
    return {**os.environ, "OMP_NUM_THREADS": "1", **variables}


def run_child(command: list[str], **variables: str) -> Row:
    """Runs a command with these further variables in its environment, and returns the JSON on its last line."""
    output = subprocess.check_output(command, text=True, env=child_environment(**variables))
    return json.loads(output.splitlines()[-1])


def median_row(rows: Iterable[Row], column: str) -> Row:
    """Returns the row that has the median of a column. Short runs are noisy, so they are repeated."""
    ordered = sorted(rows, key=lambda row: row[column])
    return ordered[len(ordered) // 2]


def run_parts(description: str | None, parts: Mapping[str, Part], folder: Path, prefix: str = "") -> None:
    """Runs the parts that --parts names, by default all, and writes the table of each.

    Args:
        description: What --help prints.
        parts: The parts by their names.
        folder: Where the tables go, unless --out names another folder.
        prefix: What the name of a table's file has before that of its part.
    """
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts), help="default: all")
    parser.add_argument("--out", type=Path, default=folder, help="default: %(default)s")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in arguments.parts:
        table = pd.DataFrame(parts[name]())
        table.to_csv(arguments.out / f"{prefix}{name}.csv", index=False, float_format="%.10g")
