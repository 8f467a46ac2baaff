"""Convergence, the limit of vanishing exchange damping and spectra, with two sublattices."""

import dataclasses

import firedrake as fd
import numpy as np
import pandas as pd
import pytest
from helpers import DIRECT, MODEL, case

import llbloch
from llbloch.support.constants import MU_0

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


@pytest.mark.slow
def test_the_spectrum_of_an_antiferromagnet_has_both_modes_after_three_periods():
    nearly_at_rest = dict(sublattices__up__u=[0.02, 0, 1], sublattices__down__u=[-0.02, 0, -1])
    peaks = llbloch.spectrum(case("antiferromagnet", **nearly_at_rest).simulation().history()).attrs["peaks"]
    H_E, H_K = 2e7 / (MU_0 * 5e5), 2 * 5e4 / (MU_0 * 5e5)
    expected = 2.211e5 / (2 * np.pi) * (np.sqrt(H_K * (2 * H_E + H_K)) + np.array([-4e5, 4e5]))
    for source in ("mean", "up", "down", "neel"):
        strongest = [peak["frequency"] for peak in peaks if peak["source"] == source][:2]
        assert sorted(strongest) == pytest.approx(expected, rel=0.005)


@pytest.mark.parametrize("width", [0, 0.3, 1])
@pytest.mark.parametrize("frequencies", [[5.3], [5.3, 9.1]])
def test_a_mode_that_runs_round_an_ellipse_stays_one_peak(width, frequencies):
    t = np.linspace(0, 1, 400)
    phases = 2 * np.pi * np.outer(frequencies, t)
    x, y = np.exp(-t) * np.cos(phases).sum(axis=0), width * np.exp(-t) * np.sin(phases).sum(axis=0)
    history = pd.DataFrame(dict(t=t, neel_ux=0.6 * x, neel_uy=y, neel_uz=0.8 * x))
    found = [peak["frequency"] for peak in llbloch.spectrum(history).attrs["peaks"]]
    assert sorted(found) == pytest.approx(frequencies, abs=0.1)
