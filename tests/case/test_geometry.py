"""Cases whose samples are shapes, layers and regions, with all that has to work on their meshes."""

from argparse import Namespace

import numpy as np
import pandas as pd
import pytest
from helpers import case, cli, write_strip
from numpy import pi
from scipy.constants import mu_0
from scipy.special import elliprd

import llbloch
from llbloch.case.meshes import build_geometry, build_space, whole_cells
from llbloch.formats.ovf import read_ovf
from llbloch.physics.demag.operator import Demag
from llbloch.studies.commands import study
from llbloch.support.simplices import volumes

pytestmark = pytest.mark.filterwarnings("ignore:.*coarser")
MS = 8e5
MATERIAL = dict(Ms=MS, A=13e-12, damping=0.5, chi=1e-5)
LAYERS = [dict(name="free", thickness="2 nm", cells=2), dict(name="fixed", thickness="6 nm", spacing="3 nm")]
HEATED = dict(
    material=dict(equation="llb", Ms=MS, A=13e-12, damping=0.5, Tc=800, atomic_moment=1, temperature=300),
    heat=dict(capacity=3e6, conductivity="1e5 W/(m K)"),
)
FILM = dict(shape="rectangle", size=[40, 30], spacing=4, scale=1e-9, thickness="2 nm")
HOLE = dict(shape="disk", size=["16 nm"], origin=[20, 15], Ms=0)


def sample(mesh, **tables):
    mesh = {key: value for key, value in mesh.items() if value is not None}
    return case("macrospin", **dict(mesh=mesh, material=MATERIAL, initial__u=[1, 0, 0], time__end=1e-13) | tables)


def start(built):
    return next(iter(built.simulation())).integrals


def factors(built):
    space = build_space(built, build_geometry(built).mesh)
    operator, volume = Demag(space, MS, 13e-12), volumes(space.vertices).sum() * (space.section or 1)
    return [operator(np.tile(e, (len(space.nodes), 1))).sum(axis=0) @ e / (mu_0 * MS**2 * volume) for e in np.eye(3)]


def region_sizes(built):
    whole, names = whole_cells(built)
    by_cell = volumes(1e9 * whole.points[whole.cells])
    return {name: by_cell[whole.groups[number]].sum() for number, name in enumerate(names, 1)}


@pytest.mark.slow
def test_an_ellipsoid_has_osborns_factors():
    squares = np.array([30.0, 20.0, 12.0]) ** 2
    exact = [np.sqrt(squares.prod()) / 3 * elliprd(*np.roll(squares, -axis - 1)) for axis in range(3)]
    mesh = dict(shape="ellipsoid", size=["30 nm", "20 nm", "12 nm"], spacing="2 nm")
    assert factors(sample(mesh)) == pytest.approx(exact, abs=2e-3)


@pytest.mark.slow
def test_uneven_layers_that_make_a_cube_on_a_substrate_have_a_cubes_factors():
    layers = [*LAYERS, dict(name="glass", thickness="100 nm", cells=2)]
    mesh = dict(shape="rectangle", size=["8 nm", "8 nm"], spacing="1 nm", layers=layers)
    assert factors(sample(mesh, regions__glass__Ms=0)) == pytest.approx([1 / 3] * 3, abs=2e-3)


@pytest.mark.slow
def test_an_antidot_lattice_does_not_depend_on_where_its_cell_begins():
    mesh = FILM | dict(periodic=["x", "y"], spacing=2)
    centred, split = (factors(sample(mesh, regions__hole=HOLE | dict(origin=at))) for at in ([20, 15], [3, -2]))
    assert split == pytest.approx(centred, abs=5e-4)
    assert sum(centred) == pytest.approx(1, abs=2e-3) and min(centred) > 0.01


def test_lengths_with_units_and_in_the_meshs_units_mean_the_same():
    layers = [dict(name="a", thickness=2, spacing="1 nm"), dict(name="b", thickness="6 nm")]
    mesh = dict(shape="polygon", points=[[0, 0], ["20 nm", 0], [0, 20]], spacing="3 nm", scale=1e-9, layers=layers)
    regions = dict(tip=dict(shape="box", size=[50, "50 nm", 1], origin=["10 nm", -5, 0]), top=dict(where="z > 5e-9"))
    built = sample(mesh, regions=regions | dict(a=dict(K=1e5)))
    assert [layer.cells for layer in built.tables.mesh.layers] == [2, 2]
    assert region_sizes(built) == pytest.approx(dict(a=350, b=600, tip=50, top=600))


