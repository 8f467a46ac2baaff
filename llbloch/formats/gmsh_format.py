"""The syntax of Gmsh files: versions 2.2 and 4.1, text and binary.

meshio is not used because it fails on 4.1 files in which only some entities have a physical group, reports only the
first group of an entity in its cell data, and allocates whatever a header promises.
"""

import re
from array import array
from collections import defaultdict
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from ..support.errors import InputError
from .gmsh_sections import DOUBLE, INT, Encoding, Section, damaged, split_sections
from .text import decode

MAX_ENTITIES = 1_000_000
#: $MeshFormat is looked for in this much of a file.
HEAD_BYTES = 4096

#: A part of the geometry, or a physical group: its dimension and its number.
DimTag: TypeAlias = tuple[int, int]


class ElementType(NamedTuple):
    """A kind of element, with its name in the plural for messages."""

    dim: int
    node_count: int
    name: str


#: The kinds of element of first and second order, by Gmsh's numbers.
ELEMENT_TYPES = {
    15: ElementType(0, 1, "points"),
    1: ElementType(1, 2, "lines"),
    2: ElementType(2, 3, "triangles"),
    4: ElementType(3, 4, "tetrahedra"),
    3: ElementType(2, 4, "quadrilaterals"),
    5: ElementType(3, 8, "hexahedra"),
    6: ElementType(3, 6, "prisms"),
    7: ElementType(3, 5, "pyramids"),
    8: ElementType(1, 3, "second-order lines"),
    9: ElementType(2, 6, "second-order triangles"),
    10: ElementType(2, 9, "second-order quadrilaterals"),
    11: ElementType(3, 10, "second-order tetrahedra"),
    12: ElementType(3, 27, "second-order hexahedra"),
    13: ElementType(3, 18, "second-order prisms"),
    14: ElementType(3, 14, "second-order pyramids"),
    16: ElementType(2, 8, "second-order quadrilaterals"),
    17: ElementType(3, 20, "second-order hexahedra"),
    18: ElementType(3, 15, "second-order prisms"),
    19: ElementType(3, 13, "second-order pyramids"),
}

_FORMAT = re.compile(rb"\$MeshFormat\s+(?P<version>[\d.]{1,8})[ \t]+(?P<binary>[01])[ \t]+(?P<size>[48])[ \t\r]*\n")
#: A binary file has the int 1 after that line, which shows its byte order.
_BYTE_ORDERS: dict[bytes, Literal["<", ">"]] = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}
_GROUP_NAME = re.compile(r'(?P<dim>[0-3])\s+(?P<number>\d{1,10})\s+"(?P<name>.*)"')


class Nodes(NamedTuple):
    """The file's number for each node, and its three coordinates."""

    tags: np.ndarray
    points: np.ndarray


@dataclass(frozen=True)
class Block:
    """Elements of one type that belong to the same physical groups. `nodes` has a row of node numbers for each."""

    element_type: ElementType
    nodes: np.ndarray
    groups: tuple[int, ...]


@dataclass(frozen=True)
class Content:
    """What a file holds, with its own node numbers.

    Attributes:
        nodes: All the nodes.
        blocks: The elements of every dimension.
        names: The name of each physical group that has one.
        left_out: The parts of the geometry that have no elements. Only version 4.1 tells.
    """

    nodes: Nodes
    blocks: list[Block]
    names: dict[DimTag, str]
    left_out: set[DimTag]


