"""The axes of pictures: their units, their labels, and scales that leave room for a thin layer or a short stage."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

#: The SI prefixes, by their powers of ten.
PREFIXES = {0: "", -3: "m", -6: "µ", -9: "n", -12: "p", -15: "f"}
#: A prefix is taken once the largest value is at least this in it, so that 1.5 ns is still 1500 ps.
LEAST_IN_A_UNIT = 2
#: An axis is not drawn to scale if one of its parts would get less than this share of it.
LEAST_SHARE = 0.06
#: Boundaries that are closer than this share of an axis differ only by rounding.
ROUNDING = 1e-9
#: The least distance between the ticks of an axis that is not to scale, in inches, for labels side by side and stacked.
TICK_GAPS = {"x": 0.4, "y": 0.15}
#: Its ticks divide one part into at most this many.
MAX_INTERVALS = 5
#: About this share of a panel's place in its figure is left once the labels have theirs.
INNER_SHARE = 0.85
#: A longer name is cut short, so that it leaves room for the picture.
LONGEST_NAME = 30


class Unit(NamedTuple):
    """A unit on a picture's axis: its size in the case's own units, and its symbol."""

    size: float
    symbol: str


def prefixed(largest: float, symbol: str) -> Unit:
    """Returns an SI unit such as "m", with the prefix that suits values up to `largest`."""
    fitting = [power for power in PREFIXES if largest >= LEAST_IN_A_UNIT * 10.0**power]
    power = max(fitting, default=min(PREFIXES))
    return Unit(10.0**power, PREFIXES[power] + symbol)


def with_unit(quantity: str, unit: str) -> str:
    """Returns an axis label such as "t (ps)", or the quantity alone if it has no unit."""
    return f"{quantity} ({unit})" if unit else quantity


def plain(name: str) -> str:
    """Returns a name from a case in the form that Matplotlib shows as it is, and not as a formula."""
    text = "".join(letter if letter.isprintable() else " " for letter in name)
    if len(text) > LONGEST_NAME:
        text = text[: LONGEST_NAME - 1] + "…"
    if text.startswith("_"):
        text = f" {text}"  # A legend would leave it out.
    return text.replace("$", r"\$")


class Ruler:
    """An axis that consists of parts, such as layers or stages, and is linear within each.

    It is to scale unless a part would then be too small to see. If one would, each part gets room by the logarithm of
    its length, and the ticks and the label say so.

    Args:
        quantity: What the axis shows, such as "$x$".
        unit: The unit of its ticks. All arguments are in the case's own units.
        ends: Its lowest and highest value.
        boundaries: Those between its parts.
        kinks: More values at which its scale may change, though nothing is marked there.

    Attributes:
        boundaries: Those that lie between the ends, in ascending order and each once.
        edges: The same with the ends and the kinks.
        length: The distance between the ends.
        is_to_scale: Whether the whole axis is linear.
    """

    def __init__(
        self,
        quantity: str,
        unit: Unit,
        ends: Sequence[float],
        boundaries: Sequence[float] = (),
        kinks: Sequence[float] = (),
    ) -> None:
        low, high = ends
        self.quantity = quantity
        self.unit = unit
        self.length = high - low
        self.boundaries = _between(low, high, boundaries)
        self.edges = np.array([low, *_between(low, high, [*boundaries, *kinks]), high])

        lengths = np.diff(self.edges)
        self.is_to_scale = bool(lengths.min() >= LEAST_SHARE * self.length or np.ptp(lengths) <= lengths.min())
        rooms = lengths if self.is_to_scale else 1 + np.log10(lengths / lengths.min())
        self._places = np.cumsum([0, *rooms]) / (rooms.sum() or 1)

    def place(self, values: ArrayLike) -> np.ndarray:
        """Returns where some values lie on the axis, from 0 to 1."""
        return _through(values, self.edges, self._places)

    def value(self, places: ArrayLike) -> np.ndarray:
        """Returns the values at some places on the axis."""
        return _through(places, self._places, self.edges)

    def pixels(self, count: int) -> np.ndarray:
        """Returns the values at the centres of so many pixels along the axis."""
        return self.value((np.arange(count) + 0.5) / count)

    def apply(self, axes: Axes, side: Literal["x", "y"]) -> None:
        """Gives one axis of a panel this scale, with its limits, its ticks and its label."""
        size = self.unit.size
        label = with_unit(self.quantity, self.unit.symbol)
        axis = axes.xaxis if side == "x" else axes.yaxis
        if not self.is_to_scale:
            set_scale = axes.set_xscale if side == "x" else axes.set_yscale
            set_scale("function", functions=(lambda shown: self.place(shown * size), lambda at: self.value(at) / size))
            width, height = INNER_SHARE * np.array(axes.bbox.size) / axes.figure.dpi
            ticks = self._ticks(TICK_GAPS[side] / (width if side == "x" else height))
            axis.set_ticks(ticks, [f"{tick:.5g}" for tick in ticks])
            label += ", not to scale" if side == "x" else "\nnot to scale"
        axis.set_label_text(label)
        if self.length:
            axes.set(**{f"{side}lim": self.edges[[0, -1]] / size})

    def _ticks(self, gap: float) -> list[float]:
        """Returns the edges and round values between them, in the unit, as far as they keep `gap` apart on the axis."""
        edges = self.edges / self.unit.size
        candidates = [edges[0], edges[-1], *self.boundaries / self.unit.size, *edges[1:-1]]
        for low, high, room in zip(edges, edges[1:], np.diff(self._places)):
            round_values = MaxNLocator(int(np.clip(room / gap, 1, MAX_INTERVALS)), steps=[1, 2, 5, 10]).tick_values(
                low, high
            )
            candidates += [value for value in round_values if low < value < high]
        kept: dict[float, np.ndarray] = {}
        for value in candidates:
            place = self.place(value * self.unit.size)
            if all(abs(place - other) >= gap for other in kept.values()):
                kept[value] = place
        return sorted(kept)


def _between(low: float, high: float, values: Sequence[float]) -> np.ndarray:
    """Returns the distinct values that lie between two others, in ascending order."""
    margin = ROUNDING * (high - low)
    inner = np.sort([value for value in values if low + margin < value < high - margin])
    return inner[np.diff(inner, prepend=low) > margin]


def _through(values: ArrayLike, known: np.ndarray, results: np.ndarray) -> np.ndarray:
    """Returns the piecewise linear function through some points, which goes on straight beyond the first and last."""
    values = np.asarray(values, dtype=float)
    part = np.clip(np.searchsorted(known, values) - 1, 0, len(known) - 2)
    slopes = np.diff(results) / np.diff(known)
    return results[part] + slopes[part] * (values - known[part])
