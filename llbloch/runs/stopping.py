"""Reasons to stop a run between two steps: a signal, or the end of its wall time."""

import contextlib
import itertools
import math
import re
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any

from ..support.errors import InputError

#: Ctrl-C, and the two signals by which batch systems announce the end of a job.
STOP_SIGNALS = signal.SIGINT, signal.SIGTERM, signal.SIGUSR1
#: The signals that each open `noting` block notes, and those of them that have come.
_noted: list[tuple[int, ...]] = []
_received: set[int] = set()
UNITS = {"": 1, "s": 1, "min": 60, "h": 3600, "d": 86400}


def seconds(text: str) -> float:
    """Reads 90, 90min, 1.5h, or Slurm's MM:SS, HH:MM:SS, D-HH and D-HH:MM:SS."""
    result = 0.0
    if match := re.fullmatch(r"(\d*\.?\d+) ?(|s|min|h|d)", text.strip()):
        result = float(match[1]) * UNITS[match[2]]
    elif match := re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){,2})", text.strip()):
        parts = match[2].split(":")
        sizes = (3600, 60, 1)[0 if match[1] else -len(parts) :]
        result = 86400 * float(match[1] or 0) + sum(size * float(part) for size, part in zip(sizes, parts))
    if not 0 < result < math.inf:
        raise InputError(f"--wall-time: {text!r} is no duration; write 600 for seconds, 90min, 1.5h or 01:30:00")
    return result


@contextlib.contextmanager
def noting(*numbers: int) -> Iterator[None]:
    """Notes signals instead of dying of them. A Ctrl-C after one of them stops the run at once.

    A signal is remembered until the outermost block that notes it ends. So one that comes in the last step of a run
    still stops the sweep around it.
    """

    def note(number: int, frame: Any) -> None:
        _received.add(number)
        if signal.SIGINT in numbers:
            signal.signal(signal.SIGINT, signal.SIG_DFL)

    is_main = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, note) for number in numbers if is_main}
    _noted.append(numbers)
    try:
        yield
    finally:
        _noted.remove(numbers)
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)
        _received.intersection_update(itertools.chain(*_noted))


def is_told_to_stop() -> bool:
    """Whether this process has received a signal that it is noting."""
    return bool(_received)


class Stopper:
    def __init__(self, wall_time: float | None) -> None:
        self.deadline = time.monotonic() + (math.inf if wall_time is None else wall_time)
        self.last, self.slowest = math.nan, 0.0

    def is_due(self) -> bool:
        """On this rank, after a step. It leaves time for a slow step, and as long again for the checkpoint."""
        now = time.monotonic()
        self.slowest, self.last = max(self.slowest, now - self.last), now
        return is_told_to_stop() or now + 2 * self.slowest >= self.deadline
