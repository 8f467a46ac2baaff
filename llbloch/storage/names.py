"""The names that llbloch gives to files in an output folder."""

import re

RESULTS = ("fields.pvd", "heat.pvd", "history.csv", "loop.csv", "grains.csv")
#: What is drawn from the results. In a folder that is no run's, these are someone else's.
PLOTS = ("energy.png", "means.png", "snapshots.png", "temperatures.png", "loop.png", "spectrum.csv", "spectrum.png")
_OTHERS = re.compile(r"run\.json|frames|checkpoints|(converge_\w+|limit|tune|sweep)\.(csv|png)|.*\.tmp|\..*")


def is_own(name: str) -> bool:
    """Some file systems ignore case."""
    return name.lower() in (*RESULTS, *PLOTS) or bool(_OTHERS.fullmatch(name.lower()))
