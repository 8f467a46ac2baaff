"""Recovers Ms for a frame of release 0.1 or 0.2, which did not store it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..case.formulas import Formula
from ..storage.snapshot import Snapshot


def recovered_ms(snapshot: Snapshot, case: Mapping[str, Any], folder: Path) -> np.ndarray | None:
    """Returns Ms in each cell, or None if the folder does not tell it.

    Args:
        snapshot: The frame.
        case: The tables of its case, as run.json has them.
        folder: The run's folder.
    """
    if "material" not in case:
        return None
    if "Ms" in case.get("grains", {}).get("spread", {}):
        return _of_grains(snapshot, folder / "grains.csv")

    default = case["material"]["Ms"]
    of_regions = [region.get("Ms", default) for region in case.get("regions", {}).values()]
    # A frame does not say which region a cell is in, and it has no cells of a region with Ms = 0.
    values = {default, *of_regions} - {0}
    if len(values) != 1:
        return None
    (value,) = values
    if not isinstance(value, str):
        return np.full(len(snapshot.cells), float(value))
    centres = snapshot.points[snapshot.cells[:, snapshot.corners]].mean(axis=1)
    Ms = Formula(value)(centres, 0.0)
    return Ms if (Ms > 0).all() else None


def _of_grains(snapshot: Snapshot, path: Path) -> np.ndarray | None:
    """Returns each cell's Ms from the table of the grains."""
    if "grain" not in snapshot.fields or not path.exists():
        return None
    grains = snapshot.fields["grain"][snapshot.cells[:, 0]].round().astype(int)
    return pd.read_csv(path, index_col="grain").Ms.loc[grains].to_numpy()
