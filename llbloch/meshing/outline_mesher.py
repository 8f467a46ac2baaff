"""Has Gmsh mesh a shape with cells that follow other outlines within it, and that match across the seams.

Gmsh's tolerances are absolute. So lengths here are in units of the cells, and the sample's low corner is the origin.
"""

import math
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np

from ..support.errors import InputError
from ..support.simplices import kd_tree
from .gmsh_session import AXES, gmsh_session, simplices_in
from .outlines import Outline

#: Places that are closer than this are one.
SAME = 1e-5
#: A point that is further than this beyond an outline is on its wrong side.
ASTRAY = 0.05
#: Gmsh gets lengths with so many decimals, so that the mesh does not depend on the units in which they were given.
DECIMALS = 9
#: Around a region with finer cells, they grow by this fraction of the distance from it.
GROWTH = 0.3
#: The distance from a region is measured from at most so many points along each of its curves, or across its faces.
MOST_SAMPLES = {2: 2000, 3: 100}
#: With this size, the mean edge of Gmsh's mesh is about 1 long, by dimension.
SIZE = {2: 1.0, 3: 0.8}
#: An axis and an angle. They turn a ball's poles and seam away from its planes of symmetry, where other outlines run.
ASKEW = (1.0, 0.6, 0.3, 0.7)
OPTIONS = {
    "Geometry.ToleranceBoolean": SAME,
    # A short side must not make the cells around it small.
    "Mesh.MeshSizeExtendFromBoundary": 0,
    "Mesh.MeshSizeFromPoints": 0,
}

#: Gmsh knows an entity by its dimension and its tag.
Entity = tuple[int, int]


class Insert(NamedTuple):
    """A part of the sample whose outline the cells are to follow. It may stick out."""

    outline: Outline
    #: The size of its cells, which is at most 1.
    step: float


class Fitted(NamedTuple):
    """Simplices that each lie wholly inside or outside of each insert."""

    #: The coordinates [point, axis].
    points: np.ndarray
    #: The points of each cell.
    cells: np.ndarray
    #: [insert, cell]
    is_inside: np.ndarray


def mesh_outlines(
    sample: Outline, inserts: Sequence[Insert], partitions: Sequence[np.ndarray], periodic: np.ndarray
) -> Fitted:
    """Returns a mesh of a 2D or 3D sample with cells of size 1.

    Args:
        sample: What is meshed.
        inserts: Its parts. Along a periodic axis, their images must be among them.
        partitions: The corners [corner, axis] of further lines in 2D, or of flat faces in 3D, that no cell may cross.
        periodic: Whether the sample repeats along each axis.
    """
    with gmsh_session(OPTIONS | {"Mesh.MeshSizeMax": SIZE[sample.dim]}) as gmsh:
        pieces, of_inserts = _add_pieces(gmsh, sample, inserts, partitions)
        _refine(gmsh, inserts, of_inserts)
        for axis in np.flatnonzero(periodic).tolist():
            _match_seam(gmsh, sample, axis)
        gmsh.model.mesh.generate(sample.dim)
        points, cells, counts = simplices_in(gmsh, sample.dim, [tag for _, tag in pieces])
    if 0 in counts:
        raise InputError("mesh: Gmsh could not fill a part of the sample; try another spacing")
    is_inside = np.array([[piece in own for piece in pieces] for own in of_inserts], dtype=bool)
    mesh = Fitted(points, cells, np.repeat(is_inside.reshape(len(inserts), len(pieces)), counts, axis=1))
    _check_ellipsoids(mesh, inserts)
    return mesh


def _check_ellipsoids(mesh: Fitted, inserts: Sequence[Insert]) -> None:
    """Refuses a mesh with cells on the wrong side of an ellipsoid. OpenCASCADE can miss where two surfaces cross."""
    for (outline, _), is_inside in zip(inserts, mesh.is_inside):
        if outline.form == "ellipsoid":
            beyond = outline.beyond_curve(mesh.points)[mesh.cells]
            if (beyond[is_inside] > ASTRAY).any() or (beyond[~is_inside] < -ASTRAY).any():
                raise InputError(
                    "mesh: Gmsh could not follow an ellipsoid where it meets another outline; move it a little"
                )


def _add_pieces(
    gmsh: ModuleType, sample: Outline, inserts: Sequence[Insert], partitions: Sequence[np.ndarray]
) -> tuple[list[Entity], list[list[Entity]]]:
    """Builds the sample from the pieces into which all outlines cut it. Returns them, and those of each insert."""
    occ = gmsh.model.occ
    dim = sample.dim
    body = _add_body(gmsh, sample)
    tools = [_add_body(gmsh, insert.outline) for insert in inserts]
    tools += [_add_flat(gmsh, corners) for corners in partitions]
    pieces, *of_tools = occ.fragment([body], tools)[1] if tools else [[body]]

    # What sticks out is dropped. Gmsh keeps any entity that still bounds another.
    occ.remove([entity for entity in occ.getEntities(dim) if entity not in pieces])
    for lower in reversed(range(dim)):
        occ.remove(occ.getEntities(lower))
    occ.synchronize()
    return sorted(pieces), [sorted(set(own) & set(pieces)) for own in of_tools[: len(inserts)]]


