"""The expected values come from a spectral solver or a closed form."""

import numpy as np
import pandas as pd
import pytest
from helpers import case, last

import llbloch
from llbloch.support.constants import MU_0

DRIVEN = dict(energy=0.18770103816454414, ux=-0.38479728475844976, uy=0.4605021629819056, uz=0.5974328340380217)
RINGING = dict(up_ux=0.0671422, up_uy=-0.0421636, up_uz=0.996852)
RINGING |= dict(down_ux=-0.0777043, down_uy=0.0230941, down_uz=-0.996709)
SWITCHED = dict(FeCo_ux=0, FeCo_uy=0, FeCo_uz=-0.656501, Gd_ux=0, Gd_uy=0, Gd_uz=0.421495)
CASES = [
    ("llbar_2d", {}, dict(energy=0.7007830787845257, ux=0.515055329809096, uy=0.011483579292655, uz=0.318868738754951)),
    ("driven_1d", {}, DRIVEN),
    ("driven_1d", {"time__scheme": "adaptive"}, DRIVEN),
    ("macrospin", {}, dict(energy=-7.658077024217227e-20, ux=-0.138799008558, uy=0.691807151152, uz=0.708616751734)),
    ("wall_current", {}, dict(ux=0.1335927, uy=0.1565173, uz=0.0104263)),
    ("dmi_edge", {"time__tolerance": 1e-3}, dict(energy=-0.05261494228475621, ux=0, uy=0, uz=0.9913293619747698)),
    ("heat_pulse", {"time__tolerance": 1e-4}, dict(ux=0.101417, uy=0.10416, uz=0.460318)),
    ("hot_wall", {}, dict(ux=0.004196, uy=0.08363, uz=-0.053109)),
    ("film_switch", {"mesh__cells": [200, 50]}, dict(ux=-0.8356, uy=0.3456, uz=0.0548)),
    ("antiferromagnet", {}, RINGING),
]


@pytest.mark.slow
@pytest.mark.parametrize("name, overrides, expected", CASES, ids=[name for name, *_ in CASES])
def test_expected_result(name, overrides, expected):
    row = last(case(name, **overrides).simulation()).row()
    for key, value in expected.items():
        assert row[key] == (
            pytest.approx(value, rel=2e-3, abs=0) if key == "energy" else pytest.approx(value, abs=1e-3)
        )


def pulse(energy, time=2e-13):
    """The heat of the toggle's pulse, which brings this many J/m³."""
    return f"{energy}/(sqrt(pi)*5e-14)*exp(-((t - {time})/5e-14)^2)"


def crossings(history, column):
    """The times at which a column changes its sign."""
    t, u = history.t.to_numpy(), history[column].to_numpy()
    (before,) = np.nonzero(u[:-1] * u[1:] < 0)
    return t[before] - u[before] * np.diff(t)[before] / np.diff(u)[before]


@pytest.mark.slow
def test_one_pulse_reverses_a_ferrimagnet_through_a_parallel_state():
    history = case("toggle_switch").simulation().history()
    assert history[["FeCo_uz", "Gd_uz"]].iloc[0].tolist() == pytest.approx([0.8008, -0.6234], abs=1e-4)
    assert history[list(SWITCHED)].iloc[-1].to_dict() == pytest.approx(SWITCHED, abs=1e-3)
    assert history.temperature.iloc[-1] == pytest.approx(424.461, abs=0.1)
    assert crossings(history, "FeCo_uz") == pytest.approx([0.471e-12], rel=0.01, abs=0)
    assert crossings(history, "Gd_uz") == pytest.approx([1.877e-12], rel=0.01, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize("energy, relaxation, switches", [(3.15e8, 0.03, False), (3.17e8, 0.03, True), (9e8, 0, False)])
def test_switching_needs_a_threshold_and_exchange_relaxation(energy, relaxation, switches):
    toggle = case("toggle_switch", heat__source=pulse(energy), material__exchange_relaxation=relaxation)
    row = last(toggle.simulation()).row()
    assert (row["FeCo_uz"] < 0 < row["Gd_uz"]) if switches else (row["Gd_uz"] < 0 < row["FeCo_uz"])


@pytest.mark.slow
def test_a_second_pulse_switches_the_cooled_ferrimagnet_back():
    changes = dict(heat__source=f"{pulse(5e8)} + {pulse(5e8, 2e-10)}", heat__loss=2e17, time__end=4e-10)
    history = case("toggle_switch", **changes).simulation().history()
    columns = ["temperature", "FeCo_uz", "Gd_uz"]
    between = history[history.t < 1.99e-10].iloc[-1]
    assert between[columns].tolist() == pytest.approx([300, -0.8008, 0.6234], rel=2e-3)
    assert history.iloc[-1][columns].tolist() == pytest.approx([300, 0.8008, -0.6234], rel=2e-3)


@pytest.mark.slow
def test_a_field_splits_the_antiferromagnetic_resonance(tmp_path):
    # The formula is that of small angles. The columns of the history are sampled evenly.
    tilts = {"sublattices__up__u": [0.01, 0, 1], "sublattices__down__u": [-0.01, 0, -1]}
    llbloch.run(case("antiferromagnet", **tilts, output__history_every=1e-13), tmp_path)
    history = pd.read_csv(tmp_path / "history.csv")
    # A sum of two damped rotations obeys a recurrence of two terms, whose roots are their turns in one interval.
    z = (history.neel_ux + 1j * history.neel_uy).to_numpy()
    factors = np.linalg.lstsq(np.column_stack([z[1:-1], z[:-2]]), z[2:], rcond=None)[0]
    found = np.sort(np.abs(np.angle(np.roots([1, *-factors])))) / 1e-13
    H_E, H_K = 2e7 / (MU_0 * 5e5), 2 * 5e4 / (MU_0 * 5e5)
    assert found == pytest.approx(2.211e5 * (np.sqrt(H_K * (2 * H_E + H_K)) + np.array([-4e5, 4e5])), rel=1e-3)
