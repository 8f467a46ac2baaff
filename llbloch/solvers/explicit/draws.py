"""Random numbers that depend only on the seed, the step and an item's label, and so not on the ranks."""

import functools
import math

import numpy as np
from mpi4py import MPI
from scipy.special import ndtri

from ...support.halo import HaloExchange

#: Labels come in runs of this many, each with its own counter of Philox's generator.
RUN = 4096
#: Each random number has 16 bits, so a 64-bit word of the generator holds four.
LEVELS, PER_WORD = 2**16, 4
#: The streams of one seed: for λr, for the λe of each sublattice, and for exchange relaxation.
DAMPING_STREAM, FLUX_STREAMS, EXCHANGE_STREAM = 0, (1, 2), 3


@functools.cache
def _normal_quantiles() -> np.ndarray:
    """Returns LEVELS numbers of equal probability under the normal law, with a variance of 1."""
    quantiles = ndtri((np.arange(LEVELS) + 0.5) / LEVELS)
    # A seed's history depends on this rounding, so it must stay.
    return (quantiles / quantiles.std()).astype(np.float32).astype(float)


class Draws:
    """Random numbers for the items of this rank, such as its nodes.

    Args:
        comm: The ranks. Each draws some of the runs, and sends their rows to whoever needs them.
        seed: The run's seed.
        labels: The label of each of this rank's items.
        count: The number of labels on all ranks.
        words: The number of 64-bit words for each item.
        stream: Tells apart the Draws of one seed.
    """

    def __init__(self, comm: MPI.Comm, seed: int, labels: np.ndarray, count: int, words: int, stream: int) -> None:
        self._generator = np.random.Philox(key=[seed, stream])
        self._state = self._generator.state
        runs = math.ceil(count / RUN)
        self._first_run = runs * comm.rank // comm.size
        end_run = runs * (comm.rank + 1) // comm.size
        drawn = min(end_run * RUN, count) - min(self._first_run * RUN, count)
        # The words are stored as floating-point numbers, since those are what the halo exchange moves.
        self._drawn = np.empty((drawn, words))
        self._labels = labels
        self._exchange = HaloExchange(comm, drawn, labels) if comm.size > 1 else None

    def normal(self, number: int, components: int) -> np.ndarray:
        """Returns normal numbers [item, word, component] for the draw with this number. It is collective.

        Each is one of LEVELS quantiles. NumPy's own normal numbers would cost half as much as the rest of a step.
        """
        return _normal_quantiles().take(self._levels(number)[..., :components])

    def uniform(self, number: int, components: int) -> np.ndarray:
        """Returns likewise uniform numbers, with a mean of 0 and a variance of 1."""
        return (self._levels(number)[..., :components] - (LEVELS - 1) / 2) * (math.sqrt(12) / LEVELS)

    def _levels(self, number: int) -> np.ndarray:
        """Returns whole numbers below LEVELS, as [item, word, place in the word]."""
        for run, start in enumerate(range(0, len(self._drawn), RUN), start=self._first_run):
            self._state["state"]["counter"][2:] = run, number
            self._generator.state = self._state
            rows = self._drawn[start : start + RUN]
            rows.view(np.uint64)[:] = self._generator.random_raw(rows.shape)
        if self._exchange:
            own = np.empty((len(self._labels), self._drawn.shape[1]))
            self._exchange.fetch(self._drawn, own)
        else:
            own = self._drawn.take(self._labels, axis=0)
        return own.view(np.uint16).reshape(*own.shape, PER_WORD)