def parse(data: bytes) -> Content:
    """Returns what a file's bytes hold. The caller adds the file's name to a refusal."""
    header = _FORMAT.search(data[:HEAD_BYTES])
    if not header or header["binary"] == b"0":  # An editor may have saved a text file in any encoding.
        data = decode(data).encode()
        header = _FORMAT.search(data[:HEAD_BYTES])
    if not header:
        raise InputError("this is no Gmsh mesh of version 2.2 or 4.1. Make one with `gmsh -3 -format msh41 FILE.geo`.")
    version = header["version"].decode()
    if version not in ("2.2", "4.1"):
        raise InputError(f"Gmsh format {version} is not supported. Export it as version 4.1 or 2.2 (-format msh41).")
    encoding = _encoding(header, data)
    bodies = split_sections(data, header.start())
    _require_plain_mesh(bodies)
    names = _group_names(bodies.get("PhysicalNames", b"0"))

    def section(name: str) -> Section:
        if name not in bodies:
            raise InputError(f"there is no ${name} section. Mesh the geometry and save it without parametric nodes.")
        return Section(name, bodies.pop(name), encoding)

    if version == "2.2":
        nodes = _nodes_v2(section("Nodes"))
        blocks = _elements_v2(section("Elements"))
        return Content(nodes, blocks, names, left_out=set())
    groups_of = _entities_v4(section("Entities")) if "Entities" in bodies else {}
    nodes = _nodes_v4(section("Nodes"))
    blocks, meshed = _elements_v4(section("Elements"), groups_of)
    return Content(nodes, blocks, names, left_out=groups_of.keys() - meshed)


def _encoding(header: re.Match[bytes], data: bytes) -> Encoding:
    size_bytes = int(header["size"])
    if header["binary"] == b"0":
        return Encoding(None, size_bytes)
    check_value = data[header.end() : header.end() + INT.itemsize]
    if check_value not in _BYTE_ORDERS:
        raise damaged("the binary check value is wrong")
    return Encoding(_BYTE_ORDERS[check_value], size_bytes)


def _require_plain_mesh(bodies: dict[str, bytes]) -> None:
    """Refuses a periodic or partitioned mesh. A $Periodic section that holds only the count 0 does no harm."""
    if bodies.get("Periodic", b"").strip(b"0\0 \r\n"):
        raise InputError("the mesh is periodic, and periodicity is not supported. Remove its Periodic constraints.")
    if "PartitionedEntities" in bodies:
        raise InputError("the mesh is partitioned. Save it without partitions: it is distributed when it is loaded.")


def _group_names(body: bytes) -> dict[DimTag, str]:
    _count, *lines = decode(body).strip().split("\n")
    names = {}
    for line in lines:
        match = _GROUP_NAME.fullmatch(line.strip())
        if match:
            names[int(match["dim"]), int(match["number"])] = match["name"]
        elif line.strip():
            raise damaged(f"$PhysicalNames has the line {line[:40]!r}")
    return names


def _element_type(number: int) -> ElementType:
    if number not in ELEMENT_TYPES:
        raise InputError(f"element type {number} is of high order or unknown. Mesh again with Mesh.ElementOrder = 1.")
    return ELEMENT_TYPES[number]


def _require_few_entities(count: int) -> None:
    if count > MAX_ENTITIES:
        raise InputError(f"it declares {count:,} entities; the limit is {MAX_ENTITIES:,}. Simplify or export it again.")


def _nodes_v2(section: Section) -> Nodes:
    """Reads a count, and then a number and three coordinates for each node."""
    count = section.count_line()
    if section.is_binary:
        records = section.take(count, np.dtype([("tag", INT), ("point", DOUBLE, 3)]))
        tags = records["tag"]
        points = records["point"]
    else:
        rows = section.take(4 * count).reshape(-1, 4)
        tags = rows[:, 0]
        points = rows[:, 1:]
    section.finish()
    return Nodes(section.as_integers(tags), points)


