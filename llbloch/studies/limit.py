"""The limit of vanishing exchange damping."""

import itertools
from collections.abc import Mapping

import firedrake as fd
import numpy as np
import pandas as pd

from ..simulation import Simulation
from ..support.errors import InputError
from .lockstep import lockstep
from .norms import Norms, tabulate


def limit(reference: Simulation, simulations: Mapping[float, Simulation], samples: int = 100) -> pd.DataFrame:
    """Compares runs with λe = ε, by ε, to the `reference` with λe = 0, in the norms of the paper's limit theorem.

    All share one Space. H² is measured with the discrete Laplacian. The column `bound` is the run's own largest H¹
    norm of u. Adaptive runs are compared at `samples` times.
    """
    space = reference.space
    if any(simulation.space is not space for simulation in simulations.values()):
        raise InputError("the simulations of a limit study must share one Space")
    norms, difference = Norms(space), fd.Function(space.V)
    largest, bound, u_squares, H_squares = np.zeros((4, len(simulations)))
    t = 0.0
    for zero, *runs in itertools.islice(lockstep([reference, *simulations.values()], samples), 1, None):
        k, t = zero.state.t - t, zero.state.t
        for i, run in enumerate(runs):
            difference.dat.data_wo[:] = run.state.u.dat.data_ro - zero.state.u.dat.data_ro
            H1, laplacian = norms.integral(difference)["H1"], norms.integral(space.laplacian(difference))["L2"]
            largest[i], bound[i] = max(largest[i], H1), max(bound[i], norms.integral(run.state.u)["H1"])
            u_squares[i] += k * (H1**2 + laplacian**2)
            difference.dat.data_wo[:] = run.state.H.dat.data_ro - zero.state.H.dat.data_ro
            H_squares[i] += k * norms.integral(difference)["L2"] ** 2
    names = [("u", "Linf(H1)"), ("u", "L2(H2)"), ("H", "L2(L2)")]
    errors = [dict(zip(names, values)) for values in zip(largest, np.sqrt(u_squares), np.sqrt(H_squares))]
    return tabulate("epsilon", zip([{"epsilon": e, "bound": b} for e, b in zip(simulations, bound)], errors))
