"""Which worker takes which chips, and when. The batches are the same for any number of workers."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

_EVALUATION_PIXELS = 2**18


@dataclass(frozen=True)
class BatchSampler:
    """Chips are dealt into as many lanes as a batch has places, and each step takes one chip from every lane.

    Each lane is shuffled anew every epoch and belongs to one worker. So a worker only ever reads its own
    share, and all workers take the same number of steps. A lane that is one chip short repeats one.
    """

    chips: int
    batch_size: int
    workers: int
    seed: int
    parts: int = 1
    """In how many parts a batch is taken."""
    most_workers: int = 1
    """Of an elastic run, whose batches must not change with its size."""

    @property
    def lanes(self) -> int:
        # Batch normalisation needs two chips on a worker, even if the data set has fewer.
        return min(self.batch_size, max(self.chips, 2 * self.parts * max(self.workers, self.most_workers)))

    @property
    def steps(self) -> int:
        return -(-self.chips // self.lanes)

    def slices(self, rank: int) -> list[slice]:
        """This worker's places in each part of a batch. A part holds the same chips on any number of workers."""
        bounds = np.searchsorted(
            np.arange(rank, self.lanes, self.workers) * self.parts // self.lanes, range(self.parts + 1)
        )
        return [slice(*pair) for pair in pairwise(bounds.tolist())]

    def places(self, rank: int) -> list[tuple[int, slice]]:
        """For each part, its chips on all workers, and where this worker's lie among them."""
        bounds = np.searchsorted(np.arange(self.lanes) * self.parts // self.lanes, range(self.parts + 1)).tolist()
        return [
            (end - first, slice((rank - first) % self.workers, None, self.workers)) for first, end in pairwise(bounds)
        ]

    def batches(self, epoch: int, rank: int) -> np.ndarray:
        """(steps, this worker's lanes): rows of the training split."""
        dealt = np.random.default_rng([self.seed, 0]).permutation(self.chips)
        generator = np.random.default_rng([self.seed, 1, epoch])
        places = np.arange(self.steps * self.lanes).reshape(self.steps, self.lanes)
        if self.steps > 1:
            short = np.flatnonzero(places[-1] >= self.chips)
            places[-1, short] = places[generator.integers(self.steps - 1, size=len(short)), short]
        return dealt[generator.permuted(places, axis=0) % self.chips][:, rank :: self.workers]


def evaluation_batches(chips: int, side: int, rank: int = 0, workers: int = 1) -> list[np.ndarray]:
    """Every chip once over all workers, however unevenly that divides."""
    size = max(1, min(64, _EVALUATION_PIXELS // side**2))
    return [np.arange(first, min(first + size, chips)) for first in range(0, chips, size)][rank::workers]
