"""The demagnetising field between close bodies, on flat cells, in mirrored samples, and after Ms has changed."""

import itertools
import subprocess
import sys

import firedrake as fd
import numpy as np
import pytest
from helpers import ENVIRONMENT, case
from mpi4py import MPI
from scipy.constants import mu_0

import llbloch
from llbloch.meshing.cells import Cells, cell_numbers, distribute
from llbloch.physics.demag import newell
from llbloch.physics.demag.operator import Demag

pytestmark = pytest.mark.filterwarnings("ignore:.*(coarser|stiffness)")
#: So small that the exchange length does not matter to the grid.
A = 1e-20


def lattice(low, high, counts):
    """The points and the simplices of a box."""
    axes = [np.linspace(a, b, count + 1) for a, b, count in zip(low, high, counts)]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    numbers = np.arange(points[..., 0].size).reshape(points.shape[:-1])
    corners = numbers[(slice(-1),) * len(axes)].reshape(-1, 1)
    paths = itertools.permutations(np.array(numbers.strides) // numbers.itemsize)
    return points.reshape(-1, len(axes)), np.concatenate([corners + np.cumsum([0, *path]) for path in paths])


def sample(boxes, turn=None, comm=fd.COMM_WORLD, **keywords):
    """A space in which each box (low, high, cells) is a body, and the body of each node. `turn` moves the points."""
    points, cells, groups = [], [], {}
    for number, box in enumerate(boxes, 1):
        own_points, own_cells = lattice(*box)
        groups[number] = sum(map(len, cells)) + np.arange(len(own_cells))
        cells.append(own_cells + sum(map(len, points)))
        points.append(own_points if turn is None else own_points @ turn.T)
    space = llbloch.Space(distribute(Cells(np.concatenate(points), np.concatenate(cells), groups), comm), **keywords)
    bodies = np.zeros((len(space.nodes), 1))
    bodies[space.cells, 0] = cell_numbers(space.mesh)[:, None] - 1
    return space, space.to_owners(bodies, MPI.MAX)[:, 0].astype(int)


def stack(*layers, cells=4, side=20):
    """Square plates, each given by its lower face, its thickness and its cells across that."""
    return [((0, 0, z), (side, side, z + thickness), (cells, cells, count)) for z, thickness, count in layers]


def mutual(first, second, thickness):
    """Newell's formula for two boxes of any size: their volume times the tensor between them."""
    extents = [[*zip(low, high), (0, thickness)][:3] for low, high, _ in (first, second)]
    distances = [[a[1] - b[0], a[0] - b[1], a[0] - b[0], a[1] - b[1]] for a, b in zip(*extents)]
    x = np.ix_(*np.array(distances, dtype=np.longdouble))
    signs = np.einsum("i,j,k", *[[1, 1, -1, -1]] * 3)
    N = np.empty((3, 3))
    for a, b in newell.PAIRS:
        values = newell.antiderivative(x, a, b)
        N[a, b] = N[b, a] = -(signs * values).sum() / (4 * np.pi)
    return N


def exact_energy(boxes, M, thickness=None):
    """That of one magnetisation [box, 3] in each box."""
    pairs = itertools.product(zip(boxes, M), repeat=2)
    return mu_0 / 2 * sum(M_a @ mutual(a, b, thickness) @ M_b for (a, M_a), (b, M_b) in pairs)


def energy(operator, u):
    return np.vdot(u, operator(u)) / 2


@pytest.mark.slow
def test_two_antiparallel_plates_on_flat_cells_have_newells_energy():
    mesh = dict(shape="box", size=[40, 40, 7], scale=1e-9, cells=[8, 8, 7])
    material = dict(Ms="8e5*(z < 2e-9 or z > 5e-9)", A=13e-12, damping=0.5, chi=1e-5, demag=True)
    run = case("macrospin", mesh=mesh, material=material, initial__u=["where(z < 3.5e-9, 1, -1)", 0, 0])
    assert next(iter(run.simulation())).integrals["energy_demag"] == pytest.approx(9.400e-20, rel=2e-4, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "boxes, keywords",
    [
        (stack((0, 5, 5), (5, 2, 2)), {}),
        (stack((0, 0.1, 1), (0.15, 0.1, 2)), {}),
        (stack((0, 2, 2), (2.8, 3, 2), (5.8, 1, 1)), {}),
        (stack((0, 1, 1), (1, 1, 1), cells=3), dict(degree=2)),
        (stack(*((z, 0.5, 1) for z in range(8)), cells=2, side=12), {}),
        ([((0, 0, 0), (2, 2, 60), (1, 1, 6)), ((3, 1, 10), (5, 3, 70), (2, 2, 5))], {}),
        ([((0, 0), (40, 2), (8, 4)), ((0, 3), (40, 5), (8, 4))], dict(thickness=3)),
        ([((0, 0), (100, 2), (4, 2)), ((0, 2), (100, 4), (4, 2))], dict(thickness=20)),
        ([((x, y), (x + 4, y + 4), (2, 2)) for x in (0, 4, 8, 12) for y in (0, 4, 8)], dict(thickness=4)),
    ],
    ids=["touching", "aspect 100", "no lattice", "degree 2", "eight layers", "needles", "2D", "long cells", "tiles"],
)
def test_a_state_that_is_uniform_in_each_body_has_newells_energy(boxes, keywords):
    space, bodies = sample(boxes, **keywords)
    random = np.random.default_rng(0)
    Ms = random.uniform(0.8, 1.2, len(boxes))
    Ms_by_cell = fd.Function(fd.FunctionSpace(space.mesh, "DG", 0))
    Ms_by_cell.dat.data[:] = Ms[cell_numbers(space.mesh) - 1]
    operator = Demag(space, Ms_by_cell, A)
    antiparallel = [np.outer((-1) ** np.arange(len(boxes)), axis) for axis in np.eye(3)]
    for u in [*antiparallel, random.normal(size=(len(boxes), 3))]:
        expected = exact_energy(boxes, Ms[:, None] * u, space.section)
        assert energy(operator, u[bodies]) == pytest.approx(expected, rel=1e-3, abs=0)


@pytest.mark.slow
def test_many_small_grains_that_share_colours_are_close_to_newells_energy():
    boxes = [((x, y), (x + 4, y + 4), (2, 2)) for x in range(0, 48, 4) for y in range(0, 12, 4)]
    space, bodies = sample(boxes, thickness=4)
    u = np.random.default_rng(1).normal(size=(len(boxes), 3))
    assert energy(Demag(space, 1.0, A), u[bodies]) == pytest.approx(exact_energy(boxes, u, 4), rel=1e-3, abs=0)


def test_layers_that_are_joined_elsewhere_couple_exactly_across_their_cut():
    """A bridge of almost no Ms joins the ends of two strips, so that the mesh is one piece."""
    points, cells = lattice((0, 0), (50, 4), (10, 8))
    x, y = points[cells].mean(axis=1).T
    numbers = np.where(x > 40, 3, np.where(y < 2, 1, 2))
    whole = Cells(points, cells, {number: np.flatnonzero(numbers == number) for number in (1, 2, 3)})
    space = llbloch.Space(llbloch.magnetic_part(distribute(whole, fd.COMM_WORLD), cut=[(1, 2)]), thickness=3)
    assert space.pieces[1] == 1
    # Where they are joined u is continuous, so the strips must end a little before.
    Ms = fd.conditional(fd.SpatialCoordinate(space.mesh)[0] < 35, 1.0, 1e-9)
    u = np.zeros((len(space.nodes), 3))
    u[space.cells, 0] = np.where(cell_numbers(space.mesh) == 1, 1, -1)[:, None]
    expected = exact_energy([((0, 0), (35, 2), None), ((0, 2), (35, 4), None)], np.array([[1, 0, 0], [-1, 0, 0]]), 3)
    assert energy(Demag(space, Ms, A), u) == pytest.approx(expected, rel=1e-3, abs=0)


@pytest.mark.slow
def test_on_flat_cells_that_form_no_lattice_it_is_symmetric_and_lies_between_0_and_1():
    space, _ = sample(stack((0, 2, 4), (2.7, 3, 4), cells=3, side=30))
    operator = Demag(space, 1.0, A)
    matrix = np.array([operator(e.reshape(-1, 3)).ravel() for e in np.eye(space.V.dim())]) / mu_0
    assert np.abs(matrix - matrix.T).max() < 1e-13 * np.abs(matrix).max()
    scales = np.repeat(fd.assemble(fd.TestFunction(space.scalar) * fd.dx).dat.data_ro, 3) ** -0.5
    values = np.linalg.eigvalsh(scales[:, None] * matrix * scales)
    assert values[0] > -0.03 and values[-1] < 1.03


def smooth_loads(space, bodies, turn):
    """The loads of a state that differs between the bodies, in an order and a frame from before the sample's `turn`."""
    points = np.pad(space.nodes[: len(bodies)], [(0, 0), (0, 3 - space.dim)]) @ turn
    u = np.cos(points @ [[0.1, 0.2, 0], [0.15, 0, -0.1], [0.3, 0.1, 0.2]] + 2 * bodies[:, None])
    loads = Demag(space, 1.0, A)(u @ turn.T) @ turn
    rows = np.concatenate(space.comm.allgather(np.column_stack([points.round(6), bodies, loads])))
    return rows[np.lexsort(rows[:, :4].T), 4:]


#: Lattices that are staggered, so that many sites have several nearest ones in another body.
STAGGERED = {
    2: [((0, 0), (20, 3), (4, 3)), ((2.5, 3), (17.5, 5), (3, 2)), ((20, 0), (30, 3), (2, 3))],
    3: [((0, 0, 0), (20, 15, 2), (4, 3, 2)), ((2.5, 2.5, 3), (17.5, 12.5, 4), (3, 2, 1))],
}


@pytest.mark.slow
@pytest.mark.parametrize("dim, degree", [(2, 1), (2, 2), (3, 1)])
def test_a_mirrored_or_rotated_sample_has_the_mirrored_or_rotated_field(dim, degree):
    keywords = dict(degree=degree, thickness=2 if dim == 2 else None)
    expected = smooth_loads(*sample(STAGGERED[dim], **keywords), np.eye(3))
    turns = [np.diag([-1, 1, 1]), np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]])]
    turns += [np.array([[0, 0, -1], [1, 0, 0], [0, 1, 0]])] * (dim == 3)
    for turn in turns:
        found = smooth_loads(*sample(STAGGERED[dim], turn[:dim, :dim], **keywords), turn)
        assert np.abs(found - expected).max() < 1e-4 * np.abs(expected).max()


