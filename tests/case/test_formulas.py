import math

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from llbloch import InputError
from llbloch.case.formulas import FUNCTIONS, MAX_DEPTH, Formula

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=300)
POINT = np.array([[0.3, 0.7, -0.2]])


def combine(pairs):
    """Each is a text, and the value that plain Python gives it."""
    return st.one_of(
        st.builds(lambda a, b: (f"({a[0]} + {b[0]})", a[1] + b[1]), pairs, pairs),
        st.builds(lambda a, b: (f"({a[0]} − {b[0]})", a[1] - b[1]), pairs, pairs),
        st.builds(lambda a, b: (f"{a[0]}*{b[0]}", a[1] * b[1]), pairs, pairs),
        st.builds(lambda a, b: (f"{a[0]}/(1 + ({b[0]})^2)", a[1] / (1 + b[1] ** 2)), pairs, pairs),
        st.builds(lambda a: (f"sin({a[0]})", math.sin(a[1])), pairs),
        st.builds(lambda a, b: (f"max({a[0]}, {b[0]}, 0)", max(a[1], b[1], 0)), pairs, pairs),
        st.builds(lambda a, b: (f"where(0 < x <= y, {a[0]}, {b[0]})", a[1]), pairs, pairs),
    )


leaves = st.sampled_from([("x", 0.3), ("y", 0.7), ("z", -0.2), ("t", 2.0), ("π", math.pi), ("2", 2), ("1e-3", 1e-3)])


@seeded
@given(st.recursive(leaves, combine, max_leaves=8))
def test_formulas_agree_with_python(pair):
    assert Formula(pair[0])(POINT, 2.0)[0] == pytest.approx(pair[1], abs=1e-9)


@seeded
@given(st.one_of(st.text(max_size=30), st.text("xyt0129.e+-*/^()<=>, sinwhere_'[]:\n", max_size=30)))
def test_any_text_is_read_or_refused(text):
    try:
        assert Formula(text)(POINT, 1.0).shape == (1,)
    except InputError as error:
        assert "\n" not in str(error)


def test_every_function_means_the_same_in_ufl():
    operands = {0: "x, 0.5, t", 1: "x", 2: "x, t", 3: "x < t, x, 7"}
    texts = [
        f"{name}({'1 + ' * ('acosh' in name or 'arccosh' in name)}{operands[n]})" for name, (_, n) in FUNCTIONS.items()
    ]
    texts += ["-x^2", "2^-x", "(x - 1)**3", "(x > 0.1) * 2 + (x == 1) + (x != 1)", "not x >= 1 and (x <= 0 or t)"]
    mesh = fd.UnitIntervalMesh(1)
    formulas = [Formula(text) for text in texts]
    vector = fd.as_vector([formula.ufl(fd.SpatialCoordinate(mesh), fd.Constant(0.8)) for formula in formulas])
    values = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0, dim=len(texts))).interpolate(vector).dat.data_ro[0]
    assert np.allclose(values, [formula(np.array([[0.5]]), 0.8)[0] for formula in formulas], rtol=1e-13)


def test_a_caret_binds_like_a_power():
    assert Formula("1 + 2*3^2").tree == 19


@pytest.mark.parametrize(
    "text",
    ["__import__('os').getcwd()", "x.real", "[x][0]", "(lambda: 1)()", "'a'", "9**9**9", "1/0", "x/0", "1j", "2x",
     "x # y", "sin(x, y)", "sin", "0,5", "5 nm", "", "sqrt(-1)", "+".join("x" * (MAX_DEPTH + 5)),
     "(" * 500 + "x" + ")" * 500, "-" * 3000 + "x", "x" * 5000],
    ids=lambda text: text[:20],
)  # fmt: skip
def test_refusals(text):
    with pytest.raises(InputError):
        Formula(text)
