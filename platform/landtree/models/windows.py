"""Scores for an area of any size, blended from overlapping windows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import pad

# A CPU is no faster with more.
_PIXELS_PER_BATCH, _PIXELS_PER_BATCH_ON_A_GPU = 2**17, 2**20


def window_starts(length: int, window: int, overlap: float) -> list[int]:
    """Where the windows along one axis start. The last ends at the edge, unless the axis is shorter than it."""
    last = max(0, length - window)
    return [*range(0, last, max(1, round(window * (1 - overlap)))), last]


def starts_over(first: int, size: int, starts: Sequence[int], window: int) -> list[int]:
    """The windows that touch a span."""
    return [start for start in starts if first - window < start < first + size]


@dataclass
class Seam:
    """Hands the unfinished rows of one strip of windows on to the strip below."""

    finished: int | None = None
    """The rows of this strip that no later window touches. None for all."""
    sums: dict[str, tuple[Tensor, Tensor]] = field(default_factory=dict)


def blend(
    score: Callable[[Tensor], list[Tensor]],
    images: Tensor,
    valid: Tensor,
    window: int,
    starts: tuple[Sequence[int], Sequence[int]],
    sizes: Sequence[int],
    seam: Seam | None = None,
    name: str = "scores",
) -> list[Tensor]:
    """Normalised images (bands, H, W) to log-probabilities (1, K, H, W) per level.

    Probabilities are averaged with weights that fall towards a window's edges, where it sees least. With a `seam`,
    which keeps its sums under `name`, only the finished rows are returned.
    """
    height, width = valid.shape
    images = pad(images, (0, max(0, window - width), 0, max(0, window - height)))
    ramp = torch.minimum(torch.arange(1, window + 1), torch.arange(window, 0, -1)).to(images)
    taper = ramp[:, None] * ramp / window**2
    sums, weights = (images.new_zeros(planes, *images.shape[1:]) for planes in (sum(sizes), 1))
    seam = seam or Seam()
    for own, carried in zip((sums, weights), seam.sums.pop(name, ()), strict=False):
        own[:, : carried.shape[1]] = carried
    places = [(slice(top, top + window), slice(left, left + window)) for top, left in product(*starts)]
    places = [place for place in places if valid[place].any()]
    per_batch = max(1, (_PIXELS_PER_BATCH if images.is_cpu else _PIXELS_PER_BATCH_ON_A_GPU) // window**2)
    for first in range(0, len(places), per_batch):
        batch = places[first : first + per_batch]
        scores = score(torch.stack([images[:, rows, columns] for rows, columns in batch]))
        for number, (rows, columns) in enumerate(batch):
            for summed, level in zip(sums.split(list(sizes)), scores, strict=True):
                summed[:, rows, columns].addcmul_(level[number].exp(), taper)
            weights[:, rows, columns] += taper
    if seam.finished is not None:
        height = seam.finished
        seam.sums[name] = sums[:, height:].clone(), weights[:, height:].clone()
        sums, weights = sums[:, :height], weights[:, :height]
    blended = sums.div_(weights.clamp_min_(1e-30)).clamp_min_(1e-37).log_()
    return list(blended[None, :, :height, :width].split(list(sizes), 1))