@pytest.mark.slow
def test_tilted_plates_keep_their_energy():
    boxes = stack((0, 1, 1), (1.5, 1, 2))
    turn = np.linalg.qr(np.random.default_rng(2).normal(size=(3, 3)))[0]
    space, bodies = sample(boxes, turn)
    for axis in np.eye(3):
        u = np.outer([1, -1], axis)
        found = energy(Demag(space, 1.0, A), u[bodies] @ turn.T)
        assert found == pytest.approx(exact_energy(boxes, u), rel=1e-3, abs=0)


@pytest.mark.slow
@pytest.mark.mpi
def test_two_ranks_give_the_same_field():
    command = ["mpiexec", "-n", "2", sys.executable, "-m", "mpi4py", __file__]
    result = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, timeout=400)
    assert result.returncode == 0, result.stderr


def compare_with_one_rank():
    grains = [((x, y), (x + 4, y + 4), (2, 2)) for x in range(0, 64, 4) for y in (0, 4)]
    for boxes, keywords in [
        (STAGGERED[3], {}),
        (STAGGERED[2], dict(degree=2, thickness=2)),
        (grains, dict(thickness=4)),
    ]:
        shared, alone = (
            smooth_loads(*sample(boxes, comm=comm, **keywords), np.eye(3)) for comm in (fd.COMM_WORLD, fd.COMM_SELF)
        )
        assert np.abs(shared - alone).max() < 1e-4 * np.abs(alone).max()


