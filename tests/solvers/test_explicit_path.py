"""The explicit nodal path against the implicit one, which shares only the UFL with it."""

import dataclasses
import json

import firedrake as fd
import numpy as np
import pandas as pd
import pytest
from both_paths import EXPLICIT, IMPLICIT, assert_agree
from helpers import MODEL, case, cli, defect, last, nodal, unit_space, write_strip

import llbloch

pytestmark = pytest.mark.filterwarnings("ignore:.*coarser:llbloch.AccuracyWarning")
WORK = ["step", "nonlinear_iterations", "linear_iterations", "retries"]


class Ripple(llbloch.Term):
    def density(self, u, grad_u):
        return 0.3 * fd.cos(u[0] * u[1]) + fd.conditional(u[2] > 0, u[2] ** 3, 0)


class Twist(llbloch.Term):
    """Couples the components' slopes, and has a linear and a constant part."""

    local = False

    def density(self, u, grad_u):
        return 0.1 * (grad_u[0, 0] + 2 * u[1].dx(0) - u[2] - 0.7) ** 2


class Stiffening(llbloch.Term):
    local = False

    def density(self, u, grad_u):
        return 0.01 * fd.inner(grad_u, grad_u) ** 2


def start(space):
    return nodal(space, lambda x, y=0, z=0: (np.cos(2 * x + y), np.sin(2 * x - z) * (x + 0.1), 0.3 + x * y - z))


@pytest.mark.slow
def test_every_term_of_a_model_agrees():
    space, t = unit_space(1, 37, 1, "nodal"), fd.Constant(0.0)
    (x,) = fd.SpatialCoordinate(space.mesh)
    steps = fd.Function(fd.FunctionSpace(space.mesh, "DG", 0))
    steps.dat.data[:] = np.random.default_rng(0).choice([1.0, 1.5, 2.0], len(steps.dat.data))
    model = llbloch.Model(
        lambda_r=[[0.6, 0.1, 0], [0.1, 0.4, 0.05], [0, 0.05, 0.8]],
        lambda_e=np.array([[2e-4, 1e-4, 0], [1e-4, 3e-4, 0], [0, 0, 0]]),
        gamma=2 * steps,
        alpha=0.1 * steps + x * t,
        kappa=20 / steps,
        mu=2 - 4 * x + 5 * t,
        beta=-5 * steps,
        beta2=0.6,
        axis=[1, 0, 1],
        applied_field=[x, 0, fd.sin(30 * t)],
        current=[steps + 9 * t],
        zhang_li=[0.9, -0.5],
        D_interfacial=0.3 * steps,
        D_bulk=-0.4,
        weight=steps + x,
        terms=[Ripple(), Twist()],
        sources=[lambda u: fd.cos(t) * fd.cross(u, fd.as_vector([0, x, 1]))],
        time=t,
    )
    runs = [
        llbloch.Simulation(model, space, start(space), llbloch.Adaptive(1e-6), 0.02, s) for s in (EXPLICIT, IMPLICIT)
    ]
    assert_agree(runs, 2e-5)


@pytest.mark.slow
def test_dmi_and_currents_agree_in_3d_on_an_irregular_mesh():
    mesh = fd.UnitCubeMesh(3, 3, 3)
    mesh.coordinates.dat.data[:] += np.random.default_rng(1).uniform(-0.05, 0.05, (64, 3))
    space = llbloch.Space(mesh, 1, "nodal")
    changes = dict(lambda_e=0, D_interfacial=0.7, D_bulk=-0.9, current=[1, -2, 0.5], zhang_li=[0.9, -0.5], kappa=500)
    model, scheme = dataclasses.replace(MODEL, **changes), llbloch.Adaptive(1e-6)
    assert_agree([llbloch.Simulation(model, space, start(space), scheme, 0.004, s) for s in (EXPLICIT, IMPLICIT)], 2e-5)


@pytest.fixture(scope="module")
def hot_strip(tmp_path_factory):
    folder = tmp_path_factory.mktemp("strip")
    write_strip(folder / "strip.msh")
    (folder / "T.csv").write_text("t (ps),T (K)\n0,300\n0.2,300\n0.3,900\n1,400\n900,300\n")
    (folder / "strip.toml").write_text("""
        mesh = {file = "strip.msh", scale = 1e-9}
        initial.u = ["0.8*cos(x/1e-8)", "0.8*sin(x/1e-8)", "y/4e-8"]
        time = {scheme = "adaptive", end = 1e-12}
        regions.hard = {Ms = 4e5, A = 5e-12, K = 1e6, damping = 0.1, Tc = 500, temperature = "T.csv"}
        [material]
        equation = "llb"
        Ms = 8e5
        A = 13e-12
        K = -1e5
        damping = 0.5
        Tc = 700
        atomic_moment = 2
        temperature = "400 + 500*exp(-((x - 2e4*t)/5e-9)^2)"
        D_interfacial = 1e-3
        current = [3e12, -1e12]
        polarization = 0.6
        xi = 0.2
    """)
    return folder / "strip.toml"


@pytest.mark.slow
def test_hot_regions_agree(hot_strip):
    paths = [{"solver.options.llbloch_path": path} for path in ("explicit", "implicit")]
    paths[1]["solver.backend"] = "reference"
    assert_agree([llbloch.Case(hot_strip, path).simulation() for path in paths], 1e-4)


