import dataclasses
import sys

import firedrake as fd
import numpy as np
import pytest
from helpers import DIRECT, FIELDSPLIT, case, defect, last, nodal, simulation, unit_space

import llbloch
from llbloch.studies import tuning
from llbloch.studies.tuning import winner

SCALAR = {"llbloch_blocks": "scalar"}
FUSED = {
    f"fieldsplit_{block}_{name}": value
    for block in (0, 1)
    for name, value in (("pc_type", "python"), ("pc_python_type", "llbloch.FusedCycle"))
}


def difference(a, b):
    return np.abs(a.u.dat.data_ro - b.u.dat.data_ro).max()


@pytest.mark.slow
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_presets_agree(dim):
    states = [last(simulation(unit_space(dim), llbloch.Euler(0.01), 0.04, solver)) for solver in (FIELDSPLIT, DIRECT)]
    assert states[0].linear_iterations > states[0].nonlinear_iterations
    assert states[1].linear_iterations == states[1].nonlinear_iterations
    assert difference(*states) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes", [{}, {"lambda_e": 10}, {"lambda_r": 0.02, "lambda_e": 1e-9}, {"kappa": 100}], ids=str
)
@pytest.mark.parametrize("step", [1e-5, 0.1])
def test_iterations_do_not_grow_with_the_mesh(step, changes):
    histories = [simulation(unit_space(2, n), llbloch.Euler(step), 3 * step, **changes).history() for n in (16, 48)]
    assert histories[1].linear_iterations.sum() <= 1.5 * histories[0].linear_iterations.sum()
    assert histories[1].retries.sum() == 0


@pytest.mark.slow
def test_an_unstructured_mesh_gets_algebraic_multigrid():
    space = llbloch.Space(fd.UnitDiskMesh(3))
    runs = [simulation(space, llbloch.Euler(0.01), 0.02, solver) for solver in (FIELDSPLIT, DIRECT)]
    iterative, direct = map(last, runs)
    assert iterative.linear_iterations < 25
    assert difference(iterative, direct) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{}, {"lambda_e": 0}], ids=str)
@pytest.mark.parametrize(("mesh", "degree"), [("square", 1), ("square", 2), ("disk", 1)])
def test_the_fused_cycle_is_petscs_own(mesh, degree, changes, capfd):
    space = llbloch.Space(fd.UnitDiskMesh(4) if mesh == "disk" else fd.UnitSquareMesh(24, 24), degree)
    states = []
    # This is PETSc's default, but any option for a block brings PETSc's own solvers.
    for options in ({}, {"fieldsplit_1_mg_levels_pc_sor_omega": 1}):
        solver = dataclasses.replace(FIELDSPLIT, options={"snes_view": None, "llbloch_blocks": "scalar", **options})
        states.append(last(simulation(space, llbloch.Euler(0.01), 0.02, solver, **changes)))
        assert ("fused cycle" in capfd.readouterr().out) == (not options)
    assert states[0].linear_iterations == states[1].linear_iterations
    assert difference(*states) < 1e-11


def viewed(capfd, options, backend="compiled", **changes):
    """The options in force in a short run, what -snes_view prints of it, and its last state."""
    solver = llbloch.Solver("fieldsplit", {"snes_view": None, "llbloch_blocks": "scalar", **options}, backend)
    run = simulation(unit_space(2), llbloch.Euler(0.01), 0.02, solver, **changes)
    state = last(run)
    return run.petsc_options, capfd.readouterr().out, state


@pytest.mark.filterwarnings("error:PETSc did not use")
@pytest.mark.parametrize("options", [{}, FUSED, {"ksp_rtol": 1e-4}], ids=["default", "named", "another option"])
def test_the_preset_names_the_fused_cycle(options, capfd):
    in_force, view, _ = viewed(capfd, options)
    assert FUSED.items() <= in_force.items()
    assert "fused cycle" in view and "type: mg" not in view


