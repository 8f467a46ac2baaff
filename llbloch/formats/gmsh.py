"""Turns a Gmsh file into a checked mesh of simplices with its physical groups."""

import warnings
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..support.errors import AccuracyWarning, InputError
from ..support.simplices import Locator
from .gmsh_format import Block, Content, DimTag, parse
from .gmsh_sections import damaged
from .text import naming, read_bytes

MAX_MESH_BYTES = 2**30
#: The limit on the cells, counted once for each group that they are in.
MAX_MEMBERSHIPS = 100_000_000
MAX_COORDINATE = 1e30
#: How far a node may be from the plane or the axis, relative to the mesh's extent.
FLATNESS = 1e-8
#: The least determinant of a cell's edges, relative to the cell's extent.
DEGENERACY = 1e-12
#: Overlaps are looked for between up to this many cells and those nearest to each.
OVERLAP_SAMPLES = 50_000
OVERLAP_NEIGHBOURS = 8
#: A point lies in a cell if no barycentric coordinate is below minus this, which allows for rounding.
INSIDE_SLACK = 1e-9
#: Gmsh's words for the parts of a geometry, by their dimension.
ENTITY_KINDS = ("Point", "Curve", "Surface", "Volume")


@dataclass(frozen=True)
class GmshMesh:
    """The simplices of the highest dimension in a file, in either orientation, and the nodes that they use.

    Attributes:
        points: The coordinates [node, axis] in the file's units, with as many axes as the cells have dimensions.
        cells: The indices [cell, vertex] of the points.
        groups: The sorted indices of the cells of each physical group, by its number. Groups may overlap, and may
            leave cells out.
        names: The number of each of those groups that has a name.
        other_names: The names of groups of a lower dimension, which cannot be regions.
    """

    points: np.ndarray
    cells: np.ndarray
    groups: dict[int, np.ndarray]
    names: dict[str, int]
    other_names: set[str]


def read_gmsh(path: Path) -> GmshMesh:
    """Returns the mesh in a file of format 2.2 or 4.1, text or binary."""
    data = read_bytes(path, MAX_MESH_BYTES)
    with naming(path), np.errstate(invalid="ignore"):  # Damaged binary data holds signalling NaNs.
        content = parse(data)
        mesh = _mesh(content)
    _warn_of_parts_left_out(path, content.left_out, dim=mesh.points.shape[1])
    return mesh


def _warn_of_parts_left_out(path: Path, left_out: set[DimTag], dim: int) -> None:
    highest = max((part_dim for part_dim, _ in left_out), default=0)
    if highest < dim:
        return
    kind = ENTITY_KINDS[highest]
    numbers = sorted(number for part_dim, number in left_out if part_dim == highest)
    warnings.warn(
        f"{path}: {kind} {', '.join(map(str, numbers[:10]))} of the geometry has no cells, and is left out of the "
        f"sample. Gmsh saves only what is in a physical group: add it to a Physical {kind}.",
        AccuracyWarning,
        stacklevel=3,
    )


def _mesh(content: Content) -> GmshMesh:
    dim, blocks = _blocks_of_cells(content.blocks)
    elements = np.concatenate([block.nodes for block in blocks])
    used_nodes, elements = _renumbered(content.nodes.tags, elements)
    points = _flattened(content.nodes.points[used_nodes].astype(float), dim)
    cells, cell_of_element = _distinct(elements)
    _require_volumes(points, cells)
    _require_no_overlaps(points[cells])

    groups = _groups(blocks, cell_of_element)
    names = _names(content.names, dim, groups)
    lower_names = {name for (group_dim, _), name in content.names.items() if group_dim < dim}
    return GmshMesh(points, cells, groups, names, other_names=lower_names - set(names))


def _blocks_of_cells(blocks: list[Block]) -> tuple[int, list[Block]]:
    """Returns the highest dimension of any element, and the blocks of that dimension, which must hold simplices."""
    blocks = [block for block in blocks if len(block.nodes)]
    dim = max((block.element_type.dim for block in blocks), default=0)
    if dim == 0:
        raise InputError(
            "it holds no lines, triangles or tetrahedra. Mesh the geometry, and put the sample in a physical group."
        )
    blocks = [block for block in blocks if block.element_type.dim == dim]
    for block in blocks:
        if block.element_type.node_count != dim + 1:
            name = block.element_type.name
            remedy = "without Recombine"
            if "order" in name:
                remedy = "with Mesh.ElementOrder = 1 (mesh.degree sets the order)"
            raise InputError(f"it has {name}, but only first-order simplices are supported. Mesh again {remedy}.")
    return dim, blocks