def _add_body(gmsh: ModuleType, outline: Outline) -> Entity:
    """Adds the surface or the volume within an outline."""
    occ = gmsh.model.occ
    low, high, centre = _in_space(np.array([outline.low, outline.high, outline.centre]))
    radii = np.round(outline.size / 2, DECIMALS)
    if outline.form == "ellipsoid":
        ball = (3, occ.addSphere(*centre, radii[0]))
        occ.rotate([ball], *centre, *ASKEW)
        if np.ptp(radii):
            occ.dilate([ball], *centre, *(radii / radii[0]))
        return ball

    if outline.form == "ellipse":
        # OpenCASCADE wants the longer radius first.
        long_axis = np.eye(AXES)[radii[:2].argmax()].tolist()
        ordered = sorted(radii[:2], reverse=True)
        base = (2, occ.addDisk(*centre[:2], low[2], *ordered, zAxis=[0, 0, 1], xAxis=long_axis))
    elif outline.form == "box":
        base = (2, occ.addRectangle(*low, *(high - low)[:2]))
    else:
        base = _add_flat(gmsh, np.column_stack([outline.corners, np.full(len(outline.corners), low[2])]))
    if outline.dim == 2:
        return base
    return next(entity for entity in occ.extrude([base], 0, 0, high[2] - low[2]) if entity[0] == 3)


def _add_flat(gmsh: ModuleType, corners: np.ndarray) -> Entity:
    """Adds the line between two corners, or the polygon that has more."""
    occ = gmsh.model.occ
    tags = [occ.addPoint(*corner) for corner in _in_space(corners)]
    if len(tags) == 2:
        return 1, occ.addLine(*tags)
    lines = [occ.addLine(start, end) for start, end in zip(tags, [*tags[1:], tags[0]])]
    return 2, occ.addPlaneSurface([occ.addCurveLoop(lines)])


def _in_space(points: np.ndarray) -> np.ndarray:
    """Returns points [point, axis] as Gmsh gets them."""
    return np.pad(points, [(0, 0), (0, AXES - points.shape[1])]).round(DECIMALS)


def _refine(gmsh: ModuleType, inserts: Sequence[Insert], of_inserts: list[list[Entity]]) -> None:
    """Gives the inserts their finer cells, which grow with the distance outside of them."""
    sizes = []
    for (outline, step), pieces in zip(inserts, of_inserts):
        if step >= 1 or not pieces:
            continue
        dim = outline.dim
        fine = SIZE[dim] * step
        bodies, borders = ("SurfacesList", "CurvesList") if dim == 2 else ("VolumesList", "SurfacesList")
        sizes.append(_add_field(gmsh, "Constant", {bodies: [tag for _, tag in pieces], "VIn": fine}))

        border = [tag for _, tag in gmsh.model.getBoundary(pieces, oriented=False)]
        samples = min(math.ceil(math.pi * outline.size.max() / step), MOST_SAMPLES[dim])
        distance = _add_field(gmsh, "Distance", {borders: border, "Sampling": max(samples, 10)})
        ramp = {"SizeMin": fine, "SizeMax": SIZE[dim], "DistMin": step / 2, "DistMax": step / 2 + (1 - step) / GROWTH}
        sizes.append(_add_field(gmsh, "Threshold", {"InField": distance, **ramp}))
    if sizes:
        gmsh.model.mesh.field.setAsBackgroundMesh(_add_field(gmsh, "Min", {"FieldsList": sizes}))


def _add_field(gmsh: ModuleType, kind: str, options: dict) -> int:
    """Adds one of Gmsh's functions for the size of the cells, and returns its tag."""
    field = gmsh.model.mesh.field
    tag = field.add(kind)
    for name, value in options.items():
        if isinstance(value, list):
            field.setNumbers(tag, name, value)
        else:
            field.setNumber(tag, name, round(value, DECIMALS))
    return tag


def _match_seam(gmsh: ModuleType, sample: Outline, axis: int) -> None:
    """Makes the mesh of each side at the high end of an axis a copy of that of its image at the low end."""
    occ = gmsh.model.occ
    dim = sample.dim - 1
    period = round(sample.high[axis], DECIMALS)
    tags = np.array([tag for _, tag in occ.getEntities(dim)])
    # A ring and the disk within it have one centre, so their areas tell them apart.
    marks = np.array([[*occ.getCenterOfMass(dim, tag), occ.getMass(dim, tag)] for tag in tags])
    is_low = marks[:, axis] < SAME
    is_high = marks[:, axis] > period - SAME
    if is_low.sum() != is_high.sum():
        raise InputError("mesh.periodic: Gmsh could not match the two ends of a period; move the regions a little")
    marks[is_high, axis] -= period
    _, nearest = kd_tree(marks[is_low]).query(marks[is_high])

    affine_map = np.eye(AXES + 1)
    affine_map[axis, AXES] = period
    gmsh.model.mesh.setPeriodic(
        dim, tags[is_high].tolist(), tags[is_low][nearest].tolist(), affine_map.ravel().tolist()
    )
