"""What the pictures show: sections, stretched axes, maps over depth and time, movies, and the picture of a case."""

import dataclasses
import io

import numpy as np
import pandas as pd
import pytest
from helpers import cli, nodal, unit_space
from hypothesis import given, seed, settings
from hypothesis import strategies as st
from matplotlib.collections import LineCollection, QuadMesh
from matplotlib.patches import PathPatch
from matplotlib.quiver import Quiver
from mpi4py import MPI
from PIL import Image

import llbloch
from llbloch.runs import movies
from llbloch.runs.pictures import plot_frames, single_axes
from llbloch.runs.plots import time_captions
from llbloch.runs.rulers import LEAST_SHARE, Ruler, Unit, plain, prefixed
from llbloch.runs.sections import FLAT, UPRIGHT, Section, borders, rulers_around
from llbloch.storage.files import write_json
from llbloch.storage.series import Series
from llbloch.storage.snapshot import Snapshot

NM = Unit(1e-9, "nm")
#: A film that is 500 times as long as it is thick.
SIDES = np.array([1000e-9, 400e-9, 2e-9])

STACK = """
[mesh]
layers = [
    { name = "cap", thickness = "2 nm", cells = 2 },
    { name = "nickel", thickness = "10 nm", cells = 5 },
    { name = "glass", thickness = "300 nm", cells = 30 },
]
[material]
equation = "llb"
Ms = 4.8e5
A = 9e-12
damping = 0.02
Tc = 630
atomic_moment = 0.61
temperature = 300
[heat]
capacity = 2.3e6
conductivity = 10
[regions.cap]
Ms = 0
[regions.nickel.heat]
source = "2e21*exp(-t/1e-13)"
electron_capacity = 4e5
electron_conductivity = 90
electron_coupling = 8e17
[regions.glass]
Ms = 0
[initial]
u = [0, 0, 0.8]
[[stages]]
duration = "0.3 ps"
output.fields_every = "0.1 ps"
[[stages]]
name = "cooling"
duration = "6 ps"
output.fields_every = "10 ps"
"""
PLATE = """
[mesh]
shape = "rectangle"
size = [8, 4]
cells = [8, 4]
scale = 1e-9
thickness = "1 nm"
[material]
Ms = 8e5
A = 1.3e-11
damping = 0.1
chi = 1e-3
applied_field = [0, 0, 1e6]
[regions.hole]
where = "abs(x - 3e-9) < 1e-9 and abs(y - 2e-9) < 1e-9"
Ms = 0
[regions.'_$\\frac$']
where = "x > 7e-9"
pinned = true
[regions.soft]
where = "x > 5e-9 and x < 7e-9"
[interfaces.spacer]
between = ['_$\\frac$', "soft"]
[initial]
u = [1, 0, 0]
[relax]
[output]
probes = { edge = [1, 3] }
stray_probes = { sensor = [10, 2, 5] }
"""


def quadratic(x, y, z):
    return x * y, 1 - z**2, x + y * z


@pytest.fixture(scope="module")
def film():
    space = unit_space(3, 3, degree=2)
    frame = Snapshot.of(space, 0.0, u=nodal(space, quadratic))
    return dataclasses.replace(frame, points=frame.points * SIDES)


def chain(t, u):
    """A frame of four linear cells, 1 nm each."""
    cells = np.column_stack([np.arange(4), np.arange(1, 5)])
    points = 1e-9 * np.arange(5.0)[:, None]
    return Snapshot(t, points, cells, np.arange(2), np.eye(2, dtype=int), np.eye(2), {"u": np.tile(u, (5, 1))})


def store(folder, frames, case=None, **columns):
    """A run's folder with these frames, and a row of the history for each."""
    folder.mkdir(exist_ok=True)
    write_json(folder / "run.json", {"case": {"material": {"Ms": 8e5}, "mesh": {}} | (case or {})})
    for index, frame in enumerate(frames):
        Series(folder / "frames").write(MPI.COMM_SELF, frame, {"index": index})
    means = dict.fromkeys(["energy", "ux", "uy", "uz", "u_length"], 0.5)
    pd.DataFrame({"t": [frame.t for frame in frames]} | means | columns).to_csv(folder / "history.csv", index=False)
    return folder


def children(axes, kind):
    return [child for child in axes.get_children() if isinstance(child, kind)]