@pytest.mark.slow
@pytest.mark.filterwarnings("error:PETSc did not use")
@pytest.mark.parametrize(
    "options, named, printed",
    [
        ({"fieldsplit_1_pc_type": "mg"}, "mg", "type is KASKADE"),
        ({"fieldsplit_1_pc_type": "gamg"}, "gamg", "type: gamg"),
        ({"fieldsplit_1_pc_type": "sor"}, "sor", "type: sor"),
        ({"fieldsplit_1_pc_mg_type": "multiplicative"}, "mg", "type is MULTIPLICATIVE"),
        ({"fieldsplit_1_mg_levels_pc_type": "jacobi"}, "mg", "type: jacobi"),
        ({"llbloch_blocks": "coupled"}, "mg", "CoupledBlocks"),
    ],
    ids=str,
)
def test_an_option_for_a_block_brings_petscs_own_solvers(options, named, printed, capfd):
    in_force, view, _ = viewed(capfd, options)
    assert (in_force["fieldsplit_0_pc_type"], in_force["fieldsplit_1_pc_type"]) == ("mg", named)
    assert "FusedCycle" not in str(in_force) + view
    assert printed in view


def test_an_option_on_the_command_line_does_so_too():
    database = fd.PETSc.Options()
    database["fieldsplit_1_pc_mg_type"] = "multiplicative"
    try:
        run = simulation(unit_space(2), llbloch.Euler(0.01), 0.02)
    finally:
        del database["fieldsplit_1_pc_mg_type"]
    assert run.petsc_options["fieldsplit_1_pc_type"] == "mg"


class Jacobi:
    """A user's own preconditioner of a block."""

    def apply(self, pc, residual, correction):
        correction.pointwiseDivide(residual, pc.getOperators()[1].getDiagonal())


def test_a_class_of_ones_own_replaces_the_fused_cycle(capfd):
    *_, expected = viewed(capfd, {})
    _, view, state = viewed(capfd, {"fieldsplit_1_pc_python_type": f"{__name__}.Jacobi"})
    assert "Jacobi" in view and "fused cycle" not in view
    assert difference(state, expected) < 1e-8


@pytest.mark.slow
@pytest.mark.filterwarnings("error:PETSc did not use")
@pytest.mark.parametrize(
    "options, kappa, blocks",
    [({"llbloch_blocks": "auto"}, 1e3, "CoupledBlocks"), ({}, 1e3, "ScalarBlocks")],
    ids=["coupled", "stiff"],
)
def test_the_fused_cycle_hands_over_to_petscs_own(options, kappa, blocks, capfd):
    before = fd.PETSc.Options().getAll()
    u = nodal(unit_space(2), lambda x, y: (np.sin(0.1 * x), 0, np.cos(0.1 * x)))
    _, view, state = viewed(capfd, options | FUSED, kappa=kappa, initial=u)
    *_, expected = viewed(capfd, options | {"fieldsplit_1_pc_type": "mg"}, kappa=kappa, initial=u)
    assert blocks in view and "type: mg" in view and "fused cycle" not in view
    assert (state.linear_iterations, difference(state, expected)) == (expected.linear_iterations, 0)
    assert fd.PETSc.Options().getAll() == before


def test_the_fused_cycle_follows_a_change_of_the_step():
    scheme = llbloch.Euler(lambda t: 1e-5 + 3 * t)
    fused, own = (
        simulation(unit_space(2), scheme, 0.01, llbloch.Solver("fieldsplit", options)).history()
        for options in (SCALAR, SCALAR | {"fieldsplit_1_pc_type": "mg"})
    )
    assert fused.linear_iterations.tolist() == own.linear_iterations.tolist()


def test_the_fused_cycle_refuses_any_other_matrix():
    solver = llbloch.Solver("fieldsplit", {"pc_type": "python", "pc_python_type": "llbloch.FusedCycle"})
    with pytest.raises(llbloch.InputError, match="only the two blocks"):
        simulation(unit_space(1), llbloch.Euler(0.1), 0.1, solver).history()


