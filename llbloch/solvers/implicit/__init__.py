"""Solves the nonlinear system of an implicit step with PETSc.

system.py          the system, as the vectors and matrices that PETSc asks for
options.py         the PETSc options that a preset comes to
newton.py          Newton's method on the system

fallback.py        solves a step of a given length, for the schemes with fixed steps
guess.py           its first guess

integrator.py      takes steps with error control, for the adaptive scheme
ts_callbacks.py    hands the system to PETSc's TS
lengths.py         keeps the length of u where nothing damps it

preconditioner.py  the fieldsplit: which blocks it uses, and when it rebuilds them
blocks.py          the blocks
spins.py           their spaces and coefficients, for one sublattice or two
coarsening.py      the coarse grids of their multigrid, from lattice.py where the mesh is a lattice
"""
