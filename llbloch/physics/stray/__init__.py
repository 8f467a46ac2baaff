"""The stray field, at points outside the magnet (docs/instruments.md).

magnet.py      the field of a finite element u, from the two below
dipoles.py     the field of point dipoles, which stand for the cells that are far from a point
polyhedra.py   the exact field of a cell, for those that are near
live.py        the field of a model's u, and the probes of a history. Only this one needs Firedrake.
"""
