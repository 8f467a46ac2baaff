"""Probes, regions, charges and stray fields of two sublattices, against those of one and against closed forms."""

import dataclasses
import functools

import firedrake as fd
import numpy as np
import pytest
from helpers import MODEL

import llbloch
from llbloch.problem.readings import Readings
from llbloch.runs.frame_fields import vector_fields
from llbloch.support.constants import MU_0

A, B = np.array([0.6, 0.0, 0.8]), np.array([0.0, -0.5, -0.5])
LEFT, RIGHT = 1, 2


@functools.cache
def film():
    """A square on which a has Ms = 1 on the left and 2 on the right, and b has Ms = 3 on the left alone."""
    mesh = fd.UnitSquareMesh(8, 8)
    cells = fd.FunctionSpace(mesh, "DG", 0)
    halves = [
        fd.Function(cells).interpolate(fd.conditional(s * (fd.SpatialCoordinate(mesh)[0] - 0.5) < 0, 1, 0))
        for s in (1, -1)
    ]
    mesh = fd.RelabeledMesh(mesh, halves, [LEFT, RIGHT])
    left = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    left.interpolate(fd.conditional(fd.SpatialCoordinate(mesh)[0] < 0.5, 1, 0))
    space = llbloch.Space(mesh, thickness=0.1, sublattices=2)
    a = dataclasses.replace(MODEL, weight=MU_0 * (2 - left))
    b = dataclasses.replace(MODEL, weight=3 * MU_0)
    return llbloch.Problem(llbloch.Pair(sublattices=dict(a=a, b=b), presence=dict(b=left)), space, "reference")


def uniform():
    return film().without_absent(film().function(np.tile([*A, *B], (film().space.owned, 1)))).dat.data_ro


def vector(row, prefix):
    return [row[f"{prefix}_u{axis}"] for axis in "xyz"]


@pytest.mark.slow
def test_probes_and_regions_read_the_net_moment_and_the_sublattices_that_they_have():
    probes = dict(p=[0.2, 0.3], edge=[0.5, 0.3], near=[0.51, 0.3])
    row = Readings(film(), probes, dict(left=LEFT, right=RIGHT))(uniform())
    for name in ("p", "edge", "left"):
        assert vector(row, name) == pytest.approx((A + 3 * B) / 4)
        assert vector(row, f"{name}_b") == pytest.approx(B)
        assert vector(row, f"{name}_neel") == pytest.approx((A - B) / 2)
    for name in ("near", "right"):
        assert vector(row, name) == pytest.approx(A)
        assert vector(row, f"{name}_a") == pytest.approx(A)
        assert not {f"{name}_b_ux", f"{name}_neel_ux"} & row.keys()
    assert list(row)[:17] == ["charge", *(f"{n}_u{x}" for n in [*probes, "left", "right"] for x in "xyz"), "p_a_ux"]


@pytest.mark.slow
@pytest.mark.parametrize("names", [["a"], ["neel"], ["p", "p_b"], ["p", "p_neel"]])
def test_names_whose_columns_would_collide_are_refused(names):
    with pytest.raises(llbloch.InputError, match=f"two columns {names[-1]}_ux"):
        Readings(film(), dict.fromkeys(names, [0.2, 0.3]), {})


@pytest.mark.slow
def test_each_sublattice_has_its_own_charge():
    x, y = (film().space.nodes - [0.25, 0.5]).T
    theta = np.pi * np.minimum(np.hypot(x, y) / 0.25, 1)
    phi = np.arctan2(y, x)
    skyrmion = np.column_stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])
    u = film().without_absent(film().function(np.hstack([skyrmion, -skyrmion]))).dat.data_ro
    row = Readings(film(), {}, {})(u)
    assert row == pytest.approx(dict(charge=1, a_charge=1, b_charge=-1))


@pytest.mark.slow
def test_the_stray_field_is_that_of_the_true_moment_of_each_cell():
    space = film().space
    point = [0.45, 0.4, 0.15]
    expected = 0
    half = llbloch.Space(fd.RectangleMesh(4, 8, 0.5, 1), thickness=0.1)
    for shift, M in ((0, A + 3 * B), (0.5, 2 * A)):
        unit = dataclasses.replace(MODEL, weight=MU_0)
        expected += llbloch.stray_field(unit, half, list(M), np.subtract(point, [shift, 0, 0]))
    live = llbloch.stray_field(film().model, space, film().function(uniform()), point)
    assert live == pytest.approx(expected, rel=1e-5)
    row = Readings(film(), {}, {}, dict(tip=point))(uniform())
    assert [row[f"tip_H{axis}"] for axis in "xyz"] == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_the_net_moment_at_the_nodes_has_the_true_mean():
    space = film().space
    fields = vector_fields(film().model, space, uniform())
    x = space.nodes[:, 0]
    assert np.allclose(fields["u"][x < 0.49], (A + 3 * B) / 4) and np.allclose(fields["u"][x > 0.51], A)
    assert np.allclose(fields["neel"][x < 0.51], (A - B) / 2) and not fields["neel"][x > 0.51].any()
    assert np.average(fields["u"], axis=0, weights=space.node_volumes()) == pytest.approx(((A + 3 * B) / 4 + A) / 2)