@pytest.mark.slow
def test_the_reference_backend_needs_no_compiled_code(monkeypatch, capfd):
    *_, expected = viewed(capfd, {})
    monkeypatch.setitem(sys.modules, "llbloch.problem.compiled.cycle", None)
    called = set()
    sys.setprofile(lambda frame, event, argument: called.add(frame.f_code.co_filename))
    try:
        in_force, view, state = viewed(capfd, {}, "reference")
    finally:
        sys.setprofile(None)
    assert [name for name in called if "problem/compiled" in name] == []
    assert in_force["fieldsplit_0_pc_type"] == in_force["fieldsplit_1_pc_type"] == "mg"
    assert "python" not in in_force.values() and "type: mg" in view
    assert state.linear_iterations == expected.linear_iterations
    assert difference(state, expected) < 1e-11


@pytest.mark.slow
@pytest.mark.parametrize(
    "switch, value",
    [("guess.DEPTH", 0), ("coarsening.USE_LATTICE", False)],
)
def test_switching_off_an_accelerator_keeps_the_answer(switch, value, monkeypatch):
    arguments = unit_space(2), llbloch.Euler(0.01), 0.05, llbloch.Solver("fieldsplit", SCALAR)
    expected = last(simulation(*arguments))
    monkeypatch.setattr(f"llbloch.solvers.implicit.{switch}", value)
    assert 0 < difference(last(simulation(*arguments)), expected) < 1e-8


def test_long_thin_cells_do_not_slow_multigrid():
    space = llbloch.Space(fd.RectangleMesh(45, 45, 1.0, 0.02))
    assert last(simulation(space, llbloch.Euler(0.01), 0.02)).linear_iterations < 20


def test_the_default_preset_follows_the_size():
    presets = [
        simulation(unit_space(*size), llbloch.Euler(1), 1, None).petsc_options["pc_type"] for size in ((1,), (2,))
    ]
    assert presets == ["lu", "fieldsplit"]


@pytest.mark.slow
def test_a_hard_step_falls_back_to_the_same_answer():
    space = unit_space(2)
    u0 = nodal(space, lambda x, y: (np.sin(3 * x), np.cos(3 * x), y))
    hobbled = dataclasses.replace(FIELDSPLIT, options={"snes_max_it": 4})
    hard, easy = (last(simulation(space, llbloch.Euler(1), 1, solver, u0, kappa=50)) for solver in (hobbled, DIRECT))
    assert hard.retries > 0
    assert difference(hard, easy) < 1e-7


@pytest.mark.slow
def test_a_failed_linear_solve_falls_back():
    solver = dataclasses.replace(FIELDSPLIT, options={"fieldsplit_1_pc_type": "none", "ksp_max_it": 2})
    hard, easy = (last(simulation(unit_space(2), llbloch.Euler(0.01), 0.01, s)) for s in (solver, DIRECT))
    assert hard.retries > 0
    assert difference(hard, easy) < 1e-8


def test_a_hopeless_step_says_when_why_and_what_to_try():
    solver = dataclasses.replace(FIELDSPLIT, options={"snes_max_it": 1})
    with pytest.raises(llbloch.RunError, match=r"t = 0 to 0.5 .*DIVERGED_MAX_IT.*shorter time.step"):
        simulation(unit_space(1), llbloch.Euler(0.5), 1, solver).history()


@pytest.mark.parametrize("name", ["ksp_type", "fieldsplit_1_pc_type", "llbloch_blocks"])
def test_a_wrong_option_is_bad_input(name):
    with pytest.raises(llbloch.InputError, match="nonsense"):
        simulation(unit_space(1), llbloch.Euler(0.1), 0.1, llbloch.Solver("fieldsplit", {name: "nonsense"})).history()


