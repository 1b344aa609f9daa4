"""A Transformer over each pixel's time series (Rußwurm and Körner)."""

import torch
from pydantic import Field, PositiveInt
from torch import Tensor, nn

from landtree.models.backbones.base import SeriesBackbone
from landtree.models.input_spec import InputSpec
from landtree.plugins.registry import register_backbone
from landtree.utils.settings import Settings


class TransformerOptions(Settings):
    width: int = Field(64, ge=2, multiple_of=2, description="Features per date.")
    layers: PositiveInt = Field(5, description="Encoder layers.")
    heads: PositiveInt = Field(2, description="Attention heads.")
    dropout: float = Field(0.018, ge=0, lt=1, description="In the encoder layers.")
    positions: bool = Field(False, description="Add sinusoidal positions. Without them, it is blind to dates' order.")


@register_backbone("pixel-transformer")
class PixelTransformer(SeriesBackbone):
    Options = TransformerOptions
    positions: Tensor

    def __init__(self, layout: InputSpec, options: TransformerOptions | None = None) -> None:
        super().__init__(layout, options)
        width, heads, dropout = self.options.width, self.options.heads, self.options.dropout
        self.channels, self.enter = [width], nn.Linear(self.bands, width)
        angles = torch.arange(self.steps)[:, None] / 10_000 ** (torch.arange(0, width, 2) / width)
        self.register_buffer("positions", torch.stack([angles.sin(), angles.cos()], 2).flatten(1), persistent=False)
        self.layers = nn.Sequential(
            nn.Dropout(0.1) if self.options.positions else nn.ReLU(),
            *(
                nn.TransformerEncoderLayer(width, heads, 2 * width, dropout, batch_first=True)
                for _ in range(self.options.layers)
            ),
            nn.LayerNorm(width),
        )

    def encode(self, series: Tensor) -> Tensor:
        pixels = self.enter(series.permute(0, 3, 4, 1, 2))
        if self.options.positions:
            pixels = pixels + self.positions
        return self.layers(pixels.flatten(0, 2)).amax(1).relu().unflatten(0, pixels.shape[:3]).movedim(-1, 1)
