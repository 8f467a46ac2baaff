import math

import pytest
from helpers import case
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.constants import mu_0

import llbloch
from llbloch.formats import units

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=200)
pytestmark = pytest.mark.filterwarnings("ignore:.*coarser")


def value(key, text):
    table, name = key.split(".")
    return llbloch.Case(case("hot_spot").path, {key: text, "material.polarization": 1} | {key: text}).resolved()[table][
        name
    ]


@pytest.mark.parametrize(
    "key, texts, expected",
    [
        ("mesh.thickness", ["5 nm", "5nm", "50 Å", "0.005 µm", "0.005 um", "5\u00a0nm", "5×10^-9 m"], 5e-9),
        ("time.end", ["2 ps", "2e3 fs", "0.002 ns"], 2e-12),
        ("material.Ms", ["800 kA/m", "0.8 MA/m", "800 emu/cm³", "800 emu/cc", "800 emu/cm3", "8e5 A m-1"], 8e5),
        ("material.Ms", ["1 T", "1000 mT"], 1 / mu_0),
        ("material.A", ["13 pJ/m", "1.3e-6 erg/cm", "1.3 µerg/cm", "13 pJ·m⁻¹"], 13e-12),
        ("material.K", ["−0.5 MJ/m^3", "-5e6 erg/cm³", "-500 kJ/m**3"], -5e5),
        ("material.D_bulk", ["3 mJ/m²", "3 erg/cm2"], 3e-3),
        ("material.Tc", ["600 K", "326.85 °C", "326.85 ℃", "326.85 degC"], 600),
        ("material.atomic_moment", ["2.2 μB", "2.2 muB", "2.2 µ_B"], 2.2),
        ("material.gamma", ["1.76e11 rad/(T s)", "1.76e7 rad/(s Oe)", f"{176 / 2 / math.pi} GHz/T"], 1.76e11 * mu_0),
        ("material.gamma", ["2.8 MHz/Oe", "28 GHz/T", f"{56e9 * math.pi} 1/(T s)"], 56e9 * math.pi * mu_0),
        ("material.polarization", ["40 %", "40%"], 0.4),
        (
            "material.applied_field",
            [[0, 0, text] for text in ("25 mT", "250 Oe", "0.25 kOe", "250 G", "0.025/mu0")],
            [0, 0, 0.025 / mu_0],
        ),
        ("material.current", [["1e7 A/cm²", 0], ["10 MA/cm2", 0]], [1e11, 0]),
    ],
)
def test_spellings_of_one_value(key, texts, expected):
    assert [value(key, text) for text in texts] == [pytest.approx(expected, rel=1e-8, abs=0)] * len(texts)


@pytest.mark.parametrize(
    "key, text, cause",
    [
        ("material.A", "13 pJ", "wrong kind of unit; give it in J/m"),
        ("time.end", "5 nm", "wrong kind"),
        ("material.Tc", "300 C", "wrong kind"),
        ("material.damping", "5 deg", "with no unit"),
        ("material.Ms", "10 kG", "4πM"),
        ("material.K", "5 furlongz", "no number or formula"),
        ("material.K", "5 J/m**9**9**9", "no number or formula"),
        ("material.applied_field", [0, 0, "25 mT*sin(t)"], "unit only to a plain number"),
    ],
)
def test_refusals(key, text, cause):
    with pytest.raises(llbloch.InputError, match=f"{key}.*{cause}"):
        value(key, text)


def test_a_model_has_no_units():
    with pytest.raises(llbloch.InputError, match="time.end.*has none"):
        case("llbar_2d", time__end="2 ps")


@seeded
@given(st.floats(1e-6, 1e6), st.sampled_from(list(zip("fpnµmkM", [-15, -12, -9, -6, -3, 3, 6]))),
       st.sampled_from(["m", "s", "A/m", "J/m", "J/m³", "K"]), st.sampled_from(["", " "]))  # fmt: skip
def test_any_prefix_scales(number, prefix, unit, gap):
    found, text = units.split(f"{number!r}{gap}{prefix[0]}{unit}")
    assert found * units.conversion(text, unit)[0] == pytest.approx(number * 10.0 ** prefix[1], rel=1e-13, abs=0)


@seeded
@given(st.text("19e-. *^/()mnkTJAsK°C%²⁻µ_", max_size=12))
def test_any_text_is_read_or_refused(text):
    try:
        found = value("material.K", f"5 {text}")
    except llbloch.InputError:
        return
    assert math.isfinite(found)


def test_scale_leaves_a_length_with_a_unit_alone():
    mesh = dict(shape="rectangle", scale=1e-9, size=[20, "8 nm"], cells=[4, 2], origin=["-10 nm", 3], thickness="2 nm")
    space = case("film_switch", mesh=mesh).simulation().space
    assert [*space.bounds[0], *space.bounds[1], space.section] == pytest.approx(
        [-1e-8, 3e-9, 1e-8, 11e-9, 2e-9], abs=1e-22
    )


@pytest.mark.parametrize(
    "key, bare, unit",
    [("Ms", 800, "A/m"), ("Ms", 8e-5, "A/m"), ("A", 1.3e-6, "J/m"), ("K", 0.5, "J/m³"), ("D_bulk", 3, "J/m²"),
     ("applied_field", [0, 0.1, 0], "A/m"), ("applied_field", [0, "0.1*sin(1e11*t)", 0], "A/m")],
)  # fmt: skip
def test_a_bare_number_far_from_the_usual_is_warned_of(key, bare, unit):
    with pytest.warns(llbloch.AccuracyWarning, match=f"material.{key} .*in {unit}:"):
        case("film_switch", mesh__cells=[2, 2], **{f"material__{key}": bare}).simulation()


@pytest.mark.filterwarnings("error:.*far from the usual")
@pytest.mark.parametrize("field", [[0, "0.1 A/m", 0], [0.1, 0, 1e5], [0, "1e5*exp(-((t - 1.503e-10)/1e-13)^2)", 0]])
def test_a_weak_field_that_is_meant_is_not(field):
    assert case("film_switch", mesh__cells=[2, 2], material__applied_field=field).simulation().end == 3e-10


def test_a_length_that_runs_away_stops_the_run(tmp_path):
    run = case("film_switch", mesh__cells=[1, 1], material__Ms=8e-5, material__K=1e3, initial__u=[1, 0, 0.1])
    with pytest.warns(llbloch.AccuracyWarning, match="Ms"), pytest.raises(llbloch.RunError, match="Check the units"):
        llbloch.run(run, tmp_path)
