"""Writes VTK's XML files for ParaView. Firedrake's writer would need the package `vtk`, and compile two kernels."""

import itertools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TypeAlias
from xml.sax.saxutils import quoteattr

import numpy as np

#: VTK's numbers for simplices, by their vertices: straight ones, and Lagrange ones of any degree.
STRAIGHT_CELL_TYPES = {2: 3, 3: 5, 4: 10}
LAGRANGE_CELL_TYPES = {3: 69, 4: 71}
#: The edges of a simplex by its vertices, and the faces of a tetrahedron, in VTK's order.
EDGES = {
    2: [(0, 1)],
    3: [(0, 1), (1, 2), (2, 0)],
    4: [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)],
}
FACES = [(0, 1, 3), (2, 3, 1), (0, 3, 2), (0, 2, 1)]
#: Each array's data opens with its size, as the header_type UInt64.
SIZE_BYTES = 8
#: VTK's names for NumPy's kinds of number.
NUMBER_KINDS = {"f": "Float", "i": "Int", "u": "UInt"}

#: Arrays by their names.
Arrays: TypeAlias = Mapping[str, np.ndarray]


def lattice(vertices: int, degree: int) -> np.ndarray:
    """Returns the nodes of a Lagrange cell in VTK's order, as `degree` times their barycentric coordinates.

    The vertices come first, and then the nodes inside the edges, the faces and the cell. Those inside a face or a cell
    are a lattice of lower degree in their turn.

    Args:
        vertices: 2 for an interval, 3 for a triangle or 4 for a tetrahedron.
        degree: The polynomial degree. A lattice of degree 0 has one node, and one below that has none.
    """
    if degree <= 0:
        count = 1 if degree == 0 else 0
        return np.zeros((count, vertices), dtype=int)
    unit = np.eye(vertices, dtype=int)
    nodes = [degree * unit]
    for start, end in EDGES[vertices]:
        nodes += [(degree - i) * unit[start] + i * unit[end] for i in range(1, degree)]
    if vertices == 4:
        nodes += [_inner_lattice(3, degree) @ unit[list(face)] for face in FACES]
    if vertices > 2:
        nodes.append(_inner_lattice(vertices, degree))
    return np.vstack(nodes)


def write_vtu(path: Path, points: np.ndarray, cells: np.ndarray, fields: Arrays) -> None:
    """Writes a mesh of simplices with fields at its nodes. The arrays follow the XML, as raw bytes.

    Args:
        path: The file.
        points: The coordinates [node, axis], with one to three axes.
        cells: Each cell's nodes, in the order of `lattice` and in either orientation.
        fields: The values at the nodes, by name.
    """
    dim = points.shape[1]
    if dim == 1:
        cells = _segments(cells)
    cell_count, nodes_per_cell = cells.shape
    vertices = dim + 1
    cell_types = LAGRANGE_CELL_TYPES if nodes_per_cell > vertices else STRAIGHT_CELL_TYPES
    sections: dict[str, Arrays] = {
        "Points": {"coordinates": np.pad(points, [(0, 0), (0, 3 - dim)])},
        "Cells": {
            "connectivity": _oriented(points, cells).ravel().astype(np.int32),
            "offsets": nodes_per_cell * np.arange(1, cell_count + 1, dtype=np.int64),
            "types": np.full(cell_count, cell_types[vertices], dtype=np.uint8),
        },
        "PointData": fields,
    }

    xml = _opening("UnstructuredGrid")
    xml += f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{cell_count}">\n'
    offset = 0
    for section, arrays in sections.items():
        xml += _section_tag(section, arrays)
        for name, values in arrays.items():
            xml += f'<DataArray {_attributes(name, values)} format="appended" offset="{offset}"/>\n'
            offset += SIZE_BYTES + values.nbytes
        xml += f"</{section}>\n"
    xml += '</Piece>\n</UnstructuredGrid>\n<AppendedData encoding="raw">\n_'

    with open(path, "wb") as file:
        file.write(xml.encode())
        for arrays in sections.values():
            for values in arrays.values():
                little_endian = values.astype(values.dtype.newbyteorder("<"), copy=False)
                file.write(values.nbytes.to_bytes(SIZE_BYTES, "little"))
                file.write(little_endian.tobytes())
        file.write(b"\n</AppendedData>\n</VTKFile>\n")


