"""Starts Gmsh's library, and takes a mesh out of it."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from types import ModuleType

import numpy as np

from ..support.errors import InputError

#: Gmsh gives every point three coordinates.
AXES = 3
#: Gmsh's numbers for a triangle and a tetrahedron, by dimension.
ELEMENT_TYPES = {2: 2, 3: 4}
OPTIONS = {
    "General.Terminal": 0,
    # With more threads, the mesh could differ from run to run.
    "General.NumThreads": 1,
    # These are Gmsh's defaults, which a session of the caller's own may have changed.
    "Mesh.Algorithm": 6,
    "Mesh.Algorithm3D": 1,
    "Mesh.ElementOrder": 1,
    "Mesh.RecombineAll": 0,
    "Mesh.MeshSizeFactor": 1,
    "Mesh.MeshSizeMin": 0,
    "Mesh.MeshSizeFromCurvature": 0,
}


@contextlib.contextmanager
def gmsh_session(options: Mapping[str, float]) -> Iterator[ModuleType]:
    """Yields Gmsh with an empty model and these options. A session of the caller's own is left as it was."""
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise InputError(
            f"mesh: grains and outlines that no lattice follows need Gmsh's Python package ({error}); "
            "run pip install gmsh, and see docs/install.md for the libraries that it needs"
        ) from None
    with contextlib.ExitStack() as undo:
        if gmsh.isInitialized():
            undo.callback(gmsh.model.setCurrent, gmsh.model.getCurrent())
        else:
            gmsh.initialize(readConfigFiles=False, interruptible=False)
            undo.callback(gmsh.finalize)
        for name, value in {**OPTIONS, **options}.items():
            undo.callback(gmsh.option.setNumber, name, gmsh.option.getNumber(name))
            gmsh.option.setNumber(name, value)
        gmsh.model.add("llbloch")
        undo.callback(gmsh.model.remove)
        try:
            yield gmsh
        except Exception as error:
            if type(error) is not Exception:  # Gmsh's own errors have no class of their own.
                raise
            raise InputError(
                f"mesh: Gmsh has failed ({error}); move outlines that nearly touch, or try another spacing or seed"
            ) from None


def simplices_in(gmsh: ModuleType, dim: int, bodies: Sequence[int]) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """Returns the points and the cells of the meshed bodies with these tags, and how many of the cells each has."""
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    by_body = []
    for body in bodies:
        _, vertex_tags = gmsh.model.mesh.getElementsByType(ELEMENT_TYPES[dim], body)
        by_body.append(vertex_tags.reshape(-1, dim + 1))
    points_by_tag = np.zeros((int(tags.max()) + 1, dim))
    points_by_tag[tags] = coordinates.reshape(-1, AXES)[:, :dim]
    used_tags, cells = np.unique(np.concatenate(by_body), return_inverse=True)
    return points_by_tag[used_tags], cells.reshape(-1, dim + 1), [len(own) for own in by_body]
