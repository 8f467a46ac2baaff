"""The expected values come from a spectral solver or a closed form."""

import pytest
from helpers import case, last

DRIVEN = dict(energy=0.18770103816454414, ux=-0.38479728475844976, uy=0.4605021629819056, uz=0.5974328340380217)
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
]


@pytest.mark.slow
@pytest.mark.parametrize("name, overrides, expected", CASES, ids=[name for name, *_ in CASES])
def test_expected_result(name, overrides, expected):
    row = last(case(name, **overrides).simulation()).row()
    for key, value in expected.items():
        assert row[key] == (
            pytest.approx(value, rel=2e-3, abs=0) if key == "energy" else pytest.approx(value, abs=1e-3)
        )
