"""The names that llbloch gives to files in an output folder."""

import re

#: The files that show that a folder holds results.
RESULTS = ("fields.pvd", "heat.pvd", "history.csv", "loop.csv", "grains.csv")
#: What is drawn from the results. In a folder that is no run's, these are someone else's.
PLOTS = (
    *("energy.png", "means.png", "snapshots.png", "temperatures.png", "depth.png", "movie.gif"),
    *("loop.png", "spectrum.csv", "spectrum.png"),
)
#: A run's record and folders, the picture of its case, what the studies write, and temporary and hidden files.
_OTHERS = re.compile(r"run\.json|case\.png|frames|checkpoints|(converge_\w+|limit|tune|sweep)\.(csv|png)|.*\.tmp|\..*")


def is_own(name: str) -> bool:
    """Returns whether llbloch may itself write a file of this name. Case is ignored, as some file systems do."""
    name = name.lower()
    return name in RESULTS or name in PLOTS or bool(_OTHERS.fullmatch(name))