def area(polygons):
    x, y = np.transpose(polygons)
    return np.abs((x * np.roll(y, -1, axis=0) - y * np.roll(x, -1, axis=0)).sum(axis=0)).sum() / 2


def length(lines):
    return np.linalg.norm(np.diff(lines, axis=1), axis=2).sum()


@pytest.mark.parametrize("plane", [FLAT, *UPRIGHT])
def test_a_section_of_a_flat_film_is_exact_and_whole(film, plane):
    section = Section(rulers_around(film.points, NM), plane, 0.43 * SIDES[plane.normal])
    points = np.full((*map(len, section.pixels), 3), section.level)
    points[..., section.axes] = np.stack(np.meshgrid(*section.pixels, indexing="ij"), axis=-1)
    exact = np.stack(quadratic(*np.moveaxis(points / SIDES, 2, 0)), axis=2)
    assert np.abs(section.sample(film, "u") - exact).max() < 1e-9
    assert section.aspect >= 0.4

    width, height = SIDES[section.axes] / 1e-9
    assert area(section.cut(film.vertices)[0]) == pytest.approx(width * height)
    outline, _ = borders(film.vertices, np.zeros(len(film.cells), dtype=int))
    assert length(section.cut(outline)[0]) == pytest.approx(2 * (width + height))


def test_a_section_follows_a_new_numbering_and_is_blank_in_a_hole(film):
    section = Section(rulers_around(film.points, NM), FLAT, 1e-9)
    before = section.sample(film, "u")
    backwards = dataclasses.replace(
        film, points=film.points[::-1], cells=len(film.points) - 1 - film.cells, fields={"u": film.fields["u"][::-1]}
    )
    assert np.allclose(section.sample(backwards, "u"), before)
    is_left = film.vertices[..., 0].mean(axis=1) < SIDES[0] / 3
    blank = np.isnan(section.sample(dataclasses.replace(film, cells=film.cells[~is_left]), "u"))
    assert (blank == (section.pixels[0] < SIDES[0] / 3)[:, None, None]).all()


def test_arrows_keep_their_direction_in_a_stretched_section(film):
    tilted = dataclasses.replace(film, fields={"u": np.tile([0.6, 0, 0.8], (len(film.points), 1))})
    figure = plot_frames([tilted], (1, "s"), NM)
    figure.savefig(io.BytesIO())
    (arrows,) = children(figure.axes[1], Quiver)
    tail, tip = arrows.get_paths()[0].vertices[[0, 6]].mean(axis=0), arrows.get_paths()[0].vertices[3]
    assert (tip - tail)[1] / (tip - tail)[0] == pytest.approx(0.8 / 0.6)
    assert "stretched ×200" in figure.axes[1].get_ylabel()


@seed(0)
@settings(max_examples=50, deadline=None)
@given(st.lists(st.floats(-3, 3, allow_subnormal=False), min_size=1, max_size=4))
def test_a_ruler_is_invertible_and_shows_every_part(exponents):
    edges = 1e-9 * np.cumsum([0, *10.0 ** np.array(exponents)])
    ruler = Ruler("$x$", NM, edges[[0, -1]], [*edges, *edges * (1 + 1e-14)])
    assert np.allclose(ruler.edges, edges, rtol=1e-12, atol=0)
    assert np.diff(ruler.place(edges)).min() > LEAST_SHARE / 2
    places = np.linspace(-0.1, 1.1, 25)
    assert np.allclose(ruler.place(ruler.value(places)), places)


@pytest.mark.parametrize("value, symbol", [(1.5e-9, "ps"), (3e-9, "ns"), (4e-13, "fs"), (5e-6, "µs"), (1e-20, "fs")])
def test_prefixes(value, symbol):
    assert prefixed(value, "s").symbol == symbol


@seed(0)
@settings(max_examples=30, deadline=None)
@given(st.text("$\\_^{}a\n", min_size=1, max_size=8))
def test_a_name_stays_plain_text(name):
    figure, axes = single_axes(1, 1)
    axes.plot([0], label=plain(name))
    (shown,) = axes.legend().get_texts()
    literal = axes.text(0, 0, " " * name.startswith("_") + name.replace("\n", " "), parse_math=False)
    assert shown.get_window_extent().width == pytest.approx(literal.get_window_extent().width)


