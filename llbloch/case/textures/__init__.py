"""Initial states by name: a vortex, a skyrmion and a wall (docs/textures.md).

keys.py         their keys, which need no Firedrake
texture.py      what they share: the way from a Model to a Function, and the checks of sizes
part.py         the box, the centre and the cells of the part of the magnet that has a texture
constants.py    the few numbers that the material gives it
vortex.py, skyrmion.py, wall.py     each one's defaults and profile, in NumPy
"""
