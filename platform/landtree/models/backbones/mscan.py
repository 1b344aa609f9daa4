"""SegNeXt's encoder, the multi-scale convolutional attention network (Guo et al.)."""

import math
from typing import ClassVar

import torch
from pydantic import Field, PositiveInt
from timm.layers import DropPath, LayerNorm2d
from torch import Tensor, nn

from landtree.models.backbones.base import Backbone, FeatureTap, every_third
from landtree.plugins.registry import register_backbone
from landtree.utils.settings import Settings

Four = tuple[PositiveInt, PositiveInt, PositiveInt, PositiveInt]


class StageOptions(Settings):
    widths: Four | None = Field(None, description="The four stages' channels, in place of the named size's.")
    depths: Four | None = Field(None, description="Their blocks.")
    drop_path_rate: float | None = Field(None, ge=0, lt=1, description="Stochastic depth.")


def depthwise(width: int, height: int, across: int, **options: object) -> nn.Conv2d:
    given: dict = {"padding": (height // 2, across // 2), "groups": width} | options
    return nn.Conv2d(width, width, (height, across), **given)


class Block(nn.Module):
    def __init__(self, width: int, ratio: int, drop_path: float) -> None:
        super().__init__()
        self.norm = nn.BatchNorm2d(width)
        self.enter = nn.Sequential(nn.Conv2d(width, width, 1), nn.GELU())
        self.near = depthwise(width, 5, 5)
        self.strips = nn.ModuleList(nn.Sequential(depthwise(width, 1, k), depthwise(width, k, 1)) for k in (7, 11, 21))
        self.mix, self.leave = nn.Conv2d(width, width, 1), nn.Conv2d(width, width, 1)
        hidden = ratio * width
        self.feed_forward = nn.Sequential(
            nn.BatchNorm2d(width),
            nn.Conv2d(width, hidden, 1),
            depthwise(hidden, 3, 3),
            nn.GELU(),
            nn.Conv2d(hidden, width, 1),
        )
        self.attention_scale, self.feed_scale = (nn.Parameter(torch.full((width,), 0.01)) for _ in range(2))
        self.drop = DropPath(drop_path)

    def forward(self, features: Tensor) -> Tensor:
        normed = self.norm(features)
        entered = self.enter(normed)
        near = self.near(entered)
        attended = normed + self.leave(entered * self.mix(sum((strip(near) for strip in self.strips), near)))
        features = features + self.drop(self.attention_scale[:, None, None] * attended)
        return features + self.drop(self.feed_scale[:, None, None] * self.feed_forward(features))


class Mscan(Backbone):
    Options = StageOptions
    usual_decoder = "hamburger"
    widths: ClassVar[Four] = (64, 128, 320, 512)
    depths: ClassVar[Four]
    drop_path_rate: ClassVar[float] = 0.1

    def __init__(self, bands: int, options: StageOptions | None = None) -> None:
        super().__init__(bands, options)
        self.channels, self.strides = list(self.options.widths or self.widths), [4, 8, 16, 32]
        depths, rate = self.options.depths or self.depths, self.options.drop_path_rate
        rates = iter(torch.linspace(0, self.drop_path_rate if rate is None else rate, sum(depths)).tolist())
        half = max(1, self.channels[0] // 2)
        self.stem = nn.Sequential(nn.Conv2d(bands, half, 3, 2, 1), nn.BatchNorm2d(half), nn.GELU())
        self.stages = nn.ModuleList(
            nn.Sequential(
                nn.Conv2d(before, width, 3, 2, 1),
                nn.BatchNorm2d(width),
                *(Block(width, ratio, next(rates)) for _ in range(depth)),
                LayerNorm2d(width, eps=1e-5),
            )
            for before, width, depth, ratio in zip(
                [half, *self.channels], self.channels, depths, (8, 8, 4, 4), strict=False
            )
        )
        for layer in self.modules():
            if isinstance(layer, nn.Conv2d) and layer.bias is not None:
                fan_out = math.prod(layer.kernel_size) * layer.out_channels // layer.groups
                nn.init.normal_(layer.weight, std=math.sqrt(2 / fan_out))
                nn.init.zeros_(layer.bias)

    def forward(self, images: Tensor) -> list[Tensor]:
        maps = [self.stem(images)]
        for stage in self.stages:
            maps.append(stage(maps[-1]))
        return maps[1:]

    def joints(self) -> list[FeatureTap]:
        return [
            FeatureTap(block, width)
            for stage, width in zip(self.stages, self.channels, strict=True)
            for block in every_third([layer for layer in stage.children() if isinstance(layer, Block)])
        ]


@register_backbone("mscan_t")
@register_backbone("segnext_t")
class Tiny(Mscan):
    widths, depths, usual_width = (32, 64, 160, 256), (3, 3, 5, 2), 256


@register_backbone("mscan_s")
@register_backbone("segnext_s")
class Small(Mscan):
    depths, usual_width = (2, 2, 4, 2), 256


@register_backbone("mscan_b")
@register_backbone("segnext_b")
class Base(Mscan):
    depths, usual_width = (3, 3, 12, 3), 512


@register_backbone("mscan_l")
@register_backbone("segnext_l")
class Large(Mscan):
    depths, usual_width, drop_path_rate = (3, 5, 27, 3), 1024, 0.3
