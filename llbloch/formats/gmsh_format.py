"""The syntax of Gmsh files: versions 2.2 and 4.1, text and binary.

meshio is not used because it fails on 4.1 files in which only some entities have a physical group, reports only the
first group of an entity in its cell data, and allocates whatever a header promises. Here every count is checked
against the data that is left before anything is allocated.
"""

import re
from array import array
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from ..support.errors import InputError
from .text import decode, parse_numbers

MAX_ENTITIES = 1_000_000
MAX_SECTIONS = 100_000

# Gmsh's element type -> dimension, number of nodes, name.
ELEMENTS = {
    15: (0, 1, "points"),
    1: (1, 2, "lines"),
    2: (2, 3, "triangles"),
    4: (3, 4, "tetrahedra"),
    3: (2, 4, "quadrilaterals"),
    5: (3, 8, "hexahedra"),
    6: (3, 6, "prisms"),
    7: (3, 5, "pyramids"),
    8: (1, 3, "second-order lines"),
    9: (2, 6, "second-order triangles"),
    10: (2, 9, "second-order quadrilaterals"),
    11: (3, 10, "second-order tetrahedra"),
    12: (3, 27, "second-order hexahedra"),
    13: (3, 18, "second-order prisms"),
    14: (3, 14, "second-order pyramids"),
    16: (2, 8, "second-order quadrilaterals"),
    17: (3, 20, "second-order hexahedra"),
    18: (3, 15, "second-order prisms"),
    19: (3, 13, "second-order pyramids"),
}

_FORMAT = re.compile(rb"\$MeshFormat\s+([\d.]{1,8})[ \t]+([01])[ \t]+([48])[ \t\r]*\n")
_SECTION = re.compile(rb"\s*\$(\w{1,40})[ \t\r]*\n")
_BLANK = re.compile(rb"\s*\Z")
_COUNT = re.compile(rb"\s*(\d{1,18})[ \t\r]*\n")
_NAME = re.compile(r'([0-3])\s+(\d{1,10})\s+"(.*)"')


@dataclass(frozen=True)
class Block:
    """Elements of one type that belong to the same physical groups."""

    kind: int
    nodes: np.ndarray
    groups: tuple[int, ...]


@dataclass
class Content:
    """What a file holds, with its own node numbers. `names` maps (dimension, number) to a group's name."""

    tags: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    points: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))
    blocks: list[Block] = field(default_factory=list)
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    #: The (dimension, number) of each part of the geometry that has no elements. Only version 4.1 tells.
    left_out: set[tuple[int, int]] = field(default_factory=set)


def damaged(cause: str) -> InputError:
    return InputError(f"{cause}, so the file is truncated or damaged. Export it from Gmsh again.")


class _Section:
    """Hands out the numbers of one section in order, alike for text and binary files."""

    def __init__(self, name: str, body: bytes, byte_order: str | None, size_bytes: int) -> None:
        self.name, self.body, self.byte_order, self.position = name, body, byte_order, 0
        self.size_type = f"u{size_bytes}"
        self.numbers = np.empty(0) if byte_order else parse_numbers(body)

    def mismatch(self) -> InputError:
        return damaged(f"the counts in ${self.name} do not match its data")

    def take(self, count: int, dtype: np.dtype | str = "f8") -> np.ndarray:
        start = self.position
        self.position += count * (np.dtype(dtype).itemsize if self.byte_order else 1)
        if not start <= self.position <= len(self.body if self.byte_order else self.numbers):
            raise self.mismatch()
        if self.byte_order:
            return np.frombuffer(self.body, np.dtype(dtype).newbyteorder(self.byte_order), count, start)  # type: ignore
        return self.numbers[start : self.position]

    def whole(self, values: np.ndarray) -> np.ndarray:
        if not self.byte_order and not ((np.abs(values) < 2**53) & (values == np.rint(values))).all():
            raise damaged(f"${self.name} has a fraction or a huge number where an integer belongs")
        return values.astype(np.int64)

    def ints(self, count: int) -> np.ndarray:
        return self.whole(self.take(count, "i4"))

    def sizes(self, count: int) -> np.ndarray:
        return self.whole(self.take(count, self.size_type))

    def size(self) -> int:
        return int(self.sizes(1)[0])

    def count_line(self) -> int:
        """The count that opens a section of version 2.2. It is text in binary files too."""
        if not self.byte_order:
            return self.size()
        if not (match := _COUNT.match(self.body)):
            raise self.mismatch()
        self.position = match.end()
        return int(match[1])

    def finish(self) -> None:
        if self.body[self.position :].strip() if self.byte_order else self.position != len(self.numbers):
            raise self.mismatch()