def test_stages_of_very_different_lengths_are_all_seen(tmp_path):
    times = [0, 0, 1e-13, 2e-13, 1e-9, 3e-9]
    frames = [chain(t, [0, 0, 0.1 * number]) for number, t in enumerate(times, 1)]
    case = {"stages": [{}, {"name": "$hit$"}, {}]}
    heat = {"temperature": np.linspace(300, 400, 6), "glass_temperature": 300.0, "absorbed": np.arange(6.0)}
    figures = llbloch.plot(store(tmp_path, frames, case, stage=[1, 1, 2, 2, 3, 3], **heat))
    assert not list(tmp_path.glob("*.png"))

    depth = figures["depth"].axes[0]
    (image,) = children(depth, QuadMesh)
    assert np.allclose(image.get_array(), [0.1, 0.2, 0.3, 0.4, 0.5, 0.6])
    on_axis = (depth.transData - depth.transAxes).transform(np.array(image.get_coordinates()[0]))[:, 0]
    # The first frame is followed by another at the same time, and so fills nothing.
    assert on_axis[[0, 1, -1]] == pytest.approx([0, 0, 1]) and np.diff(on_axis[1:]).min() > 0.03

    means, temperatures, absorbed = figures["means"].axes
    assert [text.get_text() for text in means.texts] == ["1", r"\$hit\$", "stage 3"]
    assert [text.get_text() for text in temperatures.get_legend().texts] == ["magnet", "glass"]
    assert absorbed.lines[0].get_ydata()[-1] == 5 and absorbed.get_ylabel() == "absorbed (J/m²)"


