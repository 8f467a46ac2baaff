"""Every use of Firedrake that its manual does not promise. After an upgrade of Firedrake, look here first.

A private function that only saves time has a public but slower way to fall back on. The private attributes at the end
have none. Importing this module checks Firedrake's build, and makes PyOP2 keep each processor's compiled code apart.
"""

import ctypes
import functools
import importlib
import os
import re
import subprocess
import tempfile
from collections.abc import Callable
from importlib import metadata
from typing import Any, TypeAlias

import FIAT
import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from . import processors
from .errors import RunError

#: The oldest Firedrake that serves. Before it, PyOP2 put -ffast-math after our -fno-fast-math.
OLDEST = (2026, 4, 1)
#: Fast math would reorder sums that must cancel exactly, and lose the NaN by which a failed step is known.
C_FLAGS = ("-fno-fast-math", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=fast", "-fopenmp-simd")

#: What a linear or a bilinear form is assembled into.
Tensor: TypeAlias = "fd.Cofunction | fd.Matrix"


# The installation.


def check_build(version: str, scalar: type) -> None:
    """Raises a RunError unless a Firedrake of this version, with this type for PETSc's numbers, can run llbloch."""
    numbers = [int(number) for number in re.findall(r"\d+", version)]
    if tuple(numbers[: len(OLDEST)]) < OLDEST:
        oldest = ".".join(map(str, OLDEST))
        raise RunError(f"This is Firedrake {version}, but llbloch needs {oldest} or later. Upgrade it.")
    if np.dtype(scalar) != np.float64:
        raise RunError(f"This Firedrake is built for {np.dtype(scalar)} numbers, but llbloch needs the real build.")


def _firedrake_version() -> str:
    """Returns the installed version. A Firedrake that records none is taken to be new enough."""
    try:
        return metadata.version("firedrake")
    except metadata.PackageNotFoundError:
        return ".".join(map(str, OLDEST))


def _private(module: str, name: str) -> Callable[..., Any] | None:
    """Returns a function or a class of Firedrake's or PyOP2's, or None if this version lacks it."""
    try:
        return getattr(importlib.import_module(module), name, None)
    except ImportError:
        return None


def _key_compiled_code_by_processor() -> bool:
    """Makes PyOP2 keep each processor's libraries apart, and returns whether that was possible.

    PyOP2 compiles with -march=native, but looks a library up by its source and flags alone. In a shared folder an
    older node would load a newer one's code, and die of an illegal instruction. So the source gets a comment that
    names the processor. That works in any folder, and after PyOP2 has begun to use it.
    """
    make_library = _private("pyop2.compilation", "make_so")
    if not make_library:
        return False

    @functools.wraps(make_library)
    def make_own_library(
        compiler: object, code: str, extension: str, comm: MPI.Comm, *rest: object, **options: object
    ) -> str:
        processor = processors.fingerprint()
        # PyOP2 would wait for ever if one kind of node found its library while another had to compile.
        if len(set(comm.allgather(processor))) > 1:
            comm = MPI.COMM_SELF
        return make_library(compiler, f"{code}\n/* for processor {processor} */\n", extension, comm, *rest, **options)

    vars(importlib.import_module("pyop2.compilation"))["make_so"] = make_own_library
    return True


check_build(_firedrake_version(), fd.PETSc.ScalarType)
_CACHE_KNOWS_PROCESSOR = _key_compiled_code_by_processor()


# Private functions, each with a public way to fall back on.


class Assembler:
    """Assembles one form again and again.

    The public `assemble` analyses the form anew each time, which on a small mesh takes most of a step.

    Args:
        form: A linear or a bilinear form.
        options: Those of `firedrake.assemble`, such as `mat_type`.
    """

    def __init__(self, form: fd.Form, **options: object) -> None:
        self.form = form
        self.options = options
        get_assembler = _private("firedrake.assemble", "get_assembler")
        self._prepared = get_assembler(form, **options) if get_assembler else None

    def allocate(self) -> Tensor:
        """Returns a new tensor that `assemble` can fill."""
        if self._prepared is None:
            return self.assemble()
        return self._prepared.allocate()

    def assemble(self, tensor: "Tensor | None" = None) -> Tensor:
        """Returns the form with the present values of its coefficients, in `tensor` if one is given."""
        if self._prepared is None:
            return fd.assemble(self.form, tensor=tensor, **self.options)
        return self._prepared.assemble(tensor=tensor)


def interpolator(expression: Expr, target: fd.Function, **options: object) -> Callable[[], fd.Function]:
    """Returns a function that interpolates the expression's present values into `target`, and returns that.

    It does the symbolic work once, which `Function.interpolate` repeats at every call. The options are that one's.
    """
    expression = expand_derivatives(expression)
    loop = _interpolation_loop(expression, target, options)

    def evaluate() -> fd.Function:
        loop()
        return target

    return evaluate


def _interpolation_loop(expression: Expr, target: fd.Function, options: dict[str, object]) -> Callable[[], object]:
    get_interpolator = _private("firedrake", "get_interpolator")
    if get_interpolator:
        prepared = get_interpolator(fd.interpolate(expression, target.function_space(), **options))
        if hasattr(prepared, "_get_callable"):
            return prepared._get_callable(tensor=target)
    return functools.partial(target.interpolate, expression, **options)


def diagonal_block(form: fd.Form, i: int) -> fd.Form:
    """Returns the block (i, i) of a bilinear form on a mixed space."""
    splitter = _private("firedrake.formmanipulation", "ExtractSubBlock")
    if splitter:
        return splitter().split(form, (i, i))
    form = expand_derivatives(form)
    return ufl.replace(form, {argument: _only_part(argument, i) for argument in form.arguments()})


def _only_part(argument: fd.Argument, i: int) -> Expr:
    """Returns a vector shaped as a mixed argument, with an argument on its space i in that place, and else zeros."""
    entries: list[Expr | int] = []
    for j, space in enumerate(argument.function_space()):
        if j == i:
            part = fd.Argument(space.collapse(), argument.number())
            entries += [part[component] for component in range(space.value_size)]
        else:
            entries += [0] * space.value_size
    return ufl.as_vector(entries)


def compile_c(source: str, comm: MPI.Comm) -> ctypes.CDLL:
    """Returns a library compiled from C source. It is collective. PyOP2 also keeps the library for later runs."""
    load = _private("pyop2.compilation", "load")
    if load and _CACHE_KNOWS_PROCESSOR:
        return load(source, "c", C_FLAGS, ("-lm",), comm)
    compiler = os.environ.get("CC", "cc")
    with tempfile.TemporaryDirectory() as folder:
        library = f"{folder}/c.so"
        command = [compiler, "-O3", "-shared", "-fPIC", *C_FLAGS, "-xc", "-", "-o", library, "-lm"]
        subprocess.run(command, input=source, text=True, check=True)
        return ctypes.CDLL(library)


# Private attributes.


def owned_nodes(V: fd.FunctionSpace) -> int:
    """Returns how many nodes of a space this rank owns."""
    return V.node_set.size


def local_nodes(V: fd.FunctionSpace) -> int:
    """Returns how many nodes of a space this rank holds, which are its own and then those of its halo."""
    return V.node_set.total_size


def owned_cells(mesh: fd.MeshGeometry) -> int:
    """Returns how many cells this rank owns. They come before those of its halo."""
    return mesh.cell_set.size


def cell_nodes(V: fd.FunctionSpace) -> np.ndarray:
    """Returns the nodes [cell, node] of each cell that this rank holds."""
    return V.cell_node_list


def subdomain_cells(mesh: fd.MeshGeometry, subdomain: int) -> np.ndarray:
    """Returns the cells that this rank holds of a subdomain, those of its halo included."""
    return mesh.cell_subset(subdomain).indices


def global_numbers(V: fd.FunctionSpace) -> np.ndarray:
    """Returns the number, through all ranks, of each node that this rank holds of a scalar space."""
    return V.dof_dset.lgmap.indices


def fiat_element(V: fd.FunctionSpace) -> FIAT.FiniteElement:
    """Returns the reference element of a scalar space, or of one component of any other."""
    element = V.finat_element
    return getattr(element, "base_element", element).fiat_equivalent


def highest_degree(V: fd.FunctionSpace) -> int:
    """Returns the highest degree of any polynomial in a space, which bubbles raise above the element's own."""
    return V.finat_element.degree


def write_count(function: fd.Function) -> int:
    """Returns a number that changes whenever this rank writes to the Function."""
    return function.dat.dat_version


def plex_of(mesh: fd.MeshGeometry) -> fd.PETSc.DMPlex:
    """Returns PETSc's own form of the mesh."""
    return mesh.topology_dm