@pytest.mark.slow
@pytest.mark.mpi
def test_a_resumed_run_repeats_an_unbroken_one_and_two_ranks_agree(hot_strip, tmp_path, monkeypatch):
    from llbloch.runs.folder import Folder

    settings = {"output.checkpoint_every": 0.35e-12}
    llbloch.run(llbloch.Case(hot_strip, settings), tmp_path / "whole")
    whole, append = llbloch.load(tmp_path / "whole"), Folder.append
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Folder, "append", lambda self, row: 1 / (row["t"] < 0.5e-12) and append(self, row))
        llbloch.run(llbloch.Case(hot_strip, settings), tmp_path / "broken")
    llbloch.run(llbloch.Case(hot_strip, settings), tmp_path / "broken", resume=True)
    pd.testing.assert_frame_equal(llbloch.load(tmp_path / "broken").history, whole.history, check_exact=True)

    words = [word for key, value in settings.items() for word in ("--set", f"{key}={json.dumps(value)}")]
    result = cli("run", hot_strip, "--out", tmp_path / "two", *words, ranks=2)
    assert result.returncode == 0, result.stderr
    two = llbloch.load(tmp_path / "two")
    assert two.history.iloc[0].drop(WORK).tolist() == pytest.approx(whole.history.iloc[0].drop(WORK), rel=1e-10, abs=0)
    assert np.abs(two.frame().evaluate(whole.frame().points) - whole.frame().fields["u"]).max() < 1e-7


@pytest.mark.parametrize("kappa, mu", [(2, 1), (1e3, 1), (2, -1)])
def test_the_order_is_four_and_the_energy_law_holds(kappa, mu):
    space = unit_space(1, 6, 1, "nodal")
    u0 = nodal(space, lambda x: (np.cos(2 * x), np.sin(2 * x), 0))
    model = dataclasses.replace(MODEL, lambda_e=0, kappa=kappa, mu=mu, alpha=0.1)

    def run(step, tolerance=0.5):
        return llbloch.Simulation(model, space, u0, llbloch.Adaptive(tolerance, step), 0.2, EXPLICIT)

    # A stiff length costs order, as in any method whose stages are of order 2.
    u = [last(run(step)).u.dat.data_ro for step in (2e-3, 1e-3, 5e-4)]
    assert np.log2(np.abs(u[0] - u[1]).max() / np.abs(u[1] - u[2]).max()) > (3.7 if kappa < 10 else 2.5)
    assert defect(run(None, 1e-5).history()).abs().max() < 1e-6


@pytest.mark.slow
def test_what_the_kernel_cannot_print_takes_the_path_only_if_that_was_asked_for():
    space = unit_space(1, 6, 1, "nodal")
    model = dataclasses.replace(MODEL, terms=[Stiffening()])
    automatic = llbloch.Simulation(model, space, [0, 0, 1], llbloch.Adaptive(), 1)
    assert automatic.petsc_options["llbloch_path"] == "implicit"
    scheme = llbloch.Adaptive(1e-6, max_step=1)
    assert_agree([llbloch.Simulation(model, space, start(space), scheme, 0.004, s) for s in (EXPLICIT, IMPLICIT)], 2e-5)
    with pytest.raises(llbloch.InputError, match="needs degree 1"):
        llbloch.Simulation(MODEL, unit_space(1), [0, 0, 1], llbloch.Adaptive(), 1, EXPLICIT)


@pytest.mark.parametrize("kind", ["Constant", "CG", "DG"])
def test_a_coefficient_that_the_program_changes_between_steps_is_followed(kind):
    space = unit_space(1, 6, 1, "nodal")
    field = fd.Constant(1.0) if kind == "Constant" else fd.Function(fd.FunctionSpace(space.mesh, kind, 1)).assign(1)
    model = llbloch.Model(lambda_r=1e-30, gamma=1, kappa=0, mu=1, applied_field=[0, 0, field])
    run = llbloch.Simulation(model, space, nodal(space, lambda x: (1, 0, 0)), llbloch.Adaptive(1e-8), 1)
    for state in run.states(stop=lambda t: 0.5 if t < 0.5 else 1):
        if state.t == 0.5:
            field.assign(3)
    assert complex(state.integrals["ux"], state.integrals["uy"]) == pytest.approx(np.exp(2j), abs=1e-7)


def test_a_changed_number_compiles_nothing(monkeypatch):
    from pyop2 import compilation

    def runs(scale):
        for name in ("hot_spot", "film_switch"):
            table = case(name).resolved()["material"]
            changed = {"material__K": scale * table["K"], "material__damping": scale * table["damping"]}
            changed |= (
                {"material__temperature": f"{300 * scale} + 500*exp(-(x - {scale}e3*t)^2/2e-16)"}
                if "Tc" in table
                else {}
            )
            initial = [f"0.8*cos({scale}e7*x)", f"0.8*sin({scale}e7*x)", 0]
            yield last(case(name, **changed, initial__u=initial, time__end=1e-13 * scale).simulation())

    first = list(runs(1.1))
    monkeypatch.setattr(compilation, "_run", lambda *arguments, **keywords: pytest.fail("it compiled"))
    assert all(a.energy != b.energy for a, b in zip(first, runs(np.random.default_rng().uniform(1.2, 1.3))))
