"""`llbloch loop`: a case's hysteresis loop, written into a folder from which it can resume."""

import contextlib
import copy
import dataclasses
import math
import signal
import time
from pathlib import Path

import pandas as pd
from mpi4py import MPI
from tqdm import tqdm

from ..case.build import build_simulation
from ..case.case import Case
from ..runs import checkpoints
from ..runs.folder import Folder
from ..runs.record import check_continues, describe
from ..runs.stopping import Stopper, noting
from ..storage.series import Entry, write_atomically
from ..support.coefficients import from_values
from ..support.errors import InputError, RunError
from ..support.parallel import on_root
from .hysteresis import Found, Loop
from .plots import plot_loop

#: At most this much work is lost to a crash.
CHECKPOINT_SECONDS = 10


def run_loop(case: Case, out: Path, resume: bool, overwrite: bool, progress: bool, wall_time: float) -> str:
    """Returns what to print."""
    comm, folder, stopper, table = MPI.COMM_WORLD, Folder(out), Stopper(wall_time), case.tables.loop
    if not table:
        raise InputError(f"{case.path}: loop: is missing; add it, with the largest swept field as `field`")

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
        simulation = build_simulation(case, resuming=entry is not None)
        space, loop = simulation.space, Loop(simulation, table.field, table.points)
        u = checkpoints.restore_fields(entry, space, ["u"])["u"] if entry else simulation.initial.dat.data_ro.copy()
        found = Found(**copy.deepcopy(entry.meta["found"])) if entry else Found()
        steps = loop.follow(u, found)
        u = next(steps, u)  # Earlier results are touched only once that has worked.
        if on_root(comm, claim) != entry:
            raise InputError(f"{out}: another run has just written to it; run the command again")
        record = on_root(comm, lambda: describe(case) | {"command": "loop"})
        on_root(comm, lambda: None if entry else folder.start(record))
        bar = tqdm(total=len(loop.fields), initial=len(found.rows), unit="field", disable=not progress or comm.rank > 0)
        saved = -math.inf
        with noting(signal.SIGINT, signal.SIGTERM, signal.SIGUSR1), bar:
            try:
                for u in steps:  # noqa: B007
                    bar.update()
                    flags = comm.allreduce(
                        stopper.is_due() + 2 * (time.monotonic() - saved > CHECKPOINT_SECONDS), MPI.BOR
                    )
                    if flags & 1 and len(found.rows) < len(loop.fields):
                        raise RunError(f"Stopped after {len(found.rows)} fields, as told. Continue with --resume.")
                    if flags & 2:
                        save("running")
                        saved = time.monotonic()
            except RunError:
                save("stopped")
                raise
        save("finished")
        on_root(comm, lambda: plot_loop(found.table(), case.kind == "material").savefig(out / "loop.png"))
    summary = _summary(found.table(), " A/m" * (case.kind == "material"))
    return f"{summary}\nWrote {out / 'loop.csv'} and {out / 'loop.png'}"


def _summary(table: pd.DataFrame, unit: str) -> str:
    coercivity, (down, up), jumps = (table.attrs[name] for name in ("coercivity", "zeros", "jumps"))
    lines = [f"Coercivity: {coercivity:.5g}{unit}", f"Remanence: {table.attrs['remanence']:.5g}"]
    if math.isnan(coercivity):
        lines[0] = "Coercivity: not reached, since u does not reverse on both branches. Raise loop.field."
    elif abs(down + up) > 0.01 * abs(coercivity) + 1e-4 * table.field.max():
        lines.append(f"The loop is centred on {(down + up) / 2:.5g}{unit}")
    return "\n".join(lines + [f"Jumps at: {', '.join(f'{field:.5g}' for field in jumps)}{unit}"] * bool(jumps))
