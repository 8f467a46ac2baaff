"""Writes u and H as the run goes: always as a snapshot, and for ParaView or as OVF if asked."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import firedrake as fd
import numpy as np

from ..case.case import Case
from ..formats import vtk
from ..formats.grid import Grid
from ..formats.ovf import write_ovf
from ..space import Space
from ..storage.series import Entry, Series, write_atomically
from ..storage.snapshot import Snapshot
from ..support.parallel import on_root, together
from ..support.simplices import extents

MAX_GRID_CELLS = 2**24


class Frames:
    def __init__(self, folder: Path, space: Space, case: Case) -> None:
        self.folder, self.space, self.formats, mesh = folder, space, case.tables.output.formats, case.tables.mesh
        is_box = mesh.shape != "disk" and isinstance(getattr(case.physics, "Ms", 1.0), float)
        # Vectors that came out short between the nodes would cost a stiff material a huge energy.
        self.grid = partial(
            _grid, cells=mesh.cells if is_box else None, keep_length=case.kind == "material", thickness=mesh.thickness
        )
        self.series = Series(folder / "frames")
        self.entries = on_root(space.comm, self.series.entries)
        on_root(space.comm, self._write_collection)

    def write(self, index: int, t: float, **fields: fd.Function) -> None:
        def extras(entry: Entry) -> None:
            if "vtk" in self.formats:
                self._write_vtk(entry.folder / "fields", snapshot)
            if "ovf" in self.formats:
                on_root(comm, lambda: write_ovf(entry.folder / "u.ovf", self.grid(entry.snapshot()), time=t))

        comm, snapshot = self.space.comm, Snapshot.of(self.space, t, **fields)
        meta = {"index": index, "vtk": f"fields/fields_0.{'p' * (comm.size > 1)}vtu" if "vtk" in self.formats else None}
        self.entries.append(self.series.write(comm, snapshot, meta, extras))
        on_root(comm, self._write_collection)

    def _write_vtk(self, folder: Path, snapshot: Snapshot) -> None:
        comm = self.space.comm
        pieces = [f"fields_0_{rank}.vtu" for rank in range(comm.size)] if comm.size > 1 else ["fields_0.vtu"]
        on_root(comm, lambda: folder.mkdir(exist_ok=True))
        with together(comm):
            nodes = vtk.lattice(self.space.dim + 1, self.space.full_degree)
            vtk.write_vtu(folder / pieces[comm.rank], *snapshot.on_lattice(nodes))
            if comm.size > 1 and comm.rank == 0:
                vtk.write_pvtu(folder / "fields_0.pvtu", pieces, snapshot.fields)

    def _write_collection(self) -> None:
        files = {f"frames/{e.folder.name}/{e.meta['vtk']}": e.meta["t"] for e in self.entries if e.meta.get("vtk")}
        if files or (self.folder / "fields.pvd").exists():
            write_atomically(self.folder / "fields.pvd", vtk.collection(files))


def _grid(snapshot: Snapshot, cells: Sequence[int] | None, keep_length: bool, thickness: float | None) -> Grid:
    """u at the centres of a regular grid, zero outside the sample, and one cell thick where the mesh is flat.

    Without `cells`, its cells are about as large as the mesh's.
    """
    low, extent, dim = snapshot.points.min(axis=0), np.ptp(snapshot.points, axis=0), snapshot.points.shape[1]
    if cells is None:
        spacing = np.median(extents(snapshot.points[snapshot.cells]))
        spacing = max(spacing, (extent.prod() / MAX_GRID_CELLS) ** (1 / dim))
        cells = np.maximum((extent / spacing).round(), 1).astype(int).tolist()
    step = extent / cells
    flat = 3 - dim
    grid = Grid(
        np.append(low, [0] * flat),
        np.append(step, [thickness or step.min()] * flat),
        np.zeros((*cells, *[1] * flat, 3)),
    )
    grid.values.reshape(-1, 3)[:] = np.nan_to_num(
        snapshot.evaluate(grid.centres().reshape(-1, 3)[:, :dim], keep_length=keep_length)
    )
    return grid
