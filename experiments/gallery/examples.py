"""Runs the worked examples and the tutorial, and draws their pictures.

It writes the runs to runs/gallery/, and the pictures of docs/examples.md and docs/tutorial.md to docs/images/.

    python -m experiments.gallery.examples skyrmion hot_spot
"""

import argparse
import re
import time
from collections.abc import Callable
from pathlib import Path

from matplotlib.figure import Figure

import llbloch
from experiments.gallery.pictures import RUNS, decay_of_waves, save_picture, toggling, written_and_erased, written_track
from experiments.paths import DOCS, EXAMPLES, ROOT
from llbloch.runs.depth_map import plot_depth_map
from llbloch.runs.plots import plot_means, plot_snapshots
from llbloch.runs.results import Results

#: What draws each picture, by the example and then by the picture's name.
PICTURES: dict[str, dict[str, Callable[[Results], Figure]]] = {
    "recording": {"recording": written_track},
    "hot_spot": {"hot_spot": plot_snapshots},
    "laser_pulse": {"laser_pulse": plot_snapshots, "laser_pulse_means": plot_means},
    "capped_film": {"capped_film": plot_depth_map},
    "toggle_switch": {"toggle_switch": toggling},
    "toggle_spot": {"toggle_spot": written_and_erased},
    "spin_waves": {"spin_waves": decay_of_waves},
    "skyrmion": {"skyrmion": plot_snapshots},
    "tutorial": {"tutorial": plot_snapshots},
}


def tutorial_case() -> Path:
    """Writes out the case that the tutorial shows, draws its sample, and returns its path."""
    folder = ROOT / "runs" / "tutorial_input"
    folder.mkdir(parents=True, exist_ok=True)
    page = (DOCS / "tutorial.md").read_text("utf-8")
    path = folder / "spring.toml"
    path.write_text("\n".join(re.findall(r"(?s)```toml\n(.*?)```", page)), "utf-8")
    (figure,) = llbloch.plot(llbloch.Case(path)).values()
    save_picture(figure, "tutorial_sample")
    return path


def run_and_draw(name: str, case_file: Path) -> None:
    """Runs one example, and writes its pictures."""
    start = time.monotonic()
    state = llbloch.run(llbloch.Case(case_file), RUNS / name, overwrite=True)
    print(f"{name}: {state.index} steps in {time.monotonic() - start:.0f} s", flush=True)
    results = Results(RUNS / name)
    for picture, draw in PICTURES[name].items():
        save_picture(draw(results), picture)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", default=list(PICTURES), help="default: %(default)s")
    for name in parser.parse_args().names:
        if name not in PICTURES:
            parser.error(f"unknown example {name}; choose from {', '.join(PICTURES)}")
        run_and_draw(name, tutorial_case() if name == "tutorial" else EXAMPLES / f"{name}.toml")


if __name__ == "__main__":
    main()
