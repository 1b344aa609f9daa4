"""The lightweight group attention network (Lu et al.). A block looks at four ranges, each with its own channels."""

from typing import ClassVar

import torch
from timm.layers import DropPath
from torch import Tensor, nn
from torch.nn import functional

from landtree.errors import UserError
from landtree.models.backbones.base import FeatureTap, InputSpecBackbone
from landtree.models.backbones.mscan import Four, StageOptions, depthwise
from landtree.models.input_spec import InputSpec
from landtree.plugins.registry import register_backbone

Activation = type[nn.Module]
_HEAD_SIZE = 4


def _widening(width: int, hidden: int, activation: Activation) -> nn.Sequential:
    first, second = nn.Conv2d(width, hidden, 1, bias=False), nn.Conv2d(hidden, width, 1, bias=False)
    return nn.Sequential(first, nn.BatchNorm2d(hidden), activation(), second)


def along_diagonals(layer: nn.Module, values: Tensor) -> Tensor:
    """Applies a layer with row i shifted right by i, and shifts the result back."""
    height, width = values.shape[2:]
    sheared = functional.pad(values, (0, height)).flatten(2)[..., :-height].unflatten(2, (height, -1))
    return functional.pad(layer(sheared).flatten(2), (0, height)).unflatten(2, (height, -1))[..., :width]


class MediumRange(nn.Module):
    blur: Tensor

    def __init__(self, width: int) -> None:
        super().__init__()
        taps = torch.tensor([1.0, 3, 3, 1])
        self.register_buffer("blur", (taps[:, None] * taps / 64).repeat(width, 1, 1, 1), persistent=False)
        # The last is applied to the transposed map, which makes it the paper's 3×11 over shifted columns.
        shapes = ((11, 3), (3, 11), (11, 3), (11, 3))
        self.strips = nn.ModuleList(depthwise(width, *shape, bias=False) for shape in shapes)
        self.norm = nn.BatchNorm2d(width)

    def forward(self, features: Tensor) -> Tensor:
        # The published network needs chips of 96 pixels. A map too small to reflect repeats its edge.
        mode = "reflect" if min(features.shape[2:]) > 2 else "replicate"
        padded = functional.pad(functional.max_pool2d(features, 3, 1, 1), (1, 2, 1, 2), mode)
        coarse = functional.conv2d(padded, self.blur, stride=3, groups=len(self.blur))
        down, across, falling, rising = self.strips
        summed = down(coarse) + across(coarse) + along_diagonals(falling, coarse)
        gate = self.norm(summed + along_diagonals(rising, coarse.mT).mT).sigmoid()
        return features * functional.interpolate(gate, features.shape[2:])


