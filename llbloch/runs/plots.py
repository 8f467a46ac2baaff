"""The figures of a stored run: its energy, its means, and some of its frames."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..physics.pair_keys import NEEL
from ..storage.layers import StoredLayer, boundaries
from ..storage.series import Entry
from ..storage.snapshot import Snapshot
from ..support.errors import InputError
from .panels import LATTICE, NEEL_LABEL, NET_LABEL, mark_boundaries
from .pictures import NO_UNIT, Units, grid_of_axes, plot_frames, sections_of, single_axes, spread, time_label
from .rulers import Ruler, Unit, plain, prefixed, with_unit
from .sections import Section

#: The most frames in a picture of snapshots: with one sublattice, with two, and with two in 3D.
MAX_SNAPSHOTS, MAX_OF_A_PAIR, MAX_OF_A_PAIR_IN_3D = 6, 4, 2
#: The unit of time for a run that only relaxes.
PICOSECOND = Unit(1e-12, "ps")
NANOMETRE = Unit(1e-9, "nm")
#: The unit of the energy, by the number of directions in which the sample has a size.
ENERGY_UNITS = {1: "J/m²", 2: "J/m", 3: "J"}
#: The labels of the volume means, by their columns in the history.
MEANS = {"ux": "$u_x$", "uy": "$u_y$", "uz": "$u_z$", "u_length": "$|u|$"}
#: The curves of the magnet's temperatures, and the colours that are left for those of the regions.
MAGNET_STYLES: dict[str, dict[str, Any]] = {
    "temperature": {"color": "tab:red", "linewidth": 2.5},
    "lattice_temperature": {"color": "k", "linestyle": "--", "zorder": 3},
}
REGION_COLOURS = [f"tab:{name}" for name in ("blue", "orange", "green", "purple", "brown", "pink", "olive", "cyan")]
#: A letter takes about this share of the time axis. A stage with no room for its name is marked by its number alone.
SHARE_OF_A_LETTER = 0.018
#: The warm part of a substrate has at least this fraction of its greatest warming. It gets room of its own on the axis
#: if it is less than this fraction of the substrate.
LEAST_WARMTH, SHALLOW = 0.01, 0.25
#: A mean temperature that varies by less than this fraction is constant.
ROUNDING = 1e-9


class StoredRun(Protocol):
    """What the figures need of the `Results` that `load` returns."""

    info: dict[str, Any]
    history: pd.DataFrame
    times: list[float]
    layers: list[StoredLayer]

    def frame(self, number: int = -1, heat: bool = False) -> Snapshot: ...


def is_in_si(results: StoredRun) -> bool:
    """Returns whether the run is of a [material], and not of a [model], which has no units."""
    return "material" in results.info["case"]


def has_heat(results: StoredRun) -> bool:
    """Returns whether the run has a heat equation, whose temperatures are then in its frames."""
    return "heat" in results.info["case"]


def mean_vectors(table: pd.DataFrame) -> dict[str, str]:
    """Returns the labels of the vectors whose means a history has, by the prefix of their columns.

    They are each sublattice, the net moment and the Néel vector. The u of one sublattice needs no label.
    """
    if f"{NEEL}_ux" not in table:
        return {"": ""}
    prefixes = [name.removesuffix("u_length") for name in table.filter(regex="_u_length$")]
    if not prefixes:  # It is a probe or a region.
        return {"": ""}
    return {prefix: plain(prefix[:-1]) for prefix in prefixes} | {"": NET_LABEL, f"{NEEL}_": NEEL_LABEL}


def time_unit(results: StoredRun) -> Unit:
    """Returns the unit of time that suits a run."""
    if not is_in_si(results):
        return NO_UNIT
    end = results.history.t.iloc[-1]
    return prefixed(end, "s") if end else PICOSECOND


def time_captions(results: StoredRun, frames: Sequence[Entry]) -> list[str]:
    """Returns a caption such as "t = 5 ps" for each frame, with the name of any stage, and in a unit that suits it."""
    ends = _stage_ends(results.history)
    captions = []
    for frame in frames:
        stage = frame.meta.get("stage", 0)
        end = ends.get(stage)
        unit = prefixed(end, "s") if end and is_in_si(results) else time_unit(results)
        caption = time_label(frame.meta["t"], unit)
        captions.append(f"{caption},  {_stage_label(results, stage)}" if stage else caption)
    return captions


def length_unit(points: np.ndarray, in_si: bool) -> Unit:
    """Returns the unit of length that suits a mesh with these points."""
    return prefixed(np.abs(points).max(), "m") if in_si else NO_UNIT


def units(results: StoredRun, frame: Snapshot) -> Units:
    """Returns the units of time and of length that suit a frame of a run."""
    return Units(time_unit(results), length_unit(frame.points, is_in_si(results)))


def sections(results: StoredRun, heat: bool) -> list[Section]:
    """Returns the sections that show a run's frames: those of the magnet, or with `heat` of the whole mesh."""
    if not results.times:
        raise InputError("the run has no frame yet; wait for its first")
    whole = results.frame(0, heat)
    unit = units(results, whole).length
    layers = results.layers
    if heat and has_heat(results) and whole.points.shape[1] == 1 and len(layers) > 1:
        ends = whole.points.min(), whole.points.max()
        kinks = _end_of_warming(whole, results.frame(-1, heat), layers[-1])
        return [Section([Ruler("$x$", unit, ends, boundaries(layers), kinks)], layers=layers)]
    return sections_of(results.frame(0), whole, unit, layers)


