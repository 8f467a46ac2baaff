"""The integrals of a state that the history records."""

import firedrake as fd
from firedrake.assemble import get_assembler

from .equation import Equation


class Diagnostics:
    """Each term's energy and the volume means, integrated cell by cell in one pass over the mesh."""

    def __init__(self, equation: Equation) -> None:
        self.space = space = equation.space
        self.u = u = fd.Function(space.V)
        self.energies = [f"energy_{term.name}" for term in equation.terms]
        means = {"ux": u[0], "uy": u[1], "uz": u[2], "u_length": fd.sqrt(fd.dot(u, u)), **equation.model.observables}
        self.means = list(means)
        parts = [(equation.weight * term.density(u, fd.grad(u)), equation.measure(term)) for term in equation.terms]
        parts += [(field, space.dx) for field in (*means.values(), 1)]
        cell = fd.TestFunction(fd.VectorFunctionSpace(space.mesh, "DG", 0, dim=len(parts)))
        self.assembler = get_assembler(sum(density * cell[i] * dx for i, (density, dx) in enumerate(parts)))

    def __call__(self, u: fd.Function) -> dict[str, float]:
        u.dat.copy(self.u.dat)
        *integrals, volume = self.space.comm.allreduce(self.assembler.assemble().dat.data_ro.sum(axis=0)).tolist()
        energies, means = integrals[: len(self.energies)], integrals[len(self.energies) :]
        values = {"energy": sum(energies), **{name: value / volume for name, value in zip(self.means, means)}}
        for name, energy in zip(self.energies, energies):
            values[name] = values.get(name, 0.0) + energy
        return values
