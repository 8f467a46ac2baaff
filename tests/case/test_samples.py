"""Samples and drives as users of other codes bring them, and what the history records of them."""

import json

import chains
import firedrake as fd
import numpy as np
import pandas as pd
import pytest
from helpers import MODEL, case, cli, last, means, write_strip
from scipy.constants import mu_0

import llbloch

pytestmark = pytest.mark.filterwarnings("ignore:.*coarser")
SMALL = {"mesh__cells": [4, 2], "mesh__size": [8e-9, 4e-9]}


@pytest.fixture
def strip(tmp_path):
    write_strip(tmp_path / "strip.msh")
    (tmp_path / "strip.toml").write_text("""
        mesh = {file = "strip.msh", scale = 1e-9}
        material = {Ms = 8e5, A = 13e-12, K = 1e5, damping = 0.5, chi = 1e-5, applied_field = [0, 1e5, 0]}
        initial.u = ["cos(x/1e-8)", "sin(x/1e-8)", 0]
        time = {scheme = "adaptive", end = 2e-12}
    """)
    return tmp_path / "strip.toml"


def first(case):
    return next(iter(case.simulation()))


@pytest.mark.parametrize(
    "overrides",
    [
        {"regions.hard.Ms": 0},
        {"material.Ms": 0, "regions.soft.Ms": 8e5},
        {"mesh": dict(shape="rectangle", size=[24e-9, 8e-9], cells=[12, 4]), "material.Ms": "8e5*(x < 12e-9)"},
    ],
    ids=["region", "base", "formula"],
)
def test_a_non_magnetic_part_is_as_good_as_absent(strip, overrides, tmp_path):
    half = last(llbloch.Case(strip, {"mesh": dict(shape="rectangle", size=[12e-9, 8e-9], cells=[6, 4])}).simulation())
    state = llbloch.run(llbloch.Case(strip, overrides), tmp_path / "run")
    assert state.u.function_space().dim() == 3 * 35
    assert state.integrals == pytest.approx(half.integrals, rel=1e-4, abs=1e-9)
    assert np.isnan(llbloch.load(tmp_path / "run").frame().evaluate([[5e-9, 4e-9], [15e-9, 4e-9]])[:, 0]).tolist() == [
        0,
        1,
    ]
    assert not any(name.startswith("hard") for name in state.row())


def test_the_magnetic_part_from_python(strip):
    mesh = llbloch.Case(strip).simulation().space.mesh
    assert llbloch.Space(llbloch.magnetic_part(mesh, without=[1])).bounds[0] == pytest.approx([12e-9, 0], abs=1e-20)
    with pytest.raises(llbloch.InputError, match="no subdomain 7"):
        llbloch.magnetic_part(mesh, without=[7])


def test_a_thickness_puts_the_energy_in_joules_and_changes_nothing_else(strip):
    flat, thick = (last(llbloch.Case(strip, more).simulation()) for more in ({}, {"mesh.thickness": "3 nm"}))
    assert [thick.energy / 3e-9, *means(thick)] == pytest.approx([flat.energy, *means(flat)], rel=1e-6, abs=0)
    with pytest.raises(llbloch.InputError, match="area: belongs to a 1D mesh"):
        llbloch.Case(strip, {"mesh.area": 1e-16}).simulation()


@pytest.mark.slow
@pytest.mark.mpi
def test_starts_by_region_and_at_random_on_one_rank_and_two(strip, tmp_path):
    settings = {
        "initial": {"seed": 5, "normalise": True},
        "regions": {"soft": {"u": "random"}, "hard": {"u": [1, 1, 0]}},
    }
    settings |= {"output.probes.p": [5, 3.3], "output.history_every": 1e-12}
    llbloch.run(llbloch.Case(strip, settings), tmp_path / "one")
    one = llbloch.load(tmp_path / "one")
    x, u = one.frame(0).points[:, 0], one.frame(0).fields["u"]
    assert np.allclose(u[x > 11e-9], [0.5**0.5, 0.5**0.5, 0]) and np.allclose(np.linalg.norm(u, axis=1), 1)
    assert np.abs(u[x < 11e-9].mean(axis=0)).max() < 0.4
    assert first(llbloch.Case(strip, settings | {"initial.seed": 6})).energy != one.history.energy[0]
    strip.write_text(strip.read_text().replace("initial.u", "#") + 'regions = {soft.u = "random", hard.u = [1, 1, 0]}')
    words = ["initial.seed=5", "initial.normalise=true", "output.probes.p=[5, 3.3]", "output.history_every=1 ps"]
    result = cli("run", strip, "--out", tmp_path / "two", *(f"--set={word}" for word in words), ranks=2)
    assert result.returncode == 0, result.stderr
    columns = [name for name in one.history if name[-2:] in ("ux", "uy", "uz")] + ["t", "charge"]
    pd.testing.assert_frame_equal(llbloch.load(tmp_path / "two").history[columns], one.history[columns], atol=1e-6)
    with pytest.raises(llbloch.InputError, match="u is missing; a cell of no region"):
        llbloch.Case(strip, {"regions.soft": None}).simulation()


