"""SegNeXt's decoder (Guo et al.), whose global context is a non-negative matrix factorisation."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, normalize

from landtree.models.device import autocast

_RANK, _TINY = 16, 1e-6


class Factorisation(nn.Module):
    """The paper draws the first bases anew in every pass. We do in training alone, so that predictions repeat."""

    fixed_bases: Tensor

    def __init__(self, width: int) -> None:
        super().__init__()
        self.register_buffer("fixed_bases", torch.rand(1, width, _RANK))

    def forward(self, features: Tensor) -> Tensor:
        with autocast(features.device, torch.float32):
            values = features.flatten(2).to(self.fixed_bases.dtype)
            bases = self.fixed_bases.expand(values.shape[0], -1, -1)
            bases = normalize(torch.rand_like(bases) if self.training else bases, dim=1)
            codes = (values.mT @ bases).softmax(-1)
            for _ in range(6 if self.training else 7):
                codes = _improved(codes, bases, values.mT)
                bases = _improved(bases, codes, values)
            return (bases @ _improved(codes, bases, values.mT).mT).reshape(features.shape)


def _improved(factor: Tensor, other: Tensor, product: Tensor) -> Tensor:
    return factor * (product @ other) / (factor @ (other.mT @ other) + _TINY)


class Hamburger(nn.Module):
    """Reads the maps of strides 8, 16 and 32, and gives one of stride 8."""

    def __init__(self, encoder_channels: Sequence[int], width: int) -> None:
        super().__init__()

        def normed(inputs: int) -> nn.Sequential:
            return nn.Sequential(nn.Conv2d(inputs, width, 1, bias=False), nn.GroupNorm(math.gcd(32, width), width))

        self.squeeze = normed(sum(encoder_channels[-3:]))
        self.context = nn.Sequential(nn.Conv2d(width, width, 1), nn.ReLU(), Factorisation(width), normed(width))
        self.finish = nn.Sequential(normed(width), nn.ReLU(), nn.Dropout2d(0.1))

    def forward(self, maps: Sequence[Tensor]) -> Tensor:
        resized = [interpolate(level, maps[-3].shape[2:], mode="bilinear") for level in maps[-2:]]
        features = self.squeeze(torch.cat([maps[-3], *resized], 1)).relu()
        return self.finish((features + self.context(features)).relu())
