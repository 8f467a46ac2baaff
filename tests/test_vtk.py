import numpy as np
import pytest
from helpers import nodal, unit_space
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader

from llbloch.formats import vtk
from llbloch.storage.snapshot import Snapshot


def polynomial(x, y=0, z=0):
    return x * x + y, x * y - z, 1 + z * z


@pytest.mark.parametrize("dim, degree", [(1, 1), (1, 4), (2, 1), (2, 2), (2, 6), (3, 1), (3, 2), (3, 5)])
def test_vtk_finds_each_node_where_it_expects_it(dim, degree, tmp_path):
    space = unit_space(dim, 2, degree)
    snapshot = Snapshot.of(space, 0.0, u=nodal(space, polynomial))
    vtk.write_vtu(tmp_path / "a.vtu", *snapshot.on_lattice(vtk.lattice(dim + 1, degree)))
    vtk.write_pvtu(tmp_path / "a.pvtu", ["a.vtu"], snapshot.fields)
    reader = vtkXMLPUnstructuredGridReader()
    reader.SetFileName(str(tmp_path / "a.pvtu"))
    reader.Update()
    grid = reader.GetOutput()
    points, u = vtk_to_numpy(grid.GetPoints().GetData()), vtk_to_numpy(grid.GetPointData().GetArray("u"))
    assert len(points) == (2 * degree + 1) ** dim
    assert np.allclose(u, np.column_stack(polynomial(*points.T)))
    cell = grid.GetCell(1)
    nodes = vtk_to_numpy(cell.GetPoints().GetData())
    reference = np.reshape(cell.GetParametricCoords(), (-1, 3))[:, :dim]
    assert np.allclose(nodes, nodes[0] + reference @ (nodes[1 : dim + 1] - nodes[0]))
