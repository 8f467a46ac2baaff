"""Thermal noise at the default steps, against Boltzmann's law. The seeds are fixed, and the bounds are statistical."""

import json
import subprocess
import time

import chains
import firedrake as fd
import numpy as np
import pandas as pd
import pytest
from helpers import ENVIRONMENT, EXAMPLES, case, cli, command, last, nodal, unit_space
from scipy.constants import k as kB
from scipy.constants import mu_0

import llbloch

pytestmark = pytest.mark.filterwarnings("ignore:.*coarser")


def averages(states, start, measure):
    """The mean after `start`, and its standard error from ten blocks."""
    values = np.array([measure(state) for state in states if state.t > start])
    blocks = np.array([block.mean(axis=0) for block in np.array_split(values, 10)])
    return blocks.mean(axis=0), blocks.std(axis=0, ddof=1) / 3


def test_particles_diffuse_as_the_fokker_planck_equation_says():
    assert last(case("noisy_spins").simulation()).integrals["uz"] == pytest.approx(0.837, abs=6e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "T, side, end", [(300, 3e-9, 3e-11), (640, 2e-9, 3e-11), (660, 2e-9, 3e-11), (720, 1.5e-9, 1e-11)]
)
def test_hot_grains_have_boltzmanns_averages(T, side, end):
    mesh = dict(shape="interval", size=[1000 * side], cells=[1000], area=side**2)
    keys = dict(
        material__temperature=T, material__applied_field=[0, 0, 2e6], material__K_exponent=2, material__damping=0.5
    )
    run = case("grain_switching", mesh=mesh, **keys, time__end=end, noise__seed=1).simulation()
    found, error = averages(run, end / 3, lambda s: [s.integrals["u_length"], s.integrals["uz"]])
    (mu, slope), S = chains.mean_field(T / 660), 3 * kB * 660 / (mu_0 * 3.23 * chains.MU_B)
    r, c = np.linspace(0, 1.3, 1500)[:, None], np.linspace(-1, 1, 4001)
    Q = slope / mu if abs(mu) > 1e-9 else 0.6
    density = mu_0 * 1.05e6 * (S * (Q * r**4 / 4 - slope * r**2 / 2) - 2e6 * r * c) + 4e6 * r**2 * (1 - c**2)
    # Below Tc the other well is too far for the run to reach, and holds next to nothing.
    weight = r**2 * np.exp(-(density - density.min()) * side**3 / (kB * T))
    exact = [np.trapezoid((weight * f).sum(axis=0)) / np.trapezoid(weight.sum(axis=0)) for f in (r, r * c)]
    assert (np.abs(found - exact) < 0.004 + 3 * error).all() and error.max() < 0.003


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes, end",
    [
        ({"damping": 0.02}, 6e-10),
        ({"damping": 1.0}, 1e-10),
        ({"damping": 0.01, "exchange_damping": 3e-19, "chi": 0.05}, 2e-10),
    ],
    ids=str,
)
def test_spin_waves_share_the_energy_equally(changes, end):
    material = dict(Ms=8e5, A=13e-12, chi=1e-5, temperature=2, applied_field=[0, 0, 2e6]) | changes
    mesh = dict(shape="rectangle", size=[60e-9, 60e-9], cells=[15, 15], thickness=4e-9)
    run = case("noisy_spins", mesh=mesh, material=material, time__end=end, relax={}).simulation()
    ground = next(iter(run))
    found, error = averages(run, end / 4, lambda state: (state.energy - ground.energy) / (1.5 * 256 * kB * 2))
    assert abs(found - 1) < 0.03 + 2 * error < 0.06


@pytest.mark.slow
@pytest.mark.parametrize("lambda_e", [0, np.diag([0.02, 0, 0.01])], ids=["local", "conserving"])
def test_a_model_with_matrices_of_damping_on_an_irregular_3d_mesh(lambda_e):
    mesh = fd.UnitCubeMesh(3, 3, 3)
    mesh.coordinates.dat.data[:] += np.random.default_rng(1).uniform(-0.05, 0.05, (64, 3))
    damping, noise = [[0.6, 0.3, 0], [0.3, 0.4, 0.1], [0, 0.1, 0.8]], llbloch.Noise(seed=2, kT=1e-6)
    model = llbloch.Model(lambda_r=damping, lambda_e=lambda_e, gamma=1, kappa=5, mu=-1, alpha=0.05, noise=noise)
    run = llbloch.Simulation(model, llbloch.Space(mesh, 1, "nodal"), [0, 0, 0], llbloch.Adaptive(), 60)
    found, error = averages(run, 3, lambda state: state.energy / (1.5 * 64 * 1e-6))
    assert abs(found - 1) < 0.03 + 2 * error < 0.06


