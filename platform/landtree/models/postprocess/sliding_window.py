"""Scores for an area of any size, blended from overlapping windows."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import product

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

# A CPU rearranges the weights for every batch, and is no faster with more than this.
_PIXELS_PER_BATCH, _PIXELS_PER_BATCH_ON_A_GPU = 2**18, 2**20
_CACHED_VALUES = 2**20
SeamSums = dict[str, Tensor]


def window_starts(length: int, window: int, overlap: float) -> list[int]:
    """Where the windows along one axis start. The last ends at the edge, unless the axis is shorter than it."""
    last = max(0, length - window)
    return [*range(0, last, max(1, round(window * (1 - overlap)))), last]


def overlapping_starts(first: int, size: int, starts: Sequence[int], window: int) -> list[int]:
    """The windows that touch a span."""
    return [start for start in starts if first - window < start < first + size]


@dataclass
class Seams:
    """Hands the sums that an area's windows leave unfinished on to the areas below it and to its right."""

    rows: int | None = None
    columns: int | None = None
    """How many no later window touches. None for all."""
    below: SeamSums = field(default_factory=dict)
    beside: SeamSums = field(default_factory=dict)

    def take(self, name: str, sums: Tensor) -> None:
        for carried in (side.pop(name) for side in (self.below, self.beside) if name in side):
            sums[:, : carried.shape[1], : carried.shape[2]] += carried

    def hand_on(self, name: str, sums: Tensor) -> Tensor:
        """Returns the finished part. The corner goes down, and from there to the right."""
        if self.rows is not None:
            sums, self.below[name] = sums[:, : self.rows], sums[:, self.rows :].clone()
        if self.columns is not None:
            sums, self.beside[name] = sums[..., : self.columns], sums[..., self.columns :].clone()
        return sums


def blend_windows(
    score: Callable[[Tensor], list[Tensor]],
    images: Tensor,
    valid: Tensor,
    window: int,
    starts: tuple[Sequence[int], Sequence[int]],
    sizes: Sequence[int],
    seams: Seams | None = None,
    name: str = "scores",
) -> Iterator[list[Tensor]]:
    """Normalised images (bands, H, W) to log-probabilities (1, K, rows, W) per level, a few rows at a time.

    Probabilities are averaged with weights that fall towards a window's edges, where it sees least. With `seams`,
    which keep their sums under `name`, only the finished part is given.
    """
    (height, width), seams = valid.shape, seams or Seams()
    if min(height, width) < window:
        images = pad(images, (0, max(0, window - width), 0, max(0, window - height)))
    ramp = torch.minimum(torch.arange(1, window + 1), torch.arange(window, 0, -1)).to(images)
    taper = ramp[:, None] * ramp / window**2
    sums = images.new_zeros(sum(sizes) + 1, *images.shape[1:])
    *levels, weights = sums.split([*sizes, 1])
    seams.take(name, sums)
    places = [(slice(top, top + window), slice(left, left + window)) for top, left in product(*starts)]
    places = places if valid.all() else [place for place in places if valid[place].any()]
    per_batch = max(1, (_PIXELS_PER_BATCH if images.is_cpu else _PIXELS_PER_BATCH_ON_A_GPU) // window**2)
    batches = math.ceil(len(places) / per_batch)
    for batch in (places[first::batches] for first in range(batches)):
        scores = score(torch.stack([images[:, rows, columns] for rows, columns in batch]))
        probabilities = list(map(_exp, scores))
        for number, (rows, columns) in enumerate(batch):
            for summed, level in zip(levels, probabilities, strict=True):
                summed[:, rows, columns].addcmul_(level[number], taper)
            weights[:, rows, columns] += taper
    sums = seams.hand_on(name, sums[:, :height, :width])
    for part in sums.split(max(1, _CACHED_VALUES // sums[:, 0].numel()), 1) if sums.is_cpu else [sums]:
        yield list(_log_((part[:-1] / part[-1].clamp_min(1e-30)).clamp_min_(1e-37))[None].split(list(sizes), 1))


def _exp(values: Tensor) -> Tensor:
    """torch leaves `exp` and `log` to MKL, which on AMD's CPUs takes two to three times as long as these."""
    return values.mul(1 / math.log(2)).exp2_() if values.is_cpu else values.exp()


def _log_(values: Tensor) -> Tensor:
    if not values.is_cpu:
        return values.log_()
    np.log(values.numpy(), out=values.numpy())
    return values
