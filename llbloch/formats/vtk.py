"""Writes VTK's XML files for ParaView. Firedrake's writer would need the package `vtk`, and compile two kernels."""

import itertools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np

#: VTK's numbers for simplices by their vertices: straight ones, and Lagrange ones of any degree.
CELL_TYPES = {2: (3,), 3: (5, 69), 4: (10, 71)}
#: The edges and the faces of a simplex, in VTK's order.
EDGES = {2: [(0, 1)], 3: [(0, 1), (1, 2), (2, 0)], 4: [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)]}
FACES = [(0, 1, 3), (2, 3, 1), (0, 3, 2), (0, 2, 1)]
HEAD = '<?xml version="1.0"?>\n<VTKFile type="{}" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'


def lattice(vertices: int, degree: int) -> np.ndarray:
    """The nodes of a Lagrange cell in VTK's order, as `degree` times their barycentric coordinates."""
    unit = np.eye(vertices, dtype=int)
    if degree <= 0:
        return np.zeros((int(degree == 0), vertices), dtype=int)
    nodes: list = [
        degree * unit,
        *([(degree - i) * unit[a] + i * unit[b]] for a, b in EDGES[vertices] for i in range(1, degree)),
    ]
    if vertices == 4:
        nodes += [(lattice(3, degree - 3) + 1) @ unit[list(face)] for face in FACES]
    return np.concatenate([*nodes, lattice(vertices, degree - vertices) + 1] if vertices > 2 else nodes)


def _oriented(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Returns the cells with their nodes renumbered, so that each has a positive volume.

    Firedrake sorts a cell's vertices by their numbers, which turns about half of the cells inside out. VTK integrates
    over tetrahedra with their signs, and shades triangles by their normals.
    """
    dimension = points.shape[1]
    edges = points[cells[:, 1 : dimension + 1]] - points[cells[:, :1]]
    is_inverted = np.linalg.det(edges) < 0
    return np.where(is_inverted[:, None], cells[:, _reflection(dimension + 1, cells.shape[1])], cells)


def _reflection(vertices: int, node_count: int) -> list[int]:
    """The order of a Lagrange cell's nodes once its first two vertices have changed places."""
    degree = next(p for p in itertools.count(1) if math.comb(p + vertices - 1, p) >= node_count)
    nodes = lattice(vertices, degree).tolist()
    return [nodes.index([second, first, *rest]) for first, second, *rest in nodes]


def _segments(cells: np.ndarray) -> np.ndarray:
    """Splits Lagrange curves at their nodes, since VTK's integration skips all or a part of each such curve."""
    in_order = np.column_stack([cells[:, 0], cells[:, 2:], cells[:, 1]])
    return np.column_stack([in_order[:, :-1].ravel(), in_order[:, 1:].ravel()])


def _array(kind: str, name: str, values: np.ndarray, more: str) -> str:
    kind_of_number = {"f": "Float", "i": "Int", "u": "UInt"}[values.dtype.kind] + str(8 * values.itemsize)
    components = values.shape[1] if values.ndim > 1 else 1
    return f'<{kind} type="{kind_of_number}" Name={quoteattr(name)} NumberOfComponents="{components}"{more}/>\n'


def _sections(prefix: str, sections: Mapping[str, Mapping[str, np.ndarray]]) -> str:
    sizes = (8 + values.nbytes for arrays in sections.values() for values in arrays.values())
    offsets, text = itertools.accumulate(sizes, initial=0), ""
    for section, arrays in sections.items():
        vectors = ' Vectors="u"' if "u" in arrays else ""
        text += f"<{prefix}{section}{vectors}>\n"
        for name, values in arrays.items():
            where = "" if prefix else f' format="appended" offset="{next(offsets)}"'
            text += _array(f"{prefix}DataArray", name, values, where)
        text += f"</{prefix}{section}>\n"
    return text


def write_vtu(path: Path, points: np.ndarray, cells: np.ndarray, fields: Mapping[str, np.ndarray]) -> None:
    """`cells` has each cell's nodes, in the order of `lattice` and in either orientation."""
    if points.shape[1] == 1:
        cells = _segments(cells)
    vertices, nodes = points.shape[1] + 1, cells.shape[1]
    sections = {
        "Points": {"coordinates": np.pad(points, [(0, 0), (0, 4 - vertices)])},
        "Cells": {
            "connectivity": _oriented(points, cells).ravel().astype(np.int32),
            "offsets": nodes * np.arange(1, len(cells) + 1, dtype=np.int64),
            "types": np.full(len(cells), CELL_TYPES[vertices][nodes > vertices], dtype=np.uint8),
        },
        "PointData": fields,
    }
    text = HEAD.format("UnstructuredGrid") + "<UnstructuredGrid>\n"
    text += f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(cells)}">\n{_sections("", sections)}</Piece>\n'
    with open(path, "wb") as file:
        file.write(f'{text}</UnstructuredGrid>\n<AppendedData encoding="raw">\n_'.encode())
        for values in (values for arrays in sections.values() for values in arrays.values()):
            file.write(values.nbytes.to_bytes(8, "little"))
            file.write(values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes())
        file.write(b"\n</AppendedData>\n</VTKFile>\n")


def write_pvtu(path: Path, pieces: Sequence[str], fields: Mapping[str, np.ndarray]) -> None:
    """Joins the files of several ranks. `fields` are those of any one."""
    text = _sections("P", {"Points": {"coordinates": np.zeros((0, 3))}, "PointData": fields})
    text += "".join(f"<Piece Source={quoteattr(piece)}/>\n" for piece in pieces)
    path.write_text(f"{HEAD.format('PUnstructuredGrid')}<PUnstructuredGrid>\n{text}</PUnstructuredGrid>\n</VTKFile>\n")


def collection(files: Mapping[str, float]) -> str:
    """A .pvd file, for the time of each file."""
    rows = "".join(f'<DataSet timestep="{t!r}" file={quoteattr(name)}/>\n' for name, t in files.items())
    return f"{HEAD.format('Collection')}<Collection>\n{rows}</Collection>\n</VTKFile>\n"
