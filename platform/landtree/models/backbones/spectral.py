"""The encoder of the hyperspectral multi-label paper (table 1): linear layers on each pixel's spectrum."""

from collections.abc import Sequence
from itertools import pairwise

from pydantic import Field, PositiveInt
from torch import Tensor, nn

from landtree.models.backbones.base import Backbone, BackboneOptions
from landtree.plugins.registry import register_backbone


class SpectralOptions(BackboneOptions):
    widths: list[PositiveInt] = Field([96, 64, 32], min_length=1, description="Each layer's features.")
    dropout: float = Field(0.3, ge=0, lt=1, description="After all layers but the last.")


def hidden_layers(widths: Sequence[int], dropout: float) -> nn.Sequential:
    """Builds a linear layer with dropout and ReLU from each width to the next."""
    layers = [
        nn.Sequential(nn.Linear(in_features, out_features), nn.Dropout(dropout), nn.ReLU())
        for in_features, out_features in pairwise(widths)
    ]
    return nn.Sequential(*layers)


@register_backbone("spectral")
class SpectralEncoder(Backbone):
    """Compresses each pixel's spectrum, without looking at its neighbours."""

    Options = SpectralOptions

    def __init__(self, bands: int, options: SpectralOptions | None = None) -> None:
        super().__init__(bands, options)
        hidden_widths = [bands, *self.options.widths[:-1]]
        output_width = self.options.widths[-1]
        self.channels = [output_width]
        self.strides = [1]
        self.layers = nn.Sequential(
            hidden_layers(hidden_widths, self.options.dropout), nn.Linear(hidden_widths[-1], output_width), nn.ReLU()
        )

    def forward(self, images: Tensor) -> list[Tensor]:
        spectra = images.movedim(1, -1)
        return [self.layers(spectra).movedim(-1, 1)]
