"""The adaptive scheme as a physicist runs it, with no setting but the end: against closed forms and SciPy."""

import dataclasses
import itertools

import chains
import firedrake as fd
import numpy as np
import pytest
from helpers import case, last, means, spin, write_strip
from scipy.constants import mu_0

import llbloch

pytestmark = pytest.mark.filterwarnings("ignore:.*(coarser|stiffness):llbloch.AccuracyWarning")
COLD = dict(Ms=1e6, A=1e-11, damping=0.03, chi=1e-5, K=2e5)
HOT = dict(equation="llb", Ms=6e5, A=1e-11, damping=0.2, Tc=700, atomic_moment=1.2, K=5e3)
both_paths = pytest.mark.parametrize("path", ["auto", "implicit"])


def gauss(amplitude, centre, width):
    return f"{amplitude}*exp(-((t - {centre})/{width})^2)"


def draw(seed):
    """A case's material and start, its field and temperature as functions, the times of their features, and a scale."""
    random = np.random.default_rng(seed)

    def between(low, high):
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    end, hot, cells = between(1e-10, 6e-10), seed % 2, int(random.choice([0, 4]))
    centre, width, kind = end * random.uniform(0.3, 0.8), between(2e-13, 5e-12), seed // 2 % 3
    text, shape = [
        (gauss(1, centre, width), lambda t: np.exp(-(((t - centre) / width) ** 2))),
        (f"(abs(t - {centre}) < {width})", lambda t: abs(t - centre) < width),
        (f"max(0, 1 - abs(t - {centre})/{width})", lambda t: max(0, 1 - abs(t - centre) / width)),
    ][kind]
    material = dict(Ms=between(4e5, 1.4e6), A=between(5e-12, 2e-11), damping=between(0.01, 0.3))
    material["K"] = between(1e3, 5e5)
    bias, size, heat = between(1e4, 3e5), between(1e-8, 0.5), random.uniform(100, 900)
    if hot:
        material |= dict(equation="llb", Tc=random.uniform(500, 800), atomic_moment=between(0.6, 3))
        material["temperature"], bias = f"300 + {heat}*{text}", bias * random.choice([-1, 1])
        size = between(1e-3, 0.5) if bias < 0 else size
    else:
        material["chi"] = between(1e-5, 1e-2)
    material["applied_field"] = [0, f"{size * 3e5}*{text}", bias]
    x = np.linspace(0, 1, cells + 1)
    tilt = size * (1 + 0.5 * np.cos(np.pi * x) * bool(cells))
    angle = f"{size}*(1 + {0.5 * bool(cells)}*cos(pi*x/8e-9))"
    length = 0.8 if hot else 1.0
    u = length * np.column_stack([np.sin(tilt), 0 * tilt, np.cos(tilt)])
    function = chains.rate(
        material,
        2e-9,
        lambda t: np.array([0, size * 3e5 * shape(t), bias]),
        (lambda t: 300 + heat * shape(t)) if hot else None,
    )
    times = [0, *(centre + n * width for n in (-6, -1, 0, 1, 6) if 0 < centre + n * width < end), end]
    run = spin(material, [f"{length}*sin({angle})", 0, f"{length}*cos({angle})"], end, cells=4)
    return run, chains.mean_at_end(function, u, times, atol=1e-11 * size), size


@pytest.mark.parametrize("seed", range(18))
def test_random_spins_and_chains_agree_with_scipy(seed):
    run, expected, size = draw(seed)
    found = means(last(run))
    assert found[2] == pytest.approx(expected[2], abs=3e-4)
    # The components across the field are held to their own size, or to a hundredth of what they began with.
    assert np.abs(found - expected)[:2].max() < 5e-3 * max(np.hypot(*expected[:2]), 0.01 * size)