def time_ruler(results: StoredRun) -> Ruler:
    """Returns the time axis of a run, whose parts are its stages."""
    t = results.history.t
    return Ruler("$t$", time_unit(results), (t.iloc[0], t.iloc[-1]), list(_stage_ends(results.history).values()))


def mark_stages(panels: Sequence[Axes], ruler: Ruler, results: StoredRun, colour: str = "0.5") -> None:
    """Gives a column of panels its time axis, with lines between the stages and their names on top."""
    for axes in panels:
        ruler.apply(axes, "x")
        mark_boundaries(axes, ruler, "x", colour)
    for axes in panels[:-1]:
        axes.set_xlabel("")
    if not ruler.length:
        return
    top = panels[0]
    start = 0.0
    for number, t in _stage_ends(results.history).items():
        end = float(ruler.place(t))
        text = _stage_label(results, number)
        if end - start < SHARE_OF_A_LETTER * len(text):
            text = str(number)
        top.text((start + end) / 2, 1.01, text, transform=top.transAxes, ha="center", va="bottom", color="0.25")
        start = end


def plot_energy(results: StoredRun) -> Figure:
    """Returns a figure of the energy and of each term's share, against time."""
    history = results.history
    ruler = time_ruler(results)
    t = history.t / ruler.unit.size
    figure, axes = single_axes(7, 3.6)
    # A probe, a region or a sublattice that is named "energy" has columns with the same prefix.
    for name in history.filter(regex="^energy_(?!(.*_)?([uH][xyz]|u_length|charge|temperature)$)"):
        axes.plot(t, history[name], lw=1, label=plain(name.removeprefix("energy_")))
    axes.plot(t, history.energy, "k", label="total")
    axes.set_ylabel(with_unit("energy", _energy_unit(results)))
    _add_legend(axes)
    mark_stages([axes], ruler, results)
    return figure


