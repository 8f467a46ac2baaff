"""Cuts across which u may jump, and the coupling J."""

import dataclasses

import numpy as np
import pytest
from cut_meshes import MS, SOFT, layers, strip, two_sided
from helpers import DIRECT, FIELDSPLIT, MODEL, cli, defect, last, means, write_strip
from scipy.constants import mu_0

import llbloch
from llbloch.formats.ovf import read_ovf

pytestmark = pytest.mark.filterwarnings("ignore:.*coarser:llbloch.AccuracyWarning")


@pytest.mark.parametrize("J", [2.0, -3.0])
@pytest.mark.parametrize(
    "dim, degree, quadrature", [(1, 1, "nodal"), (2, 1, "exact"), (2, 2, "nodal"), (3, 2, "exact")]
)
def test_the_energy_is_the_integral_of_the_jump(dim, degree, quadrature, J):
    space = llbloch.Space(llbloch.magnetic_part(layers(dim), cut=[(1, 2)]), degree, quadrature)
    u = two_sided(space, lambda x: x[:, -1:] ** degree * [1, 0, 0], lambda x: [[0.5, 0, 1]]).dat.data_ro
    first, second = (0.5**degree, 0.25**degree) if dim == 1 else (1 / (degree + 1), 1 / (2 * degree + 1))
    expected = abs(J) / 2 * (second - np.sign(J) * first + 1.25)
    assert np.vdot(u, llbloch.Interfaces(space, {(2, 1): J})(u)) / 2 == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [DIRECT, FIELDSPLIT], ids=["direct", "fieldsplit"])
@pytest.mark.parametrize("J", [-3.0, 1e4])
def test_both_energy_laws_hold(J, solver):
    space = llbloch.Space(llbloch.magnetic_part(layers(2, 14), cut=True))
    model = dataclasses.replace(MODEL, operators=[llbloch.Interfaces(space, J)])
    u = two_sided(space, lambda x: [[1, 0, 0.2]], lambda x: x[:, 1:] * [0, 1, 0] + 0.3)
    for step in (1e-3, 10):
        history = llbloch.Simulation(model, space, u, llbloch.Euler(step), 3 * step, solver).history()
        assert defect(history).max() <= 1e-10
    history = llbloch.Simulation(model, space, u, llbloch.CrankNicolson(0.01), 0.04, solver).history()
    assert history.energy_interfaces[0] > 1 and defect(history).abs().max() < 1e-8


@pytest.mark.parametrize("fraction", [0.3, 0.8])
def test_antiferromagnetic_layers_cant_in_a_field(tmp_path, fraction):
    saturation = 2 * 1e-6 / (mu_0 * MS * 12e-9)
    material = SOFT | dict(applied_field=[0, 0, fraction * saturation])
    starts = {"soft": {"u": [1, 0, 0]}, "hard": {"u": [-1, 0, 0]}}
    row = last(strip(tmp_path, -1e-6, material=material, regions=starts, relax={}, time=None).simulation()).row()
    assert [row["soft_uz"], row["hard_uz"]] == pytest.approx([fraction] * 2, abs=5e-4)  # Each also twists a little.
    assert [row["soft_ux"], row["soft_uy"]] == pytest.approx([-row["hard_ux"], -row["hard_uy"]], abs=1e-4)


