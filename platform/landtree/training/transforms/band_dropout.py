"""Hiding whole bands, so that the network depends on no single one."""

from typing import Any

import numpy as np
import torch
from pydantic import Field

from landtree.models.metadata import BandInfo
from landtree.plugins.registry import register_transform
from landtree.training.transforms.base import ChipBatch, ChipDraws, Transform, TransformOptions


class BandDropoutOptions(TransformOptions):
    probability: float = Field(0.1, ge=0, lt=1, description="The chance that a chip loses a given band.")


@register_transform("band-dropout")
class BandDropout(Transform):
    """Sets some of a chip's bands to their mean, on all dates. Each chip keeps at least one band."""

    Options = BandDropoutOptions

    def __init__(self, inputs: BandInfo, options: Any = None) -> None:
        super().__init__(inputs, options)
        self.draws_per_chip = len(inputs.bands_per_date)

    def apply(self, batch: ChipBatch, draws: ChipDraws) -> ChipBatch:
        is_kept = draws.uniform >= self.options.probability
        is_kept[np.arange(len(is_kept)), draws.uniform.argmax(1)] = True
        mask = torch.from_numpy(self.spread_over_channels(is_kept, fill=1)).to(batch.images, non_blocking=True)
        return batch.replace(images=batch.images * mask[..., None, None])
