import numpy as np
import pytest
from helpers import EXAMPLES, cli, nodal, unit_space
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersParallel import vtkIntegrateAttributes
from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader

import llbloch
from llbloch.formats import vtk
from llbloch.storage.snapshot import Snapshot


def polynomial(x, y=0, z=0):
    return x * x + y, x * y - z, 1 + z * z


def read(path):
    reader = vtkXMLPUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput()


def written(dim, degree, function, folder):
    """The function on a unit interval, square or cube, as VTK reads it from our files."""
    space = unit_space(dim, 2, degree)
    snapshot = Snapshot.of(space, 0.0, u=nodal(space, function))
    vtk.write_vtu(folder / "a.vtu", *snapshot.on_lattice(vtk.lattice(dim + 1, degree)))
    vtk.write_pvtu(folder / "a.pvtu", ["a.vtu"], snapshot.fields)
    return read(folder / "a.pvtu")


def integrated(grid):
    """The sample's size and the integral of u, as ParaView's Integrate Variables gives them."""
    integrator = vtkIntegrateAttributes()
    integrator.SetInputData(grid)
    integrator.Update()
    totals = integrator.GetOutput()
    return totals.GetCellData().GetArray(0).GetValue(0), np.array(totals.GetPointData().GetArray("u").GetTuple(0))


ELEMENTS = [(1, 1), (1, 3), (1, 4), (2, 1), (2, 2), (2, 6), (3, 1), (3, 2), (3, 3), (3, 5)]


@pytest.mark.parametrize("dim, degree", ELEMENTS)
def test_vtk_finds_each_node_where_it_expects_it(dim, degree, tmp_path):
    grid = written(dim, degree, polynomial, tmp_path)
    points, u = vtk_to_numpy(grid.GetPoints().GetData()), vtk_to_numpy(grid.GetPointData().GetArray("u"))
    assert len(points) == (2 * degree + 1) ** dim
    assert np.allclose(u, np.column_stack(polynomial(*points.T)))
    for number in range(grid.GetNumberOfCells()):
        cell = grid.GetCell(number)
        nodes = vtk_to_numpy(cell.GetPoints().GetData())
        reference = np.reshape(cell.GetParametricCoords(), (-1, 3))[:, :dim]
        edges = nodes[1 : dim + 1] - nodes[0]
        assert np.allclose(nodes, nodes[0] + reference @ edges)
        assert np.linalg.det(edges[:, :dim]) > 0


@pytest.mark.parametrize("dim, degree", ELEMENTS)
def test_vtk_integrates_a_linear_field_exactly(dim, degree, tmp_path):
    size, integral = integrated(written(dim, degree, lambda x, y=0, z=0: (x, 1 - 3 * x, x + y + z), tmp_path))
    assert size == pytest.approx(1, rel=1e-12)
    assert integral == pytest.approx([0.5, -0.5, dim / 2], rel=1e-12)


@pytest.mark.slow
@pytest.mark.mpi
def test_vtk_gives_the_volume_and_the_mean_of_a_periodic_run_on_two_ranks(tmp_path):
    mesh = 'mesh={shape="box", size=[12e-9, 4e-9, 2e-9], cells=[6, 2, 1], periodic="x"}'
    settings = "--set", mesh, "--set", 'initial.u=["cos(y/4e-9)", "sin(y/4e-9)", 0]', "--set", "time.end=1e-14"
    result = cli("run", EXAMPLES / "macrospin.toml", *settings, "--out", tmp_path, ranks=2)
    assert result.returncode == 0, result.stderr
    volume, integral = integrated(read(max(tmp_path.glob("frames/*/fields/*.pvtu"))))
    assert volume == pytest.approx(96e-27, rel=1e-12, abs=0)
    means = llbloch.load(tmp_path).history[["ux", "uy", "uz"]].iloc[-1]
    assert integral / volume == pytest.approx(means.to_numpy(), abs=1e-12)
