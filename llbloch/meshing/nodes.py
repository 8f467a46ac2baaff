"""Where the nodes of a finite element space are, and which rank owns each."""

import functools
from typing import NamedTuple

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..support.errors import InputError
from ..support.halo import HaloExchange
from ..support.internals import cell_nodes, fiat_element, global_numbers, local_nodes, owned_cells, owned_nodes
from ..support.parallel import ordered
from ..support.simplices import Locator, barycentric, components, scatter
from .box import Box, OpenedCells, box_of, corners

#: Places are compared on a grid of so many steps across the box, which is far coarser than rounding errors.
GRID_STEPS = 2**24
#: A node's hint lies this fraction of the way to the middle of one of its cells.
INWARDS = 0.001


class Anchors(NamedTuple):
    """Where to evaluate a stored field for each of a rank's own nodes. Both arrays are [node, axis]."""

    #: The node's place, as one of its cells has it.
    points: np.ndarray
    #: A point just inside that cell, which tells the two sides of a cut apart.
    hints: np.ndarray


class Signature(NamedTuple):
    """What tells each of a rank's own nodes from all others, on any number of ranks. Both arrays are [node, axis]."""

    #: The sum of the rounded centres of its cells, in which the nodes on the two sides of a cut differ.
    surroundings: np.ndarray
    #: Its own rounded coordinates.
    place: np.ndarray