class LargeKernels(nn.Module):
    def __init__(self, width: int, activation: Activation) -> None:
        super().__init__()
        self.enter = nn.Sequential(nn.Conv2d(width, width, 1), activation())
        self.near, self.far = depthwise(width, 5, 5), depthwise(width, 7, 7, dilation=3, padding=9)
        self.halve_near, self.halve_far = (nn.Conv2d(width, width // 2, 1) for _ in range(2))
        self.choose, self.widen = nn.Conv2d(2, 2, 7, padding=3), nn.Conv2d(width // 2, width, 1)
        self.leave = nn.Conv2d(width, width, 1)

    def forward(self, features: Tensor) -> Tensor:
        entered = self.enter(features)
        near = self.near(entered)
        near, far = self.halve_near(near), self.halve_far(self.far(near))
        both = torch.cat([near, far], 1)
        gates = self.choose(torch.stack([both.mean(1), both.amax(1)], 1)).sigmoid()
        return self.leave(entered * self.widen(gates[:, :1] * near + gates[:, 1:] * far))


class SelfAttention(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.enter, self.leave = nn.Linear(width, 3 * width, bias=False), nn.Linear(width, width, bias=False)

    def forward(self, features: Tensor) -> Tensor:
        heads = self.enter(features.flatten(2).mT).unflatten(2, (3, -1, _HEAD_SIZE)).permute(2, 0, 3, 1, 4)
        attended = functional.scaled_dot_product_attention(*heads.unbind()).transpose(1, 2).flatten(2)
        return self.leave(attended).mT.reshape(features.shape)


class GlobalRange(nn.Module):
    def __init__(self, width: int, stage: int, activation: Activation) -> None:
        super().__init__()
        self.stage, self.norm = stage, nn.BatchNorm2d(width)
        self.look = LargeKernels(width, activation) if stage < 2 else SelfAttention(width)

    def forward(self, features: Tensor) -> Tensor:
        if self.stage == 3:
            return self.norm(features + self.look(features))
        pooled, places = functional.max_pool2d(features, 2, ceil_mode=True, return_indices=True)
        seen = self.look(pooled) if self.stage < 2 else self.norm(self.look(pooled))
        spread = seen.new_zeros(features.shape).flatten(2).scatter(2, places.flatten(2), seen.flatten(2))
        summed = features + spread.view(features.shape)
        return self.norm(summed) if self.stage < 2 else summed


class Block(nn.Module):
    def __init__(self, width: int, stage: int, activation: Activation, drop_path: float) -> None:
        super().__init__()
        part = width // 4
        self.point = _widening(part, width, activation)
        self.local = nn.Sequential(nn.Conv2d(part, part, 3, padding=1, bias=False), nn.BatchNorm2d(part), activation())
        self.medium, self.far = MediumRange(part), GlobalRange(part, stage, activation)
        self.mix = nn.Sequential(_widening(width, 2 * width, activation), DropPath(drop_path), nn.BatchNorm2d(width))

    def forward(self, features: Tensor) -> Tensor:
        point, local, medium, far = features.chunk(4, 1)
        parts = [point + point * self.point(point).sigmoid(), self.local(local), self.medium(medium), self.far(far)]
        return features + self.mix(torch.cat(parts, 1))


class Halving(nn.Module):
    def __init__(self, before: int, width: int, activation: Activation) -> None:
        super().__init__()
        self.widen = nn.Conv2d(before, width, 3, padding=1, groups=before)
        self.strided = nn.Sequential(depthwise(width, 3, 3, stride=2), activation(), nn.BatchNorm2d(width))
        self.pooled = nn.Sequential(nn.MaxPool2d(3, 2, 1), nn.BatchNorm2d(width))
        self.fuse = nn.Conv2d(2 * width, width, 1)

    def forward(self, features: Tensor) -> Tensor:
        wide = self.widen(features)
        return self.fuse(torch.cat([self.strided(wide), self.pooled(wide)], 1))


class Lwganet(InputSpecBackbone):
    Options = StageOptions
    widths: ClassVar[Four]
    depths: ClassVar[Four] = (1, 2, 4, 2)
    activation: ClassVar[Activation] = nn.GELU
    drop_path_rate: ClassVar[float] = 0.1

    def __init__(self, layout: InputSpec, options: StageOptions | None = None) -> None:
        super().__init__(layout, options)
        widths, depths = self.options.widths or self.widths, self.options.depths or self.depths
        if widths[0] % 8 or any(width != widths[0] * 2**stage for stage, width in enumerate(widths)):
            raise UserError("model.backbone.widths: LWGANet's start at a multiple of 8, and double at each stage.")
        rate, activation = self.options.drop_path_rate, self.activation
        rates = iter(torch.linspace(0, self.drop_path_rate if rate is None else rate, sum(depths)).tolist())
        stem = nn.Sequential(nn.Conv2d(layout.bands, widths[0], 4, 4, bias=False), nn.BatchNorm2d(widths[0]))
        self.stages = nn.ModuleList(
            nn.Sequential(
                Halving(width // 2, width, activation) if stage else stem,
                *(Block(width, stage, activation, next(rates)) for _ in range(depth)),
            )
            for stage, (width, depth) in enumerate(zip(widths, depths, strict=True))
        )
        if layout.dense:
            self.channels, self.strides = list(widths), [4, 8, 16, 32]
            self.ends = nn.ModuleList(map(nn.BatchNorm2d, widths))
        else:
            self.channels, self.strides = [1280], [layout.chip]
            head = nn.Sequential(nn.AdaptiveAvgPool2d(1), nn.Conv2d(widths[-1], 1280, 1, bias=False), activation())
            self.ends = nn.ModuleList([head])
        for layer in self.modules():
            if isinstance(layer, nn.Conv2d | nn.Linear):
                nn.init.trunc_normal_(layer.weight, std=0.02)
                if layer.bias is not None:
                    nn.init.zeros_(layer.bias)

    def forward(self, images: Tensor) -> list[Tensor]:
        maps = [images]
        for stage in self.stages:
            maps.append(stage(maps[-1]))
        return [end(level) for end, level in zip(self.ends, maps[-len(self.ends) :], strict=True)]

    def joints(self) -> list[FeatureTap]:
        return list(map(FeatureTap, self.stages, self.channels))


@register_backbone("lwganet_l0")
class L0(Lwganet):
    widths, drop_path_rate = (32, 64, 128, 256), 0.0


@register_backbone("lwganet_l1")
class L1(Lwganet):
    widths = (64, 128, 256, 512)


@register_backbone("lwganet_l2")
class L2(Lwganet):
    widths, depths, activation = (96, 192, 384, 768), (1, 4, 4, 2), nn.ReLU
