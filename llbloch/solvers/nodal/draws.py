"""Random numbers that depend only on the seed, the step and an item's label, and so not on the ranks."""

import numpy as np
from mpi4py import MPI

from ...support.exchange import Exchange

#: Labels come in runs of this many, each with its own counter of Philox's generator.
RUN = 4096


class Draws:
    """Rows of `width` random 64-bit words, for each of `count` labels. Each `stream` has its own."""

    def __init__(self, comm: MPI.Comm, seed: int, labels: np.ndarray, count: int, width: int, stream: int) -> None:
        self.bits = np.random.Philox(key=[seed, stream])
        self.state = self.bits.state
        # Each rank draws some of the runs, and sends their rows to whoever needs them.
        first, last = (-(-count // RUN) * rank // comm.size for rank in (comm.rank, comm.rank + 1))
        self.own, self.first = np.empty((min(last * RUN, count) - min(first * RUN, count), width)), first
        self.exchange = Exchange(comm, len(self.own), labels) if comm.size > 1 else None
        #: The numbers, and the row of each of this rank's labels in them.
        self.values = np.empty((len(labels), width)) if self.exchange else self.own
        self.rows = np.arange(len(labels)) if self.exchange else labels.astype(np.int64)

    def draw(self, number: int) -> None:
        for run, start in enumerate(range(0, len(self.own), RUN), self.first):
            self.state["state"]["counter"][2:] = run, number
            self.bits.state, part = self.state, self.own[start : start + RUN]
            part.view(np.uint64)[:] = self.bits.random_raw(part.shape)
        if self.exchange:
            self.exchange.fetch(self.own, self.values)
