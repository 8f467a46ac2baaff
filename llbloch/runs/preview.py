"""Builds as much of a case as its picture needs: the mesh and the initial state, with no step and no relaxation."""

import numpy as np
from mpi4py import MPI

from ..case.checks import warn_of_coarse_mesh
from ..case.fields import CaseOnSpace
from ..case.initial import initial_data
from ..case.meshes import build_geometry, build_space, whole_cells
from ..case.models import build_model
from ..case.probes import probe_points
from ..case.reader import CheckedCase
from ..case.usual import warn_of_units
from ..case.value_checks import check_values
from ..physics.keys import in_dimensions
from ..support.simplices import kd_tree
from .case_layers import layers_of, region_numbers
from .frame_fields import own_snapshot, vector_fields
from .plots import length_unit
from .sample_picture import Interface, Preview, Region


def build_preview(case: CheckedCase) -> Preview:
    """Returns the case's whole mesh and its initial state. It is the work of one rank."""
    with case.blame():
        geometry = build_geometry(case, MPI.COMM_SELF)
        space = build_space(case, geometry.mesh)
        on_space = CaseOnSpace(case, space)
        check_values(on_space)
        warn_of_units(on_space)
        model = build_model(on_space, geometry.whole)
        with case.blame("initial"):
            u = initial_data(on_space, model, geometry.bounds)
        fields = vector_fields(model, space, u.dat.data_ro)
        warn_of_coarse_mesh(on_space)
        if model.grains:
            fields["grain"] = model.grains.at_nodes().dat.data_ro
        probes = {
            name: in_dimensions(f"output.probes.{name}", point, space.dim)
            for name, point in probe_points(case, space).items()
        }
        stray_probes = {name: point[: space.dim] for name, point in probe_points(case, space, "stray_probes").items()}
        whole, names = whole_cells(case)

    vertices = whole.points[whole.cells]
    initial = own_snapshot(model, space, 0.0, fields)
    _, magnetic_cells = kd_tree(vertices.mean(axis=1)).query(initial.vertices.mean(axis=1))
    is_magnetic = np.isin(np.arange(len(vertices)), magnetic_cells)
    numbers = region_numbers(whole, len(names))
    kinds, labels = np.unique(np.column_stack([numbers, is_magnetic]), axis=0, return_inverse=True)
    names_from_0 = ["", *names]
    return Preview(
        vertices=vertices,
        labels=labels.ravel(),
        regions=[Region(names_from_0[n], bool(magnetic), names_from_0[n] in case.pinned) for n, magnetic in kinds],
        layers=layers_of(case, whole),
        interfaces=[
            Interface(name, table.between, name in case.interfaces) for name, table in case.all_interfaces.items()
        ],
        initial=initial,
        nodes=space.scalar.dim(),
        probes=probes,
        stray_probes=stray_probes,
        unit=length_unit(whole.points, case.kind == "material"),
    )