def parse(data: bytes) -> Content:
    """Parse a file's bytes. The caller adds the file's name to a refusal."""
    header = _FORMAT.search(data[:4096])
    if not header or header[2] == b"0":
        data = decode(data).encode()
        header = _FORMAT.search(data[:4096])
    if not header:
        raise InputError("this is no Gmsh mesh of version 2.2 or 4.1. Make one with `gmsh -3 -format msh41 FILE.geo`.")
    version = header[1].decode()
    if version not in ("2.2", "4.1"):
        raise InputError(f"Gmsh format {version} is not supported. Export it as version 4.1 or 2.2 (-format msh41).")
    byte_order = None
    if header[2] == b"1":
        byte_order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(data[header.end() : header.end() + 4])
        if not byte_order:
            raise damaged("the binary check value is wrong")
    bodies = _split(data, header.start())

    def section(name: str) -> _Section:
        if name not in bodies:
            raise InputError(f"there is no ${name} section. Mesh the geometry and save it without parametric nodes.")
        return _Section(name, bodies.pop(name), byte_order, int(header[3]))

    if bodies.get("Periodic", b"").strip(b"0\0 \r\n"):
        raise InputError("the mesh is periodic, and periodicity is not supported. Remove its Periodic constraints.")
    if "PartitionedEntities" in bodies:
        raise InputError("the mesh is partitioned. Save it without partitions: it is distributed when it is loaded.")
    names = _names(bodies.get("PhysicalNames", b"0"))
    if version == "2.2":
        return Content(*_nodes_2(section("Nodes")), _elements_2(section("Elements")), names)
    entities = _entities(section("Entities")) if "Entities" in bodies else {}
    (tags, points), (blocks, meshed) = _nodes_4(section("Nodes")), _elements_4(section("Elements"), entities)
    return Content(tags, points, blocks, names, entities.keys() - meshed)


def _split(data: bytes, position: int) -> dict[str, bytes]:
    bodies: dict[str, bytes] = {}
    for _ in range(MAX_SECTIONS):
        if _BLANK.match(data, position):
            return bodies
        if not (match := _SECTION.match(data, position)):
            raise damaged("there is data outside the sections")
        name, closing = match[1].decode(), b"$End" + match[1]
        end = data.find(closing, match.end())
        if end < 0:
            raise damaged(f"$End{name} is missing")
        if name in bodies and name in ("Nodes", "Elements", "Entities"):
            raise InputError(f"there are several ${name} sections. Open the file in Gmsh and export one mesh.")
        bodies[name] = data[match.end() : end]
        position = end + len(closing)
    raise InputError(f"there are more than {MAX_SECTIONS:,} sections. Export the mesh without its data views.")


def _names(body: bytes) -> dict[tuple[int, int], str]:
    names = {}
    for line in decode(body).strip().split("\n")[1:]:
        if match := _NAME.fullmatch(line.strip()):
            names[int(match[1]), int(match[2])] = match[3]
        elif line.strip():
            raise damaged(f"$PhysicalNames has the line {line[:40]!r}")
    return names


def _node_count(kind: int) -> int:
    if kind not in ELEMENTS:
        raise InputError(f"element type {kind} is of high order or unknown. Mesh again with Mesh.ElementOrder = 1.")
    return ELEMENTS[kind][1]


