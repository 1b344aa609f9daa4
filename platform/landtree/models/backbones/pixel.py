"""A small network on each pixel's spectrum."""

from pydantic import Field
from torch import Tensor, nn

from landtree.models.backbones.base import Backbone, BackboneOptions
from landtree.plugins.registry import register_backbone


class PixelOptions(BackboneOptions):
    width: int = Field(64, ge=1, description="Features per layer.")
    layers: int = Field(2, ge=1, description="Layers that see one pixel.")
    context: int = Field(0, ge=0, description="3×3 layers after those; each looks one pixel further.")


@register_backbone("pixel")
class PixelMlp(Backbone):
    """A multilayer perceptron at full resolution. It suits many bands and few labels."""

    Options = PixelOptions

    def __init__(self, bands: int, options: PixelOptions | None = None) -> None:
        super().__init__(bands, options)
        width = self.options.width
        self.channels = [width]
        self.strides = [1]
        self.layers = nn.Sequential()
        in_channels = bands
        for kernel in [1] * self.options.layers + [3] * self.options.context:
            convolution = nn.Conv2d(in_channels, width, kernel, padding=kernel // 2, bias=False)
            self.layers.extend([convolution, nn.BatchNorm2d(width), nn.ReLU(inplace=True)])
            in_channels = width

    def forward(self, images: Tensor) -> list[Tensor]:
        return [self.layers(images)]