def plot_means(results: StoredRun) -> Figure:
    """Returns a figure of the volume means of u against time, above any temperatures and any absorbed light."""
    history = results.history
    ruler = time_ruler(results)
    t = history.t / ruler.unit.size
    temperatures = _temperatures(results)
    has_light = "absorbed" in history
    vectors = mean_vectors(history)
    heights = [2.6] if len(vectors) == 1 else [1.7] * len(vectors)
    heights += [2.2] * bool(temperatures) + [1.3] * has_light
    figure, grid = grid_of_axes(
        len(heights), 1, 7, (1 + sum(heights)) / len(heights), sharex=True, height_ratios=heights
    )
    panels = list(grid[:, 0])

    for axes, (prefix, vector) in zip(panels, vectors.items()):
        for name, label in MEANS.items():
            # The u_length of two sublattices is not the length of their net moment.
            if prefix + name in history and (vector, name) != (NET_LABEL, "u_length"):
                axes.plot(t, history[prefix + name], "--" if name == "u_length" else "-", label=label)
        axes.set_ylabel(f"{vector}\nvolume mean".strip())
        _add_legend(axes)
    if temperatures:
        axes = panels[len(vectors)]
        axes.set_prop_cycle(color=REGION_COLOURS)
        for name, label in temperatures.items():
            axes.plot(t, history[name], label=label, **MAGNET_STYLES.get(name, {}))
        axes.set_ylabel("mean temperature (K)")
        if len(temperatures) > 1:
            _add_legend(axes)
    if has_light:
        panels[-1].plot(t, history.absorbed, "C1")
        panels[-1].set_ylabel(with_unit("absorbed", _energy_unit(results)))
    mark_stages(panels, ruler, results)
    figure.align_ylabels()
    return figure


def plot_snapshots(results: StoredRun, heat: bool = False) -> Figure:
    """Returns pictures of a few frames from the first to the last: of u, or with `heat` of the temperature."""
    shown = sections(results, heat)
    most = MAX_SNAPSHOTS
    if len(mean_vectors(results.history)) > 1 and not heat:
        most = MAX_OF_A_PAIR if len(shown) == 1 else MAX_OF_A_PAIR_IN_3D
    frames = [results.frame(number, heat) for number in spread(len(results.times), most)]
    return plot_frames(frames, *units(results, frames[0]), heat, shown)


def _end_of_warming(first: Snapshot, last: Snapshot, substrate: StoredLayer) -> list[float]:
    """Returns the depth that heat has reached by the last frame, if that is only the top of a thick substrate."""
    x = last.points[:, 0]
    is_inside = x > substrate.low
    before = first.evaluate(last.points[is_inside], LATTICE)
    warming = np.abs(last.fields[LATTICE][is_inside] - before)
    is_warm = warming > LEAST_WARMTH * warming.max()
    if not is_warm.any():
        return []
    depth = x[is_inside][is_warm].max() - substrate.low
    decade = 10 ** np.floor(np.log10(depth))
    round_depth = decade * (np.floor(depth / decade) + 1)
    if round_depth > SHALLOW * (substrate.high - substrate.low):
        return []
    return [substrate.low + round_depth]


def _stage_ends(history: pd.DataFrame) -> dict[int, float]:
    """Returns the time at which each stage ends, by its number. A run without stages has none."""
    if "stage" not in history:
        return {}
    return {int(number): t for number, t in history.groupby("stage").t.max().items()}


def _stage_label(results: StoredRun, number: int) -> str:
    stages = dict(enumerate(results.info["case"].get("stages", []), 1))
    name = stages.get(number, {}).get("name")
    return plain(name) if name else f"stage {number}"


def _temperatures(results: StoredRun) -> dict[str, str]:
    """Returns the labels of the history's temperatures by their columns, or none if they do not vary."""
    history = results.history
    columns = history.filter(regex="^(.*_)?temperature$")
    if columns.empty or columns.max(axis=None) <= (1 + ROUNDING) * columns.min(axis=None):
        return {}
    has_two = "lattice_temperature" in history and not np.allclose(history.lattice_temperature, history.temperature)
    labels = {"temperature": "magnet"}
    if has_two:
        labels = {"temperature": "magnet, electrons", "lattice_temperature": "magnet, lattice"}
    for name in columns.columns.drop(["temperature", "lattice_temperature"], errors="ignore"):
        labels[name] = plain(name.removesuffix("_temperature")) + (", lattice" if has_two else "")
    return labels


def _add_legend(axes: Axes) -> None:
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9)


def _energy_unit(results: StoredRun) -> str:
    """Returns the energy's unit. Only a frame tells the dimension of the mesh, so a run without one gets none."""
    if not is_in_si(results) or not results.times:
        return ""
    mesh = results.info["case"]["mesh"]
    if "thickness" in mesh or "area" in mesh:
        return "J"
    return ENERGY_UNITS[results.frame(0).points.shape[1]]