def _renumbered(tags: np.ndarray, elements: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the indices of the nodes in use, and the elements in terms of those. `tags` may be sparse and huge."""
    sorted_tags, order = np.unique(tags, return_index=True)
    if len(sorted_tags) != len(tags):
        raise damaged("two nodes have the same number")
    places = np.searchsorted(sorted_tags, elements)
    if places.max() >= len(sorted_tags) or (sorted_tags[places] != elements).any():
        raise damaged("an element refers to a node that does not exist")
    is_used = np.zeros(len(sorted_tags), bool)
    is_used[places] = True
    new_index = (np.cumsum(is_used) - 1).astype(np.int32)
    return order[is_used], new_index[places]


def _flattened(points: np.ndarray, dim: int) -> np.ndarray:
    """Returns the first `dim` coordinates of the points, whose others must be zero."""
    if not (np.abs(points) < MAX_COORDINATE).all():
        raise InputError(f"a coordinate is NaN or beyond {MAX_COORDINATE:g}. Check the geometry and mesh it again.")
    extent = np.ptp(points, axis=0)
    tolerance = FLATNESS * extent.max()
    if np.abs(points[:, dim:]).max(initial=0) <= tolerance:
        return np.ascontiguousarray(points[:, :dim])

    shape = "line" if dim == 1 else "surface"
    place = "on the x axis" if dim == 1 else "in the plane z = 0"
    is_parallel = extent[dim:].max() <= tolerance
    if is_parallel:
        where = ", ".join(f"{'xyz'[axis]} = {points[0, axis]:g}" for axis in range(dim, 3))
        shift = np.zeros(3)
        shift[dim:] -= points[0, dim:]
        vector = ", ".join(f"{value:.16g}" for value in shift)
        raise InputError(f"the {shape} lies at {where}, not {place}. Move it in Gmsh with Translate {{{vector}}}.")
    raise InputError(
        f"the mesh is a {shape} that does not lie {place}. Rotate it there or, if it bounds the sample, "
        f"add a Physical {ENTITY_KINDS[dim + 1]} and mesh with `gmsh -{dim + 1}`."
    )


def _distinct(elements: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the distinct elements in their first order, and the index of each element among those.

    Version 2.2 repeats an element for each group that it is in.
    """
    keys = np.sort(elements, axis=1)
    order = np.lexsort(keys.T)
    # The sort is stable, so each run of equal elements opens with the first of them.
    opens_run = np.append(True, np.diff(keys[order], axis=0).any(axis=1))
    run = np.cumsum(opens_run) - 1
    first_equal = np.empty_like(order)
    first_equal[order] = order[opens_run][run]
    is_first = first_equal == np.arange(len(elements))
    new_index = np.cumsum(is_first) - 1
    return elements[is_first], new_index[first_equal]


def _require_volumes(points: np.ndarray, cells: np.ndarray) -> None:
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    extents = np.abs(edges).max(axis=(1, 2), keepdims=True)
    edges /= np.maximum(extents, np.finfo(float).tiny)
    with np.errstate(divide="ignore"):
        has_volume = np.abs(np.linalg.det(edges)) > DEGENERACY
    degenerate = cells[~has_volume]
    if len(degenerate):
        where = _coordinates(points[degenerate[0, 0]])
        raise InputError(
            f"it has degenerate cells of no volume ({len(degenerate)}, the first at {where}). "
            "Repair the geometry there and mesh it again."
        )


def _require_no_overlaps(vertices: np.ndarray) -> None:
    """Refuses a mesh in which a cell's centre lies in another cell. Grains that only touch along a curve pass."""
    locator = Locator(vertices)
    sampled = np.arange(0, len(vertices), 1 + len(vertices) // OVERLAP_SAMPLES)
    centres = locator.centres[sampled]
    neighbours, _, depths = locator.near(centres, OVERLAP_NEIGHBOURS)
    is_in_other = (depths > -INSIDE_SLACK) & (neighbours != sampled[:, None])
    overlapping = centres[is_in_other.any(axis=1)]
    if len(overlapping):
        where = _coordinates(overlapping[0])
        raise InputError(f"its parts overlap, as at {where}. Join them in Gmsh with BooleanFragments, and mesh again.")


def _coordinates(point: Iterable[float]) -> str:
    return "(" + ", ".join(f"{value:g}" for value in point) + ")"


def _groups(blocks: list[Block], cell_of_element: np.ndarray) -> dict[int, np.ndarray]:
    """Returns the sorted cells of each physical group."""
    if sum(len(block.nodes) * len(block.groups) for block in blocks) > MAX_MEMBERSHIPS:
        raise InputError(f"its physical groups hold more than {MAX_MEMBERSHIPS:,} cells in all. Use fewer groups.")
    parts = defaultdict(list)
    start = 0
    for block in blocks:
        end = start + len(block.nodes)
        for group in block.groups:
            parts[group].append(cell_of_element[start:end])
        start = end
    return {group: np.unique(np.concatenate(parts[group])) for group in sorted(parts)}


def _names(all_names: dict[DimTag, str], dim: int, groups: dict[int, np.ndarray]) -> dict[str, int]:
    """Returns the number of each named group that has cells."""
    declared = {number: name for (group_dim, number), name in all_names.items() if group_dim == dim and name}
    if declared and not groups:
        raise InputError(
            "it names physical groups but no cell is in one, as happens with Mesh.SaveAll in format 2.2. "
            "Save it without Mesh.SaveAll, or in format 4.1."
        )
    names: dict[str, int] = {}
    for number, name in declared.items():
        if number not in groups:
            continue
        if name in names:
            raise InputError(f"physical groups {names[name]} and {number} are both named {name!r}. Rename one.")
        names[name] = number
    return names
