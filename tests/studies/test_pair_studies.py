"""Convergence, the limit of vanishing exchange damping and spectra, with two sublattices."""

import dataclasses

import firedrake as fd
import numpy as np
import pytest
from helpers import DIRECT, MODEL

import llbloch

OTHER = llbloch.Model(lambda_r=0.2, lambda_e=0.03, gamma=3, kappa=4, mu=0.8, alpha=0.3, weight=0.6, time=MODEL.time)
SCHEME = llbloch.CrankNicolson(0.002)
END = 0.004


def line(cells, length=1.0, sublattices=2):
    return llbloch.Space(fd.IntervalMesh(cells, length), sublattices=sublattices)


def waves(space, t=0):
    """Three components for each sublattice, which meet the boundary conditions at x = 0, 0.5 and 1."""
    (x,) = fd.SpatialCoordinate(space.mesh)
    wave = fd.cos(2 * fd.pi * x) * (1 + t)
    return fd.as_vector([0.5 + 0.3 * wave, 0.4, 0.6 * wave, -0.3, 0.2 * wave, -0.7][-3 * space.sublattices :])


def left_half(space):
    (x,) = fd.SpatialCoordinate(space.mesh)
    return fd.Function(fd.FunctionSpace(space.mesh, "DG", 0)).interpolate(fd.conditional(x < 0.5, 1, 0))


@pytest.mark.slow
@pytest.mark.parametrize("is_mixed", [False, True])
def test_a_manufactured_pair_converges_at_the_order_of_its_elements(is_mixed):
    simulations, exact = [], []
    for cells in (16, 32, 64):
        space = line(cells)
        keys = (
            dict(presence=dict(b=left_half(space)))
            if is_mixed
            else dict(sublattice_coupling=-1.5, exchange_relaxation=0.2)
        )
        pair = llbloch.Pair(sublattices=dict(a=MODEL, b=OTHER), **keys)
        exact.append(waves(space, pair.time))
        model = llbloch.manufacture(pair, space, exact[-1])
        model.set_time(0.0)
        u = space.project(exact[-1], "interpolate")
        simulations.append(llbloch.Simulation(model, space, u, SCHEME, END, DIRECT))
    rates = llbloch.converge_space(simulations, exact).query("field == 'u'").groupby("norm").rate.last()
    assert rates.to_dict() == pytest.approx(dict(H1=1, L2=2, Linf=2), abs=0.1)


@pytest.mark.slow
def test_the_limit_of_a_sublattice_on_half_of_the_cells_is_that_of_the_half_alone():
    def study(space, model_with):
        def simulation(epsilon):
            u = space.project(waves(space), "interpolate")
            model = model_with(dataclasses.replace(OTHER, lambda_e=epsilon))
            return llbloch.Simulation(model, space, u, SCHEME, END, DIRECT)

        return llbloch.limit(simulation(0.0), {0.03: simulation(0.03)}).error.to_numpy()

    space = line(16)
    mixed = study(space, lambda b: llbloch.Pair(sublattices=dict(a=MODEL, b=b), presence=dict(b=left_half(space))))
    alone = study(line(8, 0.5, sublattices=1), lambda b: b)
    assert np.all(alone > 1e-4) and mixed == pytest.approx(alone, rel=1e-5)
