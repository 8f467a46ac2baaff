"""Meshes of shapes, layers and regions, against their volumes and surfaces."""

import contextlib
import sys

import firedrake as fd
import numpy as np
import pytest
from numpy import pi
from scipy.spatial import ConvexHull

import llbloch
from llbloch import InputError, Layer, Region, Sample
from llbloch.meshing.cells import GRAIN_OFFSET, gather
from llbloch.meshing.grains import GrainPattern
from llbloch.meshing.lattices import refined
from llbloch.meshing.sample import cells_of
from llbloch.support.simplices import extents, facet_keys, hat_slopes, twins, volumes

STACK = [Layer("cap", 3, cells=3), Layer("film", 10, spacing=6)]
CORNER = [[0, 0], [40, 0], [40, 20], [20, 20], [20, 40], [0, 40]]


def sizes(whole):
    """The volume of the whole mesh, and then of each region."""
    by_cell = volumes(whole.points[whole.cells])
    return [by_cell.sum(), *(by_cell[cells].sum() for number, cells in whole.groups.items() if number < GRAIN_OFFSET)]


def surface(whole):
    """The area of the facets that have one cell, which is that of the outline if all cells meet in whole facets."""
    vertices = whole.points[whole.cells]
    areas = vertices.shape[2] * volumes(vertices)[:, None] * np.linalg.norm(hat_slopes(vertices), axis=2)
    return np.delete(areas, twins(facet_keys(whole.joined, len(whole.points)))).sum()


def simplices(whole):
    return {frozenset(map(tuple, cell)) for cell in whole.points[whole.cells].round(9).tolist()}


@pytest.mark.parametrize(
    "shape, keys, volume, centre",
    [
        ("disk", dict(size=[40], origin=[3, 1], spacing=2), 400 * pi, [3, 1]),
        ("ellipse", dict(size=[30, 60], spacing=2), 450 * pi, [0, 0]),
        ("ellipse", dict(size=[60, 30], cells=[30, 20]), 450 * pi, [0, 0]),
        ("polygon", dict(points=[*CORNER[::-1], CORNER[-1]], origin=[1, 0], spacing=3), 1200, [53 / 3, 50 / 3]),
        ("cylinder", dict(size=[40, 1], spacing=2), 400 * pi, [0, 0, 0]),
        ("cylinder", dict(size=[40, 30, 6], origin=[0, 0, 3], cells=[20, 15, 2]), 1800 * pi, [0, 0, 3]),
        ("ellipsoid", dict(size=[24, 18, 6], spacing=[2, 1.5, 0.5]), 432 * pi, [0, 0, 0]),
        ("ellipsoid", dict(size=[100, 100, 3], spacing=5), 5000 * pi, [0, 0, 0]),
        ("ellipsoid", dict(size=[3, 3, 100], spacing=2), 150 * pi, [0, 0, 0]),
    ],
)
def test_a_shape_has_its_volume_and_its_centre(shape, keys, volume, centre):
    whole = cells_of(Sample(shape, **keys))
    vertices = whole.points[whole.cells]
    assert sizes(whole) == pytest.approx([volume], rel=2e-2 if shape == "ellipsoid" else 4e-3)
    assert np.average(vertices.mean(axis=1), weights=volumes(vertices), axis=0) == pytest.approx(
        centre, abs=1e-3 * np.ptp(whole.points)
    )


def test_the_area_of_an_ellipse_converges_at_second_order():
    errors = [450 * pi - sizes(cells_of(Sample("ellipse", [60, 30], spacing=h)))[0] for h in (4, 1)]
    assert np.log(errors[0] / errors[1]) / np.log(4) == pytest.approx(2, abs=0.1)


def test_a_flat_cylinder_is_one_layer_of_prisms():
    whole = cells_of(Sample("cylinder", [40, 0.5], spacing=4))
    assert np.unique(whole.points[:, 2]).tolist() == [-0.25, 0.25]


