"""The speed baseline: the Euler scheme of simulation 1 as a FEniCS user writes it, with Newton and MUMPS.

Needs Debian's python3-dolfin. Usage: /usr/bin/python3 fenics_baseline.py DIM CELLS STEPS
Prints the seconds per step, without the first step, and the final energy as JSON.
"""

import json
import sys
import time

import dolfin as df
from dolfin import cross, dot, dx, grad, inner

lambda_e, lambda_r, gamma, kappa, mu, beta, k = 1.0, 4.0, 10.0, 2.0, 1.0, -0.1, 2.5e-3
dim, cells, steps = map(int, sys.argv[1:4])
initial = ["cos(2*pi*x[0])", "sin(2*pi*x[1])", "2*cos(2*pi*x[0])*sin(2*pi*x[1])" + "*cos(pi*x[2])" * (dim == 3)]
df.set_log_level(40)
df.parameters["form_compiler"]["cpp_optimize_flags"] = "-O3 -march=native"

mesh = df.UnitSquareMesh(cells, cells) if dim == 2 else df.UnitCubeMesh(cells, cells, cells)
P = df.VectorElement("P", mesh.ufl_cell(), 1, dim=3)
V, W = df.FunctionSpace(mesh, P), df.FunctionSpace(mesh, df.MixedElement([P, P]))
w, old = df.Function(W), df.Function(W)
df.assign(w.sub(0), df.interpolate(df.Expression(initial, degree=1), V))
(u, H), (chi, phi), un, e = df.split(w), df.TestFunctions(W), df.split(old)[0], df.Constant((0, 0, 1))
motion = dot(u - un, chi) / k - lambda_r * dot(H, chi) - lambda_e * inner(grad(H), grad(chi))
motion += gamma * dot(cross(un, H), chi)
field = dot(H, phi) + inner(grad(u), grad(phi)) - kappa * mu * dot(un, phi)
field += kappa * dot(u, u) * dot(u, phi) + beta * dot(e, u) * dot(e, phi)
F = (motion + field) * dx
solver = df.NonlinearVariationalSolver(df.NonlinearVariationalProblem(F, w, J=df.derivative(F, w)))
solver.parameters["newton_solver"].update(
    {"linear_solver": "mumps", "relative_tolerance": 1e-8, "absolute_tolerance": 1e-12}
)
for n in range(steps):
    if n == 1:
        start = time.perf_counter()
    old.assign(w)
    solver.solve()
seconds = (time.perf_counter() - start) / (steps - 1)
energy = df.assemble((inner(grad(u), grad(u)) / 2 + beta / 2 * dot(e, u) ** 2 + kappa / 4 * (dot(u, u) - mu) ** 2) * dx)
print(json.dumps({"seconds_per_step": seconds, "energy": energy}))
