"""Flips and quarter turns, which reorder pixels and change no value."""

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from landtree.plugins.registry import register_transform
from landtree.training.transforms.base import ChipBatch, ChipDraws, Transform, TransformOptions


class FlipTurnOptions(TransformOptions):
    flip: bool = Field(True, description="Mirror at random, on either axis.")
    quarter_turns: bool = Field(True, description="Turn by a random multiple of 90 degrees.")


@register_transform("flip-turn")
class FlipTurn(Transform):
    """Gives each chip one of the eight symmetries of a square, in one gather for the whole batch."""

    Options = FlipTurnOptions
    draws_per_chip = 3

    def apply(self, batch: ChipBatch, draws: ChipDraws) -> ChipBatch:
        if not (self.options.flip or self.options.quarter_turns):
            return batch
        sources = self._source_pixels(batch.images.shape[-1], draws.uniform, batch.images.device)
        return batch.replace(
            images=_reorder(batch.images, sources),
            valid=_reorder(batch.valid, sources),
            labels=_reorder(batch.labels, sources) if batch.dense else batch.labels,
        )

    def _source_pixels(self, side: int, uniform: np.ndarray, device: torch.device) -> Tensor:
        """Returns (N, side²): where each pixel of each chip comes from."""
        pixels = torch.arange(side * side, device=device).view(side, side)
        sources = []
        for vertical, horizontal, turn in uniform.tolist():
            axes = [axis for axis, draw in enumerate((vertical, horizontal)) if self.options.flip and draw < 0.5]
            turns = int(turn * 4) if self.options.quarter_turns else 0
            sources.append(pixels.flip(axes).rot90(turns).flatten())
        return torch.stack(sources)


def _reorder(chips: Tensor, sources: Tensor) -> Tensor:
    """Reorders the pixels of (N, S, S) or (N, bands, S, S)."""
    planes = chips.reshape(len(chips), -1, sources.shape[1])
    return planes.gather(2, sources[:, None].expand_as(planes)).view(chips.shape)
