"""The default sampler: every chip once an epoch, in a new order."""

import numpy as np

from landtree.chips.samplers.base import Sampler
from landtree.plugins.registry import register_sampler


@register_sampler("shuffle")
class ShuffleSampler(Sampler):
    """Takes every chip in each epoch, and keeps each chip on one worker for the whole run."""

    def sample(self, epoch: int, shape: tuple[int, int], generator: np.random.Generator) -> np.ndarray:
        return shuffle_within_lanes(len(self.chips), self.seed, shape, generator)


def shuffle_within_lanes(chips: int, seed: int, shape: tuple[int, int], generator: np.random.Generator) -> np.ndarray:
    """Deals the chips into lanes, the columns of the result, by `seed`. Then `generator` shuffles each lane.

    A lane belongs to one worker, so a worker only ever reads and caches its own share of the chips.
    A lane that is one chip short repeats one of its chips.
    """
    steps, lanes = shape
    dealt_rows = np.random.default_rng([seed, 0]).permutation(chips)
    positions = np.arange(steps * lanes).reshape(shape)
    if steps > 1:
        short_lanes = np.flatnonzero(positions[-1] >= chips)
        repeated_steps = generator.integers(steps - 1, size=len(short_lanes))
        positions[-1, short_lanes] = positions[repeated_steps, short_lanes]
    shuffled = generator.permuted(positions, axis=0)
    # A single batch may have more lanes than there are chips.
    return dealt_rows[shuffled % chips]
