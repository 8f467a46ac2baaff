"""Runs a case for every combination of some keys' values."""

import contextlib
import hashlib
import itertools
import math
import os
import re
import sys
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from ..case.case import Case
from ..case.reader import parse_setting
from ..runs.folder import Folder
from ..storage.series import write_atomically
from ..support.errors import InputError
from ..support.launchers import may_have_peers
from .plots import plot_sweep
from .workers import Job, Outcome, in_processes, on_ranks

MAX_RUNS = 100_000


def parse_variation(text: str) -> tuple[str, list]:
    """Reads KEY=A,B,C, in which 1..100 and 300..900..50 are ranges. Commas in brackets or quotes split nothing."""
    key, equals, rest = text.partition("=")
    items, depth = [""], 0
    for token in re.findall(r""""[^"]*"|'[^']*'|.""", rest, re.S):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        items[-1:] = [items[-1], ""] if token == "," and not depth else [items[-1] + token]
    if not equals or not key.strip() or not all(map(str.strip, items)):
        raise InputError(f"--vary {text!r}: expected KEY=A,B,C, as in --vary noise.seed=1..10")
    return key.strip(), [value for item in items for value in _range(item) or [parse_setting(f"key={item}")[1]]]


def _range(item: str) -> list:
    ends = [parse_setting(f"key={part}")[1] for part in item.split("..")]
    if len(ends) not in (2, 3) or not all(type(end) in (int, float) and math.isfinite(end) for end in ends):
        return []
    first, last, step = [*ends, 1][:3]
    count = (last - first) / step + 1 if step else 0
    if not 1 <= count <= MAX_RUNS or (len(ends) == 2 and {type(first), type(last)} != {int}):
        raise InputError(
            f"--vary: {item!r} is no range of up to {MAX_RUNS:,} values; write 1..10, or 0..1..0.25 with a step"
        )
    values = [first + i * step for i in range(int(count + 1e-9))]
    return [float(f"{value:.12g}") if isinstance(value, float) else value for value in values]


def sweep(
    case: Case,
    vary: Mapping[str, Sequence],
    out: str | Path | None = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    workers: int | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Does what `llbloch sweep` does. A row has the varied keys, its run's last row, `folder` and `error`."""
    lists = {
        key: [np.asarray(v).tolist() if isinstance(v, np.generic | np.ndarray | tuple) else v for v in values]
        for key, values in vary.items()
    }
    if not lists or not 0 < math.prod(map(len, lists.values())) <= MAX_RUNS or (workers is not None and workers < 1):
        raise InputError(f"a sweep needs a key to vary, from 1 to {MAX_RUNS:,} runs, and at least one worker")
    settings = list({repr(values): dict(zip(lists, values)) for values in itertools.product(*lists.values())}.values())
    world, outcomes = _world(), dict[int, Outcome]()
    is_root = not world or world.rank == 0
    if world and workers not in (None, world.size):
        warnings.warn(
            f"workers = {workers} is not used, since each of the {world.size} ranks is a worker", stacklevel=2
        )
    with contextlib.ExitStack() as stack:
        if out is None:
            out = stack.enter_context(tempfile.TemporaryDirectory()) if is_root else None
            out = world.bcast(out) if world else out
        folder, jobs = stack.enter_context(contextlib.closing(Folder(Path(str(out)).resolve()))), []
        for number, setting in enumerate(settings):
            try:
                jobs.append(Job(number, case.replace(setting), folder.path / "runs" / _name(setting), overwrite))
            except InputError as error:
                outcomes[number] = Outcome(number, {}, str(error))
        if not jobs:
            raise InputError(outcomes[0].error)
        _claim(folder, resume, overwrite, world)
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        results = on_ranks(jobs, world) if world else in_processes(jobs, workers or cores)
        try:
            for outcome in tqdm(results, total=len(jobs), unit="run", disable=not (progress and is_root)):
                outcomes[outcome.number] = outcome
        finally:
            results.close()
            table = _table(settings, outcomes)
            if is_root:
                write_atomically(folder.path / "sweep.csv", table.map(_as_text).to_csv(index=False))
        if is_root and (table.error == "").any():
            plot_sweep(table, list(lists)).savefig(folder.path / "sweep.png")
    for message, category in dict.fromkeys(warning for outcome in outcomes.values() for warning in outcome.warnings):
        warnings.warn(message, category, stacklevel=2)
    return table


def _world() -> Any:
    """MPI's, if this is one of several ranks."""
    if may_have_peers(os.environ) or "mpi4py.MPI" in sys.modules:
        from mpi4py import MPI

        return MPI.COMM_WORLD if MPI.COMM_WORLD.size > 1 else None
    return None


def _claim(folder: Folder, resume: bool, overwrite: bool, world: Any) -> None:
    def claim() -> None:
        if folder.claim(resume, overwrite):
            raise InputError(f"{folder.path}: holds a run, not a sweep; choose another --out")
        if not (resume or overwrite) and any((folder.path / name).exists() for name in ("runs", "sweep.csv")):
            raise InputError(
                f"{folder.path}: holds earlier results; add --resume or --overwrite, or choose another --out"
            )

    if world:
        from ..support.parallel import on_root

        return on_root(world, claim)
    return claim()


def _name(setting: Mapping[str, Any]) -> str:
    """It depends only on the values, so a resumed sweep may have more of them."""
    words = re.sub(
        r"[^\w.=+-]+",
        "_",
        "_".join(f"{key.rpartition('.')[2]}={value}" for key, value in setting.items()),
        flags=re.ASCII,
    )
    return f"{words[:60]}_{hashlib.sha256(repr(sorted(setting.items())).encode()).hexdigest()[:8]}"


def _table(settings: list[dict], outcomes: Mapping[int, Outcome]) -> pd.DataFrame:
    ends = [
        {"folder": f"runs/{_name(settings[number])}", "error": outcomes[number].error} for number in sorted(outcomes)
    ]
    rows = pd.DataFrame([settings[number] | outcomes[number].row for number in sorted(outcomes)])
    return pd.concat([rows, pd.DataFrame(ends, columns=["folder", "error"])], axis=1)


def _as_text(value: Any) -> Any:
    """A spreadsheet would take some text for a formula."""
    return (
        f"'{value}"
        if isinstance(value, str) and re.match(r"\s*([=@]|[+-](?![\d.]+(e-?\d+)? ?[\w/]*$))", value)
        else value
    )
