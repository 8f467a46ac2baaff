"""Writes the fields as the run goes: always as a snapshot, and for ParaView or as OVF if asked."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import firedrake as fd
import numpy as np

from ..case.case import Case
from ..formats import vtk
from ..formats.grid import Grid
from ..formats.ovf import write_ovf
from ..meshing.cells import cells_in, subdomains
from ..physics.terms import is_sparse
from ..simulation import Simulation, State
from ..solvers.heat.temperatures import Solution
from ..space import Space
from ..storage.series import Entry, Series, write_atomically
from ..storage.snapshot import Snapshot
from ..support.coefficients import from_values
from ..support.parallel import on_root, together
from ..support.simplices import extents

MAX_GRID_CELLS = 2**24


class Frames:
    def __init__(self, folder: Path, simulation: Simulation, case: Case) -> None:
        self.simulation, space = simulation, simulation.space
        self.folder, self.space, self.formats, mesh = folder, space, case.tables.output.formats, case.tables.mesh
        is_box = mesh.shape != "disk" and isinstance(getattr(case.physics, "Ms", 1.0), float)
        # Vectors that came out short between the nodes would cost a stiff material a huge energy.
        self.grid = partial(_grid, keep_length=case.kind == "material", thickness=mesh.thickness)
        self.cells = mesh.cells if is_box else None
        #: The largest cells of an OVF file in which each side of an interface still has its own.
        self.thinnest = _thinnest(space) if case.tables.interfaces else np.inf
        self.series = Series(folder / "frames")
        self.entries = on_root(space.comm, self.series.entries)
        on_root(space.comm, self._write_collections)

    def write(self, state: State) -> None:
        def extras(entry: Entry) -> None:
            for name, part in parts.items() if "vtk" in self.formats else ():
                self._write_vtk(entry.folder / "fields", name, part)
            if "ovf" in self.formats:
                grid = partial(self.grid, cells=self.cells, largest=self.thinnest)
                on_root(comm, lambda: write_ovf(entry.folder / "u.ovf", grid(entry.snapshot()), time=state.t))

        comm, parts = self.space.comm, self._snapshots(state)
        files = [f"fields/{name}_0.{'p' * (comm.size > 1)}vtu" if "vtk" in self.formats else None for name in parts]
        meta = {"index": state.index} | dict(zip(("vtk", "heat_vtk"), files))
        self.entries.append(self.series.write(comm, parts["fields"], meta, extras, parts.get("heat")))
        on_root(comm, self._write_collections)
        if grains := self.simulation.model.grains:
            columns = grains.table(state.u)
            rows = [columns, *zip(*(column.tolist() for column in columns.values()))]
            text = "".join(",".join(map(str, row)) + "\n" for row in rows)
            on_root(comm, lambda: write_atomically(self.folder / "grains.csv", text))

    def _snapshots(self, state: State) -> dict[str, Snapshot]:
        """The fields on the magnet, and the temperatures on the whole mesh if that has more."""
        model, field = self.simulation.model, partial(self.simulation.effective_field, state.u, state.t)
        fields = {
            "u": state.u,
            "H": field(),
            **{f"H_{p.name}": field(p.name) for p in model.operators if not is_sparse(p)},
        }
        fields |= {"grain": model.grains.at_nodes()} if model.grains else {}
        if not isinstance(heat := model.heat, Solution):
            return {"fields": Snapshot.of(self.space, state.t, **fields)}
        heat(state.t)
        for name in ("temperature", "lattice_temperature"):
            # The larger at a node between regions, so that the order of the cells does not matter.
            fields[name] = fd.assemble(fd.interpolate(model.observables[name], self.space.scalar, access=fd.MAX))
        parts = {"fields": Snapshot.of(self.space, state.t, **fields)}
        if heat.has_substrate:
            whole = {name: from_values(heat.space.scalar, values) for name, values in heat.fields(state.t).items()}
            parts["heat"] = Snapshot.of(heat.space, state.t, **whole)
        return parts

    def _write_vtk(self, folder: Path, name: str, snapshot: Snapshot) -> None:
        comm = self.space.comm
        pieces = [f"{name}_0_{rank}.vtu" for rank in range(comm.size)] if comm.size > 1 else [f"{name}_0.vtu"]
        on_root(comm, lambda: folder.mkdir(exist_ok=True))
        with together(comm):
            nodes = vtk.lattice(self.space.dim + 1, int(snapshot.exponents.max()))
            vtk.write_vtu(folder / pieces[comm.rank], *snapshot.on_lattice(nodes))
            if comm.size > 1 and comm.rank == 0:
                vtk.write_pvtu(folder / f"{name}_0.pvtu", pieces, snapshot.fields)

    def _write_collections(self) -> None:
        for key, path in (("vtk", self.folder / "fields.pvd"), ("heat_vtk", self.folder / "heat.pvd")):
            files = {f"frames/{e.folder.name}/{e.meta[key]}": e.meta["t"] for e in self.entries if e.meta.get(key)}
            if files or path.exists():
                write_atomically(path, vtk.collection(files))


def _thinnest(space: Space) -> np.ndarray:
    """The least extent of any subdomain along each axis."""
    vertices, extents = space.vertices, []
    for number in subdomains(space.mesh):
        own = vertices[cells_in(space.mesh, number)].reshape(-1, space.dim)
        ends = np.array([(sign * own).max(axis=0, initial=-np.inf) for sign in (1, -1)])
        extents.append(space.comm.allreduce(ends, op=np.maximum).sum(axis=0))
    return np.min(extents, axis=0)


def _grid(
    snapshot: Snapshot,
    cells: Sequence[int] | None,
    largest: np.ndarray | float,
    keep_length: bool,
    thickness: float | None,
) -> Grid:
    """u at the centres of a regular grid, zero outside the sample, and one cell thick where the mesh is flat.

    Without `cells`, its cells are about as large as the mesh's.
    """
    low, extent, dim = snapshot.points.min(axis=0), np.ptp(snapshot.points, axis=0), snapshot.points.shape[1]
    if cells is None:
        spacing = np.median(extents(snapshot.points[snapshot.cells]))
        spacing = max(spacing, (extent.prod() / MAX_GRID_CELLS) ** (1 / dim))
        cells = np.maximum((extent / spacing).round(), np.ceil(extent / largest - 1e-6).clip(1)).astype(int).tolist()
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
