"""Imports run against the flow of data, and what is private to Firedrake or to a backend stays in one place."""

import ast
import graphlib
import importlib.util
from pathlib import Path

import pytest

import llbloch

ROOT = Path(llbloch.__file__).parent
LAYERS = ["__main__", "cli", "studies", "runs", "case", "storage", "formats"]
LAYERS += ["stages", "onset", "simulation", "schemes", "analysis", "solvers", "problem", "physics"]
LAYERS += ["space", "meshing", "support"]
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


def test_analysis_sees_only_a_problem():
    # The one exception is `relax`, which makes a Problem from its caller's model and space.
    inner = [module for module in GRAPH if module.startswith("analysis.") and module != "analysis.equilibrium"]
    outside = {used for module in inner for used in GRAPH[module] if not used.startswith(("analysis.", "support."))}
    assert outside == {"problem.problem"}


@pytest.mark.slow
def test_only_the_problem_knows_its_compiled_backend():
    outsiders = [module for module in MODULES if not module.startswith("problem.")]
    uses = [(module, name) for module in outsiders for name in imported(module)]
    assert [(module, name) for module, name in uses if name.startswith("llbloch.problem.compiled")] == []


FIREDRAKES_PRIVATE = {"node_set", "cell_set", "cell_node_list", "cell_subset", "dof_dset", "finat_element"}
FIREDRAKES_PRIVATE |= {"dat_version", "topology_dm"}
OF_NAMED_TUPLES = {"_asdict", "_field_defaults", "_fields", "_make", "_replace"}


def attributes(tree):
    """The line and the name of every attribute that is used, by a dot or by `getattr` and its like."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            yield node.lineno, node.attr
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("getattr", "hasattr", "setattr"):
            name = node.args[1]
            if isinstance(name, ast.Constant):
                yield node.lineno, name.value


def defined(tree):
    """The names of a module's functions and of the attributes of its classes."""
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            owner = getattr(node.value, "id", "")
            if owner == "self":
                yield node.attr


def private_uses(sources):
    """A name with a leading underscore counts as Firedrake's unless one of the sources defines it."""
    trees = {module: ast.parse(source) for module, source in sources.items()}
    ours = OF_NAMED_TUPLES.union(*map(defined, trees.values()))
    for module, tree in trees.items():
        for line, name in attributes(tree):
            is_hidden = name.startswith("_") and not name.endswith("__")
            if name in FIREDRAKES_PRIVATE or (is_hidden and name not in ours):
                yield module, line, name


@pytest.mark.slow
def test_only_internals_uses_what_is_private_to_firedrake():
    sources = {module: path.read_text("utf-8") for module, path in MODULES.items() if module != "support.internals"}
    assert list(private_uses(sources)) == []


@pytest.mark.parametrize("source", ["V.node_set.size", "self.mesh._topology", "getattr(u, '_dat')", "u._name = 'u'"])
def test_a_private_use_is_noticed(source):
    assert len(list(private_uses({"module": source}))) == 1