def test_an_override_reaches_a_layer_by_its_name():
    stack = sample(dict(layers=LAYERS))
    assert region_sizes(stack.replace({"mesh.layers.fixed.thickness": "7 nm"})) == pytest.approx(dict(free=2, fixed=7))
    with pytest.raises(llbloch.InputError, match="must name one of the case's layers"):
        stack.replace({"mesh.layers.cap.thickness": "7 nm"})


def test_a_spacing_gives_the_lattice_of_so_many_cells():
    by_spacing, by_cells = (whole_cells(sample(FILM | keys))[0] for keys in ({}, dict(spacing=None, cells=[10, 8])))
    assert np.array_equal(by_spacing.points[by_spacing.cells], by_cells.points[by_cells.cells])


def test_a_condition_takes_cells_from_the_groups_of_a_file(tmp_path):
    mesh = dict(file=str(write_strip(tmp_path / "strip.msh")), scale=1e-9)
    built = sample(mesh, regions=dict(soft={}, end=dict(where="x < 4e-9")))
    assert region_sizes(built) == pytest.approx(dict(soft=64, end=32, hard=96))


@pytest.mark.slow
@pytest.mark.parametrize("grains", [None, dict(size="8 nm", J=1e-3)], ids=["plain", "grains"])
def test_a_spacer_has_its_energy_over_the_area_of_a_pillar(grains):
    mesh = dict(shape="polygon", points=[[0, 0], [24, 0], [0, 20]], scale=1e-9, spacing=4, layers=LAYERS)
    spacer = dict(between=["free", "fixed"], J=-2e-3)
    integrals = start(sample(mesh, interfaces__spacer=spacer, grains=grains))
    assert integrals["energy_interfaces"] == pytest.approx(2 * 2e-3 * 240e-18, rel=1e-9, abs=0)


@pytest.mark.slow
def test_the_grains_of_a_stack_keep_their_own_coupling_and_values():
    def built(**tables):
        mesh = dict(shape="ellipse", size=[24, 20], scale=1e-9, spacing=4, layers=LAYERS)
        grains = dict(size=8, J=1e-3, spread=dict(K=0.1))
        simulation = sample(mesh, grains=grains, material__K=1e5, regions__free__K=5e5, **tables).simulation()
        numbers = simulation.model.grains.at_nodes().dat.data_ro
        u = np.column_stack([np.cos(numbers), np.sin(numbers), 0 * numbers])
        (coupling,) = simulation.model.operators
        return np.vdot(u, coupling(u)) / 2, simulation.model.grains.table(simulation.initial)

    joined, table = built()
    apart, _ = built(interfaces__spacer=dict(between=["free", "fixed"], J=7e-3))
    assert joined > 1e-20 and apart == pytest.approx(joined, rel=1e-9, abs=0)
    assert table["K"].mean() == pytest.approx(2e5, rel=0.1) and table["K"].std() > 1e4


@pytest.mark.slow
def test_heat_flows_out_of_a_hole_into_the_magnet():
    hole = HOLE | dict(heat=dict(source=3e20))
    built = sample(FILM, **HEATED, regions__hole=hole, time__end=1e-12)
    simulation = built.simulation()
    assert volumes(simulation.space.vertices).sum() == pytest.approx((1200 - 64 * pi) * 1e-18, rel=5e-3, abs=0)
    rise = simulation.history().temperature.iloc[-1] - 300
    assert rise == pytest.approx(100 * region_sizes(built)["hole"] / 1200, rel=1e-2)


