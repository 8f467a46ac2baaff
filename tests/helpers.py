"""Most tests share one model and few spaces, since every new form costs seconds of compilation."""

import dataclasses
import functools
import os
import subprocess
import sys
from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake import cos, pi

import llbloch

EXAMPLES = Path(llbloch.__file__).parent / "case" / "examples"
#: Run folders that earlier releases wrote.
STORED = Path(__file__).parent / "stored"
MODEL = llbloch.Model(lambda_r=0.5, lambda_e=0.01, gamma=2, kappa=2, mu=1, beta=-0.4)
FIELDSPLIT, DIRECT = llbloch.Solver("fieldsplit"), llbloch.Solver("direct")
CELLS = {1: 200, 2: 14, 3: 6}
# Open MPI must share two cores with other tests, possibly as root in a container.
ENVIRONMENT = os.environ | {
    "PYTHONPATH": os.pathsep.join(filter(None, [str(Path(__file__).parent), os.environ.get("PYTHONPATH")])),
    "OMP_NUM_THREADS": "1",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


@functools.cache
def unit_space(dim, cells=None, degree=1, quadrature="exact"):
    mesh = (fd.UnitIntervalMesh, fd.UnitSquareMesh, fd.UnitCubeMesh)[dim - 1](*[cells or CELLS[dim]] * dim)
    return llbloch.Space(mesh, degree, quadrature)


def smooth(space):
    x, y, z = [*(cos(pi * c) for c in fd.SpatialCoordinate(space.mesh)), 1, 1][:3]
    return fd.as_vector([0.5 + 0.4 * x, 0.6 * y * z, 0.3 + 0.5 * x * y])


def nodal(space, function):
    """A Function from NumPy values at the nodes, which compiles nothing."""
    u = fd.Function(space.V)
    u.dat.data[:] = np.column_stack(np.broadcast_arrays(*function(*space.nodes.T), space.nodes[:, 0])[:3])
    return u


def simulation(space, scheme, end, solver=FIELDSPLIT, initial=None, **changes):
    initial = space.project(smooth(space), "interpolate") if initial is None else initial
    return llbloch.Simulation(dataclasses.replace(MODEL, **changes), space, initial, scheme, end, solver)


def last(states):
    *_, state = states
    return state


def defect(history):
    """Eⁿ⁺¹ − Eⁿ + k·dissipation, relative to the largest energy."""
    return (history.energy.diff() + history.t.diff() * history.dissipation)[1:] / history.energy.abs().max()


def command(*arguments, ranks=1):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, "-m", "llbloch", *map(str, arguments)]


def cli(*arguments, ranks=1, **keywords):
    return subprocess.run(
        command(*arguments, ranks=ranks), env=ENVIRONMENT, capture_output=True, text=True, timeout=400, **keywords
    )


def case(name, **overrides):
    """A packaged case; time__end=1 overrides time.end."""
    return llbloch.Case(EXAMPLES / f"{name}.toml", {key.replace("__", "."): value for key, value in overrides.items()})


def spin(material, u, end, path="auto", cells=2, **overrides):
    """A short chain at default settings."""
    mesh = dict(shape="interval", size=[2e-9 * cells], cells=[cells])
    settings = dict(mesh=mesh, material=material, initial__u=u, time=dict(scheme="adaptive", end=end))
    options = {} if path == "auto" else {"llbloch_path": path}
    return case("macrospin", **settings, solver__options=options, **overrides).simulation()


def write_strip(path, cells=(12, 4), size=(24.0, 8.0), gap=0.0):
    """A Gmsh 2.2 file of triangles: the group "soft" (1) on the left, and "hard" (2) on the right, `gap` further on."""
    nodes, elements = {}, []
    for i in range(cells[0]):
        group = 1 + (i >= cells[0] / 2)
        for j in range(cells[1]):
            corners = [
                (size[0] * (i + di) / cells[0] + gap * (group - 1), size[1] * (j + dj) / cells[1])
                for di, dj in ((0, 0), (1, 0), (1, 1), (0, 1))
            ]
            a, b, c, d = (nodes.setdefault(corner, len(nodes) + 1) for corner in corners)
            elements += [f"2 2 {group} {group} {a} {b} {c}", f"2 2 {group} {group} {a} {c} {d}"]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$PhysicalNames", "2", '2 1 "soft"', '2 2 "hard"']
    lines += ["$EndPhysicalNames", "$Nodes", len(nodes), *(f"{n} {x!r} {y!r} 0" for (x, y), n in nodes.items())]
    lines += ["$EndNodes", "$Elements", len(elements), *(f"{n} {text}" for n, text in enumerate(elements, 1))]
    path.write_text("\n".join(map(str, [*lines, "$EndElements\n"])))
    return path


def means(state):
    return np.array([state.integrals[name] for name in ("ux", "uy", "uz")])


class Cubic(llbloch.Term):
    """A user's term, convex and of degree 6."""

    degree = 6

    def density(self, u, grad_u):
        return 0.3 * (u[0] ** 6 + u[1] ** 6)


def every_term(space):
    (x,) = fd.SpatialCoordinate(space.mesh)
    return dict(
        lambda_r=[[0.6, 0.1, 0], [0.1, 0.4, 0.05], [0, 0.05, 0.8]],
        lambda_e=np.diag([0.01, 0.02, 0.0]),
        alpha=0.2 + x,
        mu=2 - 4 * x,
        beta=-5,
        beta2=0.6,
        axis=[1, 0, 1],
        applied_field=[x, 0, 0.3],
        D_interfacial=2.0,
        D_bulk=-3.0,
        terms=[Cubic()],
    )
