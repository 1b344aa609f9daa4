"""A small network at full resolution, for few labels and many bands."""

import torch
from pydantic import Field, PositiveInt, field_validator
from torch import Tensor, nn

from landtree.models.backbones.base import Backbone, BackboneOptions
from landtree.models.backbones.whitening import Whitening
from landtree.models.input_spec import MAX_REACH
from landtree.models.normalisation import has_data
from landtree.plugins.registry import register_backbone

_COMPONENTS = 32


class ContextOptions(BackboneOptions):
    width: int = Field(32, ge=1, description="Features per layer.")
    dilations: list[PositiveInt] = Field(
        [1, 2, 4], description="A residual 3×3 layer for each. Their sum is how many pixels far the network looks."
    )

    @field_validator("dilations")
    @classmethod
    def _check_reach(cls, dilations: list[int]) -> list[int]:
        if sum(dilations) > MAX_REACH:
            raise ValueError(f"they may add up to {MAX_REACH} at most.")
        return dilations


@register_backbone("context")
class ContextNetwork(Backbone):
    """Two layers on each pixel's spectrum, then dilated layers on its neighbours. The head reads both results."""

    Options = ContextOptions

    def __init__(self, bands: int, options: ContextOptions | None = None) -> None:
        super().__init__(bands, options)
        width = self.options.width
        self.channels = [2 * width]
        self.strides = [1]
        self.reach_in_pixels = sum(self.options.dilations)
        self.whitening = Whitening(bands, _COMPONENTS)
        self.spectrum = nn.Sequential(_layer(_COMPONENTS, width), _layer(width, width))
        self.neighbours = nn.ModuleList(_layer(width, width, 3, dilation) for dilation in self.options.dilations)

    def fit_to_pixels(self, pixels: Tensor) -> None:
        self.whitening.fit(pixels)

    def forward(self, images: Tensor) -> list[Tensor]:
        # Masking makes a gap look the same as the ground beyond the image's edge.
        valid = has_data(images)
        spectrum = self.spectrum(self.whitening(images))
        context = spectrum
        for layer in self.neighbours:
            context = context + layer(context * valid)
        return [torch.cat([spectrum, context], 1)]


def _layer(in_channels: int, out_channels: int, kernel: int = 1, dilation: int = 1) -> nn.Module:
    padding = dilation * (kernel // 2)
    convolution = nn.Conv2d(in_channels, out_channels, kernel, padding=padding, dilation=dilation, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(out_channels), nn.ReLU(inplace=True))