def _elements_v2(section: Section) -> list[Block]:
    """Reads a count, and then records that each open with three integers. An element's first tag is its group.

    Text has: number, type, count of tags; then the tags and the nodes.
    Binary has: type, repeats, count of tags; then for each repeat a number, the tags and the nodes.
    """
    unread_elements = section.count_line()
    numbers = section.remaining_ints()
    section.finish()

    # Records differ in length, so one cheap pass finds where each element's nodes start, by type and group.
    node_starts: dict[tuple[int, int], array[int]] = defaultdict(lambda: array("q"))
    view = numbers.data  # Single items come faster from a memoryview than from the array.
    end = len(numbers)
    is_binary = section.is_binary
    before_tags = 1 if is_binary else 0
    position = 0
    while position + 3 <= end:
        if is_binary:
            type_number = view[position]
            repeats = view[position + 1]
        else:
            type_number = view[position + 1]
            repeats = 1
        tag_count = view[position + 2]
        position += 3
        width = before_tags + tag_count + _element_type(type_number).node_count
        if tag_count < 0 or repeats < 0 or position + repeats * width > end:
            raise section.mismatch()
        for _ in range(repeats):
            group = view[position + before_tags] if tag_count else 0
            node_starts[type_number, group].append(position + before_tags + tag_count)
            position += width
        unread_elements -= repeats
    if unread_elements or position != end:
        raise section.mismatch()
    _require_few_entities(len(node_starts))

    blocks = []
    for (type_number, group), starts in node_starts.items():
        element_type = _element_type(type_number)
        nodes = numbers[np.add.outer(starts, np.arange(element_type.node_count))]
        blocks.append(Block(element_type, nodes, _groups([group])))
    return blocks


def _groups(numbers: list[int]) -> tuple[int, ...]:
    """Returns the physical groups with these numbers. 0 is no group, and a sign is only an orientation."""
    return tuple({abs(number) for number in numbers if number})


def _entities_v4(section: Section) -> dict[DimTag, tuple[int, ...]]:
    """Returns the physical groups of each point, curve, surface and volume of the geometry."""
    counts = section.sizes(4).tolist()
    _require_few_entities(sum(map(abs, counts)))
    groups_of = {}
    for dim, count in enumerate(counts):
        for _ in range(count):
            tag = int(section.ints(1)[0])
            section.take(6 if dim else 3)  # Skips the bounding box, or a point's coordinates.
            groups_of[dim, tag] = _groups(section.ints(section.size()).tolist())
            if dim:
                section.take(section.size(), INT)  # Skips the entities that bound it.
    section.finish()
    return groups_of


def _block_counts_v4(section: Section) -> tuple[int, int]:
    """Returns the number of a section's blocks, and of the nodes or elements in all of them."""
    block_count, total, _least_tag, _greatest_tag = section.sizes(4).tolist()
    _require_few_entities(block_count)
    return block_count, total


def _nodes_v4(section: Section) -> Nodes:
    """Reads a block for each entity, with the numbers of its nodes and then their coordinates."""
    block_count, total = _block_counts_v4(section)
    tags = [np.empty(0, int)]
    points = [np.empty((0, 3))]
    for _ in range(block_count):
        dim, _entity, is_parametric = section.ints(3).tolist()
        if not 0 <= dim <= 3:
            raise section.mismatch()
        count = section.size()
        tags.append(section.sizes(count))
        width = 3 + dim if is_parametric else 3
        coordinates = section.take(count * width).reshape(-1, width)
        points.append(coordinates[:, :3])
    section.finish()
    if sum(map(len, tags)) != total:
        raise section.mismatch()
    return Nodes(np.concatenate(tags), np.concatenate(points))


def _elements_v4(section: Section, groups_of: dict[DimTag, tuple[int, ...]]) -> tuple[list[Block], set[DimTag]]:
    """Returns the blocks, and the entities that have elements. Each element is its number and then its nodes."""
    block_count, total = _block_counts_v4(section)
    blocks = []
    meshed = set()
    for _ in range(block_count):
        dim, entity, type_number = section.ints(3).tolist()
        element_type = _element_type(type_number)
        count = section.size()
        width = 1 + element_type.node_count
        rows = section.sizes(count * width).reshape(-1, width)
        blocks.append(Block(element_type, rows[:, 1:], groups_of.get((dim, entity), ())))
        if count:
            meshed.add((dim, entity))
    section.finish()
    if sum(len(block.nodes) for block in blocks) != total:
        raise section.mismatch()
    return blocks, meshed
