"""The encoder of the hyperspectral multi-label paper (table 1): linear layers on each pixel's spectrum."""

from collections.abc import Sequence
from itertools import pairwise

from pydantic import Field, PositiveInt
from torch import Tensor, nn

from landtree.models.backbones.base import Backbone
from landtree.plugins.registry import register_backbone
from landtree.utils.settings import Settings


class SpectralOptions(Settings):
    widths: list[PositiveInt] = Field([96, 64, 32], min_length=1, description="Each layer's features.")
    dropout: float = Field(0.3, ge=0, lt=1, description="After all layers but the last.")


def hidden_layers(widths: Sequence[int], dropout: float) -> nn.Sequential:
    return nn.Sequential(
        *(nn.Sequential(nn.Linear(*ends), nn.Dropout(dropout), nn.ReLU()) for ends in pairwise(widths))
    )


@register_backbone("spectral")
class Spectral(Backbone):
    Options = SpectralOptions

    def __init__(self, bands: int, options: SpectralOptions | None = None) -> None:
        super().__init__(bands, options)
        widths = [bands, *self.options.widths]
        self.channels, self.strides = widths[-1:], [1]
        self.layers = nn.Sequential(
            hidden_layers(widths[:-1], self.options.dropout), nn.Linear(widths[-2], widths[-1]), nn.ReLU()
        )

    def forward(self, images: Tensor) -> list[Tensor]:
        return [self.layers(images.movedim(1, -1)).movedim(-1, 1)]
