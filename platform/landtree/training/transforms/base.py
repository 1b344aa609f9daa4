"""The base class of transforms, and what they are given."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from landtree.models.metadata import BandInfo
from landtree.utils.settings import Settings


@dataclass(frozen=True)
class ChipBatch:
    """One worker's N chips of a training step, on the training device."""

    images: Tensor
    """(N, bands, S, S): normalised values, which are 0 where there is no data."""
    valid: Tensor
    """(N, S, S): True where there is data."""
    labels: Tensor
    """Nodes of the taxonomy, or -1 for none: (N, S, S) in segmentation, else (N,). Multi-label: (N, nodes)."""
    tiled: Tensor | None = None
    """(N,): whether a chip is one of several tiles of its object. None unless the samples are objects."""

    @property
    def dense(self) -> bool:
        """Whether each pixel has a label, which must then move with it."""
        return self.labels.ndim == 3

    def replace(self, **changes: Tensor) -> "ChipBatch":
        """Makes a copy with some tensors replaced.

        Args:
            **changes: New `images`, `valid` or `labels`.

        Returns:
            The new batch, which shares all other tensors with this one.
        """
        return replace(self, **changes)


@dataclass(frozen=True)
class ChipDraws:
    """Random numbers for each of N chips. They depend on the chip's place in the epoch, and not on its worker."""

    uniform: np.ndarray
    """(N, draws_per_chip): numbers from 0 up to 1."""
    seeds: np.ndarray
    """(N,): for a transform that needs more, such as a number for each pixel."""

    def generators(self, device: torch.device) -> list[torch.Generator]:
        """Makes a random generator from each chip's seed.

        Args:
            device: Where the random tensors are to be made, usually `batch.images.device`.

        Returns:
            N generators, for the argument `generator` of `torch.randn` and its like.
        """
        return [torch.Generator(device).manual_seed(seed) for seed in self.seeds.tolist()]


class TransformOptions(Settings):
    """The base of a transform's options in the job file."""


class Transform(ABC):
    """A random change of training chips. Subclass it, and decorate the subclass with `register_transform`.

    Change each chip by its own draws alone, and keep no state between batches. Then training gives the same result on
    any number of workers, and a resumed run goes on exactly as it would have.

    Args:
        inputs: The bands' names, and the `mean` and `std` that normalised them. The first `len(inputs.image_bands)`
            bands are the image's. An object's further layers and its mask follow.
        options: An instance of the class's `Options`. By default, one with all defaults.
    """

    Options: ClassVar[type[TransformOptions]] = TransformOptions
    draws_per_chip: int = 1
    """How many uniform numbers `apply` gets for each chip."""

    def __init__(self, inputs: BandInfo, options: Any = None) -> None:
        self.inputs = inputs
        self.options: Any = options or self.Options()

    @abstractmethod
    def apply(self, batch: ChipBatch, draws: ChipDraws) -> ChipBatch:
        """Changes a whole batch.

        Args:
            batch: The chips. Do not write to its tensors, since they may share memory with the chip store.
            draws: The source of all randomness.

        Returns:
            A batch with tensors of the same shapes and types, such as `batch.replace(images=changed)`.
        """

    def spread_over_channels(self, values: np.ndarray, fill: float) -> np.ndarray:
        """Repeats a value per band for each date of a series.

        Args:
            values: Shaped (N, bands of one date).
            fill: The value for the channels that are not the image's, such as an object's mask.

        Returns:
            Floats shaped (N, channels).
        """
        image_channels = len(self.inputs.image_bands)
        channels = np.full((len(values), len(self.inputs.bands)), float(fill))
        channels[:, :image_channels] = values[:, np.arange(image_channels) % values.shape[1]]
        return channels
