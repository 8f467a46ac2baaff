"""Turning a Gmsh file into a checked mesh of simplices with its physical groups."""

import warnings
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..support.errors import AccuracyWarning, InputError
from ..support.simplices import Locator
from .gmsh_format import ELEMENTS, Block, Content, damaged, parse
from .text import read_bytes

MAX_MESH_BYTES = 2**30
MAX_MEMBERSHIPS = 100_000_000  # cells, counted once for each group they are in
OVERLAP_SAMPLES = 50_000
MAX_COORDINATE = 1e30
FLATNESS = 1e-8  # distance from the plane or the axis, relative to the mesh's extent
DEGENERACY = 1e-12  # determinant of a cell's edges, relative to the cell's extent


@dataclass(frozen=True)
class GmshMesh:
    """The simplices of the highest dimension in a file, in either orientation, and the nodes that they use."""

    points: np.ndarray  # (n, dim), in the file's units
    cells: np.ndarray  # (m, dim + 1) indices of points
    groups: dict[int, np.ndarray]  # physical number -> sorted cell indices; groups may overlap or leave cells out
    names: dict[str, int]  # name -> a key of `groups`
    other_names: set[str]  # groups of a lower dimension, which cannot be regions


def read_gmsh(path: Path) -> GmshMesh:
    """Read a mesh in format 2.2 or 4.1, text or binary."""
    data = read_bytes(path, MAX_MESH_BYTES)
    try:
        with np.errstate(invalid="ignore"):  # Damaged binary data holds signalling NaNs.
            mesh = _mesh(content := parse(data))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if missing := sorted(part for part in content.left_out if part[0] >= mesh.points.shape[1]):
        kind = ["Point", "Curve", "Surface", "Volume"][missing[-1][0]]
        numbers = ", ".join([str(number) for dim, number in missing if dim == missing[-1][0]][:10])
        warnings.warn(f"{path}: {kind} {numbers} of the geometry has no cells, and is left out of the sample. Gmsh "
                      f"saves only what is in a physical group: add it to a Physical {kind}.",
                      AccuracyWarning, stacklevel=2)  # fmt: skip
    return mesh


def _mesh(content: Content) -> GmshMesh:
    dim, blocks = _top_blocks(content.blocks)
    used, cells = _renumber(content.tags, np.concatenate([block.nodes for block in blocks]))
    points = _flatten(content.points[used].astype(float), dim)
    cells, new_index = _deduplicate(cells)
    _check_volumes(points, cells)
    _check_overlaps(points[cells])
    groups = _groups(blocks, new_index)
    names = _names(content.names, dim, groups)
    other_names = {name for (group_dim, _), name in content.names.items() if group_dim < dim}
    return GmshMesh(points, cells, groups, names, other_names - set(names))


def _top_blocks(blocks: list[Block]) -> tuple[int, list[Block]]:
    blocks = [block for block in blocks if len(block.nodes)]
    dim = max((ELEMENTS[block.kind][0] for block in blocks), default=0)
    if dim == 0:
        raise InputError(
            "it holds no lines, triangles or tetrahedra. Mesh the geometry, and put the sample in a physical group."
        )
    blocks = [block for block in blocks if ELEMENTS[block.kind][0] == dim]
    for block in blocks:
        _, nodes, name = ELEMENTS[block.kind]
        if nodes != dim + 1:
            remedy = (
                "with Mesh.ElementOrder = 1 (mesh.degree sets the order)" if "order" in name else "without Recombine"
            )
            raise InputError(f"it has {name}, but only first-order simplices are supported. Mesh again {remedy}.")
    return dim, blocks


