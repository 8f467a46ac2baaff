"""Imports run one way, against the flow of data."""

import ast
import graphlib
import importlib.util
from pathlib import Path

import llbloch

ROOT = Path(llbloch.__file__).parent
LAYERS = ["__main__", "cli", "studies", "runs", "case", "storage", "formats"]
LAYERS += ["simulation", "schemes", "analysis", "solvers", "problem", "physics", "space", "meshing", "support"]
MODULES = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in ROOT.rglob("*.py")}
MODULES = {name: path for name, path in MODULES.items() if not name.endswith("__init__")}


def imported(module):
    """Every name that a module imports, even in a function or for type checking."""
    for node in ast.walk(ast.parse(MODULES[module].read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            package = f"llbloch.{module}".rpartition(".")[0]
            home = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (home, *(f"{home}.{alias.name}" for alias in node.names))


GRAPH = {module: {name.removeprefix("llbloch.") for name in imported(module)} & MODULES.keys() for module in MODULES}


def test_no_module_imports_from_a_layer_above_it():
    def layer(module):
        return LAYERS.index(module.partition(".")[0])

    assert [(module, used) for module in GRAPH for used in GRAPH[module] if layer(used) < layer(module)] == []


def test_there_is_no_circle():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(MODULES) > 50


def test_formats_need_no_firedrake():
    names = {name.partition(".")[0] for module in GRAPH if module.startswith("formats.") for name in imported(module)}
    assert "numpy" in names and not names & {"firedrake", "ufl", "mpi4py", "petsc4py"}