def _nodes_2(section: _Section) -> tuple[np.ndarray, np.ndarray]:
    count = section.count_line()
    if section.byte_order:
        records = section.take(count, np.dtype([("tag", "i4"), ("point", "f8", 3)]))
        tags, points = records["tag"], records["point"]
    else:
        rows = section.take(4 * count).reshape(-1, 4)
        tags, points = rows[:, 0], rows[:, 1:]
    section.finish()
    return section.whole(tags), points


def _elements_2(section: _Section) -> list[Block]:
    count, binary = section.count_line(), bool(section.byte_order)
    left = (len(section.body) - section.position) // 4 if binary else len(section.numbers) - section.position
    numbers = section.ints(left)
    section.finish()
    # Records differ in length, so one cheap pass finds where each element's nodes start, by type and group.
    starts: dict[tuple[int, int], array] = defaultdict(lambda: array("q"))
    view, position = numbers.data, 0
    while position + 3 <= left:
        if binary:  # type, repeats, number of tags, then for each repeat: number, tags, nodes
            kind, repeats, tags = view[position], view[position + 1], view[position + 2]
        else:  # number, type, number of tags, then: tags, nodes
            kind, repeats, tags = view[position + 1], 1, view[position + 2]
        position += 3
        width = binary + tags + _node_count(kind)
        if tags < 0 or repeats < 0 or position + repeats * width > left:
            raise section.mismatch()
        for _ in range(repeats):
            starts[kind, view[position + binary] if tags else 0].append(position + binary + tags)
            position += width
        count -= repeats
    if count or position != left:
        raise section.mismatch()
    _check_entities(len(starts))
    return [
        Block(kind, numbers[np.add.outer(first, np.arange(_node_count(kind)))], (abs(group),) if group else ())
        for (kind, group), first in starts.items()
    ]


def _check_entities(count: int) -> None:
    if count > MAX_ENTITIES:
        raise InputError(f"it declares {count:,} entities; the limit is {MAX_ENTITIES:,}. Simplify or export it again.")


def _entities(section: _Section) -> dict[tuple[int, int], tuple[int, ...]]:
    """The physical groups of each (dimension, entity)."""
    counts, entities = section.sizes(4).tolist(), {}
    _check_entities(sum(map(abs, counts)))
    for dim, count in enumerate(counts):
        for _ in range(count):
            tag = int(section.ints(1)[0])
            section.take(6 if dim else 3)  # bounding box
            groups = section.ints(section.size()).tolist()
            entities[dim, tag] = tuple({abs(group) for group in groups if group})  # A sign is only an orientation.
            if dim:
                section.take(section.size(), "i4")  # boundary
    section.finish()
    return entities


def _nodes_4(section: _Section) -> tuple[np.ndarray, np.ndarray]:
    blocks, total, _, _ = section.sizes(4).tolist()
    _check_entities(blocks)
    tags, points = [np.empty(0, int)], [np.empty((0, 3))]
    for _ in range(blocks):
        dim, _, parametric = section.ints(3).tolist()
        if not 0 <= dim <= 3:
            raise section.mismatch()
        count, width = section.size(), 3 + (dim if parametric else 0)
        tags.append(section.sizes(count))
        points.append(section.take(count * width).reshape(-1, width)[:, :3])
    section.finish()
    if sum(map(len, tags)) != total:
        raise section.mismatch()
    return np.concatenate(tags), np.concatenate(points)


def _elements_4(section: _Section, entities: dict[tuple[int, int], tuple[int, ...]]) -> tuple[list[Block], set]:
    """The blocks, and the entities that have elements."""
    count, total, _, _ = section.sizes(4).tolist()
    _check_entities(count)
    blocks, meshed = [], set()
    for _ in range(count):
        dim, entity, kind = section.ints(3).tolist()
        width = 1 + _node_count(kind)
        rows = section.sizes(section.size() * width).reshape(-1, width)
        blocks.append(Block(kind, rows[:, 1:], entities.get((dim, entity), ())))
        meshed |= {(dim, entity)} if len(rows) else set()
    section.finish()
    if sum(len(block.nodes) for block in blocks) != total:
        raise section.mismatch()
    return blocks, meshed
