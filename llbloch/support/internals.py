"""Every call into Firedrake that its manual does not promise, each with a public but slower way to fall back on."""

import ctypes
import functools
import importlib
import os
import re
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from importlib import metadata
from typing import Any

import FIAT
import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from . import processors
from .errors import RunError

#: Before it, PyOP2 put -ffast-math after our -fno-fast-math.
OLDEST = 2026, 4, 1


def check_build(version: str, scalar: type) -> None:
    if tuple(map(int, re.findall(r"\d+", version)[:3])) < OLDEST:
        oldest = ".".join(map(str, OLDEST))
        raise RunError(f"This is Firedrake {version}, but llbloch needs {oldest} or later. Upgrade it.")
    if np.dtype(scalar) != np.float64:
        raise RunError(f"This Firedrake is built for {np.dtype(scalar)} numbers, but llbloch needs the real build.")


check_build(next((found.version for found in metadata.distributions(name="firedrake")), "9999"), fd.PETSc.ScalarType)


def _private(module: str, name: str) -> Any:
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


_CACHE_KNOWS_PROCESSOR = _key_compiled_code_by_processor()


class Assembler:
    """Assembles one form again and again."""

    def __init__(self, form: fd.Form, **options: Any) -> None:
        self.form, self.options = form, options
        # The public `assemble` analyses the form anew each time, which on a small mesh takes most of a step.
        prepare = _private("firedrake.assemble", "get_assembler")
        self.prepared = prepare and prepare(form, **options)

    def allocate(self) -> Any:
        return self.prepared.allocate() if self.prepared else self.assemble()

    def assemble(self, **tensor: Any) -> Any:
        return self.prepared.assemble(**tensor) if self.prepared else fd.assemble(self.form, **tensor, **self.options)


def interpolator(expression: Expr, target: fd.Function) -> Callable[[], fd.Function]:
    """Does the symbolic work once, which `Function.interpolate` repeats at every call."""
    expression, prepare = expand_derivatives(expression), _private("firedrake", "get_interpolator")
    build = prepare and getattr(prepare(fd.interpolate(expression, target.function_space())), "_get_callable", None)
    loop = build(tensor=target) if build else lambda: target.interpolate(expression)

    def evaluate() -> fd.Function:
        loop()
        return target

    return evaluate


def diagonal_block(form: fd.Form, i: int) -> fd.Form:
    """The block (i, i) of a bilinear form on a mixed space."""
    if splitter := _private("firedrake.formmanipulation", "ExtractSubBlock"):
        return splitter().split(form, (i, i))
    form, parts = expand_derivatives(form), {}
    for argument in form.arguments():
        spaces = list(argument.function_space())
        part = fd.Argument(spaces[i].collapse(), argument.number())
        entries = [part[c] if j == i else 0 for j, space in enumerate(spaces) for c in range(space.value_size)]
        parts[argument] = ufl.as_vector(entries)
    return ufl.replace(form, parts)


def compile_c(source: str, comm: MPI.Comm) -> ctypes.CDLL:
    """It is collective. PyOP2 also keeps the library for later runs."""
    # Fast math would reorder sums that must cancel exactly, and lose the NaN by which a failed step is known.
    flags: Sequence[str] = (
        "-fno-fast-math",
        "-fno-math-errno",
        "-fno-trapping-math",
        "-ffp-contract=fast",
        "-fopenmp-simd",
    )
    load = _private("pyop2.compilation", "load")
    if load and _CACHE_KNOWS_PROCESSOR:
        return load(source, "c", flags, ("-lm",), comm)
    with tempfile.TemporaryDirectory() as folder:
        command = [
            os.environ.get("CC", "cc"),
            "-O3",
            "-shared",
            "-fPIC",
            *flags,
            "-xc",
            "-",
            "-o",
            f"{folder}/c.so",
            "-lm",
        ]
        subprocess.run(command, input=source, text=True, check=True)
        return ctypes.CDLL(f"{folder}/c.so")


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


def layout_vector(V: fd.FunctionSpace) -> fd.PETSc.Vec:
    """Returns a PETSc vector that is laid out as the space's Functions are. Duplicate it before writing to it."""
    return V.dof_dset.layout_vec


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
