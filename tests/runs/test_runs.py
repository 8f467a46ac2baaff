"""The command line and the output folder, with real processes."""

import json
import resource
import shutil
import signal
import subprocess
import time
import tomllib
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from helpers import ENVIRONMENT, EXAMPLES, STORED, cli, command, last
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import llbloch
from llbloch.formats.ovf import read_ovf
from llbloch.runs.results import plot_run
from llbloch.storage.series import Series

CASE = """
[mesh]
shape = "rectangle"
size = [2.0, 1.0]
cells = [20, 10]
[model]
lambda_r = 0.5
lambda_e = 0.01
gamma = 2
kappa = 2
mu = 1
beta = -0.4
[initial]
u = ["0.5 + 0.2*x", "0.6*y", "x*y"]
projection = "interpolate"
[time]
scheme = "crank-nicolson"
step = 0.005
end = 0.6
[output]
fields_every = 0.1
checkpoint_every = 0.075
formats = ["vtk", "ovf"]
"""
SHORT = {"time.end": 0.02}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    file = tmp_path_factory.mktemp("case") / "case.toml"
    file.write_text(CASE)
    return file


@pytest.fixture(scope="module")
def unbroken(path):
    llbloch.run(llbloch.Case(path), path.with_name("unbroken"))
    return llbloch.load(path.with_name("unbroken"))


def assert_same(folder, unbroken):
    results, columns = llbloch.load(folder), ["t", "energy", "dissipation", "ux", "uy", "uz"]
    pd.testing.assert_frame_equal(results.history[columns], unbroken.history[columns], rtol=1e-7, atol=1e-8)
    frames = ElementTree.parse(folder / "fields.pvd").findall(".//DataSet")
    assert [float(frame.get("timestep")) for frame in frames] == results.times == unbroken.times
    assert all((folder / frame.get("file")).is_file() for frame in frames)
    assert len(list(folder.rglob("*.ovf"))) == len(frames)
    points = [[0.33, 0.71], [2.0, 1.0]]
    assert np.allclose(results.frame().evaluate(points), unbroken.frame().evaluate(points), atol=1e-7)
    assert results.info["status"] == "finished"


def start_and_wait(path, folder, rows, *arguments):
    process = subprocess.Popen(
        command("run", path, "--out", folder, *arguments), env=ENVIRONMENT, stderr=subprocess.PIPE, text=True
    )
    history = folder / "history.csv"
    while not history.exists() or history.read_text().count("\n") < rows:
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.002)
    return process


@pytest.mark.slow
def test_the_folder_holds_what_the_run_computed(unbroken):
    assert np.allclose(unbroken.times, np.arange(7) / 10)
    assert len(unbroken.history) == 121
    assert unbroken.info["format"] == 1
    assert unbroken.info["case"]["model"]["alpha"] == 1
    assert unbroken.info["petsc_options"]["pc_type"] == "fieldsplit"
    assert unbroken.info["versions"]["firedrake"] != "unknown"
    first = unbroken.folder / "frames" / "000000000"
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(first / "fields" / "fields_0.vtu"))
    reader.Update()
    points = vtk_to_numpy(reader.GetOutput().GetPoints().GetData())
    u, H = (vtk_to_numpy(reader.GetOutput().GetPointData().GetArray(name)) for name in "uH")
    assert np.allclose(u[:, 0], 0.5 + 0.2 * points[:, 0])
    assert np.allclose(H, unbroken.frame(0).evaluate(points[:, :2], "H"))
    grid = read_ovf(first / "u.ovf")
    assert grid.values.shape == (20, 10, 1, 3)
    assert np.allclose(grid.values[..., 1], 0.6 * grid.centres()[..., 1])
    assert np.isnan(unbroken.frame(0).evaluate([[2.1, 0.5]])).all()


