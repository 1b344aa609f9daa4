"""Access to the samples of all workers, for losses that are more than a mean over samples."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

GOLDEN = (math.sqrt(5) - 1) / 2
"""Multiples of this, modulo 1, spread evenly over [0, 1) and never repeat."""

_MIN_PIXELS_PER_CHIP = 4


def _sum_on_one_worker(values: Tensor) -> Tensor:
    return values


@dataclass(frozen=True)
class BatchShard:
    """One worker's chips of a micro-batch, which is what all workers together pass through the network at once.

    Every worker must call `sum` and `gather` in the same order. Their results carry the gradient of this worker's
    values alone, times the number of workers, because DistributedDataParallel averages the workers' gradients.

    Attributes:
        chips: The number of chips in the micro-batch.
        rows: Which of those chips this worker holds.
        workers: The number of workers.
        micro_batches: The number of micro-batches whose gradients add up to one optimiser step.
        all_reduce: Sums a tensor over the workers, in place and without a gradient.
    """

    chips: int
    rows: slice
    workers: int = 1
    micro_batches: int = 1
    all_reduce: Callable[[Tensor], Tensor] = _sum_on_one_worker

    def sum(self, values: Tensor) -> Tensor:
        """Sums a tensor, element by element, over the workers."""
        if self.workers == 1:
            return values
        constant = values.detach()
        total = self.all_reduce(constant.clone(memory_format=torch.contiguous_format))
        if not values.requires_grad:
            return total
        return total + self.workers * (values - constant)

    def gather(self, values: Tensor) -> Tensor:
        """Joins the workers' (N, ...) into (chips, ...), in the order of the batch."""
        if self.workers == 1:
            return values
        if values.dtype == torch.bool:  # Not every backend sums truth values.
            return self.gather(values.to(torch.uint8)).bool()
        constant = values.detach()
        gathered = values.new_zeros(self.chips, *values.shape[1:])
        gathered[self.rows] = constant
        gathered = self.all_reduce(gathered)
        if values.requires_grad:
            gathered[self.rows] = constant + self.workers * (values - constant)
        return gathered


class BatchSamples:
    """Samples from the chips of all workers, for a loss that compares samples with each other.

    `Targets.sample_batch` makes it. It holds every chip if a chip has one label, and otherwise the same number of
    labelled pixels from each chip. A chip without labels gives UNLABELLED samples, so no shape depends on the labels.

    Attributes:
        classes: Shaped (levels, samples). Each sample's class at each level, or UNLABELLED.
        weight: Multiply a loss over these samples by this, so that it is averaged over a step's micro-batches.
    """

    def __init__(self, classes: Tensor, label_shape: torch.Size, shard: BatchShard, max_pixels: int) -> None:
        self._label_shape = label_shape
        self._shard = shard
        self.weight = 1 / shard.micro_batches

        depth = len(classes)
        classes = classes.view(depth, label_shape[0], -1)
        pixels_per_chip = max(_MIN_PIXELS_PER_CHIP, max_pixels // shard.chips)
        self._pixels = _choose_pixels(classes[0] >= 0, min(classes.shape[2], pixels_per_chip))
        chosen_classes = classes.gather(2, self._pixels.expand(depth, -1, -1))
        self.classes = self.gather(chosen_classes.permute(1, 2, 0)).T

    def take(self, values: Tensor) -> Tensor:
        """Reads this worker's samples from features or scores.

        Args:
            values: Shaped (N, C), or (N, C, h, w) at any resolution.

        Returns:
            A tensor (N, samples per chip, C), in at least float32.
        """
        taken = values[:, None] if values.ndim == 2 else self._take_pixels(values)
        return taken.to(torch.promote_types(taken.dtype, torch.float32))

    def gather(self, taken: Tensor) -> Tensor:
        """Joins the samples of all workers. Every worker must call it.

        Args:
            taken: Shaped (N, samples per chip, C), as `take` returns it.

        Returns:
            A tensor (samples, C), in the order of `classes`.
        """
        return self._shard.gather(taken).flatten(0, 1)

    pooled = gather  # An alias.

    def _take_pixels(self, maps: Tensor) -> Tensor:
        height, width = self._label_shape[1:]
        chips = torch.arange(len(maps), device=maps.device)
        rows = self._pixels // width * maps.shape[2] // height
        columns = self._pixels % width * maps.shape[3] // width
        return maps[chips[:, None], :, rows, columns]


def _choose_pixels(labelled: Tensor, count: int) -> Tensor:
    """Returns (N, count) indices that are spread over the true entries of each row of `labelled`."""
    running_count = labelled.cumsum(1)
    # Even steps would all fall into one column of the chip.
    fractions = (torch.arange(count, device=labelled.device) * GOLDEN + 0.5) % 1
    ranks = (fractions * running_count[:, -1:]).long() + 1
    return torch.searchsorted(running_count, ranks).clamp_max(labelled.shape[1] - 1)
