"""The spatio-temporal Swin encoder of the SAHC paper, after RSTT (Geng et al.)."""

import torch
from pydantic import Field, PositiveInt, model_validator
from timm.layers import DropPath, Mlp
from torch import Tensor, nn
from torch.nn.functional import leaky_relu, pad, scaled_dot_product_attention

from landtree.models.backbones.base import SeriesBackbone
from landtree.models.input_spec import InputSpec
from landtree.plugins.registry import register_backbone
from landtree.utils.settings import Settings


class SwinOptions(Settings):
    widths: list[PositiveInt] = Field([96, 128, 192, 256], min_length=1, description="Each stage's channels.")
    depths: list[PositiveInt] = Field([2, 2, 4, 4], description="Its blocks.")
    heads: list[PositiveInt] = Field([4, 4, 8, 8], description="Its attention heads.")
    windows: list[PositiveInt] = Field(
        [3, 7, 5, 3], description="The side of its windows. They span all dates, so long series need small ones."
    )
    drop_path_rate: float = Field(0.1, ge=0, lt=1, description="Stochastic depth.")

    @model_validator(mode="after")
    def _one_entry_a_stage(self) -> "SwinOptions":
        if not len(self.widths) == len(self.depths) == len(self.heads) == len(self.windows):
            raise ValueError("`widths`, `depths`, `heads` and `windows` need an entry for each stage.")
        return self


def _windows(values: Tensor, side: int) -> Tensor:
    """(N, T, H, W, C) to (N, windows, T × side², C)."""
    parts = values.unflatten(3, (-1, side)).unflatten(2, (-1, side))
    return parts.permute(0, 2, 4, 1, 3, 5, 6).flatten(3, 5).flatten(1, 2)


class Block(nn.Module):
    """On (N, T, H, W, C). A window spans all dates, and every second block shifts it in space."""

    def __init__(self, width: int, heads: int, steps: int, side: int, shifted: bool, drop_path: float) -> None:
        super().__init__()
        self.heads, self.steps, self.side, self.shifted = heads, steps, side, shifted
        self.enter, self.leave = nn.Linear(width, 3 * width), nn.Linear(width, width)
        self.offsets = nn.Parameter(torch.empty(heads, (2 * steps - 1) * (2 * side - 1) ** 2))
        nn.init.trunc_normal_(self.offsets, std=0.02)
        self.norm, self.drop = nn.LayerNorm(width), DropPath(drop_path)
        self.feed_forward = nn.Sequential(nn.LayerNorm(width), Mlp(width, 2 * width))

    def forward(self, features: Tensor) -> Tensor:
        features = features + self.drop(self._attend(self.norm(features)))
        return features + self.drop(self.feed_forward(features))

    def _attend(self, features: Tensor) -> Tensor:
        (height, width), side = features.shape[2:4], self.side
        shift = side // 2 if self.shifted and min(height, width) > side else 0
        padded = pad(features, (0, 0, 0, -width % side, 0, -height % side)).roll((-shift, -shift), (2, 3))
        tokens = self.enter(_windows(padded, side))
        heads = tokens.unflatten(3, (3, self.heads, -1)).permute(3, 0, 1, 4, 2, 5).flatten(2, 3)
        bias = self._bias(padded.shape[2], padded.shape[3], shift).flatten(0, 1)[None].to(tokens.dtype)
        attended = scaled_dot_product_attention(heads[0], heads[1], heads[2], bias)
        attended = self.leave(attended.unflatten(1, (-1, self.heads)).transpose(2, 3).flatten(3))
        parts = attended.unflatten(2, (self.steps, side, side)).unflatten(1, (padded.shape[2] // side, -1))
        whole = parts.permute(0, 3, 1, 4, 2, 5, 6).flatten(4, 5).flatten(2, 3)
        return whole.roll((shift, shift), (2, 3))[:, :, :height, :width]

    def _bias(self, height: int, width: int, shift: int) -> Tensor:
        """(windows, heads, tokens, tokens): learned by offset, and −100 between pixels that the shift wrapped."""
        device, span = self.offsets.device, 2 * self.side - 1
        steps, sides = torch.arange(self.steps, device=device), torch.arange(self.side, device=device)
        places = ((steps[:, None, None] * span + sides[:, None]) * span + sides).flatten()
        bias = self.offsets[:, places[:, None] - places + self.offsets.shape[1] // 2]
        rows, columns = (torch.arange(length, device=device) >= length - shift for length in (height, width))
        zones = (2 * rows[:, None] + columns).expand(1, self.steps, -1, -1)[..., None]
        zones = _windows(zones, self.side)[0]
        return bias - 100.0 * (zones != zones.mT)[:, None]


@register_backbone("temporal-swin")
class TemporalSwin(SeriesBackbone):
    """The authors' convolutions between stages shrink 9×9 pixels to 3×3. We pad them, so that every pixel is mapped."""

    Options = SwinOptions

    def __init__(self, layout: InputSpec, options: SwinOptions | None = None) -> None:
        super().__init__(layout, options)
        widths, depths = self.options.widths, self.options.depths
        self.channels, self.pixels_at_once = widths[-1:], 2**14 // self.steps
        self.norm = nn.LayerNorm([self.steps, self.bands])
        self.convolutions = nn.ModuleList(
            nn.Conv2d(before, width, 3, padding=1, bias=not stage)
            for stage, (before, width) in enumerate(zip([self.bands, *widths], widths, strict=False))
        )
        rates = iter(torch.linspace(0, self.options.drop_path_rate, sum(depths)).tolist())
        stages = zip(widths, depths, self.options.heads, self.options.windows, strict=True)
        self.stages = nn.ModuleList(
            nn.Sequential(
                nn.LayerNorm(width) if stage else nn.Identity(),
                *(Block(width, heads, self.steps, side, block % 2 == 1, next(rates)) for block in range(depth)),
            )
            for stage, (width, depth, heads, side) in enumerate(stages)
        )
        for layer in self.modules():
            if isinstance(layer, nn.Linear):
                nn.init.trunc_normal_(layer.weight, std=0.02)
                nn.init.zeros_(layer.bias)

    def encode(self, series: Tensor) -> Tensor:
        features = self.norm(series.permute(0, 3, 4, 1, 2)).permute(0, 3, 1, 2, 4)
        for number, (convolution, stage) in enumerate(zip(self.convolutions, self.stages, strict=True)):
            features = convolution(features.flatten(0, 1).movedim(-1, 1)).movedim(1, -1).unflatten(0, (-1, self.steps))
            features = stage(features if number else leaky_relu(features))
        return features.amax(1).movedim(-1, 1)