class Nodes:
    """The geometry of the nodes of a scalar Lagrange space, as NumPy arrays. A `Space` is one.

    A rank's own nodes come first in every array, and are followed by its *halo*: the nodes of other ranks that its
    cells touch. What is computed from the coordinates is kept, and its first use is collective.

    Attributes:
        scalar: The space.
        mesh: Its mesh.
        comm: The ranks that share the mesh.
        dim: The number of coordinates.
        owned: How many nodes this rank owns.
        element: The reference element, from FIAT.
    """

    def __init__(self, scalar: fd.FunctionSpace) -> None:
        self.scalar = scalar
        self.mesh = scalar.mesh()
        self.comm = self.mesh.comm
        self.dim = self.mesh.geometric_dimension
        self.owned = owned_nodes(scalar)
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
        """The box around the whole mesh, which also says which axes are periodic."""
        self._note_coordinates()
        return box_of(self.mesh)

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The low and the high corner of the box around the whole mesh."""
        return self.box.low, self.box.high

    @functools.cached_property
    def inside(self) -> np.ndarray:
        """The barycentric coordinates [node of the cell, vertex] of a cell's nodes."""
        # Each degree of freedom of a Lagrange element is the value at one point.
        points = [next(iter(functional.get_point_dict())) for functional in self.element.dual_basis()]
        return barycentric(np.array(points), np.array(self.element.ref_el.vertices))

    @functools.cached_property
    def nodes(self) -> np.ndarray:
        """The coordinates [node, axis] of this rank's nodes, with the halo. One on a seam is on the low face."""
        self._note_coordinates()
        vector_space = fd.VectorFunctionSpace(self.mesh, self.scalar.ufl_element())
        if self.mesh.coordinates.function_space() == vector_space:
            coordinates = self.mesh.coordinates  # This way nothing is compiled.
        elif self.box.periodic.any():
            points = np.empty((local_nodes(self.scalar), self.dim))
            points[cell_nodes(self.scalar)] = self.inside @ corners(self.mesh)
            return self.box.wrapped(points)
        else:
            coordinates = fd.Function(vector_space).interpolate(fd.SpatialCoordinate(self.mesh))
        return coordinates.dat.data_ro_with_halos.reshape(-1, self.dim).copy()

    @functools.cached_property
    def cells(self) -> np.ndarray:
        """The nodes of each of this rank's own cells."""
        return cell_nodes(self.scalar)[: owned_cells(self.mesh)]

    @property
    def vertices(self) -> np.ndarray:
        """The coordinates [cell, vertex, axis] of this rank's own cells."""
        return corners(self.mesh)[: len(self.cells)]

    def opened(self) -> OpenedCells:
        """Returns this rank's own cells, cut open along any seams, with only the points that they use."""
        if self.box.periodic.any():
            return self.box.opened(self.cells, self.inside @ self.vertices)
        is_used = np.zeros(len(self.nodes), dtype=bool)
        is_used[self.cells] = True
        point_of_node = np.cumsum(is_used, dtype=np.int32) - 1
        return OpenedCells(np.flatnonzero(is_used), self.nodes[is_used], point_of_node[self.cells])

    def anchors(self) -> Anchors:
        """Returns where to evaluate a field from another mesh, such as a checkpoint's, for this rank's own nodes."""
        cells = cell_nodes(self.scalar)
        positions = self.inside @ corners(self.mesh) if self.box.periodic.any() else self.nodes[cells]
        middles = positions.mean(axis=1, keepdims=True)
        # Of the cells at a node, the last one wins in both arrays.
        points = np.empty(self.nodes.shape)
        hints = np.empty(self.nodes.shape)
        points[cells] = positions
        hints[cells] = (1 - INWARDS) * positions + INWARDS * middles
        return Anchors(points[: self.owned], hints[: self.owned])

    @functools.cached_property
    def labels(self) -> np.ndarray:
        """A number for each of this rank's own nodes, from their order in space, so that the ranks do not matter."""
        return ordered(self.comm, np.hstack(self._signature))

    def scatter(self, number: int = 0) -> np.ndarray:
        """Returns three values between −1 and 1 for each own node, which look random but do not depend on the ranks.

        Each `number` gives other values.
        """
        surroundings, place = self._signature
        return scatter((surroundings + place) / GRID_STEPS + number)

    @functools.cached_property
    def _signature(self) -> Signature:
        places = self.rounded(self.nodes)
        centres = self.rounded(self.vertices.mean(axis=1))
        centre_by_corner = np.repeat(centres, self.cells.shape[1], axis=0)
        sums = [np.bincount(self.cells.ravel(), along_axis, len(places)) for along_axis in centre_by_corner.T]
        surroundings = self.to_owners(np.column_stack(sums), MPI.SUM)
        return Signature(surroundings, places[: self.owned])

    def rounded(self, points: np.ndarray) -> np.ndarray:
        """Returns whole numbers for the coordinates of some points, which rounding on other ranks does not change."""
        return np.round((points - self.box.low) / self.box.size * GRID_STEPS)

    @functools.cached_property
    def pieces(self) -> tuple[np.ndarray, int]:
        """The connected piece of the mesh that each of this rank's own nodes is in, and the number of pieces."""
        comm = self.comm
        # Each rank finds the fragments into which its own nodes and its halo fall, and numbers them after the others'.
        fragment_count, fragment = components(cell_nodes(self.scalar), len(self.nodes))
        fragment = fragment + (comm.exscan(fragment_count) or 0)
        own_fragment = fragment[: self.owned]

        # A node of the halo joins its fragment here to its fragment on its owner.
        fragment_on_owner = self.with_halo(own_fragment[:, None])[:, 0].astype(int)
        own_joins = np.unique(np.column_stack([fragment, fragment_on_owner]), axis=0)
        joins = np.concatenate(comm.allgather(own_joins))
        piece_count, piece_of_fragment = components(joins, comm.allreduce(fragment_count))
        return piece_of_fragment[own_fragment], piece_count

    def with_halo(self, values: np.ndarray) -> np.ndarray:
        """Returns the rows of this rank's own nodes, followed by their owners' rows for the halo. It is collective."""
        if self.comm.size == 1:
            return values
        result = np.empty((len(self.nodes), values.shape[1]))
        own = result[: len(values)]
        halo = result[len(values) :]
        own[:] = values
        self._halo.fetch(own, halo)
        return result

    def to_owners(self, values: np.ndarray, op: MPI.Op) -> np.ndarray:
        """Returns the rows of this rank's own nodes, combined with their copies in other halos. It is collective.

        Args:
            values: A row for each node, with the halo.
            op: How to combine them, such as MPI.SUM.
        """
        rows = np.array(values, dtype=float, order="C")
        own = rows[: self.owned]
        halo = rows[self.owned :]
        self._halo.combine(halo, own, op)
        return own

    @functools.cached_property
    def _halo(self) -> HaloExchange:
        halo_numbers = global_numbers(self.scalar)[self.owned :]
        return HaloExchange(self.comm, self.owned, halo_numbers)


def matching_vertices(whole: Nodes, part: Nodes) -> np.ndarray:
    """Returns, for each vertex that this rank owns in `part`, the global number of the same vertex in `whole`.

    Both are of degree 1. It is collective, and rank 0 does the search, since the two meshes are divided differently.
    """
    comm = whole.comm
    vertices_by_rank = comm.gather(whole.vertices)
    numbers_by_rank = comm.gather(global_numbers(whole.scalar)[whole.cells])
    hints_by_rank = comm.gather(part.anchors().hints)
    if comm.rank > 0:
        return comm.scatter(None)

    vertices = np.concatenate(vertices_by_rank)
    numbers = np.concatenate(numbers_by_rank)
    hints = np.concatenate(hints_by_rank)
    cells, _ = Locator(vertices)(hints)
    nearest_vertex = barycentric(hints, vertices[cells]).argmax(axis=1)
    ends = np.cumsum([len(of_rank) for of_rank in hints_by_rank])
    return comm.scatter(np.split(numbers[cells, nearest_vertex], ends[:-1]))
