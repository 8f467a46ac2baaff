"""Warns where a run misses a laser's pulse. Times count from the start of the run, or of the stage that a case is."""

import math
import warnings

import numpy as np

from ..physics.laser import SHARPNESS
from ..support.errors import AccuracyWarning
from .reader import CheckedCase

#: There is a warning if more than this fraction of a pulse comes too early.
EARLY_SHARE = 1e-3


def warn_of_missed_pulses(case: CheckedCase) -> None:
    """Warns if the first pulse begins before the run, or has its peak after a run that has no stages."""
    laser = case.tables.laser
    if not laser or case.stage > 1:
        return
    first = np.min(laser.time)
    end = case.tables.time.end
    early = _early_share(first, laser.duration)
    if early > EARLY_SHARE:
        _warn(
            f"laser.time is {first:g} s, but {early:.1%} of the pulse comes before t = 0 and is lost. Make it at least "
            "twice the duration."
        )
    elif first > end > 0 and not case.stage:
        _warn(f"laser.time is {first:g} s, but the run ends before that, at {end:g} s.")


def warn_of_past_pulses(whole: CheckedCase, stage: CheckedCase, start: float) -> None:
    """Warns if a later stage changes the laser, or switches it on, when its last pulse has already begun."""
    laser = stage.tables.laser
    is_changed = "laser" in whole.stages[stage.stage - 1].changes
    if stage.stage == 1 or not laser or not laser.fluence or not is_changed:
        return
    if _early_share(np.max(laser.time), laser.duration) > EARLY_SHARE:
        _warn(
            f"Stage {stage.stage} sets the laser, but its last pulse begins before that stage does. laser.time counts "
            f"from the start of the run, and the stage starts at {start:g} s. Give it laser.time = "
            f'"t0 + {3 * laser.duration:g}".'
        )


def warn_of_pulses_to_come(last: CheckedCase, start: float, lasted: float) -> None:
    """Warns if the last stage, which began at `start` and has `lasted` so long, ends before the laser's first pulse."""
    laser = last.tables.laser
    if laser and laser.fluence and np.min(laser.time) > lasted:
        _warn(f"laser.time is {start + np.min(laser.time):g} s, but the run ends before that, at {start + lasted:g} s.")


def _early_share(peak: float, duration: float) -> float:
    """Returns the fraction of a pulse that comes before t = 0."""
    return math.erfc(math.sqrt(SHARPNESS) * peak / duration) / 2


def _warn(message: str) -> None:
    warnings.warn(message, AccuracyWarning, stacklevel=3)
