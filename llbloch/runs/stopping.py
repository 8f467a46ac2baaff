"""Reasons to stop a run between two steps: a signal, or the end of its wall time."""

import contextlib
import itertools
import math
import re
import signal
import threading
import time
from collections.abc import Iterator
from types import FrameType

from ..support.errors import InputError

#: Ctrl-C, and the two signals by which batch systems announce the end of a job.
STOP_SIGNALS = signal.SIGINT, signal.SIGTERM, signal.SIGUSR1

MINUTE, HOUR, DAY = 60, 3600, 86400
SECONDS_IN = {"": 1, "s": 1, "min": MINUTE, "h": HOUR, "d": DAY}
NUMBER_AND_UNIT = re.compile(r"(?P<number>\d*\.?\d+) ?(?P<unit>|s|min|h|d)")
DAYS_AND_CLOCK = re.compile(r"(?:(?P<days>\d+)-)?(?P<clock>\d+(?::\d+){,2})")

#: The signals that each open `noting` block notes.
_noted: list[tuple[int, ...]] = []
#: Those of them that have come.
_received: set[int] = set()


def seconds(text: str) -> float:
    """Returns the seconds in a duration: 90, 90min, 1.5h, or Slurm's MM:SS, HH:MM:SS, D-HH and D-HH:MM:SS."""
    duration = 0.0
    with_unit = NUMBER_AND_UNIT.fullmatch(text.strip())
    as_in_slurm = DAYS_AND_CLOCK.fullmatch(text.strip())
    if with_unit:
        duration = float(with_unit["number"]) * SECONDS_IN[with_unit["unit"]]
    elif as_in_slurm:
        duration = _slurm_seconds(as_in_slurm["days"], as_in_slurm["clock"])
    if not 0 < duration < math.inf:
        raise InputError(f"--wall-time: {text!r} is no duration; write 600 for seconds, 90min, 1.5h or 01:30:00")
    return duration


def _slurm_seconds(days: str | None, clock: str) -> float:
    """Returns the seconds in D-HH:MM:SS. The clock begins with hours if there are days, and else ends in seconds."""
    parts = [float(part) for part in clock.split(":")]
    sizes = [HOUR, MINUTE, 1]
    if not days:
        sizes = sizes[-len(parts) :]
    return DAY * float(days or 0) + sum(size * part for size, part in zip(sizes, parts))


@contextlib.contextmanager
def noting(*signals: int) -> Iterator[None]:
    """Notes these signals instead of dying of them. A Ctrl-C after one of them stops the run at once.

    A signal is remembered until the outermost block that notes it ends. So one that comes in the last step of a run
    still stops the sweep around it.
    """

    def note(received: int, frame: FrameType | None) -> None:
        _received.add(received)
        if signal.SIGINT in signals:
            signal.signal(signal.SIGINT, signal.SIG_DFL)

    old_handlers = {}
    # Python lets only the main thread set a handler.
    if threading.current_thread() is threading.main_thread():
        old_handlers = {number: signal.signal(number, note) for number in signals}
    _noted.append(signals)
    try:
        yield
    finally:
        _noted.remove(signals)
        for number, handler in old_handlers.items():
            # A handler that was set outside Python is given as None, and cannot be put back.
            signal.signal(number, handler or signal.SIG_DFL)
        _received.intersection_update(itertools.chain(*_noted))


def is_told_to_stop() -> bool:
    """Returns whether this process has received a signal that it is noting."""
    return bool(_received)


class Stopper:
    """Says when a run must stop, because of a signal or to keep within its wall time.

    Args:
        wall_time: The seconds that the run has from now, or None for no limit.
    """

    def __init__(self, wall_time: float | None) -> None:
        self._deadline = math.inf if wall_time is None else time.monotonic() + wall_time
        self._last_asked: float | None = None
        self._slowest_step = 0.0

    def is_due(self) -> bool:
        """Returns whether this rank wants to stop. It is asked after each step, and times the steps by that.

        It leaves time for the slowest step so far, and as long again for the checkpoint.
        """
        now = time.monotonic()
        if self._last_asked is not None:
            self._slowest_step = max(self._slowest_step, now - self._last_asked)
        self._last_asked = now
        return is_told_to_stop() or now + 2 * self._slowest_step >= self._deadline
