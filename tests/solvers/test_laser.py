"""A laser's heat, thermal contacts, and coefficients in both temperatures."""

import functools
import json

import firedrake as fd
import numpy as np
import pytest
from helpers import EXAMPLES, case, cli, last
from scipy.integrate import quad, solve_ivp

import llbloch
from llbloch.formats.tables import read_table
from llbloch.meshing.cells import Cells, distribute
from llbloch.physics.optics import in_depth

pytestmark = pytest.mark.filterwarnings("ignore:.*coarser")
CAP, METAL, GLASS = 2.85 + 4.96j, 2.5 + 4.8j, 1.45 + 0j
LEVELS = 1e-9 * np.array([0, 1, 2, 3, 6, 10, 13, 40, 70, 100])
C = 2e6


def laser(**keys):
    return llbloch.Laser(**dict(wavelength=800e-9, fluence=30, duration=50e-15, time=2e-13) | keys)


def pair(index):
    return [index.real, index.imag]


def layer_of(depths):
    return np.searchsorted([3e-9, 13e-9], depths)


@functools.cache
def stack():
    """A cap, a metal and glass, as the subdomains 1, 2 and 3, with three cells each."""
    cells = np.column_stack([np.arange(9), np.arange(1, 10)])
    groups = {layer + 1: np.arange(3) + 3 * layer for layer in range(3)}
    return llbloch.Space(distribute(Cells(LEVELS[:, None], cells, groups), fd.COMM_WORLD), 1, "nodal")


@functools.cache
def film(periodic=False):
    mesh = (fd.PeriodicRectangleMesh if periodic else fd.RectangleMesh)(16, 16, 1e-6, 1e-6)
    return llbloch.Space(mesh, 1, "nodal", thickness=10e-9)


def solved(space, end, time=None, temperature=300.0, **keys):
    solution = llbloch.Heat(**{"capacity": C} | keys).solve(space, time or fd.Constant(0.0), temperature)
    solution.plan(end)
    return solution


def lit_stack(end=1e-12, **keys):
    regions = {n: llbloch.Heat(capacity=C, refractive_index=pair(index)) for n, index in ((1, CAP), (3, GLASS))}
    names = {"cap": 1, "metal": 2, "glass": 3}
    return solved(stack(), end, refractive_index=pair(METAL), regions=regions, names=names, laser=laser(**keys))


def content(solution, t):
    return C * solution.space.node_volumes() @ (solution.at(t)[:, 0] - 300)


def absorbed(solution, t):
    return solution.columns(t, {})["absorbed"]


def thick_layer(index, depth, angle=0, polarisation="s"):
    """Fresnel's reflected share, and the share that is absorbed within a depth."""
    outside = np.cos(np.radians(angle))
    inside = np.sqrt(index**2 - np.sin(np.radians(angle)) ** 2)
    outside = outside * (index**2 if polarisation == "p" else 1)
    reflected = abs((outside - inside) / (outside + inside)) ** 2
    return reflected, (1 - reflected) * (1 - np.exp(-4 * np.pi * inside.imag * depth / 800e-9))