@pytest.mark.parametrize("seed, path", [(1e-4, "auto"), (-1e-12, "auto"), (1e-60, "auto"), (-1e-12, "implicit")])
def test_a_seed_grows_at_its_rate_and_keeps_its_sign(seed, path):
    mu, slope = chains.mean_field(400 / 700)
    S = 3 * chains.kB * 700 / (mu_0 * 1.2 * chains.MU_B)
    growth = chains.GAMMA / 1.04 * 0.2 * 2 / 3 * 400 / 700 * S * slope
    # It ends halfway up, where an error in the rate shows most.
    end = np.log(np.sqrt(mu / 3) / abs(seed)) / growth
    found = last(spin(HOT | {"temperature": 400}, [0, 0, seed], end, path)).integrals["uz"]
    assert found == pytest.approx(np.sign(seed) * np.sqrt(mu) / 2, rel=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("field, path", [(-30.0, "auto"), (2e5, "auto"), (-30.0, "implicit")])
def test_a_magnet_regrows_along_the_field_after_a_long_time_above_tc(field, path):
    material = HOT | {"temperature": "where(t < 3e-10, 900, 350)", "applied_field": [0, 0, field]}
    found = last(spin(material, [0, 0, -0.7 * np.sign(field)], 1e-9, path)).integrals["uz"]
    assert found == pytest.approx(np.sign(field) * np.sqrt(chains.mean_field(0.5)[0]), abs=1e-3)


def test_a_faint_grain_regrows_beside_a_cold_one(tmp_path):
    mesh = dict(file=str(write_strip(tmp_path / "two.msh", cells=(2, 1), size=(4.0, 2.0), gap=1.0)), scale=1e-9)
    regions = {"hard": {"temperature": "where(t < 3e-12, 900, 350)"}}
    settings = dict(mesh=mesh, regions=regions, initial__u=[0, 0, "where(x < 2.5e-9, 0.8, -1e-30)"])
    run = case("macrospin", **settings, material=HOT | {"temperature": 350}, time=dict(scheme="adaptive", end=1e-10))
    uz = last(run.simulation()).u.dat.data_ro[:, 2]
    assert np.sort(uz) == pytest.approx(np.repeat([-1, 1], 4) * np.sqrt(chains.mean_field(0.5)[0]), abs=1e-5)


@both_paths
def test_a_decay_stops_short_of_underflow(path):
    state = last(spin(HOT | {"temperature": 900}, [0, 0, -1e-118], 5e-10, path))
    assert -1e-119 < state.integrals["uz"] < -1e-123


def test_regrowth_from_there_keeps_its_sign_and_is_warned_of():
    with pytest.warns(llbloch.AccuracyWarning, match="held there"):
        state = last(spin(HOT | {"temperature": "where(t < 5e-10, 900, 350)"}, [0, 0, -1e-115], 1e-9))
    assert state.integrals["uz"] == pytest.approx(-np.sqrt(chains.mean_field(0.5)[0]), abs=1e-5)


@pytest.mark.slow
@both_paths
@pytest.mark.parametrize("tilt", [1e-4, 1e-9])
def test_a_ring_down_has_its_amplitude_and_phase(tilt, path):
    state = last(spin(COLD | {"applied_field": [0, 0, 1e5]}, [tilt, 0, 1], 4e-10, path))
    H = 1e5 + 4e5 / (mu_0 * 1e6)
    exact = tilt * np.exp((1j - 0.03) * chains.GAMMA / (1 + 0.03**2) * H * 4e-10)
    assert complex(*means(state)[:2]) == pytest.approx(exact, rel=3e-3, abs=0)


@both_paths
def test_a_weak_resonant_drive_builds_up_its_response(path):
    g, H, drive = chains.GAMMA / (1 + 0.03**2), 4e5 / (mu_0 * 1e6), 1e-3
    field = [f"{drive}*cos({g * H}*t)", f"{drive}*sin({g * H}*t)", 0]
    state = last(spin(COLD | {"applied_field": field}, [0, 0, 1], 4e-10, path))
    exact = (0.03 - 1j) * drive / (0.03 * H) * (1 - np.exp(-0.03 * g * H * 4e-10)) * np.exp(1j * g * H * 4e-10)
    assert complex(*means(state)[:2]) == pytest.approx(exact, rel=3e-3, abs=0)


@pytest.mark.parametrize(
    "pulse, area, path",
    [
        (gauss(1, 7.3e-8, 1e-13), np.sqrt(np.pi), "implicit"),
        ("(t > 7.3e-8)*(t <= 7.30001e-8)", 1, "implicit"),
        (gauss(1, 7.3e-8, 1e-13), np.sqrt(np.pi), "auto"),
        ("(t > 7.3e-8)*(t <= 7.30001e-8)", 1, "auto"),
        ("1/cosh((t - 7.3e-8)/1e-13)^2", 2, "auto"),
        ("tanh((t - 7.3e-8)/2e-14) - tanh((t - 7.30001e-8)/2e-14)", 2, "auto"),
        ("max(0, 1 - abs(t - 7.3e-8)/1e-13)", 1, "auto"),
        ("1/(1 + ((t - 7.3e-8)/1e-13)^2)", np.pi, "auto"),
        ("where(t > 7.3e-8, (t - 7.3e-8)/1e-13*exp(-(t - 7.3e-8)/1e-13), 0)", 1, "auto"),
        ("sin(pi*t/1e-8) > cos(pi*5e-6)", 5, "auto"),
        ("exp(-((t - 7.3e-8 - x/1e3)/1e-13)^2)", np.sqrt(np.pi), "auto"),
        ("abs(t - 7.3e-8 - x/1e3) < 1e-13", 2, "auto"),
    ],
)
def test_a_pulse_of_a_millionth_of_the_run_turns_u_by_its_area(pulse, area, path):
    free = COLD | {"K": 0, "A": 1e-25, "damping": 0, "applied_field": [0, 0, f"1e7*({pulse})"]}
    state = last(spin(free, [1, 0, 0], 1e-7, path))
    assert complex(*means(state)[:2]) == pytest.approx(np.exp(1j * chains.GAMMA * 1e-6 * area), abs=5e-4)
    assert state.index < 1500


def test_a_weak_pulse_on_a_strong_ramp_is_met():
    field = [0, 0, f"1e5*t/1e-9 + {gauss(30, 6.1e-10, 1e-14)}"]
    run = spin(COLD | {"applied_field": field}, [0, 0, 1], 1e-9)
    assert min(abs(state.t - 6.1e-10) for state in run) < 1e-14


@pytest.mark.slow
@both_paths
def test_a_spike_in_a_table_is_met(path, tmp_path):
    rows = [(0, 300), (613, 300), (613.1, 1500), (615, 300), (2000, 300)]
    (tmp_path / "T.csv").write_text("t (ps),T (K)\n" + "".join(f"{t},{T}\n" for t, T in rows))
    material = HOT | {"temperature": str(tmp_path / "T.csv"), "applied_field": [0, 0, -1e5]}
    history = spin(material, [0, 0, 0.8], 2e-9, path).history()
    assert history.temperature.max() == pytest.approx(1500)
    assert history.uz.iloc[-1] == pytest.approx(-np.sqrt(chains.mean_field(3 / 7)[0]), abs=1e-3)


@pytest.mark.parametrize("pulse, warns", [(gauss(1e5, 5e-11, 5e-14), True), ("1e5*(abs(t - 5e-11) < 3e-14)", True),
    ("1e5*sin(2e13*t)", True), (gauss(1e5, 5e-11, 1e-12), False), ("1e5*(t > 5e-11)", False)])  # fmt: skip
def test_fixed_steps_warn_of_a_drive_that_they_cannot_resolve(pulse, warns, recwarn):
    case("macrospin", material__applied_field=[0, pulse, 0], time__scheme="euler", time__step=1e-13).simulation()
    assert any("cannot resolve" in str(warning.message) for warning in recwarn) == warns


def test_a_sweep_over_a_second_switches_on_the_astroid_in_few_steps():
    material = COLD | {"damping": 0.1, "applied_field": ["3e5*t", 0, "-3e5*t"]}
    history = spin(material, [0, 0, 1], 1.0).history()
    switch = history.t[history.uz < 0].iloc[0] * 3e5 * np.sqrt(2)
    assert switch == pytest.approx(2e5 / (mu_0 * 1e6), rel=1e-4)
    assert len(history) < 4000
    # Both paths had their turn.
    assert 0 < (history.nonlinear_iterations > 0).sum() < len(history) - 100


@pytest.mark.slow
@pytest.mark.parametrize("end", [1e-9, 1e-3])
@pytest.mark.parametrize("field", [1.0, 1e5])
@pytest.mark.parametrize("hot", [False, True])
def test_a_length_that_only_follows_a_field_does_not_hold_up_the_run(hot, field, end):
    material = (HOT | {"temperature": 900} if hot else COLD) | {"applied_field": [0, 0, f"{field}*t/{end}"]}
    state = last(itertools.islice(spin(material, [0, 0, 1 - hot], end), 10000))
    chi = chains.mu_0 * 1.2 * chains.MU_B / (3 * chains.kB * 200) if hot else 1e-11
    assert state.t == end
    assert state.integrals["uz"] - (1 - hot) == pytest.approx(chi * (field + (1 - hot) * 4e5 / (mu_0 * 1e6)), rel=1e-3)


def test_a_run_at_equilibrium_takes_long_steps():
    material = COLD | {"damping": 0.5, "applied_field": [1e5, 0, 0]}
    history = spin(material, ["sin(x/1e-8)", 0, "cos(x/1e-8)"], 1e-5, cells=6).history()
    assert history.ux.iloc[-1] == pytest.approx(1e5 * mu_0 * 1e6 / 4e5, abs=1e-9)
    assert history.step.max() == pytest.approx(2e-7)
    assert len(history) < 2500


@pytest.mark.parametrize("path", ["auto", "implicit"])
@pytest.mark.parametrize("length", [1.0, 0.3])
def test_without_damping_u_precesses_and_keeps_its_length(length, path):
    material = COLD | {"damping": 0, "K": 1e-9, "applied_field": [0, 0, 1e5]}
    history = spin(material, [length, 0, 0], 5e-11, path).history()
    assert np.abs(history.ux + 1j * history.uy - length * np.exp(1j * chains.GAMMA * 1e5 * history.t)).max() < 1e-4
    assert np.abs(history.u_length - length).max() < 1e-13


@pytest.mark.parametrize(
    "across, tilt, end, path",
    [(1e-5, 0, 1, "auto"), (0, 0.01, 1, "auto"), (1e-6, 0, 1e-5, "auto"), (1e-5, 0, 1, "implicit")],
)
def test_a_slow_sweep_along_the_easy_axis_leaves_the_unstable_state(across, tilt, end, path, recwarn):
    states = spin(COLD | {"damping": 0.5, "applied_field": [across, 0, f"-6e5*t/{end}"]}, [tilt, 0, 1], end, path)
    switch = next(state.t for state in states if state.t > end / 9 and np.hypot(*means(state)[:2]) > 3e-3)
    assert any("lost its stability" in str(warning.message) for warning in recwarn) or end < 1
    assert switch / end * 6e5 == pytest.approx(4e5 / (mu_0 * 1e6), rel=1e-3 if end == 1 else 0.02)  # Growth takes time.


@pytest.mark.parametrize("K, cells, path", [(500, 8, "implicit"), (10, 64, "implicit"), (10, 64, "auto")])
def test_a_slow_sweep_finds_a_soft_instability_on_fine_cells(K, cells, path):
    H_K = 2 * K / (mu_0 * 1e6)
    material = COLD | {"K": K, "damping": 0.5, "demag": True, "applied_field": [0, 1e-9, f"-{2 * H_K}*t"]}
    mesh = dict(shape="interval", size=[2e-9], cells=[cells])
    run = case("macrospin", mesh=mesh, material=material, initial__u=[0, 0, 1], time=dict(scheme="adaptive", end=1))
    run = run.replace({"solver.options": {"llbloch_path": path}})
    with pytest.warns(llbloch.AccuracyWarning, match="lost its stability"):
        switch = next(state.t for state in run.simulation() if abs(state.integrals["uy"]) > 5e-4)
    assert switch == pytest.approx(0.5, abs=5e-4)


def test_an_exactly_symmetric_state_stays_with_a_warning():
    with pytest.warns(llbloch.AccuracyWarning, match="exactly symmetric"):
        state = last(spin(COLD | {"applied_field": [0, 0, "-6e5*t"]}, [0, 0, 1], 1))
    assert means(state) == pytest.approx([0, 0, 1], abs=1e-5)


@pytest.mark.filterwarnings("error:.*stab")
@pytest.mark.parametrize(
    "changes, u", [({"K": 0}, [0.6, 0, 0.8]), ({"K": -2e5}, [0.6, 0.8, 0]), ({"damping": 0}, [1, 0, 0])]
)
def test_a_neutral_or_undamped_equilibrium_is_left_alone(changes, u):
    assert means(last(spin(COLD | changes, u, 1e-3))) == pytest.approx(u, abs=1e-5)


def test_a_weak_wave_survives_a_drift_of_the_length():
    material = HOT | {"K": 5e5, "damping": 0.005, "temperature": "300 + 2e11*t"}
    function = chains.rate(material, 0, lambda t: 0, lambda t: 300 + 2e11 * t)
    expected = chains.mean_at_end(function, [1e-7, 0, 0.8], [0, 3e-10], atol=1e-17)
    found = means(last(spin(material, [1e-7, 0, 0.8], 3e-10)))
    assert complex(*found[:2]) == pytest.approx(complex(*expected[:2]), rel=5e-3, abs=0)


@pytest.mark.parametrize(
    "material, u, end",
    [
        (COLD | {"damping": 0.5, "applied_field": [f"sin(7e10*t)*{gauss(1e4, 5e-10, 1e-10)}", 0, 0]}, [0, 0, 1], 1e-5),
        (COLD | {"damping": 0.5, "applied_field": ["where(t < 1e-9, (1 + x)*sin(7e10*t), 0)", 0, 0]}, [0, 0, 1], 1e-5),
        (COLD | {"damping": 0.1, "applied_field": [0, 0, "-6e12*t"]}, [0.01, 0, 1], 3e-9),
        (COLD | {"applied_field": ["10*sin(7e10*t)", 0, "1e13*t"]}, [0, 0, 1], 3e-9),
        (HOT | {"temperature": 900, "applied_field": [0, 0, gauss(1e5, 5e-10, 1e-11)]}, [0, 0, 0], 1e-9),
    ],
)
def test_drives_that_need_few_steps_get_few(material, u, end):
    assert last(itertools.islice(spin(material, u, end), 6000)).t == end


def test_a_pulse_is_met_in_a_source_with_u_inside_it():
    run = spin(COLD | {"K": 0, "damping": 0}, [1, 0, 0], 1e-7)
    t, z = run.model.time, fd.as_vector([0, 0, 1])
    sources = [lambda u: 1e12 * fd.exp(-(((t - 7.3e-8) / 1e-12) ** 2) - u[2] ** 2) * fd.cross(z, u)]
    driven = llbloch.Simulation(
        dataclasses.replace(run.model, sources=sources), run.space, run.initial, run.scheme, 1e-7
    )
    assert complex(*means(last(driven))[:2]) == pytest.approx(np.exp(1j * np.sqrt(np.pi)), abs=5e-4)
