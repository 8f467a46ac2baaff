import numpy as np
import pytest
from helpers import case, last, means, spin, write_strip
from scipy.constants import e, hbar, mu_0
from scipy.integrate import solve_ivp

import llbloch

pytestmark = pytest.mark.filterwarnings("ignore:.*(coarser|stiffness):llbloch.AccuracyWarning")
MS, A, H, D = 8e5, 0.02, 1e5, 2e-9
FREE = dict(Ms=MS, A=1e-11, damping=A, chi=1e-7, applied_field=[0, 0, H])
G, B = 2.211e5 / (1 + A**2), hbar / (e * mu_0 * MS * D)
AGAINST = dict(axis=[0, 0, -3], polarization=0.4, asymmetry=1.5, thickness=D)
THRESHOLD = A * H / (B * 0.4 * 1.5**2 / 2)


@pytest.mark.slow
@pytest.mark.parametrize("path", ["auto", "implicit"])
@pytest.mark.parametrize("ratio", [0.9, 1.0, 1.1])
def test_a_single_spin_has_its_threshold_current(ratio, path):
    torque = AGAINST | dict(current=ratio * THRESHOLD)
    u = means(last(spin(FREE, [1e-5, 0, 1], 1e-9, path, spin_torque=torque)))
    assert np.log(np.hypot(*u[:2]) / 1e-5) == pytest.approx(G * A * H * (ratio - 1) * 1e-9, abs=1e-3)


def test_a_slow_ramp_of_the_current_tips_it_at_the_threshold():
    torque = AGAINST | dict(current=f"{2 * THRESHOLD}*t/1e-4")
    with pytest.warns(llbloch.AccuracyWarning, match="lost its stability"):
        states = spin(FREE | dict(K=1e4), [1e-5, 0, 1], 1e-4, spin_torque=torque)
        t = next(state.t for state in states if np.hypot(*means(state)[:2]) > 1e-4)
    assert t == pytest.approx(5e-5 * (1 + 2e4 / (mu_0 * MS * H)), rel=2e-3)


def test_the_spin_valve_agrees_with_finite_differences():
    assert means(last(case("spin_valve").simulation())) == pytest.approx([0.9056, -0.2861, -0.0110], abs=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "time, within",
    [({}, 1e-4), (dict(scheme="crank-nicolson", step=1e-13), 1e-3), (dict(scheme="euler", step=5e-14), 2e-2)],
    ids=["adaptive", "crank-nicolson", "euler"],
)
def test_a_pulse_from_a_table_agrees_with_scipy(tmp_path, time, within):
    times, currents, p = [0, 1e-11, 1.2e-11, 3e-11], [0, 0, 4e12, 0], np.array([0.6, 0.8, 0])
    np.savetxt(tmp_path / "j.csv", np.column_stack([times, currents]), delimiter=",")

    def rate(t, u):
        epsilon, turn, field = 0.3 * 4 / (5 + 3 * u @ p), np.cross(p, u), [0, 0, H] + MS * (1 - u @ u) * u
        torque = (epsilon + A * 0.1) * np.cross(u, turn) + (0.1 - A * epsilon) * turn
        return G * (B * np.interp(t, times, currents) * torque - np.cross(u, field) + A * field)

    torque = dict(current=str(tmp_path / "j.csv"), axis=list(p), polarization=0.3, asymmetry=2, fieldlike=0.1)
    settings = {f"time__{key}": value for key, value in time.items()}
    material = FREE | dict(chi=0.5)
    u = means(last(spin(material, [0, 0, 1], 3e-11, spin_torque=torque | dict(thickness="2 nm"), **settings)))
    exact = solve_ivp(rate, (0, 3e-11), [0, 0, 1], rtol=1e-10, atol=1e-12, max_step=2e-13).y[:, -1]
    assert abs(exact[2]) < 0.9
    assert u == pytest.approx(exact, abs=within)


def test_with_llb_a_shorter_spin_turns_faster():
    hot = dict(equation="llb", Ms=MS, A=1e-11, damping=0, Tc=700, atomic_moment=1.2, temperature=600)
    torque = dict(current=1e12, axis=[0, 0, 1], polarization=0.4, thickness=D)
    u = means(last(spin(hot, [0.5, 0, 0], 2e-11, spin_torque=torque)))
    assert u[2] == pytest.approx(0.5 * np.tanh(2.211e5 * B * 1e12 * 0.2 * 2e-11 / 0.5), rel=1e-4)


@pytest.mark.parametrize("base", [True, False], ids=["overridden", "alone"])
def test_a_region_has_its_own_torque(tmp_path, base):
    mesh = dict(file=str(write_strip(tmp_path / "strip.msh", gap=2.0)), scale=1e-9, thickness=D)
    torque = dict(current=1e12, axis=[0, 0, 1], polarization=0.4)
    tables = dict(spin_torque=torque, regions={"hard": {"spin_torque": {"current": 0}}})
    tables = tables if base else dict(regions={"soft": {"spin_torque": torque}})
    material = FREE | dict(applied_field=[0, 0, 0])
    row = last(case("macrospin", mesh=mesh, material=material, time__end=2e-11, **tables).simulation()).row()
    assert row["soft_uz"] == pytest.approx(np.tanh(G * B * 1e12 * 0.2 * 2e-11), rel=1e-4)
    assert abs(row["hard_uz"]) < 1e-12


@pytest.mark.parametrize(
    "name, changes, cause",
    [
        ("macrospin", dict(thickness=None), "spin_torque.thickness: is missing"),
        ("macrospin", dict(axis=[0, 0, 0]), "spin_torque.axis: has length zero"),
        ("macrospin", dict(asymmetry=0), "spin_torque.asymmetry: is 0"),
        ("llbar_2d", {}, r"needs a \[material\]"),
    ],
)
def test_bad_input_is_refused_by_its_cause(name, changes, cause):
    torque = {key: value for key, value in (AGAINST | dict(current=1e11) | changes).items() if value is not None}
    with pytest.raises(llbloch.InputError, match=cause):
        case(name, spin_torque=torque).simulation()
