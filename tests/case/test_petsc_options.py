"""A case file is data."""

import pytest
from helpers import case

import llbloch


@pytest.mark.parametrize(
    "name, value",
    [("ksp_rtol", 1e-6), ("ksp_rtol", "1e-6"), ("fieldsplit_1_mg_levels_pc_type", "jacobi"), ("pc_mg_galerkin", "both"),
     ("ts_max_snes_failures", "unlimited"), ("ts_adapt_clip", "0.5,2"), ("mat_mumps_icntl_14", 200),
     ("snes_view", True),
     ("pc_hypre_boomeramg_relax_type_all", "SOR/Jacobi"),
     ("ksp_monitor", "::ascii_info"), ("snes_monitor", "ascii"), ("ts_monitor", ":stderr"), ("ts_dirk_type", "s212"),
     ("snes_view", ":view.txt"), ("ksp_view_mat", "binary:J.dat"), ("pc_factor_mat_solver_type", "mumps"),
     ("ksp_type", "lgmres"), ("ksp_lgmres_augment", 2)],
)  # fmt: skip
def test_allowed(name, value):
    assert case("llbar_2d", solver__options={name: value}).tables.solver.options == {name: value}


@pytest.mark.parametrize(
    "name, value",
    [("snes_view", ":../notes.txt"), ("snes_view", "ascii:/tmp/x"), ("SNES_VIEW", ":~/x"), ("ksp_monitor", ":${HOME}"),
     ("ksp_monitor", ":log.gz"), ("ksp_monitor", ":History.csv"), ("ts_view", ":run.json"), ("ts_view", ":.lock"),
     ("snes_view", "ascii,ascii:../x"), ("snes_view", "socket"), ("snes_view", "draw"), ("ksp_view_mat", "binary"),
     ("snes_view", "vtk:a.vtu"), ("pc_type", "python"), ("pc_type", "./lib.so:f"), ("dll_append", "lib"),
     ("options_file", "more"), ("start_in_debugger", True), ("ts_save_trajectory", True), ("pc_mg_dump_binary", True),
     ("ts_trajectory_dirname", "docs"), ("mat_mumps_ooc_tmpdir", "tmp"), ("ts_monitor_solution_vtk", 1),
     ("ts_monitor_lg_timestep", True), ("log_view", ":x.txt"), ("snes_linesearch_monitor", "../x")],
)  # fmt: skip
def test_refused(name, value):
    with pytest.raises(llbloch.InputError, match=f"{name} .*give it on the command line"):
        case("llbar_2d", solver__options={name: value})


@pytest.mark.slow
def test_a_report_goes_into_the_runs_folder_and_overwrites_nothing_else(tmp_path):
    run = case("driven_1d", solver__options={"snes_view": ":view.txt", "kps_rtol": 1}, time__end=1e-3)
    with pytest.warns(UserWarning, match="spelling: kps_rtol"):
        for _ in range(2):
            llbloch.run(run, tmp_path / "run", overwrite=True)
    assert "SNES Object" in (tmp_path / "run" / "view.txt").read_text()
    (tmp_path / "view.txt").write_text("mine")
    with pytest.raises(llbloch.InputError, match="would be overwritten"):
        llbloch.run(run, tmp_path)
    assert (tmp_path / "view.txt").read_text() == "mine"
