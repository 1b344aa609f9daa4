"""A small network on each pixel's spectrum."""

from pydantic import Field
from torch import Tensor, nn

from landtree.models.backbones.base import Backbone
from landtree.plugins.registry import register_backbone
from landtree.utils.settings import Settings


class PixelOptions(Settings):
    width: int = Field(64, ge=1, description="Features per layer.")
    layers: int = Field(2, ge=1, description="Layers that see one pixel.")
    context: int = Field(0, ge=0, description="3×3 layers after those; each looks one pixel further.")


@register_backbone("pixel")
class Pixel(Backbone):
    """A multilayer perceptron at full resolution. It suits many bands and few labels."""

    Options = PixelOptions

    def __init__(self, bands: int, options: PixelOptions | None = None) -> None:
        super().__init__(bands, options)
        width = self.options.width
        self.channels, self.strides = [width], [1]
        self.layers = nn.Sequential()
        for index, kernel in enumerate([1] * self.options.layers + [3] * self.options.context):
            convolution = nn.Conv2d(width if index else bands, width, kernel, padding=kernel // 2, bias=False)
            self.layers.extend([convolution, nn.BatchNorm2d(width), nn.ReLU(inplace=True)])

    def forward(self, images: Tensor) -> list[Tensor]:
        return [self.layers(images)]
