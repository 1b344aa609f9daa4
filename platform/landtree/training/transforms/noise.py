"""Gaussian noise on each pixel and band."""

import torch
from pydantic import Field

from landtree.plugins.registry import register_transform
from landtree.training.transforms.base import ChipBatch, ChipDraws, Transform, TransformOptions


class NoiseOptions(TransformOptions):
    std: float = Field(0.05, ge=0, description="The noise's standard deviation, as a share of each band's own.")


@register_transform("noise")
class Noise(Transform):
    """Adds noise to the image's bands. An object's further layers and its mask stay as they are."""

    Options = NoiseOptions

    def apply(self, batch: ChipBatch, draws: ChipDraws) -> ChipBatch:
        noise = torch.zeros(batch.images.shape, dtype=batch.images.dtype, device=batch.images.device)
        image_bands = len(self.inputs.image_bands)
        for chip_noise, generator in zip(noise, draws.generators(noise.device), strict=True):
            chip_noise[:image_bands].normal_(std=self.options.std, generator=generator)
        return batch.replace(images=batch.images + noise * batch.valid[:, None])