@pytest.mark.slow
def test_a_stack_has_its_shares_and_keeps_the_heat():
    solution = lit_stack()
    shares = solution.shares
    assert shares.regions == pytest.approx({"cap": 0.10541, "metal": 0.26213, "glass": 0}, abs=1e-5)
    assert shares[:3] == pytest.approx([0.43917, 0.36754, 0.19329], abs=1e-5)
    assert absorbed(solution, 2e-13) == pytest.approx(15 * shares.absorbed, rel=1e-6)
    for t in (1.9e-13, 2.3e-13, 1e-12):
        assert content(solution, t) == pytest.approx(absorbed(solution, t), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("angle, polarisation", [(0, "p"), (60, "s"), (60, "p")])
def test_a_thick_layer_follows_fresnel(angle, polarisation):
    light = laser(angle=angle, polarisation=polarisation)
    shares = solved(stack(), 0, refractive_index=pair(METAL), laser=light, names={"1": 1}).shares
    reflected, in_first = thick_layer(METAL, 3e-9, angle, polarisation)
    assert [shares.reflected, shares.regions["1"]] == pytest.approx([reflected, in_first], abs=1e-8)


@pytest.mark.slow
def test_no_pulse_of_a_train_is_missed_and_stages_carry_the_energy():
    peaks = [1e-9, 1.00002e-9, 7e-7, 7.3e-7]
    solution = lit_stack(1e-6, time=peaks, duration=5e-15)
    assert absorbed(solution, 1e-6) == pytest.approx(4 * 30 * 0.36754, rel=3e-5)
    assert content(solution, 1e-6) == pytest.approx(4 * 30 * 0.36754, rel=1e-4)

    # This stage begins at the peak of its pulse.
    later = lit_stack(time=0.0)
    later.start_from(solution.left_at(1e-6))
    numbers, T = later.checkpoint(2e-14)
    resumed = lit_stack(time=0.0)
    resumed.restore(numbers, T.dat.data_ro.copy())
    resumed.at(1e-15)
    assert absorbed(later, 1e-12) == pytest.approx(4.5 * 30 * 0.36754, rel=3e-5)
    assert content(later, 1e-12) == pytest.approx(absorbed(later, 1e-12), rel=1e-4)
    assert resumed.columns(1e-12, {}) == later.columns(1e-12, {})


@pytest.mark.slow
@pytest.mark.parametrize("periodic, centre", [(False, [0.47e-6, 0.5e-6]), (True, [3.02e-6, -1e-8])])
def test_a_film_takes_all_of_a_spot_as_small_as_its_cells(periodic, centre):
    radius = 1e-6 / 16
    solution = solved(film(periodic), 1e-12, refractive_index=pair(METAL), laser=laser(radius=radius, centre=centre))
    reflected, share = thick_layer(METAL, 10e-9)
    assert solution.shares[:2] == pytest.approx([reflected, share])
    assert absorbed(solution, 1e-12) == pytest.approx(30 * share * np.pi * radius**2 / 2, rel=3e-4, abs=0)
    assert content(solution, 1e-12) == pytest.approx(absorbed(solution, 1e-12), rel=1e-4, abs=0)


@pytest.mark.slow
def test_a_fast_spot_crosses_the_film_within_a_pulse():
    time = fd.Constant(0.0)
    speed, crossing = 1e8, 5.2e-12
    light = laser(duration=1e-12, time=5e-12, radius=1e-7, centre=[5e-7 + speed * (time - crossing), 5e-7])
    solution = solved(film(), 1e-11, time, refractive_index=pair(METAL), laser=light)
    intensity = 30 * np.sqrt(4 * np.log(2) / np.pi) / 1e-12 * 2 ** (-4 * 0.2**2)
    expected = intensity * 1e-6 / speed * np.pi * 1e-14 / 2 * thick_layer(METAL, 10e-9)[1]
    assert [absorbed(solution, 1e-11), content(solution, 1e-11)] == pytest.approx([expected] * 2, rel=3e-4, abs=0)


@pytest.mark.slow
def test_a_spot_that_the_mesh_cannot_hold():
    with pytest.raises(llbloch.InputError, match="no wider than the radius"):
        solved(film(), 1e-12, refractive_index=pair(METAL), laser=laser(radius=2e-8))
    with pytest.warns(llbloch.AccuracyWarning, match="misses the sample"):
        solved(film(), 1e-12, refractive_index=pair(METAL), laser=laser(radius=1e-7, centre=[500, 500]))


@pytest.mark.slow
def test_another_laser_compiles_nothing(monkeypatch):
    time = fd.Constant(0.0)
    solved(film(), 1e-12, refractive_index=pair(METAL), laser=laser(radius=1e-7)).at(1e-13)
    monkeypatch.setattr("firedrake.tsfc_interface.tsfc_compile_form", None)
    other = laser(fluence=3, time=[1e-13, 3e-13], angle=30, radius=2e-7, centre=[5e-7, 5e-7 * fd.cos(1e11 * time)])
    assert solved(film(), 1e-12, time, refractive_index=pair(CAP), laser=other).at(5e-14).max() > 300


def tetrahedra():
    """The vertices of a box of 4 × 4 columns, 40 nm wide, on the levels of the stack."""
    vertices = llbloch.Space(fd.BoxMesh(4, 4, 9, 40e-9, 40e-9, 9)).vertices.copy()
    vertices[:, :, 2] = LEVELS[vertices[:, :, 2].round().astype(int)]
    return vertices


def shares_by_layer(vertices, indices, area=40e-9**2):
    volumes = np.abs(np.linalg.det(vertices[:, 1:] - vertices[:, :1])) / 6
    fates = in_depth(laser(), indices, vertices)
    assert np.sum(np.array(fates) @ volumes) == pytest.approx(area, rel=1e-6, abs=0)
    return np.bincount(layer_of(vertices[:, :, 2].mean(axis=1)), fates.absorbed * volumes) / area


def test_each_column_has_its_own_stack():
    vertices = tetrahedra()
    x, _, z = vertices.mean(axis=1).T
    indices = np.array([CAP, METAL, GLASS])[layer_of(z)]
    assert shares_by_layer(vertices, indices) == pytest.approx([0.10541, 0.26213, 0], abs=1e-5)
    # A quarter of the box has no cap, and is metal all through.
    indices[x < 10e-9] = METAL
    kept = (x > 10e-9) | (z > 3e-9)
    bare = np.diff([0, 0, thick_layer(METAL, 10e-9)[1], thick_layer(METAL, 97e-9)[1]])
    expected = 0.75 * np.array([0.10541, 0.26213, 0]) + 0.25 * bare
    assert shares_by_layer(vertices[kept], indices[kept]) == pytest.approx(expected, abs=1e-5)


def test_tetrahedra_in_no_columns_must_be_one_stack():
    vertices = tetrahedra()
    x, y, z = vertices.T
    is_inner = ~np.isin(z, LEVELS[::3])
    vertices[:, :, 2] += (0.4e-9 * np.sin(1e8 * x + 2e8 * y) * is_inner).T
    x, _, z = vertices.mean(axis=1).T
    indices = np.array([CAP, METAL, GLASS])[layer_of(z)]
    assert shares_by_layer(vertices, indices) == pytest.approx([0.10541, 0.26213, 0], abs=1e-5)
    with pytest.raises(llbloch.InputError, match="different refractive indices share z"):
        in_depth(laser(), np.where(x < 10e-9, GLASS, indices), vertices)
    kept = (x > 10e-9) | (z > 3e-9)
    with pytest.raises(llbloch.InputError, match="outline changes"):
        in_depth(laser(), indices[kept], vertices[kept])


def in_contact(end, **keys):
    """The cap at 400 K, on the metal and the glass at 300 K."""
    whole = stack().mesh
    magnet = llbloch.Space(llbloch.magnetic_part(whole, without=[1, 3]), 1, "nodal")
    of_layers = {name: value for name, value in keys.items() if "conductance" not in name}
    cap = llbloch.Heat(**{"capacity": C} | of_layers, temperature=400)
    return solved(magnet, end, mesh=whole, regions={1: cap}, names={"cap": 1, "metal": 2}, **keys)


@pytest.mark.slow
def test_a_contact_has_its_rate():
    solution = in_contact(5e-11, conductivity=1e5, conductance={(2, 1): 1e8, (2, 3): 0})
    cap, metal = solution.columns(5e-11, {}).values()
    assert np.log(100 / (cap - metal)) / 5e-11 == pytest.approx(1e8 * (1 / (C * 3e-9) + 1 / (C * 10e-9)), rel=1e-4)
    assert 3 * cap + 10 * metal == pytest.approx(3 * 400 + 10 * 300)
    solution(5e-11)
    assert solution.seen.dat.data_ro == pytest.approx(metal, abs=1e-3)


@pytest.mark.slow
def test_a_later_stage_may_have_other_contacts():
    before = in_contact(1e-13, conductivity=20)
    after = in_contact(1e-11, conductivity=20, conductance={(1, 2): 0, (2, 3): 0})
    after.start_from(before.left_at(1e-13))
    assert after.columns(1e-11, {}) == pytest.approx(before.columns(1e-13, {}), rel=1e-7)


@pytest.mark.slow
def test_coefficients_on_the_uncut_mesh_serve_a_contact():
    (x,) = fd.SpatialCoordinate(stack().mesh)
    solution = in_contact(1e-12, source=1e28 * x, conductance={(1, 2): 0, (2, 3): 0})
    rises = 1e28 * np.array([1.5e-9, 8e-9]) * 1e-12 / C
    assert list(solution.columns(1e-12, {}).values()) == pytest.approx(rises + [400, 300])
    with pytest.raises(llbloch.InputError, match="source: holds a Function on another mesh"):
        in_contact(1e-12, source=fd.Function(stack().scalar), conductance={(1, 2): 0})
    with pytest.raises(llbloch.InputError, match="u needs a cut"):
        solved(stack(), 1e-12, conductance={(1, 2): 1e8})


@pytest.mark.slow
@pytest.mark.parametrize(
    "lattice, electrons, jump",
    [(0, {}, 100), (1, {}, 0), (0, {(1, 2): 1e7}, 100 * np.exp(-1e7 * 5e-11 * (1 / 3e-4 + 1 / 1e-3)))],
)
def test_electrons_cross_a_contact_unless_it_insulates(lattice, electrons, jump):
    keys = dict(electron_capacity=1e5, electron_conductivity=1e4, electron_coupling=1.0)
    solution = in_contact(5e-11, conductance={(1, 2): lattice, (2, 3): 0}, electron_conductance=electrons, **keys)
    is_metallic = solution.space.nodes[:, 0] < 12e-9
    assert np.ptp(solution.at(5e-11)[is_metallic], axis=0) == pytest.approx([jump, 100], abs=0.01)


@pytest.mark.slow
def test_coefficients_in_both_temperatures_and_a_table_with_a_narrow_peak(tmp_path):
    temperatures, capacities = [250, 400, 400.2, 400.4, 2000], np.array([2e6, 2.5e6, 40e6, 2.5e6, 3e6])
    rows = [f"{T},{capacity / 1e6}" for T, capacity in zip(temperatures, capacities)]
    (tmp_path / "c.csv").write_text("\n".join(["T (K),C (J/cm³K)", *rows]))
    heat = dict(source=1e20, capacity=str(tmp_path / "c.csv"), electron_capacity="1000*Te")
    heat |= dict(electron_conductivity="90*Te/Tl", electron_coupling="1e17*(1 + Te/Tl)")
    solution = case("nickel", heat=heat, mesh__cells=[2]).simulation().model.heat
    Te, Tl = solution.at(6e-12)[0]

    def rates(t, T):
        transfer = 1e17 * (1 + T[0] / T[1]) * (T[0] - T[1])
        return (1e20 - transfer) / (1000 * T[0]), transfer / np.interp(T[1], temperatures, capacities)

    reference = solve_ivp(rates, (0, 6e-12), [300, 300], max_step=1e-14, rtol=1e-10)
    assert [Te, Tl] == pytest.approx(reference.y[:, -1], abs=0.05)
    of_lattice, _ = quad(np.interp, 300, Tl, (temperatures, capacities), points=temperatures[1:4])
    assert Tl > 401 and 500 * (Te**2 - 300**2) + of_lattice == pytest.approx(6e8, rel=1e-4)
    with pytest.raises(llbloch.RunError, match="covers only 250 K to 2000 K"):
        case("nickel", heat=heat | {"source": 1e22}, mesh__cells=[2]).simulation().model.heat.at(6e-12)


@pytest.mark.parametrize(
    "quantity, header, factor",
    [
        ("capacity", "Te (K),Ce (J/m3K)", 1),
        ("capacity", "Temperature_K,Heat capacity [MJ/(m³ K)]", 1e6),
        ("conductivity", "T / K,k / (W/cm K)", 100),
        ("conductivity", "temperature K,thermal conductivity", 1),
        ("coupling", "Te,G (W/m^3/K)", 1),
    ],
)
def test_headers_of_tables_against_temperature(tmp_path, quantity, header, factor):
    (tmp_path / "table.csv").write_text(f"{header}\n200,2\n900,3\n")
    table = read_table(tmp_path / "table.csv", ("temperature", quantity))
    assert [*table.x, *table.y] == pytest.approx([200, 900, 2 * factor, 3 * factor])


@pytest.mark.slow
def test_the_example_demagnetises_recovers_and_keeps_its_heat(tmp_path):
    llbloch.run(case("capped_film"), tmp_path)
    results = llbloch.load(tmp_path)
    assert results.info["light"]["regions"] == pytest.approx({"cap": 0.10541, "film": 0.26213, "glass": 0}, abs=1e-5)
    history = results.history
    assert list(history)[-4:] == ["cap_temperature", "film_temperature", "glass_temperature", "absorbed"]
    assert history.uz.min() < 0.5 * history.uz[0] and history.uz.iloc[-1] > 0.8 * history.uz[0]
    cap, film, glass, energy = history.iloc[-1, -4:]
    of_lattices = np.dot([2.8e6 * 3e-9, 2.3e6 * 10e-9, 1.9e6 * 30e-9], np.array([cap, film, glass]) - 300)
    of_electrons = np.dot([370 * 3e-9, 500 * 10e-9], np.array([cap, film]) ** 2 - 300**2)
    assert [energy, of_lattices + of_electrons] == pytest.approx([3.6754, 3.6754], rel=3e-4)


@pytest.mark.slow
@pytest.mark.mpi
def test_a_moving_spot_on_a_3d_stack_resumes_on_two_ranks(tmp_path):
    layers = [dict(name=name, thickness=d, cells=2) for name, d in (("cap", 3e-9), ("film", 1e-8), ("glass", 4e-9))]
    settings = {
        "mesh": dict(shape="rectangle", size=[80e-9, 80e-9], cells=[4, 4], layers=layers),
        "laser.radius": 2e-8,
        "laser.centre": ["40e-9 + 2e4*(t - 3e-13)", 40e-9],
        "interfaces.top": dict(between=["cap", "film"], conductance=1e9),
        "time.end": 6e-13,
    }
    whole = last(case("capped_film").replace(settings).simulation()).row()
    assert whole["absorbed"] == pytest.approx(3.6754 * np.pi * 2e-8**2 / 2, rel=1e-3, abs=0)

    llbloch.run(case("capped_film").replace(settings | {"time.end": 3.1e-13}), tmp_path)
    changes = [f"--set={key}={json.dumps(value).replace(':', ' =')}" for key, value in settings.items()]
    result = cli("run", EXAMPLES / "capped_film.toml", "--out", tmp_path, "--resume", *changes, ranks=2)
    assert result.returncode == 0 and result.stdout.count("43.92% is reflected") == 1, result.stderr
    resumed = llbloch.load(tmp_path).history.iloc[-1]
    for name in ("uz", "temperature", "cap_temperature", "film_temperature", "glass_temperature", "absorbed"):
        assert resumed[name] == pytest.approx(whole[name], rel=3e-5, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys, message",
    [
        ({"heat": None, "regions": None}, r"\[laser\] needs a \[heat\]"),
        ({"heat": None, "regions": None, "laser": None}, "interfaces.bottom.conductance: needs a"),
        ({"heat__refractive_index": None}, "regions.film.heat.refractive_index: is missing"),
        ({"heat__refractive_index": [2.5, -4.8]}, "heat.refractive_index: is -4.8"),
        ({"heat__refractive_index": [2.5, "1e12*t"]}, "cannot depend on t"),
        ({"heat__loss": "Te"}, "unknown name 'Te'"),
        ({"laser__angle": "90°"}, "laser.angle: must be at least"),
        ({"laser__time": []}, "laser.time: is an empty list"),
        ({"laser__fluence": "3 mW"}, "wrong kind of unit"),
        ({"laser__centre": [0, 0]}, "radius is missing"),
        ({"laser__centre": ["x", 0], "laser__radius": 1e-6}, "may use only t"),
        ({"laser__radius": "1 um"}, "a 1D stack has no width"),
        ({"interfaces__bottom__J": 1e-3}, "interfaces.bottom.J: needs two magnets"),
        ({"interfaces__bottom__between": ["cap", "glass"]}, "cap and glass do not touch"),
        ({"interfaces__bottom__electron_conductance": 1e9}, "glass has no electron_capacity"),
    ],
)
def test_bad_light_and_contacts(keys, message):
    with pytest.raises(llbloch.InputError, match=message):
        case("capped_film", **keys).simulation()


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys, message",
    [
        ({"laser__time": 0}, "50.0% of the pulse comes before"),
        ({"laser__time": "1 ns"}, "the run ends before"),
        ({"laser__angle": 0.785}, "laser.angle has a size of 0.785"),
        ({"regions__glass__heat__refractive_index": None}, "glass has Ms = 0, but absorbs"),
        ({"material__Ms": "4.8e5*(x < 8e-9)"}, "Where the formula for Ms is 0"),
        ({"regions__glass__Ms": None}, "cuts u too, with no exchange"),
        (
            {
                "mesh__shape": "rectangle",
                "mesh__size": [2e-8, 2e-8],
                "mesh__cells": [2, 2],
                "regions__air": dict(where="x > 1e-8 and z < 13e-9", Ms=0, heat=dict(refractive_index=[1, 0])),
            },
            "ends at a third region",
        ),
        ({"laser": None}, "heat.refractive_index has no effect"),
    ],
)
def test_doubtful_light_and_contacts(keys, message):
    with pytest.warns(llbloch.AccuracyWarning, match=message):
        case("capped_film", **keys).simulation()


@pytest.mark.parametrize("angle", [45, "45°", "45 deg", f"{np.pi / 4} rad"])
def test_angles_and_trains_take_units(angle):
    table = case("capped_film", laser__angle=angle, laser__time=["0.3 ps", 2e-12]).tables.laser
    assert [table.angle, table.fluence, *1e12 * np.array(table.time)] == pytest.approx([45, 10, 0.3, 2])


@pytest.mark.slow
def test_the_python_example_of_the_manual(capsys):
    page = (EXAMPLES.parents[2] / "docs" / "laser.md").read_text("utf-8")
    exec(page.split("```python")[1].split("```")[0], {})
    assert "71.66% is reflected" in capsys.readouterr().out


@pytest.mark.slow
def test_a_spot_that_a_period_cuts_off_gets_a_warning():
    with pytest.warns(llbloch.AccuracyWarning, match="cut off half a period"):
        solved(film(periodic=True), 1e-12, refractive_index=pair(METAL), laser=laser(radius=0.8e-6))
