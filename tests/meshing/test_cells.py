"""The meshes as plain arrays: selecting, joining seams, cutting, and laying out and mending grains."""

import numpy as np
import pytest

from llbloch.meshing import voronoi
from llbloch.meshing.box import Box
from llbloch.meshing.cells import Cells
from llbloch.meshing.cuts import cut_apart, mismatch
from llbloch.meshing.grain_mesher import GrainMesh
from llbloch.meshing.mending import mended
from llbloch.support.simplices import volumes

#: Four intervals in a row, of which the outer two form the subdomain 1.
LINE = Cells(
    points=np.arange(5.0)[:, None],
    cells=np.array([[0, 1], [1, 2], [2, 3], [3, 4]]),
    groups={1: np.array([0, 3]), 2: np.array([1]), 3: np.array([2])},
)
SQUARE = Box(np.zeros(2), np.ones(2), periodic=np.array([False, False]))


def test_a_selection_renumbers_its_points_and_its_subdomains():
    part = LINE.select(np.array([False, False, True, True]))
    assert part.points[part.cells][..., 0].tolist() == [[2, 3], [3, 4]]
    assert {number: cells.tolist() for number, cells in part.groups.items()} == {1: [1], 2: [], 3: [0]}


@pytest.mark.parametrize(
    "pairs, doubled", [(False, []), (True, [1, 2, 3]), ([(3, 2)], [2]), ([(1, 2), (1, 3)], [1, 3])]
)
def test_a_cut_doubles_the_vertices_between_its_subdomains_alone(pairs, doubled):
    cut = cut_apart(LINE, pairs)
    assert sorted(cut.points[:, 0]) == sorted([*range(5), *doubled])
    assert np.array_equal(cut.points[cut.cells], LINE.points[LINE.cells])


def test_a_cut_leaves_a_seam_within_one_subdomain_joined():
    ring = LINE.periodic(Box(np.array([0.0]), np.array([4.0]), np.array([True])))
    cells = cut_apart(ring, True).joined
    assert cells[0, 0] == cells[-1, -1]
    assert len(np.unique(cells)) == 7


def test_subdomains_without_an_interface_are_told_why():
    assert mismatch(LINE, (2, 3)) is None
    assert "do not match" in mismatch(cut_apart(LINE, True), (2, 3))
    with_gap = LINE.select(np.array([True, False, True, False]))
    assert "do not touch" in mismatch(with_gap, (1, 3))


def test_a_seam_splits_a_grain_into_two_pieces():
    box = SQUARE._replace(periodic=np.array([True, False]))
    points, pieces = voronoi.tessellate(box, voronoi.box_walls(box), np.array([[0.1, 0.5], [0.6, 0.5]]))
    spans = []
    for piece in pieces:
        x = points[np.ravel(piece.facets), 0]
        spans.append((piece.grain, x.min().round(9), x.max().round(9)))
    assert sorted(spans) == [(1, 0, 0.35), (1, 0.85, 1), (2, 0.35, 0.85)]


def test_mending_removes_a_sliver_and_keeps_the_outline():
    points = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0.5, 0.01]])
    cells = np.array([[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]])
    is_on_wall = voronoi.heights(voronoi.box_walls(SQUARE), points) == 0
    mesh, _ = mended(GrainMesh(points, cells, grains=np.ones(4, dtype=int)), is_on_wall, SQUARE, h=1.0)
    assert volumes(mesh.points[mesh.cells]) == pytest.approx([0.5, 0.5])