@pytest.mark.slow
@pytest.mark.mpi
def test_killed_twice_and_resumed_on_two_ranks(path, unbroken, tmp_path):
    for rows in (22, 50):  # The first is in the middle of a frame.
        process = start_and_wait(path, tmp_path, rows, "--resume")
        process.kill()
        process.communicate()
    assert len(llbloch.load(tmp_path).history) < 121
    result = cli("run", path, "--out", tmp_path, "--resume", ranks=2)
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("Reached") == 1
    assert_same(tmp_path, unbroken)


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_saves_the_last_step_and_the_folder_is_locked_till_then(path, unbroken, tmp_path, number):
    process = start_and_wait(path, tmp_path, 25)
    process.send_signal(signal.SIGSTOP)
    with pytest.raises(llbloch.InputError, match="in use by another run"):
        llbloch.run(llbloch.Case(path), tmp_path, overwrite=True)
    process.send_signal(number)
    process.send_signal(signal.SIGCONT)
    errors = process.communicate()[1]
    assert process.returncode == 1
    assert "--resume" in errors and "Traceback" not in errors
    assert int(max(tmp_path.glob("checkpoints/*")).name) == len(llbloch.load(tmp_path).history) - 1
    llbloch.run(llbloch.Case(path), tmp_path, resume=True)
    assert_same(tmp_path, unbroken)


@pytest.mark.slow
@pytest.mark.parametrize("room", [500, 9000, 20000])
def test_a_full_disk(path, unbroken, tmp_path, room):
    llbloch.run(llbloch.Case(path, {"time.end": 0.1}), tmp_path)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(llbloch.RunError, match="writing failed.*--resume"):
            llbloch.run(llbloch.Case(path), tmp_path, resume=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    llbloch.run(llbloch.Case(path), tmp_path, resume=True)
    assert_same(tmp_path, unbroken)


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["fieldsplit", "direct"])
@pytest.mark.parametrize("shape, cells", [("interval", [200]), ("rectangle", [14, 14]), ("box", [6, 6, 6])])
@pytest.mark.mpi
def test_two_ranks_give_the_answer_of_one(path, tmp_path, shape, cells, preset):
    settings = {"mesh.shape": shape, "mesh.cells": cells, "mesh.size": [1] * len(cells), "time.scheme": "euler"}
    settings |= SHORT | {"initial.u": ["0.5 + 0.2*x", 0.6, "x*x"], "solver.preset": preset, "output.formats": []}
    arguments = [word for key, value in settings.items() for word in ("--set", f"{key}={json.dumps(value)}")]
    result = cli("run", path, "--out", tmp_path, *arguments, ranks=2)
    assert result.returncode == 0, result.stderr
    serial = last(llbloch.Case(path, settings).simulation())
    nodes = llbloch.Space(serial.u.function_space().mesh()).nodes
    assert np.allclose(llbloch.load(tmp_path).frame().evaluate(nodes), serial.u.dat.data_ro, rtol=0, atol=1e-8)


@pytest.mark.slow
def test_earlier_results_are_kept_unless_overwritten(path, tmp_path):
    llbloch.run(llbloch.Case(path, SHORT), tmp_path)
    mine = [tmp_path / "notes.txt", tmp_path / "frames" / "000000004" / "picture.png"]
    for file in mine:
        file.write_text("mine")
    before = (tmp_path / "history.csv").read_text()
    for overrides, keywords, message in [
        ({}, {}, "--resume or --overwrite"),
        ({"model.mu": 2}, {"resume": True}, "model.mu: was 1.0 and is now 2.0"),
        ({"time.end": 0.01}, {"resume": True}, "already at"),
        ({"model.mu": "1/x"}, {"overwrite": True}, "not finite"),
        ({"solver.options.fieldsplit_1_pc_type": "nonsense"}, {"overwrite": True}, "nonsense"),
    ]:
        with pytest.raises(llbloch.InputError, match=message):
            llbloch.run(llbloch.Case(path, SHORT | overrides), tmp_path, **keywords)
    llbloch.run(llbloch.Case(path, SHORT), tmp_path, resume=True)
    assert (tmp_path / "history.csv").read_text() == before
    llbloch.run(llbloch.Case(path, {"time.end": 0.01}), tmp_path, overwrite=True)
    assert llbloch.load(tmp_path).times == [0, 0.01]
    assert [file.read_text() for file in mine] == ["mine", "mine"]


def test_damage_and_newer_formats_are_refused(path, tmp_path):
    llbloch.run(llbloch.Case(path, SHORT), tmp_path)
    (part,) = tmp_path.glob("checkpoints/*/part-0.npz")
    part.write_bytes(part.read_bytes()[:1000])
    with pytest.raises(llbloch.InputError, match="damaged"):
        llbloch.run(llbloch.Case(path), tmp_path, resume=True)
    (tmp_path / "run.json").write_text('{"format": 99}')
    with pytest.raises(llbloch.InputError, match="upgrade"):
        llbloch.load(tmp_path)


