"""Times the Euler scheme of simulation 1 as a FEniCS user writes it, with Newton's method and the direct solver MUMPS.

It is the baseline of benchmark.py, and needs Debian's python3-dolfin. It prints as JSON the seconds per step, without
the first step, and the final energy.

    /usr/bin/python3 experiments/benchmarks/fenics_baseline.py DIM CELLS STEPS
"""

import json
import sys
import time

import dolfin as df
from dolfin import cross, dot, dx, grad, inner

dim, cells, steps = map(int, sys.argv[1:4])
df.set_log_level(df.LogLevel.ERROR)
df.parameters["form_compiler"]["cpp_optimize_flags"] = "-O3 -march=native"

# Simulation 1.
lambda_e = 1.0
lambda_r = 4.0
gamma = 10.0
kappa = 2.0
mu = 1.0
beta = -0.1
axis = df.Constant((0, 0, 1))
k = 2.5e-3
initial = ["cos(2*pi*x[0])", "sin(2*pi*x[1])", "2*cos(2*pi*x[0])*sin(2*pi*x[1])"]
if dim == 2:
    mesh = df.UnitSquareMesh(cells, cells)
else:
    mesh = df.UnitCubeMesh(cells, cells, cells)
    initial[2] += "*cos(pi*x[2])"

# The mixed space of u and H.
element = df.VectorElement("P", mesh.ufl_cell(), 1, dim=3)
V = df.FunctionSpace(mesh, element)
W = df.FunctionSpace(mesh, df.MixedElement([element, element]))
w = df.Function(W)
w_old = df.Function(W)
df.assign(w.sub(0), df.interpolate(df.Expression(initial, degree=1), V))

# The scheme.
u, H = df.split(w)
u_old, _ = df.split(w_old)
chi, phi = df.TestFunctions(W)
motion = dot(u - u_old, chi) / k - lambda_r * dot(H, chi) - lambda_e * inner(grad(H), grad(chi))
motion += gamma * dot(cross(u_old, H), chi)
field = dot(H, phi) + inner(grad(u), grad(phi)) - kappa * mu * dot(u_old, phi)
field += kappa * dot(u, u) * dot(u, phi) + beta * dot(axis, u) * dot(axis, phi)
F = (motion + field) * dx
solver = df.NonlinearVariationalSolver(df.NonlinearVariationalProblem(F, w, J=df.derivative(F, w)))
solver.parameters["newton_solver"].update(
    {"linear_solver": "mumps", "relative_tolerance": 1e-8, "absolute_tolerance": 1e-12}
)

for n in range(steps):
    if n == 1:
        start = time.perf_counter()
    w_old.assign(w)
    solver.solve()
seconds = (time.perf_counter() - start) / (steps - 1)

density = inner(grad(u), grad(u)) / 2 + beta / 2 * dot(axis, u) ** 2 + kappa / 4 * (dot(u, u) - mu) ** 2
print(json.dumps({"seconds_per_step": seconds, "energy": df.assemble(density * dx)}))