TWISTED = dict(initial__u=["cos(x/1e-8)", "sin(x/1e-8)", 0], time__end=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("demag", [False, True])
def test_a_large_coupling_gives_the_joined_sample(tmp_path, demag):
    settings = TWISTED | dict(material=SOFT | dict(demag=demag))
    joined, *cut = (
        last(strip(tmp_path, J, **settings, **({} if J else {"interfaces": None})).simulation()).row()
        for J in (0, 0.02, 0.2)
    )
    errors = [max(abs(row[key] - joined[key]) for key in ("soft_ux", "soft_uy", "hard_uz")) for row in cut]
    assert errors[1] < 0.01 and errors[0] / errors[1] == pytest.approx(10, rel=0.25)


@pytest.mark.slow
def test_a_stiff_material_takes_few_iterations(tmp_path):
    mesh, time = str(write_strip(tmp_path / "fine.msh", (24, 12))), dict(scheme="crank-nicolson", step=1e-14, end=2e-14)
    settings = dict(mesh__file=mesh, time=time, initial__u=TWISTED["initial__u"], solver__preset="fieldsplit")
    with pytest.warns(llbloch.AccuracyWarning, match="stiffness"):
        history = strip(tmp_path, -1e-3, **settings).simulation().history()
    assert history.retries.sum() == 0 and 0 < history.linear_iterations.max() < 30


@pytest.mark.slow
def test_both_paths_agree(tmp_path):
    explicit, implicit = (
        last(strip(tmp_path, -2e-3, **TWISTED, solver__options={"llbloch_path": path}).simulation())
        for path in ("explicit", "implicit")
    )
    assert means(explicit) == pytest.approx(means(implicit), abs=1e-4)
    assert explicit.integrals["energy_interfaces"] == pytest.approx(
        implicit.integrals["energy_interfaces"], rel=1e-3, abs=0
    )


def test_heat_crosses_an_interface(tmp_path):
    heat = dict(capacity=1e6, conductivity=100, source="1e18*(x < 12e-9)")
    settings = dict(material=SOFT | dict(temperature=300), heat=heat, time__end=1e-10)
    llbloch.run(strip(tmp_path, 0, **settings), tmp_path / "out")
    T = llbloch.load(tmp_path / "out").frame().fields["temperature"]
    assert 349 < T.min() < T.max() < 351


@pytest.mark.slow
@pytest.mark.mpi
def test_files_keep_both_sides_on_any_ranks(tmp_path):
    write_strip(tmp_path / "strip.msh")
    (tmp_path / "case.toml").write_text("""
        mesh = { file = "strip.msh", scale = 1e-9, thickness = 2e-9 }
        material = { Ms = 8e5, A = 1.3e-11, damping = 0.1, chi = 1e-6, demag = true }
        regions = { soft.u = [0, 0.6, 0.8], hard.u = [0, -1, 0] }
        interfaces.spacer = { between = ["soft", "hard"], J = "-1 mJ/m²" }
        time = { scheme = "adaptive", end = 2e-11 }
        output = { formats = ["ovf"], fields_every = 1e-11 }
    """)
    whole = llbloch.run(llbloch.Case(tmp_path / "case.toml"), tmp_path / "whole")
    llbloch.run(llbloch.Case(tmp_path / "case.toml", {"time.end": 1e-11}), tmp_path / "parts")
    assert cli("run", tmp_path / "case.toml", "--out", tmp_path / "parts", "--resume", ranks=2).returncode == 0
    results = llbloch.load(tmp_path / "parts")
    for name in ("soft_uy", "hard_uz", "energy_interfaces", "energy_demag"):
        assert results.history[name].iloc[-1] == pytest.approx(whole.row()[name], rel=1e-4, abs=0)
    sides = np.array([[0, 0.6, 0.8], [0, -1, 0]])
    assert results.frame(0).evaluate([[11.999e-9, 3e-9], [12.001e-9, 3e-9]]) == pytest.approx(sides)
    ovf = min((tmp_path / "whole" / "frames").glob("*/u.ovf"))
    assert read_ovf(ovf).values[5:7, 1, 0] == pytest.approx(sides)
    for start in (ovf, tmp_path / "whole"):
        again = llbloch.Case(tmp_path / "case.toml", {"regions": None, "initial.file": str(start)}).simulation()
        expected = results.history.energy[0] if start is ovf else whole.energy
        assert next(iter(again)).energy == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    "changes, cause",
    [
        (dict(interfaces__spacer__between=["soft", "soft"]), "names 'soft' twice"),
        (dict(interfaces__spacer__between=["soft", "hart"]), "spacer.between: hart is no physical group.*hard"),
        (dict(interfaces__spacer__between="soft"), "two regions"),
        (dict(interfaces__spacer__j=1), "spacer.j: unknown key"),
        (dict(interfaces__again={"between": ["hard", "soft"]}), "has the regions of interfaces.spacer"),
        (dict(regions={"hard": {"Ms": 0}}), "hard is not magnetic"),
        (dict(mesh=dict(shape="interval", size=[1e-8], cells=[4])), "needs a Gmsh mesh.file"),
    ],
)
def test_bad_input_is_refused_by_its_cause(tmp_path, changes, cause):
    with pytest.raises(llbloch.InputError, match=cause):
        strip(tmp_path, 1e-3, **changes).simulation()


@pytest.mark.parametrize("gap, cause", [(1.0, "do not touch"), (1e-6, "meshes do not match")])
def test_regions_must_share_facets(tmp_path, gap, cause):
    file = str(write_strip(tmp_path / "gap.msh", gap=gap))
    with pytest.raises(llbloch.InputError, match=f"soft and hard .*{cause}"):
        strip(tmp_path, 1e-3, mesh__file=file).simulation()


@pytest.mark.parametrize("J", [1.0, {(1, 2): 0.0}])
def test_an_uncut_mesh_is_refused(J):
    with pytest.raises(llbloch.InputError, match="magnetic_part"):
        llbloch.Interfaces(llbloch.Space(layers(2)), J)