@pytest.mark.slow
def test_converge_refines_a_periodic_film_with_an_interface(tmp_path):
    mesh = dict(shape="rectangle", size=[1, 1], spacing=0.15, periodic=["x", "y"])
    regions = dict(rest=dict(where="x < 2"), dot=dict(shape="disk", size=[0.6], origin=[0.1, 0.5]))
    built = case(
        "llbar_2d",
        mesh=mesh,
        regions=regions,
        interfaces__rim=dict(between=["rest", "dot"], J=50),
        initial__u=["0.5 + 0.2*sin(2*pi*x)", "0.2*cos(2*pi*y)", 0.5],
        time=dict(scheme="crank-nicolson", step=1e-3, end=2e-3),
    )
    with pytest.warns(llbloch.AccuracyWarning, match="regions.rest.where holds in the whole sample"):
        study(built, tmp_path, Namespace(command="converge", variable="space", levels=2, overwrite=False))
    table = pd.read_csv(tmp_path / "converge_space.csv").query("field == 'u' and norm == 'L2'")
    assert table.rate.iloc[-1] == pytest.approx(2, abs=0.25)


def test_a_refined_magnet_and_its_heat_keep_their_regions():
    built = sample(FILM, **HEATED, regions__hole=HOLE)
    coarse, fine = build_geometry(built), build_geometry(built, refinements=1)
    for name in ("mesh", "whole"):
        before, after = (volumes(llbloch.Space(getattr(geometry, name)).vertices) for geometry in (coarse, fine))
        assert np.sort(after) == pytest.approx(np.sort(before).repeat(4) / 4, rel=1e-9, abs=0)


@pytest.mark.slow
@pytest.mark.mpi
def test_a_granular_stack_with_a_hole_resumes_on_two_ranks(tmp_path):
    path = tmp_path / "case.toml"
    path.write_text("""
        material = { Ms = 8e5, A = 13e-12, K = 1e5, damping = 0.5, chi = 1e-5 }
        grains = { size = 10, J = 1e-3, spread = { K = 0.2 } }
        regions.hole = { shape = "disk", size = [10], Ms = 0 }
        regions.fixed = { u = [0, 1, 1] }
        interfaces.spacer = { between = ["free", "fixed"], J = -1e-3 }
        initial = { u = [1, 0, 0], normalise = true }
        time = { scheme = "adaptive", end = 2e-13 }
        output = { formats = ["ovf"] }
        [mesh]
        shape = "rectangle"
        size = [20, 20]
        scale = 1e-9
        spacing = 5
        periodic = ["x"]
        layers = [{ name = "free", thickness = 2 }, { name = "fixed", thickness = 4 }]
    """)
    whole = llbloch.run(llbloch.Case(path), tmp_path / "whole")
    llbloch.run(llbloch.Case(path, {"time.end": 1e-13}), tmp_path / "parts")
    result = cli("run", path, "--out", tmp_path / "parts", "--resume", ranks=2)
    assert result.returncode == 0, result.stderr
    assert llbloch.load(tmp_path / "parts").history.energy.iloc[-1] == pytest.approx(whole.energy, rel=1e-4, abs=0)
    assert read_ovf(sorted((tmp_path / "whole").rglob("*.ovf"))[0]).values.shape[2] == 3


STACK = dict(layers=LAYERS)
DISK = dict(shape="disk", size=[10], origin=[20, 15])