def _renumber(tags: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the nodes in use, and the cells in terms of those. Node numbers may be sparse and huge."""
    known, first = np.unique(tags, return_index=True)
    if len(known) != len(tags):
        raise damaged("two nodes have the same number")
    rank = np.searchsorted(known, cells)
    if rank.max() >= len(known) or (known[rank] != cells).any():
        raise damaged("an element refers to a node that does not exist")
    used = np.zeros(len(known), bool)
    used[rank] = True
    return first[used], (np.cumsum(used) - 1).astype(np.int32)[rank]


def _flatten(points: np.ndarray, dim: int) -> np.ndarray:
    if not (np.abs(points) < MAX_COORDINATE).all():
        raise InputError(f"a coordinate is NaN or beyond {MAX_COORDINATE:g}. Check the geometry and mesh it again.")
    extent = np.ptp(points, axis=0)
    tolerance = FLATNESS * extent.max()
    if np.abs(points[:, dim:]).max(initial=0) <= tolerance:
        return np.ascontiguousarray(points[:, :dim])
    shape, place, group = (
        ("line", "on the x axis", "Surface") if dim == 1 else ("surface", "in the plane z = 0", "Volume")
    )
    if extent[dim:].max() <= tolerance:
        where = ", ".join(f"{'xyz'[axis]} = {points[0, axis]:g}" for axis in range(dim, 3))
        shift = ", ".join(["0"] * dim + [f"{0 - value:.16g}" for value in points[0, dim:]])
        raise InputError(f"the {shape} lies at {where}, not {place}. Move it in Gmsh with Translate {{{shift}}}.")
    raise InputError(
        f"the mesh is a {shape} that does not lie {place}. Rotate it there or, if it bounds the sample, "
        f"add a Physical {group} and mesh with `gmsh -{dim + 1}`."
    )


def _deduplicate(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct cells in their first order, and each row's new index. Version 2.2 repeats a cell for each group."""
    keys = np.sort(cells, axis=1)
    order = np.lexsort(keys.T)
    opens = np.append(True, np.diff(keys[order], axis=0).any(axis=1))
    original = np.empty_like(order)
    original[order] = order[opens][np.cumsum(opens) - 1]
    keep = original == np.arange(len(cells))
    return cells[keep], (np.cumsum(keep) - 1)[original]


def _check_volumes(points: np.ndarray, cells: np.ndarray) -> None:
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    edges /= np.maximum(np.abs(edges).max(axis=(1, 2), keepdims=True), np.finfo(float).tiny)
    with np.errstate(divide="ignore"):
        flat = np.flatnonzero(~(np.abs(np.linalg.det(edges)) > DEGENERACY))
    if len(flat):
        where = ", ".join(f"{value:g}" for value in points[cells[flat[0], 0]])
        raise InputError(
            f"it has degenerate cells of no volume ({len(flat)}, the first at ({where})). "
            "Repair the geometry there and mesh it again."
        )


def _check_overlaps(vertices: np.ndarray) -> None:
    """No cell's centre may lie in another cell. Grains that only touch along a curve pass."""
    locator = Locator(vertices)
    chosen = np.arange(0, len(vertices), 1 + len(vertices) // OVERLAP_SAMPLES)
    near, _, depths = locator.near(locator.centres[chosen], 8)
    if (inside := ((depths > -1e-9) & (near != chosen[:, None])).any(axis=1)).any():
        where = ", ".join(f"{value:g}" for value in locator.centres[chosen[inside.argmax()]])
        raise InputError(
            f"its parts overlap, as at ({where}). Join them in Gmsh with BooleanFragments, and mesh again."
        )


def _groups(blocks: list[Block], new_index: np.ndarray) -> dict[int, np.ndarray]:
    if sum(len(block.nodes) * len(block.groups) for block in blocks) > MAX_MEMBERSHIPS:
        raise InputError(f"its physical groups hold more than {MAX_MEMBERSHIPS:,} cells in all. Use fewer groups.")
    parts, start = defaultdict(list), 0
    for block in blocks:
        cells = new_index[start : start + len(block.nodes)]
        start += len(cells)
        for group in block.groups:
            parts[group].append(cells)
    return {group: np.unique(np.concatenate(parts[group])) for group in sorted(parts)}


def _names(all_names: dict[tuple[int, int], str], dim: int, groups: dict[int, np.ndarray]) -> dict[str, int]:
    declared = {number: name for (group_dim, number), name in all_names.items() if group_dim == dim and name}
    if declared and not groups:
        raise InputError(
            "it names physical groups but no cell is in one, as happens with Mesh.SaveAll in format 2.2. "
            "Save it without Mesh.SaveAll, or in format 4.1."
        )
    names: dict[str, int] = {}
    for number, name in declared.items():
        if number in groups and names.setdefault(name, number) != number:
            raise InputError(f"physical groups {names[name]} and {number} are both named {name!r}. Rename one.")
    return names
