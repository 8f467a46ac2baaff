"""The scripts in experiments/. As in the Makefile, they run in processes of their own, from the root."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from helpers import ENVIRONMENT

ROOT = Path(__file__).parents[1]
SCRIPTS = sorted(path.relative_to(ROOT) for path in ROOT.glob("experiments/**/*.py") if path.stem != "__init__")
MODULES = [".".join(script.with_suffix("").parts) for script in SCRIPTS]
TARGETS = ["figures", "figures-full", "validation", "benchmark", "gallery"]


def python(*arguments, cwd=ROOT):
    """Runs Python with these arguments, and returns what it printed."""
    command = [sys.executable, *map(str, arguments)]
    process = subprocess.run(command, cwd=cwd, env=ENVIRONMENT, capture_output=True, text=True, timeout=600)
    assert process.returncode == 0, process.stderr
    return process.stdout


def test_the_index_names_every_script_and_no_other():
    index = (ROOT / "experiments" / "README.md").read_text("utf-8")
    assert set(re.findall(r"(\w+\.py)`", index)) == {script.name for script in SCRIPTS}


def test_make_runs_every_script_that_can_be_run():
    command = ["make", "--dry-run", "--always-make", "BIN=elsewhere", *TARGETS]
    recipes = subprocess.check_output(command, cwd=ROOT, text=True)
    runnable = set()
    for script, module in zip(SCRIPTS, MODULES):
        # A script's docstring shows its command.
        if f"python -m {module}" in (ROOT / script).read_text("utf-8"):
            runnable.add(module)
    assert set(re.findall(r"python -m (experiments\S+)", recipes)) == runnable


@pytest.mark.slow
def test_every_script_imports():
    # The baselines need the Python of another code.
    ours = [module for module in MODULES if not module.endswith("_baseline")]
    python("-c", f"import {', '.join(ours)}")


@pytest.mark.slow
def test_the_stored_tables_give_every_figure_and_the_tables_of_the_docs(tmp_path):
    for folder in ("experiments", "docs", "paper_figures"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("*.png", "*.pdf"))
    drawing = [module for module in MODULES if ".draw_" in module]
    python("-c", "\n".join(f"import {module}; {module}.main()" for module in drawing), cwd=tmp_path)

    def figures(root):
        return {path.relative_to(root) for path in root.glob("paper_figures/**/*.p*")}

    assert figures(tmp_path) == figures(ROOT)
    for page in ROOT.glob("docs/*.md"):
        assert (tmp_path / "docs" / page.name).read_text("utf-8") == page.read_text("utf-8"), page.name


@pytest.mark.slow
def test_an_experiment_gives_its_stored_value_in_a_folder_of_its_own(tmp_path):
    python("-m", "experiments.validation.pinning", "--cells", 80, "--out", tmp_path)
    (ours,) = pd.read_csv(tmp_path / "pinning.csv").value
    stored = pd.read_csv(ROOT / "paper_figures" / "validation" / "pinning.csv").set_index("cells").value
    assert ours == pytest.approx(stored[80], rel=1e-4)


@pytest.mark.slow
def test_the_benchmark_times_the_steps_of_a_run():
    overrides = {"mesh.cells": [4, 4], "time.end": 0.01, "output": {}}
    printed = python("experiments/benchmarks/timed_run.py", "simulation_1", json.dumps(overrides))
    cost = json.loads(printed.splitlines()[-1])
    assert cost["unknowns"] == 6 * 5**2
    assert cost["seconds_per_step"] > 0
