"""Every call into Firedrake that its manual does not promise, each with a public but slower way to fall back on."""

import ctypes
import importlib
import os
import re
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from importlib import metadata
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from .errors import RunError

OLDEST = 2026, 4


def check_build(version: str, scalar: type) -> None:
    if tuple(map(int, re.findall(r"\d+", version)[:2])) < OLDEST:
        raise RunError(f"This is Firedrake {version}, but llbloch needs {OLDEST[0]}.{OLDEST[1]} or later. Upgrade it.")
    if np.dtype(scalar) != np.float64:
        raise RunError(f"This Firedrake is built for {np.dtype(scalar)} numbers, but llbloch needs the real build.")


check_build(next((found.version for found in metadata.distributions(name="firedrake")), "9999"), fd.PETSc.ScalarType)


def _private(module: str, name: str) -> Any:
    try:
        return getattr(importlib.import_module(module), name, None)
    except ImportError:
        return None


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
    if load := _private("pyop2.compilation", "load"):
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
