"""Case files: from TOML to a Simulation, in two stages.

Reading needs no Firedrake, so that a mistake is reported at once. reader.py checks a file against the tables of
schema/, whose values are read by values.py, formulas.py and options.py. regions.py and relaxing.py read the tables that
inherit keys, and composition.py says which key holds for which sublattice in which region.

Building starts in build.py. It makes the mesh (meshes.py), checks the values on it (value_checks.py, usual.py), makes
the Model (models.py) and the initial data (initial.py), and warns of what they cannot resolve (checks.py). Before
that, unused.py names whatever a command leaves out of the case.
"""
