import math
import warnings

import pytest
from helpers import case, write_strip
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.constants import mu_0

import llbloch
from llbloch.formats import informal_units, units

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
        ("material.gamma", ["1.76e11 rad/Ts", "1.76e11 rad/sT", "176 rad/Tns", "1.76e7 rad/sOe"], 1.76e11 * mu_0),
        ("material.gamma", ["1.76e11 1/Ts", "1.76e7 rad/Gs", "1.76e11 rad/T s", "1.76e11 rad/T·s"], 1.76e11 * mu_0),
        ("material.gamma", ["2.2e5 m/As", "2.2e5 m/(As)", "2.2e5 m/A s", "2.2e5 mA-1s-1", "220 m/Ams"], 2.2e5),
        ("material.Ms", ["800 kAm-1", "8e5 Am⁻¹"], 8e5),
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
        ("material.exchange_damping", "5 mm", "wrong kind"),
        ("material.D_bulk", "3 J/mm", "wrong kind"),
        ("material.D_bulk", "3 mJ/m3", "wrong kind"),
        ("material.Ms", "8 mA/m2", "wrong kind"),
        ("material.D_bulk", "3 GA", "wrong kind"),
        ("mesh.thickness", "5 mrad", "wrong kind"),
        ("material.gamma", "5 rad/GTs", "several ways"),
        ("material.gamma", "1.76e11 rad/T", "wrong kind"),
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


@pytest.mark.parametrize(
    "target, texts, expected",
    [
        ("W/(m K)", ["W/mK", "W/(mK)", "W/m K", "W/m·K", "W/m-K", "W/m.K", "W/m/K", "Wm-1K-1", "W/m°C"], 1),
        ("W/(m K)", ["W/cmK", "W/cm-K", "W/cm °C"], 100),
        ("W/(m K)", ["mW/mK"], 1e-3),
        ("W/(m K)", ["W/mmK", "W/(m mK)", "kW/mK"], 1e3),
        ("J/(m³ K)", ["J/m3K", "J/m³K", "J/m^3K", "J/(m3K)", "J/m3 K", "Jm⁻³K⁻¹", "J/Km3"], 1),
        ("J/(m³ K)", ["MJ/m3K", "J/cm³K"], 1e6),
        ("W/(m³ K)", ["W/m3K", "W/m^3-K"], 1),
        ("μB", ["Am2", "JT-1"], 1 / 9.2740100657e-24),
        ("K", ["mK"], 1e-3),
        ("s", ["ms"], 1e-3),
        ("s", ["Ts"], 1e12),
        ("m/(A s)", ["MHz/Gs"], 2e10 * math.pi * mu_0),
    ],
)
def test_units_as_people_write_them(target, texts, expected):
    found = [units.conversion(units.split(f"5 {text}")[1], target) for text in texts]
    assert found == [pytest.approx((expected, 0), rel=1e-8, abs=0)] * len(texts)


@seeded
@given(st.lists(st.sampled_from(informal_units.PREFIXES), min_size=3, max_size=3),
       st.sampled_from([("W", "m", "K"), ("J", "m3", "K"), ("W", "K", "m3"), ("m", "A", "s"), ("m", "s", "A")]),
       st.sampled_from(["", " ", "*", "-", "."]))  # fmt: skip
def test_a_unit_without_brackets_is_that_with_them(prefixes, symbols, gap):
    top, left, right = (prefix + symbol for prefix, symbol in zip(prefixes, symbols))
    target = "{}/({} {})".format(*symbols)
    expected = units.conversion(f"{top}/({left} {right})", target)
    assert units.conversion(f"{top}/{left}{gap}{right}", target) == pytest.approx(expected, rel=1e-13, abs=0)


def test_a_model_has_no_units():
    with pytest.raises(llbloch.InputError, match="time.end.*has none"):
        case("llbar_2d", time__end="2 ps")


@seeded
@given(st.floats(1e-6, 1e6), st.sampled_from(list(zip("fpnµmkM", [-15, -12, -9, -6, -3, 3, 6]))),
       st.sampled_from(["m", "s", "A/m", "J/m", "J/m³", "K"]), st.sampled_from(["", " "]))  # fmt: skip
def test_any_prefix_scales(number, prefix, unit, gap):
    found, text = units.split(f"{number!r}{gap}{prefix[0]}{unit}")
    assert found * units.conversion(text, unit)[0] == pytest.approx(number * 10.0 ** prefix[1], rel=1e-13, abs=0)


@pytest.mark.slow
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


@pytest.mark.parametrize(
    "gamma, times",
    [("176 GHz/T", "6.28"), ("17.6 MHz/Oe", "6.28"), ("28e9 rad/Ts", "0.159"), (3.52e4, "0.159"), (2.2e8, "994"),
     ("where(x > 0, 1.39e6, 2.2e5)", "6.28"), ("where(t > 1e-10, 3.52e4, 2.2e5)", "0.159")],
)  # fmt: skip
def test_a_gamma_far_from_an_electrons_is_warned_of_once(gamma, times):
    with pytest.warns(llbloch.AccuracyWarning) as caught:
        case("film_switch", mesh__cells=[2, 2], material__gamma=gamma).simulation()
    (message,) = [str(warning.message) for warning in caught if "gamma" in str(warning.message)]
    assert message.startswith("material.gamma") and f"{times} times an electron's" in message and "2π" in message


def test_only_the_region_with_a_strange_gamma_is_named(tmp_path):
    mesh = {"file": str(write_strip(tmp_path / "strip.msh", cells=(4, 1))), "scale": 1e-9}
    # The base formula is strange only where it does not apply.
    gammas = dict(material__gamma="where(x < 12e-9, 2.4e5, 1e7)", regions__hard__gamma="176 GHz/T")
    with pytest.warns(llbloch.AccuracyWarning) as caught:
        case("film_switch", mesh=mesh, **gammas).simulation()
    assert [str(w.message).split()[0] for w in caught if "gamma" in str(w.message)] == ["regions.hard.gamma"]


@pytest.mark.parametrize("gamma", ["28 GHz/T", "1.76e11 rad/Ts", "18.7 GHz/T", 4.4e5])
def test_the_gammas_of_real_materials_pass(gamma):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        case("film_switch", mesh__cells=[2, 2], material__gamma=gamma).simulation()
    assert not [warning for warning in caught if "gamma" in str(warning.message)]


@pytest.mark.slow
def test_a_length_that_runs_away_stops_the_run(tmp_path):
    run = case("film_switch", mesh__cells=[1, 1], material__Ms=8e-5, material__K=1e3, initial__u=[1, 0, 0.1])
    with pytest.warns(llbloch.AccuracyWarning, match="Ms"), pytest.raises(llbloch.RunError, match="Check the units"):
        llbloch.run(run, tmp_path)


def test_a_python_material_warns_of_its_gamma():
    with pytest.warns(llbloch.AccuracyWarning, match="2π"):
        llbloch.Material(Ms=8e5, A=1.3e-11, damping=0.1, chi=1e-6, gamma=1.389e6)
