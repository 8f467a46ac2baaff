"""A folder resumes whichever backend began it, and whether or not its record names one."""

import shutil

import pytest
from helpers import STORED
from mpi4py import MPI

import llbloch
from llbloch.runs.folder import Folder
from llbloch.runs.record import check_continues, has_finished
from llbloch.studies.workers import Job, perform

BACKENDS = "compiled", "reference"
LINE = STORED / "format_1" / "case.toml"
EXPLICIT = {
    "mesh.degree": 1,
    "mesh.quadrature": "nodal",
    "model.lambda_e": 0,
    "solver.options.llbloch_path": "explicit",
    "time": {"scheme": "adaptive", "end": 0.02, "max_step": 0.005, "tolerance": 1e-8},
}


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", ["format_1/run", "release_0_2/run", "shape_0_2/run", "loop_0_2/loop"])
def test_the_record_of_a_release_admits_either_backend(name, backend):
    record = Folder(STORED / name).read_record()
    assert "backend" not in record["case"]["solver"]
    case = llbloch.Case((STORED / name).with_name("case.toml"), {"solver.backend": backend})
    check_continues(case, record)
    assert has_finished(case, record) == (record["status"] == "finished")
    other = case.replace({"mesh.degree": 3} if case.kind == "model" else {"material.damping": 0.3})
    assert not has_finished(other, record)
    with pytest.raises(llbloch.InputError, match="same physics"):
        check_continues(other, record)


def test_a_key_that_a_record_lacks_had_its_default():
    case = llbloch.Case(STORED / "release_0_2" / "case.toml")
    record = Folder(STORED / "release_0_2" / "run").read_record()
    tables = record["case"]
    del tables["material"]["K2"], tables["heat"]["loss"], tables["interfaces"]["spacer"]["J"]
    check_continues(case.replace({"interfaces.spacer.J": 0}), record)
    with pytest.raises(llbloch.InputError, match="interfaces.spacer.J: was 0"):
        check_continues(case, record)


@pytest.mark.slow
def test_a_folder_of_release_0_1_resumes_on_the_reference_backend(tmp_path):
    folder = shutil.copytree(STORED / "format_1" / "run", tmp_path / "run")
    case = llbloch.Case(LINE, {"time.end": 0.04})
    resumed = llbloch.run(case.replace({"solver.backend": "reference"}), folder, resume=True)
    assert resumed.energy == pytest.approx(case.simulation().history().energy.iloc[-1], rel=1e-8)
    assert llbloch.load(folder).info["case"]["solver"]["backend"] == "reference"


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, EXPLICIT], ids=["fixed steps", "explicit path"])
@pytest.mark.parametrize("first, second", [BACKENDS, BACKENDS[::-1]])
def test_a_run_resumes_on_the_other_backend(tmp_path, settings, first, second):
    case = llbloch.Case(LINE, settings | {"solver.backend": first})
    llbloch.run(case, tmp_path)
    longer = case.replace({"time.end": 0.04})
    resumed = llbloch.run(longer.replace({"solver.backend": second}), tmp_path, resume=True)
    assert resumed.energy == pytest.approx(longer.simulation().history().energy.iloc[-1], rel=1e-7)
    assert len(llbloch.load(tmp_path).info["resumed"]) == 1


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_resumed_sweep_leaves_a_finished_run_of_a_release_alone(tmp_path, backend):
    folder = shutil.copytree(STORED / "format_1" / "run", tmp_path / "run")
    record = (folder / "run.json").read_text()
    job = Job(0, llbloch.Case(LINE, {"solver.backend": backend}), folder, overwrite=False)
    assert perform(job, MPI.COMM_SELF).row == llbloch.load(folder).history.iloc[-1].to_dict()
    assert (folder / "run.json").read_text() == record