@pytest.mark.parametrize(
    "mesh, regions, cause",
    [
        (dict(shape="ellipsoid", size=["1 um"], spacing="0.1 nm"), {}, "mesh.spacing: .*past the limit"),
        (FILM | dict(spacing=4e-9), {}, "mesh.spacing: .*past the limit"),
        (FILM | dict(spacing=1e-290), {}, "past the limit"),
        (FILM, dict(a=DISK | dict(spacing=1e-9)), "regions.a.spacing: .*past the limit"),
        (dict(layers=[LAYERS[1] | dict(spacing=1e-20)]), {}, "mesh.layers: .*past the limit"),
        (dict(shape="disk", size=["50 nm"], spacing=2), {}, "spacing: is 2, .*one unit"),
        (dict(layers=[LAYERS[0], LAYERS[1] | dict(thickness=6)]), {}, "mesh.scale: the mesh is 6 m across"),
        (FILM | dict(thickness=None, layers=[dict(name="a", thickness=3e-9)]), {}, "layers: a is .*one unit"),
        (FILM | dict(cells=[4, 4]), {}, "spacing does not go with cells"),
        (FILM | dict(spacing=None), {}, "spacing is missing"),
        (FILM | dict(spacing=[1, 2, 3]), {}, "spacing has 3 entries"),
        (FILM | STACK, {}, "thickness"),
        (FILM | dict(shape="ellipse", periodic=["x"]), {}, "periodic needs"),
        (FILM | dict(shape="disk"), {}, 'use shape = "ellipse"'),
        (FILM | dict(shape="polygon"), {}, "size does not go with a polygon"),
        (FILM | dict(points=[[0, 0], [1, 0], [0, 1]]), {}, "points belong to a polygon"),
        (FILM | dict(shape="polygon", size=None, points=[[0, 0], [9, 9], [9, 0], [0, 9]]), {}, "points 1 and 3 cross"),
        (FILM | dict(shape="polygon", size=None, points=[[0, 0], [4, 4], [9, 9]]), {}, "cross or touch"),
        (STACK | dict(shape="box", size=[1e-8] * 3, cells=[2] * 3), {}, "layers do not go with the box"),
        (STACK | dict(origin=[1e-9]), {}, "origin needs a shape"),
        (STACK | dict(spacing=1e-9), {}, "spacing has no effect"),
        (dict(layers=[dict(name="a", thickness=1e-9)]), {}, "a has no cells"),
        (dict(layers=[LAYERS[0]] * 2), {}, "two are named free"),
        (dict(layers=[LAYERS[0] | dict(Ms=0)]), {}, r"free.Ms: unknown key.*\[regions.free\]"),
        (dict(layers=[LAYERS[0] | dict(spacing=1e-9)]), {}, "free: spacing does not go with cells"),
        (dict(layers=[LAYERS[0], dict(name="b", thickness=9e-9, cells=1)], periodic="x"), {}, "half the period"),
        (STACK, dict(fxed=dict(K=1)), "regions.fxed: is no layer.*fixed"),
        (STACK, dict(free=dict(where="x > 0")), "regions.free.where: free is a layer"),
        (STACK, dict(a=dict(where="x < 3e-9")), "regions.free: gets no cell, since all of it goes to a"),
        (FILM, dict(a=DISK | dict(origin=[60, 0])), "regions.a: lies outside the sample"),
        (FILM | dict(shape="ellipse"), dict(a=DISK | dict(origin=[22, 17])), "regions.a: lies outside the sample"),
        (FILM, dict(a=DISK, b=DISK | dict(size=[20])), "regions.a: gets no cell, since all of it goes to b"),
        (FILM, dict(a=DISK | dict(where="x < 4e-9")), "regions.a: gets no cell, since none in its shape"),
        (FILM, dict(a=DISK | dict(size=[1e-8])), "regions.a: is 1e-17 across.*one unit"),
        (FILM, dict(a=DISK | dict(size=["10 mm"])), "regions.a: is 0.01 across.*one unit"),
        (FILM, dict(a=DISK | dict(spacing=5)), "regions.a.spacing: .*can only be finer"),
        (FILM, dict(a=DISK | dict(shape="ellipsoid", origin=[9, 9, 0])), "regions.a.shape: is 3D"),
        (FILM, dict(a=dict(where="x > 20")), r"regions.a.where: holds at the centre of no cell.*\(4e-08, 3e-08\)"),
        (STACK | FILM | dict(thickness=None), dict(a=dict(shape="ellipsoid", size=[30, 30, 1])), "a: .*too thin"),
        (FILM, dict(a=dict(where="z > 0")), "regions.a.where: uses z"),
        (FILM, dict(a=dict(where="x > t")), "regions.a.where: uses t"),
        (FILM, dict(a=dict(where="x - 2e-8")), "regions.a.where: must be a condition"),
        (FILM, dict(a=dict(where="x > 2e-8", spacing=1)), "regions.a: shape is missing"),
    ],
)
def test_bad_geometry_is_refused_by_its_name_and_cause(mesh, regions, cause):
    with pytest.raises(llbloch.InputError, match=cause):
        sample(mesh, regions=regions).simulation()