@pytest.mark.slow
def test_a_crash_while_overwriting_does_not_resume_the_old_run(path, tmp_path, monkeypatch):
    llbloch.run(llbloch.Case(path, SHORT), tmp_path)
    other = llbloch.Case(path, SHORT | {"model.mu": 2})
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Series, "remove", lambda self: 1 / 0)
        llbloch.run(other, tmp_path, overwrite=True)
    llbloch.run(other, tmp_path, resume=True)
    assert np.allclose(llbloch.load(tmp_path).history.energy, other.simulation().history().energy)


@pytest.mark.slow
def test_a_folder_of_format_1_loads_and_resumes(tmp_path):
    stored = shutil.copytree(STORED / "format_1", tmp_path / "stored")
    assert llbloch.load(stored / "run").frame(0).evaluate([[0.25]])[0] == pytest.approx([0.55, 0.6, 0.0625])
    case, before = llbloch.Case(stored / "case.toml", {"time.end": 0.04}), llbloch.load(stored / "run").history
    with pytest.warns(llbloch.AccuracyWarning, match="output.fields_every"):
        assert len(plot_run(stored / "run")) == 3
    llbloch.run(case, stored / "run", resume=True)
    after = llbloch.load(stored / "run").history
    pd.testing.assert_frame_equal(after.iloc[: len(before), : before.shape[1]], before, check_exact=True)
    assert after.Hx.iloc[-1] == 0 and plot_run(stored / "run")[3].name == "depth.png"
    assert np.allclose(llbloch.load(stored / "run").history.energy, case.simulation().history().energy, rtol=1e-8)


@pytest.mark.filterwarnings("ignore:.*coarser")
@pytest.mark.parametrize("K, version, warns", [(2e6, "0.1.0", True), (-2e6, "0.1.0", False), (2e6, "0.2.0", False)])
def test_resuming_a_run_that_the_corrections_of_llb_affect(tmp_path, recwarn, K, version, warns):
    case = llbloch.Case(EXAMPLES / "hot_spot.toml", {"time.end": 1e-13, "material.K": K})
    llbloch.run(case, tmp_path)
    record = json.loads((tmp_path / "run.json").read_text())
    (tmp_path / "run.json").write_text(json.dumps(record | {"versions": {"llbloch": version}}))
    assert llbloch.run(case.replace({"time.end": 2e-13}), tmp_path, resume=True).t == 2e-13
    assert any("corrected equation" in str(warning.message) for warning in recwarn) == warns


@pytest.mark.slow
def test_a_folder_of_release_0_2_with_heat_noise_and_interfaces_loads_and_resumes(tmp_path):
    stored = shutil.copytree(STORED / "release_0_2", tmp_path / "stored")
    case, before = llbloch.Case(stored / "case.toml", {"time.end": 4e-13}), llbloch.load(stored / "run")
    left, right = before.frame(0).evaluate([[3.99e-9, 1e-9], [4.01e-9, 1e-9]])
    assert left[2] > 0.7 and right[2] < -0.7 and before.frame(heat=True).fields["temperature"].max() > 301
    llbloch.run(case, stored / "run", resume=True)
    after = llbloch.load(stored / "run").history
    pd.testing.assert_frame_equal(
        after.loc[before.history.index, before.history.columns], before.history, check_exact=True
    )
    unbroken = llbloch.run(case, tmp_path / "unbroken").row()
    for name in ("energy", "energy_interfaces", "temperature", "soft_ux"):
        assert after[name].iloc[-1] == pytest.approx(unbroken[name], rel=1e-4, abs=0)
    assert len(plot_run(stored / "run")) == 4


def test_a_frame_converts_to_xarray(unbroken):
    frame = unbroken.frame()
    fields = frame.to_xarray([5, 3])
    assert fields.u.dims == ("x", "y", "component") and fields.t == frame.t
    assert fields.H[4, 1].values == pytest.approx(frame.evaluate([[fields.x[4], fields.y[1]]], "H")[0])
    assert frame.to_xarray().u.mean(["x", "y"]).values == pytest.approx(
        unbroken.history[["ux", "uy", "uz"]].iloc[-1], abs=0.01
    )
    with pytest.raises(llbloch.InputError, match="cells: must be 2 whole numbers"):
        frame.to_xarray([5])