def test_a_misspelt_option_is_reported_and_none_leaks():
    before = fd.PETSc.Options().getAll()
    solver = llbloch.Solver(
        "fieldsplit", {"ksp_rtl": 1e-3, "fieldsplit_1_mg_levels_ksp_max_it": 2, "snes_monitor": True, "ksp_view": False}
    )
    with pytest.warns(UserWarning, match="spelling: ksp_rtl$"):
        simulation(unit_space(1), llbloch.Euler(0.1), 0.1, solver).history()
    assert fd.PETSc.Options().getAll() == before


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::llbloch.AccuracyWarning")
def test_a_stiff_weakly_damped_film_needs_few_iterations():
    coarse, fine = (case("stiff_film", mesh__cells=[n, n], time__end=0.004).simulation().history() for n in (16, 48))
    assert fine.linear_iterations.sum() <= min(1.5 * coarse.linear_iterations.sum(), 100)
    assert defect(fine).abs().max() < 1e-8


@pytest.mark.slow
def test_tuning_rejects_what_fails_or_changes_the_answer():
    extra = {"sloppy": llbloch.Solver("fieldsplit", {"snes_rtol": 0.5, "ksp_rtol": 0.5})}
    extra["broken"] = llbloch.Solver("fieldsplit", {"ksp_type": "nonsense"})
    table = llbloch.tune(simulation(unit_space(2), llbloch.Euler(0.01), 1), steps=2, extra=extra).set_index("choice")
    assert table.status["sloppy"] == "changes the answer"
    assert table.status["broken"].startswith("fails")
    assert table.status.iloc[0] == "ok"
    assert table[table.status == "ok"].seconds_per_step[1:].is_monotonic_increasing
    assert table.runs["default"] == table.runs.max() and (table.spread.dropna() >= 0).all()


@pytest.mark.parametrize(
    "other, expected",
    [([7, 8, 7, 7], "other"), ([7, 12, 7, 7], "default"), ([9.9, 10.8, 8.9, 9.8], "default"), ([11] * 4, "default")],
    ids=["faster", "not in every round", "hardly faster", "slower"],
)
def test_tune_keeps_the_default_unless_another_is_really_faster(other, expected):
    assert winner({"default": [10, 11, 9, 10], "other": other}) == expected
    assert winner({"other": other, "worse": [20] * 4}) == "other"


@pytest.mark.slow
@pytest.mark.parametrize("own, extra", [("reference", "compiled"), ("compiled", "reference")])
def test_tuning_keeps_the_reference_backend(own, extra, monkeypatch):
    backends = set()

    def recording(*arguments):
        variant = llbloch.Simulation(*arguments)
        backends.add(variant.problem.backend_name)
        return variant

    monkeypatch.setattr(tuning, "Simulation", recording)
    monkeypatch.setattr(tuning, "CHOICES", {"fieldsplit": FIELDSPLIT})
    run = simulation(unit_space(2), llbloch.Euler(0.01), 1, llbloch.Solver(backend=own))
    llbloch.tune(run, steps=1, extra={"extra": llbloch.Solver(backend=extra)})
    assert backends == {own, "reference"}


@pytest.mark.slow
def test_tune_tries_both_paths():
    table = llbloch.tune(case("hot_wall").simulation(), steps=1).set_index("choice")
    assert table.status["explicit path"] == "ok" and table.status["implicit path"] in ("ok", "too slow")


@pytest.mark.slow
def test_the_adaptive_scheme_factorises_where_the_fieldsplit_fails_at_any_step():
    """The damping is weak, and u turns far within each cell."""
    space = unit_space(2)
    u, keys = space.random(1), dict(lambda_r=1e-3, lambda_e=0, kappa=1e3)
    found, expected = (
        last(simulation(space, llbloch.Adaptive(max_step=1), 1e-5, solver, u, **keys))
        for solver in (llbloch.Solver(), DIRECT)
    )
    assert difference(found, expected) < 1e-4
