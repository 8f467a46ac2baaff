"""Compares the explicit path on the compiled backend with the implicit one on the reference."""

import firedrake as fd
import numpy as np
import pytest
from helpers import last

import llbloch

EXPLICIT = llbloch.Solver(options={"llbloch_path": "explicit"})


IMPLICIT = llbloch.Solver(options={"llbloch_path": "implicit"}, backend="reference")


def assert_agree(runs, error):
    """The integrals at both ends, and u and H at the last."""
    firsts, lasts = zip(*((next(iter(run)), last(run)) for run in runs))
    assert (lasts[0].nonlinear_iterations, lasts[1].nonlinear_iterations > 0) == (0, True)
    for states, tolerance in ((firsts, 1e-10), (lasts, error)):
        scale = max(abs(value) for name, value in states[1].integrals.items() if "energy" in name)
        for name, value in states[1].integrals.items():
            size = scale if "energy" in name else max(abs(value), 1)
            assert states[0].integrals[name] == pytest.approx(value, abs=tolerance * size), name
    assert firsts[0].dissipation == pytest.approx(firsts[1].dissipation, rel=1e-9)
    assert np.abs(lasts[0].u.dat.data_ro - lasts[1].u.dat.data_ro).max() < error
    same = [fd.Function(run.space.V, val=lasts[0].u.dat.data_ro) for run in runs]
    fields = [run.effective_field(u, lasts[0].t).dat.data_ro for run, u in zip(runs, same)]
    assert np.abs(fields[0] - fields[1]).max() < 1e-9 * np.abs(fields[1]).max()