@pytest.mark.parametrize("size", [[7], [6, 4], [6, 4, 2]])
def test_a_lattice_and_its_refinement_are_firedrakes_and_need_no_gmsh(size, monkeypatch):
    monkeypatch.setitem(sys.modules, "gmsh", None)
    shape, make = [("interval", fd.IntervalMesh), ("rectangle", fd.RectangleMesh), ("box", fd.BoxMesh)][len(size) - 1]
    keywords = {"diagonal": "right"} if shape == "rectangle" else {}
    whole = cells_of(Sample(shape, size, spacing=1))
    assert simplices(whole) == simplices(gather(make(*size, *size, **keywords)))
    assert simplices(refined(whole)) == simplices(cells_of(Sample(shape, size, spacing=0.5)))
    with pytest.raises(InputError, match="need Gmsh's Python package"):
        cells_of(Sample("disk", [4], spacing=1))


def test_stacks_and_rectangular_regions_need_no_gmsh(monkeypatch):
    monkeypatch.setitem(sys.modules, "gmsh", None)
    fine = Region("interval", [1], origin=[4], spacing=0.5)
    line = cells_of(Sample(layers=STACK, regions={"fine": fine}))
    assert np.sort(line.points[:, 0]) == pytest.approx([0, 1, 2, 3, 4, 4.5, 5, 9, 13])
    assert sizes(line) == pytest.approx([13, 3, 9, 1])

    regions = {"column": Region("rectangle", [5, 50], origin=[3, 3]), "block": Region("box", [4, 4, 4.5])}
    stack = cells_of(Sample("rectangle", [20, 10], spacing=2, layers=STACK, regions={"column": regions["column"]}))
    assert sizes(stack) == pytest.approx([2600, 3 * 165, 10 * 165, 13 * 35])
    box = cells_of(Sample("box", [20, 10, 8], spacing=2, regions=regions))
    assert sizes(box) == pytest.approx([1600, 8 * 35 - 4.5, 72])


def test_a_later_region_wins_and_what_sticks_out_is_dropped():
    regions = {
        "half": Region(where=lambda x, y, z: z > 8),
        "column": Region("disk", [20], origin=[20, 20], spacing=1),
        "pit": Region("polygon", points=[[-5, -5], [15, -5], [-5, 15]], where=lambda x, y, z: z < 3),
    }
    whole = cells_of(Sample("polygon", points=CORNER, spacing=4, layers=STACK, regions=regions))
    rest = 1200 - 75 * pi
    assert sizes(whole) == pytest.approx([15600, 3 * (rest - 50), 5 * rest, 5 * rest, 13 * 75 * pi, 150], rel=2e-3)
    assert surface(whole) == pytest.approx(2 * 1200 + 160 * 13)
    widths = extents(whole.points[whole.cells][..., :2])
    assert np.median(widths[whole.groups[4]]) == pytest.approx(1, rel=0.15) and widths.max() > 3.5


def test_a_ball_in_a_stack_keeps_the_layers_flat():
    whole = cells_of(Sample("rectangle", [14, 14], spacing=4, layers=STACK, regions={"ball": ball([7, 7, 3], 5)}))
    half = 125 * pi / 12
    assert sizes(whole) == pytest.approx([196 * 13, 196 * 3 - half, 1960 - half, 2 * half], rel=0.03)
    assert np.ptp(whole.points[whole.cells[whole.groups[1]], 2], axis=1).max() < 1 + 1e-9


def ball(centre, diameter):
    return Region("ellipsoid", [diameter], origin=centre)


@pytest.mark.filterwarnings("ignore:Outlines nearly touch")
def test_a_region_that_is_thinner_than_the_cells_keeps_its_area():
    regions = {"lens": Region("ellipse", [60, 1]), "slit": Region("rectangle", [60, 0.2], origin=[-30, 9])}
    whole = cells_of(Sample("disk", [80], spacing=4, regions=regions))
    assert sizes(whole)[1:] == pytest.approx([15 * pi, 12], rel=0.04)


@pytest.mark.parametrize(
    "shape, keys, region, volume, open_surface",
    [
        ("rectangle", dict(size=[30, 20], periodic="xy"), Region("disk", [12], spacing=1), 36 * pi, 0),
        ("rectangle", dict(size=[30, 20], periodic="x"), Region("polygon", points=[[0, 4], [0, 9], [6, 5]]), 15, 60),
        ("rectangle", dict(size=[30, 20], periodic="xy"), Region("rectangle", [9, 6], origin=[27, 3]), 54, 0),
        ("rectangle", dict(size=[30, 20], periodic="yz", layers=STACK), Region("disk", [12]), 13 * 18 * pi, 520),
        ("cylinder", dict(size=[30, 9], periodic="z"), Region("disk", [12]), 9 * 36 * pi, 270 * pi),
        ("box", dict(size=[14, 14, 14], periodic="xyz"), ball([2, 3, 7], 10), 1000 * pi / 6, 0),
    ],
)
def test_a_region_that_crosses_a_seam_comes_back_on_the_other_side(shape, keys, region, volume, open_surface):
    whole = cells_of(Sample(shape, spacing=3, regions={"dot": region}, **keys))
    for mesh in (whole, refined(whole)):
        assert sizes(mesh)[-1] == pytest.approx(volume, rel=0.03)
        assert surface(mesh) == pytest.approx(open_surface, rel=3e-3)


