"""Samples of a whole batch, for losses that compare samples with each other."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class BatchShard:
    """One worker's `places` among the `chips` that all workers take at once, as one of a batch's `parts`."""

    chips: int
    places: slice
    workers: int = 1
    parts: int = 1
    summed: Callable[[Tensor], Tensor] = lambda values: values


class BatchSamples:
    """Every scene, or about `most` labelled pixels, of all workers and in the batch's order.

    `classes` is (levels, samples). A chip without labels gives UNLABELLED samples, so shapes never depend on labels.
    A loss over the samples is the whole batch's, and is to be multiplied by `weight`.
    """

    def __init__(self, classes: Tensor, shape: torch.Size, share: BatchShard, most: int) -> None:
        self._shape, self._share, self.weight = shape, share, 1 / share.parts
        classes = classes.view(len(classes), shape[0], -1)
        count = min(classes.shape[2], max(4, most // share.chips))
        reached = (classes[0] >= 0).cumsum(1)
        # Even steps would fall into one column of the chip.
        fractions = (torch.arange(count, device=classes.device) * GOLDEN + 0.5) % 1
        ranks = (fractions * reached[:, -1:]).long() + 1
        self._places = torch.searchsorted(reached, ranks).clamp_max(classes.shape[2] - 1)
        self.classes = self.pooled(classes.gather(2, self._places.expand(len(classes), -1, -1)).permute(1, 2, 0)).T

    def take(self, values: Tensor) -> Tensor:
        """This worker's (N, C), or (N, C, h, w) at any resolution, to (N, picks, C) in at least float32."""
        if values.ndim == 2:
            taken = values[:, None]
        else:
            (height, width), chips = self._shape[1:], torch.arange(len(values), device=values.device)
            rows, columns = self._places // width, self._places % width
            taken = values[chips[:, None], :, rows * values.shape[2] // height, columns * values.shape[3] // width]
        return taken.to(torch.promote_types(taken.dtype, torch.float32))

    def pooled(self, taken: Tensor) -> Tensor:
        """(N, picks, C) of each worker to (samples, C) of all."""
        share = self._share
        if share.workers == 1:
            return taken.flatten(0, 1)
        whole, fixed = taken.new_zeros(share.chips, *taken.shape[1:]), taken.detach()
        whole[share.places] = fixed
        whole = share.summed(whole)
        # Each worker has the gradient of its own samples alone, and DistributedDataParallel takes their mean.
        whole[share.places] = fixed + share.workers * (taken - fixed)
        return whole.flatten(0, 1)
