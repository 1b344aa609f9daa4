"""A job's transforms in their order, and the random numbers that each is given."""

from typing import NamedTuple

import numpy as np

from landtree.config.train import AugmentConfig
from landtree.models.metadata import BandInfo
from landtree.training.transforms.base import ChipBatch, ChipDraws, Transform
from landtree.training.transforms.checks import check_result
from landtree.training.transforms.flip_turn import FlipTurn, FlipTurnOptions
from landtree.training.transforms.scale_rotate import ScaleRotate, ScaleRotateOptions

_STANDARD_DRAWS = FlipTurn.draws_per_chip + ScaleRotate.draws_per_chip
# The streams 0 and 1 of a job's seed belong to the batch sampler.
_STANDARD_STREAM = 2
_LISTED_STREAM = 3


class _NamedTransform(NamedTuple):
    name: str
    transform: Transform


class EpochDraws(NamedTuple):
    """One transform's `ChipDraws` for a whole epoch, with the leading axes (steps, chips over all workers)."""

    uniform: np.ndarray
    seeds: np.ndarray

    def at(self, step: int, lanes: slice) -> ChipDraws:
        """Returns the draws of one worker's chips in one step."""
        return ChipDraws(self.uniform[step, lanes], self.seeds[step, lanes])


class Augmentation:
    """Applies the two standard transforms as the keys of `train.augment` set them, and then its `transforms`."""

    def __init__(self, settings: AugmentConfig, inputs: BandInfo) -> None:
        flips = FlipTurnOptions(flip=settings.flip, quarter_turns=settings.quarter_turns)
        warp = ScaleRotateOptions(scale=settings.scale, rotate=settings.rotate, rotation_steps=settings.rotation_steps)
        self._standard = [
            _NamedTransform("flip-turn", FlipTurn(inputs, flips)),
            _NamedTransform("scale-rotate", ScaleRotate(inputs, warp)),
        ]
        self._listed = [
            _NamedTransform(config.name, config.registered_class()(inputs, config.options()))
            for config in settings.transforms
        ]

    def draw_epoch(self, seed: int, epoch: int, shape: tuple[int, int]) -> list[EpochDraws]:
        """Draws each transform's random numbers for an epoch of `shape`: (steps, chips of a batch over all workers).

        Each listed transform has a stream of its own, so adding one leaves the draws of those before it as they were.
        """
        uniform = np.random.default_rng([seed, _STANDARD_STREAM, epoch]).random((*shape, _STANDARD_DRAWS))
        unused_seeds = np.broadcast_to(0, shape)
        draws = [EpochDraws(columns, unused_seeds) for columns in np.split(uniform, [FlipTurn.draws_per_chip], -1)]
        for position, (_, transform) in enumerate(self._listed):
            generator = np.random.default_rng([seed, _LISTED_STREAM, epoch, position])
            seeds = generator.integers(2**63, size=shape)
            draws.append(EpochDraws(generator.random((*shape, transform.draws_per_chip)), seeds))
        return draws

    def apply(self, batch: ChipBatch, draws: list[ChipDraws]) -> ChipBatch:
        """Applies each transform with its draws."""
        for (name, transform), chip_draws in zip([*self._standard, *self._listed], draws, strict=True):
            result = transform.apply(batch, chip_draws)
            check_result(name, batch, result)
            batch = result
        return batch
