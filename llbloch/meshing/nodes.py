"""Where the nodes of a finite element space are, and which rank owns each."""

import functools

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..support.errors import InputError
from ..support.halo import HaloExchange
from ..support.internals import cell_nodes, fiat_element, global_numbers, local_nodes, owned_cells, owned_nodes
from ..support.parallel import ordered
from ..support.simplices import Locator, barycentric, components, scatter
from .box import Box, box_of, corners


class Nodes:
    def __init__(self, scalar: fd.FunctionSpace) -> None:
        self.scalar, self.mesh = scalar, scalar.mesh()
        self.comm, self.dim = self.mesh.comm, self.mesh.geometric_dimension
        #: How many nodes this rank owns. They come first, and those of its halo follow.
        self.owned = owned_nodes(scalar)
        #: The reference element.
        self.element = fiat_element(scalar)
        #: The coordinates from which anything was first computed and kept.
        self._measured: np.ndarray | None = None

    def require_unmoved(self) -> None:
        """Refuses a mesh whose coordinates have changed since they were used. It is collective."""
        has_moved = self._measured is not None and not np.array_equal(self._measured, self.mesh.coordinates.dat.data_ro)
        if self.comm.allreduce(has_moved, op=MPI.LOR):
            raise InputError("mesh: its coordinates have changed since this Space was used; make a new Space")

    def _note_coordinates(self) -> None:
        if self._measured is None:
            self._measured = self.mesh.coordinates.dat.data_ro.copy()

    @functools.cached_property
    def box(self) -> Box:
        self._note_coordinates()
        return box_of(self.mesh)

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The low and the high corner of the box around the whole mesh."""
        return self.box.low, self.box.high

    @functools.cached_property
    def inside(self) -> np.ndarray:
        """The barycentric coordinates of a cell's nodes."""
        element = self.element
        points = np.array([next(iter(node.get_point_dict())) for node in element.dual_basis()])
        return barycentric(points, np.array(element.ref_el.vertices))

    @functools.cached_property
    def nodes(self) -> np.ndarray:
        """The coordinates of this rank's nodes, those in the halo last. One on a seam is on the low face."""
        self._note_coordinates()
        X, vertices = fd.VectorFunctionSpace(self.mesh, self.scalar.ufl_element()), self.mesh.coordinates
        if vertices.function_space() == X:  # This way nothing is compiled.
            return vertices.dat.data_ro_with_halos.reshape(-1, self.dim).copy()
        if self.box.periodic.any():
            points = np.empty((local_nodes(self.scalar), self.dim))
            points[cell_nodes(self.scalar)] = self.inside @ corners(self.mesh)
            return self.box.wrapped(points)
        x = fd.Function(X).interpolate(fd.SpatialCoordinate(self.mesh))
        return x.dat.data_ro_with_halos.reshape(-1, self.dim).copy()

    @functools.cached_property
    def cells(self) -> np.ndarray:
        """The nodes of each of this rank's own cells."""
        return cell_nodes(self.scalar)[: owned_cells(self.mesh)]

    @property
    def vertices(self) -> np.ndarray:
        """The coordinates [cell, vertex, axis] of those cells."""
        return corners(self.mesh)[: len(self.cells)]

    def opened(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Those cells with no seam: the node and the position of each of their points, and each cell's points."""
        if self.box.periodic.any():
            return self.box.opened(self.cells, self.inside @ self.vertices)
        used = np.zeros(len(self.nodes), dtype=bool)
        used[self.cells] = True
        return np.flatnonzero(used), self.nodes[used], (np.cumsum(used, dtype=np.int32) - 1)[self.cells]

    def anchors(self) -> tuple[np.ndarray, np.ndarray]:
        """Each of this rank's own nodes as one of its cells has it, and a point just inside, which tells cuts apart."""
        cells, (points, hints) = cell_nodes(self.scalar), np.empty((2, *self.nodes.shape))
        positions = self.inside @ corners(self.mesh) if self.box.periodic.any() else self.nodes[cells]
        points[cells], hints[cells] = positions, 0.999 * positions + 0.001 * positions.mean(axis=1, keepdims=True)
        return points[: self.owned], hints[: self.owned]

    @functools.cached_property
    def labels(self) -> np.ndarray:
        """A number for each of this rank's own nodes, from their order in space, so that the ranks do not matter."""
        return ordered(self.comm, np.hstack(self._signature))

    def scatter(self, number: int = 0) -> np.ndarray:
        """Three numbers between -1 and 1 for each of those nodes, which look random but do not depend on the ranks."""
        return scatter(np.add(*self._signature) / 2**24 + number)

    @functools.cached_property
    def _signature(self) -> tuple[np.ndarray, np.ndarray]:
        """Nodes in one place, on the two sides of a cut, differ in their cells."""
        nodes, centres, width = self.rounded(self.nodes), self.rounded(self.vertices.mean(axis=1)), self.cells.shape[1]
        around = [np.bincount(self.cells.ravel(), np.repeat(column, width), len(nodes)) for column in centres.T]
        return self.to_owners(np.column_stack(around), MPI.SUM), nodes[: self.owned]

    def rounded(self, points: np.ndarray) -> np.ndarray:
        """Whole numbers for coordinates, which rounding on other ranks does not change."""
        low, high = self.bounds
        return np.round((points - low) / (high - low) * 2**24)

    @functools.cached_property
    def pieces(self) -> tuple[np.ndarray, int]:
        """The connected piece of the mesh that each of this rank's own nodes is in, and their number."""
        comm, owned = self.comm, self.owned
        count, label = components(cell_nodes(self.scalar), len(self.nodes))
        # Each rank numbers its own pieces. A halo node then joins its piece here to its piece on its owner.
        label = label + (comm.exscan(count) or 0)
        joins = np.unique(np.column_stack([label, self.with_halo(label[:owned, None])[:, 0].astype(int)]), axis=0)
        count, piece = components(np.concatenate(comm.allgather(joins)), comm.allreduce(count))
        return piece[label[:owned]], count

    def with_halo(self, values: np.ndarray) -> np.ndarray:
        """Adds rows for the halo to those of this rank's own nodes."""
        if self.comm.size == 1:
            return values
        result = np.empty((len(self.nodes), values.shape[1]))
        result[: len(values)] = values
        self._halo.fetch(result[: len(values)], result[len(values) :])
        return result

    def to_owners(self, values: np.ndarray, op: MPI.Op) -> np.ndarray:
        """The rows of this rank's own nodes, each combined with its copies in other ranks' halos."""
        own, copies = np.split(np.array(values, dtype=float, order="C"), [self.owned])
        self._halo.combine(copies, own, op)
        return own

    @functools.cached_property
    def _halo(self) -> HaloExchange:
        owned = self.owned
        return HaloExchange(self.comm, owned, global_numbers(self.scalar)[owned:])


def matching_vertices(whole: Nodes, part: Nodes) -> np.ndarray:
    """For each vertex that a rank owns in `part`, the number of the same one in `whole`. Both are of degree 1."""
    numbers, comm = global_numbers(whole.scalar)[whole.cells], whole.comm
    parts, found = comm.gather((whole.vertices, numbers, part.anchors()[1])), None
    if parts:
        vertices, numbers, points = map(np.concatenate, zip(*parts))
        cells = Locator(vertices)(points)[0]
        nearest = barycentric(points, vertices[cells]).argmax(axis=1)
        found = np.split(numbers[cells, nearest], np.cumsum([len(points) for *_, points in parts])[:-1])
    return comm.scatter(found)
