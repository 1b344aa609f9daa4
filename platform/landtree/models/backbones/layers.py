"""Layers and options that several backbones share."""

from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import torch
from pydantic import Field, PositiveInt
from torch import nn

from landtree.models.backbones.base import BackboneOptions

Block = TypeVar("Block")
PerStage = tuple[PositiveInt, PositiveInt, PositiveInt, PositiveInt]

STAGE_STRIDES = (4, 8, 16, 32)


class FourStageOptions(BackboneOptions):
    widths: PerStage | None = Field(None, description="The four stages' channels, in place of the named size's.")
    depths: PerStage | None = Field(None, description="Their blocks.")
    drop_path_rate: float | None = Field(None, ge=0, lt=1, description="Stochastic depth.")


def depthwise_conv(channels: int, kernel_height: int, kernel_width: int, **arguments: Any) -> nn.Conv2d:
    """Builds a convolution with one filter per channel, by default padded so that the map keeps its size."""
    arguments.setdefault("padding", (kernel_height // 2, kernel_width // 2))
    return nn.Conv2d(channels, channels, (kernel_height, kernel_width), groups=channels, **arguments)


def drop_path_rates(last_rate: float, depths: Sequence[int]) -> Iterator[float]:
    """Gives each block's rate of stochastic depth, which rises linearly from 0 over all stages."""
    return iter(torch.linspace(0, last_rate, sum(depths)).tolist())


def every_third(blocks: Sequence[Block]) -> list[Block]:
    """Selects every third block of a stage, and its last."""
    return [block for number, block in enumerate(blocks, 1) if number % 3 == 0 or number == len(blocks)]
