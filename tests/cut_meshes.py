"""Samples of two halves with a cut between them, and states on those."""

import dataclasses

import firedrake as fd
import numpy as np
from helpers import MODEL, case, write_strip

import llbloch
from llbloch.meshing.cells import Cells, distribute, gather

MS, SOFT = 8e5, dict(Ms=8e5, A=1.3e-11, damping=0.1, chi=1e-6)


def layers(dim, cells=4):
    """A unit cube whose halves along x are the subdomains 1 and 2."""
    whole = gather((fd.UnitIntervalMesh, fd.UnitSquareMesh, fd.UnitCubeMesh)[dim - 1](*[cells] * dim))
    if whole is None:
        return distribute(None, fd.COMM_WORLD)
    right = whole.points[whole.cells].mean(axis=1)[:, 0] > 0.5
    return distribute(
        Cells(whole.points, whole.cells, {1: np.flatnonzero(~right), 2: np.flatnonzero(right)}), fd.COMM_WORLD
    )


def two_sided(space, left, right):
    u, (points, hints) = fd.Function(space.V), space.anchors()
    u.dat.data[:] = np.where(hints[:, :1] < 0.5, left(points), right(points))
    return u


def strip(tmp_path, J, **overrides):
    mesh = dict(file=str(write_strip(tmp_path / "strip.msh")), scale=1e-9, thickness=2e-9)
    interfaces = {"spacer": dict(between=["soft", "hard"], J=J)}
    return case("macrospin", **dict(mesh=mesh, material=SOFT, interfaces=interfaces, time__tolerance=None) | overrides)


LEFT, RIGHT = np.array([0.6, -0.2, 0.7]), np.array([-0.1, 0.9, 0.4])


def cut_space(dim, degree=1, quadrature="nodal", cells=4):
    return llbloch.Space(llbloch.magnetic_part(layers(dim, cells), cut=True), degree, quadrature)


def crossing(space, J=3.0, continuous=True, **keys):
    return dataclasses.replace(MODEL, operators=[llbloch.Interfaces(space, J, continuous)], **keys)


def step(space):
    return two_sided(space, lambda x: [LEFT], lambda x: [RIGHT])


def bent(space):
    return two_sided(space, lambda x: LEFT + x[:, -1:] * [0.2, 0.3, -0.4], lambda x: RIGHT - x[:, :1] * [0, 0.5, 0.1])