def test_a_movie_keeps_its_scale_and_takes_at_most_so_many_frames(tmp_path, monkeypatch):
    space = unit_space(2, 2)
    heights = np.linspace(1, 0, 9)
    frames = [Snapshot.of(space, t, u=nodal(space, lambda x, y, z=z: (0, 0, z))) for t, z in enumerate(heights)]
    monkeypatch.setattr(movies, "MAX_FRAMES", 3)
    with Image.open(llbloch.movie(store(tmp_path, frames), tmp_path / "new" / "talk.gif")) as movie:
        colours = []
        for number in range(movie.n_frames):
            movie.seek(number)
            colours.append(movie.convert("RGB").getpixel((movie.width // 2, movie.height // 2)))
    # These are Moreland's colours for 1, 0.5 and 0.
    assert np.abs(np.array(colours) - [(180, 4, 38), (244, 154, 123), (221, 221, 221)]).max() <= 6


def test_a_movie_of_one_frame_says_how_to_get_more(tmp_path):
    with pytest.warns(llbloch.AccuracyWarning, match="one frame.*output.fields_every"):
        path = llbloch.movie(store(tmp_path, [chain(0.0, [1.0, 0, 0])]))
    with Image.open(path) as movie:
        assert path == tmp_path / "movie.gif" and movie.n_frames == 1
    with pytest.raises(llbloch.InputError, match="talk.mp4.*gif"):
        llbloch.movie(tmp_path, "talk.mp4")


def test_in_the_movie_of_a_loop_a_dot_follows_the_field(tmp_path):
    write_json(tmp_path / "run.json", {"case": {"model": {}, "mesh": {}}, "command": "loop"})
    pd.DataFrame({"field": [2.0, 0, -2], "along": [1, 0.8, -1]}).to_csv(tmp_path / "loop.csv")
    with pytest.raises(llbloch.InputError, match="loop.frames = true"):
        llbloch.movie(tmp_path)
    # The last frame has no row yet.
    for row in range(4):
        Series(tmp_path / "frames").write(MPI.COMM_SELF, chain(row, [1.0, 0, 0]), {"index": row})
    dots = []
    with Image.open(llbloch.movie(tmp_path)) as movie:
        for number in range(movie.n_frames):
            movie.seek(number)
            is_red = np.abs(np.array(movie.convert("RGB")) - [214, 39, 40]).max(axis=2) < 20
            dots.append(np.argwhere(is_red).mean(axis=0))
    down, right = (np.array(dots) - dots[0]).T
    assert right / right[-1] == pytest.approx([0, 0.5, 1], abs=0.01) and right[-1] < 0
    assert down / down[-1] == pytest.approx([0, 0.1, 1], abs=0.01)


@pytest.mark.slow
def test_the_map_of_a_stack_has_every_layer_in_its_place(tmp_path):
    (tmp_path / "stack.toml").write_text(STACK)
    llbloch.run(llbloch.Case(tmp_path / "stack.toml"), tmp_path / "run")
    results = llbloch.load(tmp_path / "run")
    assert [layer.name for layer in results.layers] == ["cap", "nickel", "glass"]
    assert [layer.high for layer in results.layers] == pytest.approx([2e-9, 12e-9, 312e-9], abs=0)

    figure = llbloch.plot(results)["depth"]
    for axes, field in zip(figure.axes, ["u", "temperature", "lattice_temperature"]):
        (image,) = children(axes, QuadMesh)
        edges = 1e-9 * image.get_coordinates()[:, 0, 1]
        x = (edges[1:] + edges[:-1]) / 2
        shown = image.get_array()[:, -1].filled(np.nan)
        expected = results.frame(-1, heat=field != "u").evaluate(x[:, None], field).reshape(len(x), -1)[:, -1]
        if field != "lattice_temperature":
            expected[(x < 2e-9) | (x > 12e-9)] = np.nan
        assert np.allclose(shown, expected, rtol=1e-3, equal_nan=True) and np.nanmax(shown) > np.nanmin(shown)
        assert axes.get_ylim() == pytest.approx((312, 0) if field == "lattice_temperature" else (12, 2))
    depths = {text.get_text(): text.get_position()[1] for text in figure.axes[2].texts}
    assert depths["cap"] < 2 < depths["nickel"] < 12 < depths["glass"]
    captions = time_captions(results, Series(results.folder / "frames").entries())
    assert captions[-2:] == ["$t$ = 300 fs,  stage 1", "$t$ = 6.3 ps,  cooling"]
    with Image.open(llbloch.movie(results)) as movie:
        assert movie.n_frames == 5


@pytest.mark.slow
def test_the_picture_of_a_case_has_its_regions_and_is_not_relaxed(tmp_path):
    (tmp_path / "plate.toml").write_text(PLATE)
    figure = llbloch.plot(llbloch.Case(tmp_path / "plate.toml"), tmp_path)["case"]
    mesh, state = figure.axes
    labels = [text.get_text() for text in figure.legends[0].texts]
    assert labels[:5] == ["magnet", "hole (not magnetic)", r" _\$\frac\$ (pinned)", "soft", "spacer (interface)"]
    *fills, _ = children(mesh, PathPatch)
    assert [area(patch.get_path().vertices.reshape(-1, 4, 2)[:, :3]) for patch in fills] == pytest.approx([16, 4, 4, 8])
    interface = np.array(children(mesh, LineCollection)[-1].get_segments())
    assert np.allclose(interface[..., 0], 7) and length(interface) == pytest.approx(4)
    assert np.allclose([text.xy for text in mesh.texts], [(1, 3), (10, 2)]) and mesh.get_xlim() == pytest.approx(
        (0, 10)
    )
    uz = children(state, QuadMesh)[0].get_array()
    assert np.abs(uz).max() == 0 and uz.mask.mean() == pytest.approx((4 + 8) / 40)


@pytest.mark.mpi
def test_plotting_a_case_under_mpi_leaves_its_folder_free(tmp_path):
    (tmp_path / "plate.toml").write_text(PLATE)
    result = cli("plot", "plate.toml", "--set", "mesh.cells=[16, 4]", ranks=2, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    # Of 17 × 5 nodes, three lie within the hole, and five are doubled at the interface.
    assert (
        result.stdout == "The mesh has 128 cells, of which 112 are magnetic, and 87 nodes of u.\nruns/plate/case.png\n"
    )
    llbloch.run(llbloch.Case(tmp_path / "plate.toml"), tmp_path / "runs" / "plate")
    assert list(llbloch.plot(tmp_path / "runs" / "plate")) == ["energy", "means", "snapshots"]
    assert (tmp_path / "runs" / "plate" / "case.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments, message",
    [
        (["plate.toml", "--movie"], "needs the frames of a run"),
        ([".", "--set", "time.end=1"], "name the case file"),
        ([".", "--out", "all.png"], "name a folder"),
    ],
)
def test_options_that_do_not_suit_the_source_are_refused(tmp_path, arguments, message):
    result = cli("plot", *arguments, cwd=tmp_path)
    assert result.returncode == 2 and message in result.stderr