@pytest.mark.parametrize(
    "sample, columns, expected",
    [
        (Sample("ellipse", [60, 40], spacing=3, regions={"dot": Region("disk", [20])}), False, [600 * pi, 100 * pi]),
        (
            Sample(
                "rectangle", [40, 30], spacing=4, periodic="xy", layers=STACK, regions={"dot": Region("disk", [20])}
            ),
            True,
            [15600, 3 * (1200 - 100 * pi), 10 * (1200 - 100 * pi), 1300 * pi],
        ),
        pytest.param(Sample("cylinder", [18, 16], spacing=4), False, [1296 * pi], marks=pytest.mark.slow),
    ],
)
def test_grains_fill_any_shape_and_leave_its_regions_alone(sample, columns, expected):
    whole = cells_of(sample, GrainPattern(8, 1, columns))
    assert sizes(whole)[: len(expected)] == pytest.approx(expected, rel=0.025)
    grains = [cells for number, cells in whole.groups.items() if number > len(sample.numbers)]
    assert np.array_equal(np.sort(np.concatenate(grains)), np.arange(len(whole.cells)))
    by_cell = volumes(whole.points[whole.cells])
    amounts = np.array([by_cell[cells].sum() for cells in grains])
    full = 512 * pi / 6 if sample.shape == "cylinder" else 16 * pi * (13 if columns else 1)
    # The grain that holds a typical point is hardly ever one that the outline has cut.
    assert np.average(amounts, weights=amounts) == pytest.approx(full, rel=0.2)


def test_a_mesh_is_the_same_each_time_and_in_any_unit():
    def sample(unit):
        core = Region("disk", [6 * unit])
        return Sample("ellipsoid", [16 * unit, 12 * unit, 10 * unit], spacing=3 * unit, regions={"core": core})

    first, second = cells_of(sample(1)), cells_of(sample(1e-9))
    assert np.array_equal(first.cells, second.cells) and first.points == pytest.approx(1e9 * second.points, abs=1e-9)


def test_the_numbers_are_those_of_firedrakes_subdomains():
    sample = Sample("rectangle", [4, 2], spacing=1, layers=STACK, regions={"end": Region(where=lambda x, y, z: x > 3)})
    assert sample.numbers == {"cap": 1, "film": 2, "end": 3}
    for mesh in (sample.mesh(), llbloch.Grains(size=2.0).mesh(sample)):
        assert sum(sizes(gather(mesh))[1:]) == pytest.approx(104)
    assert fd.assemble(1 * fd.dx(sample.numbers["cap"], domain=sample.mesh())) == pytest.approx(18)


@pytest.mark.parametrize("seed", range(30))
def test_points_on_a_circle_make_a_polygon_only_in_their_order(seed):
    random = np.random.default_rng(seed)
    order = random.permutation(random.integers(4, 7))
    angles = 2 * pi * (order + random.uniform(0, 0.8, len(order))) / len(order)
    points = 10.0 ** random.integers(-9, 3) * np.column_stack([np.cos(angles), np.sin(angles)])
    is_in_order = len(set((order - np.roll(order, 1)) % len(order)) - {1, len(order) - 1}) == 0
    with contextlib.nullcontext() if is_in_order else pytest.raises(InputError, match="cross or touch"):
        assert Sample("polygon", points=points, cells=[4]).outline.volume == pytest.approx(
            ConvexHull(points).volume, rel=1e-9, abs=0
        )


def test_outlines_that_nearly_touch_get_a_warning():
    with pytest.warns(llbloch.AccuracyWarning, match=r"nearly touch near \(.*, 0.00"):
        cells_of(Sample("rectangle", [20, 20], spacing=4, regions={"a": Region("rectangle", [8, 8], origin=[4, 0.01])}))