@pytest.mark.parametrize("dim", [1, 2])
def test_a_changed_ms_is_seen_by_every_later_call(dim):
    boxes = [((0,) * dim, (8,) * dim, (4,) * dim)]
    space, fresh = (sample(boxes, thickness=2 if dim == 2 else None)[0] for _ in range(2))
    u = np.random.default_rng(3).normal(size=(len(space.nodes), 3))
    constant = fd.Constant(1.0)
    function = fd.Function(fd.FunctionSpace(space.mesh, "DG", 0)).assign(1)
    changing, fixed = Demag(space, constant * function, A), Demag(space, 1.0, A)
    before = fixed(u)
    constant.assign(2)
    assert changing(u) == pytest.approx(4 * before, rel=1e-9, abs=0)
    function.dat.data[:3] = 0.5
    Ms = fd.Function(fd.FunctionSpace(fresh.mesh, "DG", 0), val=2 * function.dat.data_ro)
    assert changing(u) == pytest.approx(Demag(fresh, Ms, A)(u), rel=1e-9, abs=0)
    # The model that shared its set-up keeps its own Ms.
    assert (fixed(u) == before).all()


@pytest.mark.slow
def test_a_graded_mesh_gets_the_grid_of_its_own_exchange_length():
    boxes = [((0, 0), (8, 8), (12, 12)), ((8, 0), (41, 8), (7, 2))]
    used, fresh = (sample(boxes, thickness=2)[0] for _ in range(2))
    u = np.random.default_rng(4).normal(size=(len(used.nodes), 3))
    assert not np.allclose(Demag(used, 1.0, 1.0)(u), Demag(fresh, 1.0, A)(u), rtol=1e-3, atol=0)
    assert (Demag(used, 1.0, A)(u) == Demag(fresh, 1.0, A)(u)).all()


if __name__ == "__main__":
    compare_with_one_rank()