@pytest.mark.slow
def test_the_noise_of_exchange_damping_keeps_the_mean():
    space = unit_space(1, 6, 1, "nodal")
    model = llbloch.Model(lambda_r=1e-30, lambda_e=0.01, gamma=0, kappa=1, mu=-1, noise=llbloch.Noise(kT=1e-3))
    state = last(llbloch.Simulation(model, space, nodal(space, lambda x: (0.3, 0, 0)), llbloch.Adaptive(), 0.1))
    assert state.integrals["ux"] == pytest.approx(0.3, abs=1e-9) and np.ptp(state.u.dat.data_ro[:, 0]) > 1e-3


@pytest.mark.slow
def test_faint_noise_gives_the_deterministic_run():
    keys = dict(mesh__cells=[20, 5], mesh__thickness=3e-9, time__end=1e-10)
    runs = case("film_switch", **keys), case("film_switch", **keys, noise={}, material__temperature=1e-9)
    quiet, noisy = (last(run.simulation()).integrals["uy"] for run in runs)
    assert noisy == pytest.approx(quiet, abs=1e-3) and noisy != quiet


@pytest.mark.slow
@pytest.mark.mpi
def test_one_seed_gives_one_history_on_two_ranks_and_after_a_kill(tmp_path):
    settings = {"mesh.cells": [100, 45], "material.demag": True, "mesh.thickness": 3e-9, "material.temperature": 300}
    settings |= {
        "noise": {},
        "time.end": 2e-11,
        "output.checkpoint_every": 4e-12,
        "material.exchange_damping": 1e-21,
        "material.chi": 0.01,
    }
    words = [EXAMPLES / "film_switch.toml", *(f"--set={key}={json.dumps(value)}" for key, value in settings.items())]
    process = subprocess.Popen(
        command("run", *words, "--out", tmp_path / "broken"), env=ENVIRONMENT, stderr=subprocess.PIPE
    )
    while not any(int(path.parent.name) for path in tmp_path.glob("broken/checkpoints/*/meta.json")):
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.005)
    process.kill()
    process.communicate()
    result = cli("run", *words, "--out", tmp_path / "broken", "--resume", ranks=2)
    assert result.returncode == 0, result.stderr
    broken = llbloch.load(tmp_path / "broken")
    assert 0 < broken.info["resumed"][0]["t"] < 2e-11
    llbloch.run(llbloch.Case(words[0], settings | {"noise": broken.info["case"]["noise"]}), tmp_path / "whole")
    columns = ["t", "ux", "uy", "uz", "u_length"]
    pd.testing.assert_frame_equal(
        broken.history[columns], llbloch.load(tmp_path / "whole").history[columns], rtol=1e-7, atol=0
    )


@pytest.mark.slow
def test_a_long_run_has_a_short_history(tmp_path):
    state = llbloch.run(case("noisy_spins", mesh__cells=[2], mesh__size=[2e-8], time__end=6e-7), tmp_path)
    assert state.index > 2000 and len(llbloch.load(tmp_path).history) == 1001


@pytest.mark.parametrize(
    "keys, message",
    [
        ({"time__scheme": "euler", "time__step": 1e-12}, 'use scheme = "adaptive"'),
        ({"mesh__degree": 2}, "needs degree 1"),
        ({"solver__preset": "direct"}, "implicit path"),
        ({"mesh__area": None}, "give mesh.area"),
        ({"material__temperature": None}, "temperature is missing"),
        ({"noise": None}, "temperature does not go with"),
        ({"noise__kT": 1}, "noise.kT"),
    ],
)
def test_what_cannot_be_sampled_is_refused(keys, message):
    with pytest.raises(llbloch.InputError, match=message):
        case("noisy_spins", mesh__cells=[2], **keys).simulation()