def test_normalising(strip):
    with pytest.warns(llbloch.AccuracyWarning, match="1.41.*normalise"):
        llbloch.Case(strip, {"initial.u": [1, 1, 0]}).simulation()
    hot = case("hot_spot", initial={"u": ["3*(x > 1e-9)", 0, 0], "normalise": True}, material__temperature=330)
    lengths = np.unique(hot.simulation().initial.dat.data_ro[:, 0].round(7))
    assert lengths == pytest.approx([0, np.sqrt(chains.mean_field(0.5)[0])], abs=1e-6)


def test_a_table_of_the_magnetisation_is_divided_by_ms(tmp_path):
    (tmp_path / "M.csv").write_text("T (K),M (emu/cm³)\n0,1050\n300,945\n600,400\n660,0\n")
    keys = dict(material__m_equilibrium=str(tmp_path / "M.csv"), material__temperature=300, initial__normalise=True)
    assert first(case("hot_spot", **keys)).integrals["u_length"] == pytest.approx(0.9)
    with pytest.raises(llbloch.InputError, match="check both"):
        case("hot_spot", **keys, material__Ms=5e5).simulation()


@pytest.mark.parametrize("field", ["all.csv", [0, 0, "z.csv"]], ids=str)
def test_a_field_from_a_table_turns_u_by_its_area_and_must_not_change(tmp_path, field):
    (tmp_path / "all.csv").write_text(
        "t (ps),Bx (mT),By (mT),Bz (mT)\n0,0,0,0\n700,0,0,0\n701,0,0,900\n703,0,0,0\n2000,0,0,0"
    )
    (tmp_path / "z.csv").write_text("t (ps),H (kOe)\n0,0\n700,0\n701,9\n703,0\n2000,0")
    (path := tmp_path / "case.toml").write_text(case("film_switch").path.read_text())
    keys = {"material.applied_field": field, "material.K": 0, "material.damping": 0, "initial.u": [1, 0, 0]}
    run = llbloch.Case(path, keys | {"mesh.cells": [2, 1], "time.end": 1e-9})
    state = llbloch.run(run, tmp_path / "run")
    assert complex(*means(state)[:2]) == pytest.approx(np.exp(1j * chains.GAMMA * 0.9 / mu_0 * 1.5e-12), abs=1e-4)
    assert llbloch.load(tmp_path / "run").history.Hz.max() == pytest.approx(0.9 / mu_0)
    (tmp_path / "x.txt").write_text("t (ps),Bx (mT)\n0,0\n2000,1")
    with pytest.raises(llbloch.InputError, match="names the component x, but stands for z"):
        run.replace({"material.applied_field": [0, 0, "x.txt"]})
    with pytest.raises(llbloch.InputError, match="covers 0 s to 2e-09 s"):
        run.replace({"time.end": 3e-9}).simulation()
    for file in tmp_path.glob("*.csv"):
        file.write_text(file.read_text().replace("703", "704"))
    with pytest.raises(llbloch.InputError, match="applied_field: the file has changed"):
        llbloch.run(run.replace({}), tmp_path / "run", resume=True)


def test_a_current_with_three_entries_or_from_a_table(tmp_path):
    (tmp_path / "j.csv").write_text("t (ps),jx (A/m2)\n0,0\n10,4e12\n")
    keys = SMALL | dict(material__polarization=1, time__end=1e-12, initial__u=["cos(x/4e-9)", "sin(x/4e-9)", 0])
    currents = ["4e23*t", 0], ["4e23*t", 0, 0], str(tmp_path / "j.csv"), [0, 0]
    *same, none = (means(last(case("film_switch", **keys, material__current=j).simulation())) for j in currents)
    assert np.ptp(same, axis=0).max() < 1e-7 < 1e-4 < np.abs(same[0] - none).max()
    with pytest.raises(llbloch.InputError, match="further ones must be 0"):
        case("film_switch", **keys, material__current=[1e12, 0, 1e12]).simulation()


