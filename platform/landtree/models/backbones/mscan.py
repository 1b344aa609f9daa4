"""SegNeXt's encoder, the multi-scale convolutional attention network (Guo et al.)."""

import math
from typing import ClassVar

import torch
from timm.layers import DropPath, LayerNorm2d
from torch import Tensor, nn

from landtree.models.backbones.base import Backbone, FeatureTap
from landtree.models.backbones.layers import (
    STAGE_STRIDES,
    FourStageOptions,
    PerStage,
    depthwise_conv,
    drop_path_rates,
    every_third,
)
from landtree.plugins.registry import register_backbone

_STRIP_LENGTHS = (7, 11, 21)
_MLP_RATIOS = (8, 8, 4, 4)
_INITIAL_LAYER_SCALE = 0.01


class MscanBlock(nn.Module):
    """Attention from a 5×5 convolution and three pairs of strip convolutions, then a feed-forward network."""

    def __init__(self, width: int, mlp_ratio: int, drop_path: float) -> None:
        super().__init__()
        self.norm = nn.BatchNorm2d(width)
        self.enter = nn.Sequential(nn.Conv2d(width, width, 1), nn.GELU())
        self.near = depthwise_conv(width, 5, 5)
        self.strips = nn.ModuleList(
            nn.Sequential(depthwise_conv(width, 1, length), depthwise_conv(width, length, 1))
            for length in _STRIP_LENGTHS
        )
        self.mix = nn.Conv2d(width, width, 1)
        self.leave = nn.Conv2d(width, width, 1)
        hidden_width = mlp_ratio * width
        self.feed_forward = nn.Sequential(
            nn.BatchNorm2d(width),
            nn.Conv2d(width, hidden_width, 1),
            depthwise_conv(hidden_width, 3, 3),
            nn.GELU(),
            nn.Conv2d(hidden_width, width, 1),
        )
        self.attention_scale = nn.Parameter(torch.full((width,), _INITIAL_LAYER_SCALE))
        self.feed_scale = nn.Parameter(torch.full((width,), _INITIAL_LAYER_SCALE))
        self.drop = DropPath(drop_path)

    def forward(self, features: Tensor) -> Tensor:
        attended = self._attend(self.norm(features))
        features = features + self.drop(self.attention_scale[:, None, None] * attended)
        return features + self.drop(self.feed_scale[:, None, None] * self.feed_forward(features))

    def _attend(self, features: Tensor) -> Tensor:
        projected = self.enter(features)
        local = self.near(projected)
        multi_scale = sum((strip(local) for strip in self.strips), start=local)
        return features + self.leave(projected * self.mix(multi_scale))


class Mscan(Backbone):
    """Four stages of `MscanBlock`s. Each subclass is one of the published sizes."""

    Options = FourStageOptions
    default_decoder = "hamburger"
    widths: ClassVar[PerStage] = (64, 128, 320, 512)
    depths: ClassVar[PerStage]
    drop_path_rate: ClassVar[float] = 0.1

    def __init__(self, bands: int, options: FourStageOptions | None = None) -> None:
        super().__init__(bands, options)
        self.channels = list(self.options.widths or self.widths)
        self.strides = list(STAGE_STRIDES)
        depths = self.options.depths or self.depths
        last_rate = self.drop_path_rate if self.options.drop_path_rate is None else self.options.drop_path_rate
        rates = drop_path_rates(last_rate, depths)

        in_channels = max(1, self.channels[0] // 2)
        self.stem = nn.Sequential(nn.Conv2d(bands, in_channels, 3, 2, 1), nn.BatchNorm2d(in_channels), nn.GELU())
        self.stages = nn.ModuleList()
        for width, depth, mlp_ratio in zip(self.channels, depths, _MLP_RATIOS, strict=True):
            downsample = [nn.Conv2d(in_channels, width, 3, 2, 1), nn.BatchNorm2d(width)]
            blocks = [MscanBlock(width, mlp_ratio, next(rates)) for _ in range(depth)]
            self.stages.append(nn.Sequential(*downsample, *blocks, LayerNorm2d(width, eps=1e-5)))
            in_channels = width
        self._init_weights()

    def _init_weights(self) -> None:
        for layer in self.modules():
            if isinstance(layer, nn.Conv2d) and layer.bias is not None:
                fan_out = math.prod(layer.kernel_size) * layer.out_channels // layer.groups
                nn.init.normal_(layer.weight, std=math.sqrt(2 / fan_out))
                nn.init.zeros_(layer.bias)

    def forward(self, images: Tensor) -> list[Tensor]:
        features = self.stem(images)
        maps = []
        for stage in self.stages:
            features = stage(features)
            maps.append(features)
        return maps

    def feature_taps(self) -> list[FeatureTap]:
        taps = []
        for stage, width in zip(self.stages, self.channels, strict=True):
            blocks = [layer for layer in stage.children() if isinstance(layer, MscanBlock)]
            taps += [FeatureTap(block, width) for block in every_third(blocks)]
        return taps


@register_backbone("mscan_t")
@register_backbone("segnext_t")
class MscanTiny(Mscan):
    widths = (32, 64, 160, 256)
    depths = (3, 3, 5, 2)
    default_width = 256


@register_backbone("mscan_s")
@register_backbone("segnext_s")
class MscanSmall(Mscan):
    depths = (2, 2, 4, 2)
    default_width = 256


@register_backbone("mscan_b")
@register_backbone("segnext_b")
class MscanBase(Mscan):
    depths = (3, 3, 12, 3)
    default_width = 512


@register_backbone("mscan_l")
@register_backbone("segnext_l")
class MscanLarge(Mscan):
    depths = (3, 5, 27, 3)
    default_width = 1024
    drop_path_rate = 0.3
