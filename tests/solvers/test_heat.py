"""The heat equation, and coefficients that follow the temperature."""

import chains
import firedrake as fd
import numpy as np
import pytest
from helpers import case, cli, last, write_strip

import llbloch
from llbloch.runs.results import plot_run

pytestmark = pytest.mark.filterwarnings("ignore:.*coarser")
PULSE = "exp(-((t - 7e-11)/1e-15)^2)/(1e-15*sqrt(pi))"


@pytest.mark.slow
def test_two_temperatures():
    row = last(case("two_temperatures").simulation()).row()
    assert [row[name] for name in ("ux", "uy", "uz")] == pytest.approx([0.001034, -0.01381, 0.313479], abs=1e-4)
    assert [row["temperature"], row["lattice_temperature"]] == pytest.approx([567.9825, 378.7654], rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("energy", [2e8, 2e3])
def test_a_late_femtosecond_pulse_leaves_all_its_heat(energy):
    history = (
        case("nickel", heat__source=f"{energy}*x/10e-9*{PULSE}", mesh__cells=[6], time__end=1.5e-10)
        .simulation()
        .history()
    )
    T = history.temperature.iloc[-1]
    assert pytest.approx(energy, rel=3e-4) == 500 * (T**2 - 300**2) + 2.3e6 * (T - 300)
    # The spins' steps meet the electrons' peak, which is several times as high.
    assert history.temperature.max() - 300 > 4 * (T - 300)


def test_a_mode_decays_at_its_rate_without_setting_the_spins_step():
    space = llbloch.Space(fd.IntervalMesh(200, 1e-7), 1, "nodal")
    (x,) = fd.SpatialCoordinate(space.mesh)
    material = llbloch.Material(Ms=1e6, A=1e-20, damping=0.1, chi=1e-3, temperature=300 + fd.cos(np.pi * x / 1e-7))
    model = material.model(space, heat=llbloch.Heat(capacity=2e6, conductivity=80))
    state = last(llbloch.Simulation(model, space, [0, 0, 1], llbloch.Adaptive(), 5e-11))
    assert np.ptp(model.heat.at(state.t)) / 2 == pytest.approx(np.exp(-4e-5 * (np.pi / 1e-7) ** 2 * 5e-11), rel=2e-4)
    assert state.index < 100  # Explicit diffusion would take 16,000.


@pytest.mark.slow
def test_a_loss_and_a_table_with_fixed_steps_of_second_order(tmp_path):
    (tmp_path / "q.csv").write_text("t (ps),source (W/cm³)\n0,0\n1,4e14\n")
    heat = dict(capacity=2e6, loss=1e18, source=str(tmp_path / "q.csv"))
    times = [dict(scheme="crank-nicolson", step=step, end=1e-12) for step in (2e-14, 1e-14, 5e-15)]
    rows = [last(case("nickel", heat=heat, mesh__cells=[2], time=time).simulation()).integrals for time in times]
    assert rows[0]["temperature"] == pytest.approx(300 + 400 * (1 - 2 * (1 - np.exp(-0.5))), rel=1e-5)
    changes = np.diff([row["uz"] for row in rows])
    assert np.log2(changes[0] / changes[1]) == pytest.approx(2, abs=0.3)


@pytest.mark.slow
@pytest.mark.mpi
def test_a_substrate_takes_heat_and_a_run_resumes_on_two_ranks(tmp_path):
    write_strip(tmp_path / "strip.msh")
    (path := tmp_path / "case.toml").write_text("""
        mesh = {file = "strip.msh", scale = 1e-9}
        initial = {u = [0, 0, 1], normalise = true}
        time = {scheme = "adaptive", end = 2e-10}
        output = {fields_every = 1e-10}
        heat = {capacity = 2e6, conductivity = 20}
        regions.hard = {Ms = 0, heat.capacity = 5e6}
        [material]
        equation = "llb"
        Ms = 4.8e5
        A = 9e-12
        damping = 0.02
        Tc = 630
        atomic_moment = 0.61
        temperature = 300
        [regions.soft.heat]
        source = "4e8*exp(-((t - 3e-13)/5e-14)^2)/(5e-14*sqrt(pi))"
        electron_capacity = 1e6
        electron_conductivity = 90
        electron_coupling = 8e17
    """)
    llbloch.run(llbloch.Case(path), tmp_path / "whole")
    whole = llbloch.load(tmp_path / "whole")
    assert whole.frame(heat=True).evaluate([[1e-9, 1e-9], [23e-9, 7e-9]], "temperature") == pytest.approx(350, abs=0.01)
    assert whole.frame().fields["temperature"] == pytest.approx(350, abs=0.01)
    assert whole.history.uz.iloc[-1] == pytest.approx(np.sqrt(chains.mean_field(350 / 630)[0]), abs=1e-4)
    assert (tmp_path / "whole" / "heat.pvd").exists() and len(plot_run(tmp_path / "whole")) == 4

    llbloch.run(llbloch.Case(path, {"time.end": 5e-13}), tmp_path / "broken")
    result = cli("run", path, "--out", tmp_path / "broken", "--resume", "--set", "time.end=2e-12", ranks=2)
    assert result.returncode == 0, result.stderr
    resumed, unbroken = (
        llbloch.load(tmp_path / "broken").history.iloc[-1],
        last(llbloch.Case(path, {"time.end": 2e-12}).simulation()),
    )
    for name in ("uz", "temperature", "lattice_temperature"):
        assert resumed[name] == pytest.approx(unbroken.integrals[name], rel=3e-5)


@pytest.mark.parametrize(
    "keys, message",
    [
        ({"heat__capacity": "-T"}, "heat.capacity: is -300"),
        ({"heat__source": "T"}, "unknown name 'T'"),
        ({"heat__electron_coupling": None}, "electron_coupling is missing"),
        ({"heat__electron_capacity": None}, "electron_conductivity does not go with"),
    ],
)
def test_bad_heat(keys, message):
    with pytest.raises(llbloch.InputError, match=message):
        case("nickel", **keys).simulation()


@pytest.mark.slow
@pytest.mark.parametrize("T", [400, 900])
def test_exponents_scale_the_energies(T):
    keys = dict(material__temperature=T, material__D_bulk=1e-3, initial__u=[0.1, "cos(x/3e-8)", "sin(x/3e-8)"])
    powers = dict(material__K_exponent=3, material__A_exponent=1.76, material__D_exponent=1.5)
    plain, scaled = (next(iter(case("hot_spot", **keys, **more).simulation())).integrals for more in ({}, powers))
    m = max(chains.mean_field(T / 660)[0], 0.01) ** 0.5
    ratios = [scaled[f"energy_{name}"] / plain[f"energy_{name}"] for name in ("anisotropy", "exchange", "dmi_bulk")]
    assert ratios == pytest.approx([m, m**-0.24, m**-0.5], rel=1e-6)