def test_a_model_takes_a_table_from_python():
    space, table = llbloch.Space(fd.UnitIntervalMesh(2), 1, "nodal"), ([0, 1], [[0, 0, 0], [0, 0, 2]])
    model = llbloch.Model(lambda_r=1e-30, gamma=1, kappa=0, mu=1, applied_field=table)
    state = last(llbloch.Simulation(model, space, [1, 0, 0], llbloch.Adaptive(), 1))
    assert complex(*means(state)[:2]) == pytest.approx(np.exp(1j), abs=1e-4)


@pytest.mark.parametrize("pulse", ["sinc(1e12*(t - 5e-11))", "sin(1e12*(t - 5e-11))/(t - 5e-11)/1e12"])
def test_a_sinc_pulse_is_landed_on(pulse):
    run = case("film_switch", **SMALL, material__applied_field=[0, f"1e4*{pulse}", 0], time__end=1e-10).simulation()
    states = run.states(stop=lambda t: 5e-11 if t < 5e-11 else 1)
    assert next(state.integrals["Hy"] for state in states if state.t == 5e-11) == pytest.approx(1e4)
    with pytest.raises(llbloch.InputError, match="not finite"):
        case("film_switch", **SMALL, material__K="sin(x)/x^2").simulation()


@pytest.mark.parametrize("degree, quadrature", [(1, "nodal"), (3, "exact"), (2, "nodal")])
def test_the_charge_of_a_skyrmion_and_probes(degree, quadrature):
    from llbloch.problem.readings import Readings

    space = llbloch.Space(fd.RectangleMesh(12, 12, 2, 2, diagonal="crossed"), degree, quadrature)
    x, y = (space.nodes - 1).T
    angle, turn = np.pi * np.maximum(1 - np.hypot(x, y), 0), np.arctan2(y, x)
    readings = Readings(llbloch.Problem(MODEL, space), {"p": [0.31, 1.27, 0]}, {})
    for winding in (1, -2):
        u = np.column_stack(
            [np.sin(angle) * np.cos(winding * turn), np.sin(angle) * np.sin(winding * turn), np.cos(angle)]
        )
        assert readings((1 + x[:, None] ** 2) * u)["charge"] == pytest.approx(-winding, abs=1e-10)
    assert list(readings(np.column_stack([x, y, x**degree])).values())[1:] == pytest.approx(
        [-0.69, 0.27, (-0.69) ** degree]
    )
    with pytest.raises(llbloch.InputError, match="probes.far: .* is not in the magnet"):
        Readings(llbloch.Problem(MODEL, space), {"far": [3, 1]}, {})


def test_new_columns_follow_the_released_ones_and_regions_have_their_means(strip):
    row = first(llbloch.Case(strip, {"initial.u": ["x/24e-9", 0, 0], "output.probes": {"edge": [24, "8 nm"]}})).row()
    names = [f"{name}_u{axis}" for name in ("edge", "soft", "hard") for axis in "xyz"]
    assert list(row)[list(row).index("retries") + 1 :] == ["Hx", "Hy", "Hz", "charge", *names]
    assert [row[name] for name in ("Hy", "edge_ux", "soft_ux", "hard_ux")] == pytest.approx([1e5, 1, 0.25, 0.75])


@pytest.mark.slow
@pytest.mark.parametrize("time", [{}, {"scheme": "crank-nicolson", "step": 0.004}], ids=str)
def test_a_sparse_history_resumes_and_gains_columns(tmp_path, time):
    settings = {
        "output": {"history_every": 0.01, "checkpoint_every": 0.025},
        "time": {"scheme": "adaptive", "end": 0.05} | time,
    }
    run = llbloch.Case(case("driven_1d").path, settings | {"time.tolerance": 1e-3})
    llbloch.run(run, tmp_path)
    llbloch.run(run.replace({"time.end": 0.08, "output.probes.mid": 0.5}), tmp_path, resume=True)
    history = llbloch.load(tmp_path).history
    assert history.t.tolist() == pytest.approx(np.arange(9) / 100, abs=0.0021 if time else 1e-15)
    assert history.mid_ux.isna().tolist() == [True] * 6 + [False] * 3
    assert json.loads(max(tmp_path.glob("checkpoints/*/meta.json")).read_text())["rows"] == 9
