"""The pieces from which steps are planned."""

import firedrake as fd
import numpy as np
import pytest
from helpers import MODEL, unit_space
from hypothesis import given, settings
from hypothesis import strategies as st

from llbloch.case.formulas import FUNCTIONS, Formula
from llbloch.problem.pointwise.graph import Graph, below
from llbloch.problem.pointwise.values import operation
from llbloch.solvers.planning.intervals import Bounds, enclose
from llbloch.solvers.planning.tables import corners


def grow(texts):
    unary = st.sampled_from([name for name, (_, count) in FUNCTIONS.items() if count == 1])
    binary = ["{} + {}", "{} - {}", "{}*{}", "{}/{}", "min({}, {})", "atan2({}, {})", "abs({})^{}", "({} < {})",
              "{}^3*{}^-2", "({} == {})", "where(t > 0.3 and not t > 1, {}, {})"]  # fmt: skip
    return st.one_of(
        st.builds("{}({})".format, unary, texts),
        st.builds(lambda form, a, b: form.format(f"({a})", f"({b})"), st.sampled_from(binary), texts, texts),
    )


@pytest.mark.slow
@settings(derandomize=True, deadline=None, database=None, max_examples=300)
@given(
    st.recursive(st.sampled_from(["t", "3*t - 1", "0.7 - t"]), grow, max_leaves=4),
    st.integers(-40, 40),
    st.integers(0, 40),
)
def test_the_graph_has_a_formulas_values_and_its_bounds_hold_them(text, start, width):
    formula, graph, t = Formula(text), Graph(MODEL, unit_space(1).mesh), np.linspace(start, start + width, 47) / 17
    (root,) = graph.scalars(formula.ufl([], MODEL.time, fd.Constant))
    values, bounds, finite = {}, {}, np.ones(len(t), dtype=bool)
    with np.errstate(all="ignore"):
        for node in below([root]):
            if node.operands:
                values[node] = operation(node)(*(values[operand] for operand in node.operands))
                bounds[node] = enclose(node, *(bounds[operand] for operand in node.operands))
            else:
                values[node] = (
                    t if node.op == "time" else np.float64(node.payload[0] if node.op == "constant" else node.payload)
                )
                bounds[node] = Bounds(np.min(values[node]), np.max(values[node]))
            finite &= np.abs(values[node]) < 1e6
    found, (low, high) = np.broadcast_to(values[root], t.shape)[finite], bounds[root]
    assert found == pytest.approx(formula(t[:, None], t)[finite], rel=1e-6, abs=1e-6)
    assert ((found >= low - 1e-9) & (found <= high + 1e-9)).all()


def test_a_table_keeps_its_corners_and_a_faint_spike():
    t = np.arange(10001.0)
    values = np.interp(t, [0, 4000, 10000], [0, 1000, 400])
    values[7000] += 0.01
    assert t[corners(t, values, 1e-7)].tolist() == [0, 4000, 6999, 7000, 7001, 10000]