def test_starting_from_an_earlier_run_on_another_mesh(path, unbroken):
    overrides = {"initial": {"file": "unbroken"}, "mesh.cells": [40, 20]}
    state = next(iter(llbloch.Case(path, overrides).simulation()))
    assert state.energy == pytest.approx(unbroken.history.energy.iloc[-1], rel=1e-12)
    with pytest.raises(llbloch.InputError, match="does not cover"):
        llbloch.Case(path, overrides | {"mesh.size": [3, 1]}).simulation()


@pytest.mark.slow
@pytest.mark.parametrize("preset, ranks", [("direct", 1), pytest.param("fieldsplit", 2, marks=pytest.mark.mpi)])
def test_an_adaptive_run_lands_on_its_frames_and_resumes(tmp_path, preset, ranks):
    path = EXAMPLES / "driven_1d.toml"  # Its coefficients depend on t.
    settings = {"time.scheme": "adaptive", "time.tolerance": 1e-5, "time.max_step": 0.05, "solver.preset": preset}
    settings |= {"output.fields_every": 0.1, "output.checkpoint_every": 0.3}
    llbloch.run(llbloch.Case(path, settings | {"time.end": 0.2}), tmp_path)
    arguments = [word for key, value in settings.items() for word in ("--set", f"{key}={value}")]
    result = cli("run", path, "--out", tmp_path, "--resume", *arguments, ranks=ranks)
    assert result.returncode == 0, result.stderr
    results, unbroken = llbloch.load(tmp_path), last(llbloch.Case(path, settings).simulation())
    assert np.allclose(results.times, np.arange(6) / 10, rtol=1e-12, atol=0)
    assert results.history.step[results.history.t > 0.01].min() > 1e-5
    assert results.history.retries[results.history.t > 0.2].iloc[0] == 0
    assert results.history.uz.iloc[-1] == pytest.approx(unbroken.integrals["uz"], abs=1e-6)


@pytest.mark.slow
def test_the_command_line_overrides_the_case_and_a_failure_keeps_the_output(path, tmp_path):
    result = cli(
        "run", path, "--out", tmp_path, "--set", "solver.options.snes_max_it=50", "-snes_max_it", 0, "-snes_monitor"
    )
    assert result.returncode == 1
    assert "SNES Function norm" in result.stdout
    assert "t = 0 to 0.005 did not converge" in result.stderr and "Traceback" not in result.stderr
    results = llbloch.load(tmp_path)
    assert (len(results.history), results.info["status"], results.info["petsc_options"]["snes_max_it"]) == (
        1,
        "stopped",
        "0",
    )


def test_a_resumed_run_warns_of_a_long_step(path, tmp_path):
    euler = SHORT | {"time.scheme": "euler"}
    llbloch.run(llbloch.Case(path, euler), tmp_path)
    with pytest.warns(llbloch.AccuracyWarning, match="too long"):
        llbloch.run(llbloch.Case(path, euler | {"time.step": 1, "time.end": 1}), tmp_path, resume=True)


@pytest.mark.slow
def test_plot(unbroken):
    written = cli("plot", unbroken.folder).stdout.split()
    assert [name.rpartition("/")[2] for name in written] == ["energy.png", "means.png", "snapshots.png"]
    assert (unbroken.folder / "snapshots.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_studies_on_a_case(path, tmp_path):
    arguments = path, "--out", tmp_path, "--set", "time.end=0.02", "--set", "time.scheme=euler"
    assert cli("converge", *arguments, "--levels", 2).returncode == 0
    table = pd.read_csv(tmp_path / "converge_space.csv").query("field == 'u' and norm == 'L2'")
    assert table.rate.iloc[-1] == pytest.approx(2, abs=0.2)
    assert cli("converge", *arguments).returncode == 2
    assert cli("limit", *arguments, "--values", 1e-7, 1e-8).returncode == 0
    assert np.allclose(pd.read_csv(tmp_path / "limit.csv").rate.dropna(), 1, atol=0.05)
    advice = cli("tune", *arguments, "--steps", 1).stdout.rpartition("tune.png\n")[2]
    winner = {} if "than the default" in advice else tomllib.loads(advice)
    assert last(llbloch.Case(path, SHORT | winner).simulation()).t == 0.02
    assert len(list(tmp_path.glob("*.png"))) == 3
