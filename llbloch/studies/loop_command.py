"""`llbloch loop`: a case's hysteresis loop, written into a folder from which it can resume."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
from mpi4py import MPI
from tqdm import tqdm

from ..case.build import build_simulation
from ..case.case import Case
from ..case.unused import TASKS, warn_of_unused
from ..runs import checkpoints
from ..runs.folder import Folder
from ..runs.record import check_continues, describe
from ..runs.stopping import STOP_SIGNALS, Stopper, noting
from ..storage.series import Entry, write_atomically
from ..support.coefficients import from_values, numbers
from ..support.errors import InputError, RunError, RunStopped
from ..support.parallel import on_root
from .hysteresis import PRECISION, Found, Loop
from .plots import plot_loop

#: At most this much work is lost to a crash.
CHECKPOINT_SECONDS = 10


def run_loop(case: Case, out: Path, resume: bool, overwrite: bool, progress: bool, wall_time: float) -> str:
    """Returns what to print."""
    comm, folder, stopper, table = MPI.COMM_WORLD, Folder(out), Stopper(wall_time), case.tables.loop
    if not table:
        raise InputError(f"{case.path}: loop: is missing; add it, with the largest swept field as `field`")
    warn_of_unused(case, TASKS["loop"])

    def claim() -> Entry | None:
        if not folder.claim(resume, overwrite):
            return None
        check_continues(case, record := folder.read_record())
        if record.get("command") != "loop":
            raise InputError(f"{out}: holds a run, not a loop; choose another --out")
        return [None, *folder.checkpoints.entries()][-1] if record["status"] != "starting" else None

    def save(status: str) -> None:
        meta = {"index": len(found.rows), "found": dataclasses.asdict(found)}
        checkpoints.save_fields(out, space, 0.0, meta, u=from_values(space.V, u))
        on_root(comm, lambda: write_atomically(out / "loop.csv", found.table().to_csv(index=False)))
        on_root(comm, lambda: folder.write_record(status, record))

    with contextlib.closing(folder), case.blame():
        entry = on_root(comm, lambda: claim() if out.exists() else None)
        simulation = build_simulation(case, resuming=entry is not None, checkpoint=entry)
        space, loop = simulation.space, Loop(simulation, table.field, table.points)
        u = checkpoints.restore_fields(entry, space, ["u"])["u"] if entry else simulation.initial.dat.data_ro.copy()
        found = Found.restored(entry.meta["found"]) if entry else Found()
        steps = loop.follow(u, found)
        u = next(steps, u)  # Earlier results are touched only once that has worked.
        if on_root(comm, claim) != entry:
            raise InputError(f"{out}: another run has just written to it; run the command again")
        record = on_root(comm, lambda: describe(case) | {"command": "loop"})
        on_root(comm, lambda: None if entry else folder.start(record))
        bar = tqdm(total=len(loop.fields), initial=len(found.rows), unit="field", disable=not progress or comm.rank > 0)
        saved = -math.inf
        with noting(*STOP_SIGNALS), bar:
            try:
                for u in steps:  # noqa: B007
                    bar.update()
                    flags = comm.allreduce(
                        stopper.is_due() + 2 * (time.monotonic() - saved > CHECKPOINT_SECONDS), MPI.BOR
                    )
                    if flags & 1 and len(found.rows) < len(loop.fields):
                        raise RunStopped(f"Stopped after {len(found.rows)} fields, as told. Continue with --resume.")
                    if flags & 2:
                        save("running")
                        saved = time.monotonic()
            except RunError:
                save("stopped")
                raise
        save("finished")
        in_si = case.kind == "material"
        # Where Ms is the same throughout the magnet, the moment only repeats the mean of u.
        repeats = all(abs(row.get("moment", math.inf) - row["along"]) < 1e-9 for row in found.rows)
        with_moment = numbers(simulation.model.weight) is None and not repeats
        on_root(comm, lambda: _draw(found, in_si, with_moment, out / "loop.png"))
    lines = _summary(found, " A/m" if in_si else "", with_moment)
    return "\n".join([*lines, f"Wrote {out / 'loop.csv'} and {out / 'loop.png'}"])


def _draw(found: Found, in_si: bool, with_moment: bool, path: Path) -> None:
    figure = plot_loop(found.table(), pd.DataFrame(found.beside_jumps), in_si, with_moment and found.has_moment)
    figure.savefig(path)


def _summary(found: Found, unit: str, with_moment: bool) -> list[str]:
    """Returns the lines that give the loop's figures."""
    table = found.table()

    def figures(prefix: str, quantity: str, suffix: str) -> Iterator[str]:
        coercivity = table.attrs[f"{prefix}coercivity"]
        if math.isnan(coercivity):
            reason = f"{quantity} does not reverse on both branches"
            yield f"Coercivity{suffix}: not reached, since {reason}. Raise loop.field."
        else:
            yield f"Coercivity{suffix}: {coercivity:.5g}{unit}"
        yield f"Remanence{suffix}: {table.attrs[f'{prefix}remanence']:.5g}"
        falling, rising = table.attrs[f"{prefix}zeros"]
        if abs(falling + rising) > 0.01 * abs(coercivity) + PRECISION * table.field.max():
            yield f"The loop{suffix} is centred on {(falling + rising) / 2:.5g}{unit}"

    lines = list(figures("", "u", ""))
    if with_moment and found.has_moment:
        lines.insert(0, "Ms varies. The first figures are those of the mean of u; a magnetometer measures the moment.")
        lines += figures("moment_", "the moment", " of the moment")
    elif with_moment:
        lines.append("Coercivity of the moment: not known, since llbloch 0.2 began this loop. Use --overwrite for it.")
    if jumps := table.attrs["jumps"]:
        lines.append(f"Jumps at: {', '.join(f'{field:.5g}' for field in jumps)}{unit}")
    return lines
