"""Evaluates the equation as an ODE at each node, in one pass and with no assembly. Read it in this order:

ode.py       splits the weak form's UFL into sparse matrices and formulas at a node
source.py    prints those formulas into equation.c, and joins that with blocks.c, stages.c and finish.c
patch.py     has the cells around this rank's nodes, and sites.py the sides of a node between regions
matrices.py  assembles the matrices
inputs.py    keeps the coefficients up to date
kernel.py    calls equation.c, and stages.py calls stages.c and finish.c
backend.py   offers the results to the Problem
"""