def write_pvtu(path: Path, pieces: Sequence[str], fields: Arrays) -> None:
    """Writes the file that joins the .vtu files of several ranks.

    Args:
        path: The file.
        pieces: The names of the ranks' files, relative to it.
        fields: The fields of any one rank, of which only the names, types and components count.
    """
    sections: dict[str, Arrays] = {"PPoints": {"coordinates": np.zeros((0, 3))}, "PPointData": fields}
    xml = _opening("PUnstructuredGrid")
    for section, arrays in sections.items():
        xml += _section_tag(section, arrays)
        for name, values in arrays.items():
            xml += f"<PDataArray {_attributes(name, values)}/>\n"
        xml += f"</{section}>\n"
    for piece in pieces:
        xml += f"<Piece Source={quoteattr(piece)}/>\n"
    path.write_text(xml + "</PUnstructuredGrid>\n</VTKFile>\n")


def collection(files: Mapping[str, float]) -> str:
    """Returns the text of a .pvd file, which is a time series, from the time of each of its files."""
    rows = "".join(f'<DataSet timestep="{t!r}" file={quoteattr(name)}/>\n' for name, t in files.items())
    return f"{_opening('Collection')}{rows}</Collection>\n</VTKFile>\n"


def _inner_lattice(vertices: int, degree: int) -> np.ndarray:
    """Returns the nodes that are not on the cell's boundary."""
    return lattice(vertices, degree - vertices) + 1


def _oriented(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Returns the cells with their nodes renumbered, so that each has a positive volume.

    Firedrake sorts a cell's vertices by their numbers, which turns about half of the cells inside out. VTK integrates
    over tetrahedra with their signs, and shades triangles by their normals.
    """
    vertices = points.shape[1] + 1
    edges = points[cells[:, 1:vertices]] - points[cells[:, :1]]
    is_inverted = np.linalg.det(edges) < 0
    reflected = cells[:, _reflection(vertices, cells.shape[1])]
    return np.where(is_inverted[:, None], reflected, cells)


def _reflection(vertices: int, node_count: int) -> list[int]:
    """Returns the order of a Lagrange cell's nodes once its first two vertices have changed places."""
    degree = next(p for p in itertools.count(1) if math.comb(p + vertices - 1, p) >= node_count)
    nodes = lattice(vertices, degree).tolist()
    return [nodes.index([second, first, *rest]) for first, second, *rest in nodes]


def _segments(cells: np.ndarray) -> np.ndarray:
    """Returns Lagrange curves split at their nodes, since VTK's integration skips all or a part of each such curve."""
    in_order = np.column_stack([cells[:, 0], cells[:, 2:], cells[:, 1]])
    return np.column_stack([in_order[:, :-1].ravel(), in_order[:, 1:].ravel()])


def _opening(kind: str) -> str:
    """Returns the start of a file of this kind, up to the opening tag of its content."""
    return (
        '<?xml version="1.0"?>\n'
        f'<VTKFile type="{kind}" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
        f"<{kind}>\n"
    )


def _section_tag(section: str, arrays: Arrays) -> str:
    """Returns a section's opening tag. It marks u as the vectors that ParaView's filters take by default."""
    vectors = ' Vectors="u"' if "u" in arrays else ""
    return f"<{section}{vectors}>\n"


def _attributes(name: str, values: np.ndarray) -> str:
    """Returns the XML attributes that describe an array."""
    number_type = f"{NUMBER_KINDS[values.dtype.kind]}{8 * values.itemsize}"
    components = values.shape[1] if values.ndim > 1 else 1
    return f'type="{number_type}" Name={quoteattr(name)} NumberOfComponents="{components}"'
