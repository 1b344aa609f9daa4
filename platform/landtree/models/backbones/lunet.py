"""An approximation of LuNet (Yang, Rottensteiner and Heipke), whose layers are not published."""

import torch
from pydantic import Field, PositiveInt
from torch import Tensor, nn
from torch.nn.functional import affine_grid, grid_sample

from landtree.models.backbones.base import InputSpecBackbone
from landtree.models.input_spec import WHOLE_CHIPS, InputSpec
from landtree.plugins.registry import register_backbone
from landtree.utils.settings import Settings


class LunetOptions(Settings):
    width: PositiveInt = Field(32, description="Channels of the first block. Each branch ends in eight times as many.")
    blocks: int = Field(4, ge=1, le=4, description="Blocks before the branches; each halves the map.")


def _block(before: int, width: int) -> nn.Sequential:
    convolution = nn.Conv2d(before, width, 3, padding=1, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(width), nn.ReLU(inplace=True), nn.MaxPool2d(2, ceil_mode=True))


def bounding_boxes(masks: Tensor) -> Tensor:
    """(N, H, W) to the affines (N, 2, 3) that show each mask's box. An empty mask shows the whole chip."""
    spans = []
    for hits in (masks.any(1), masks.any(2)):
        before, after = hits.float().argmax(1) / hits.shape[1], hits.flip(1).float().argmax(1) / hits.shape[1]
        spans.append((1 - before - after, before - after))
    (across, x), (down, y) = spans
    zero = torch.zeros_like(x)
    return torch.stack([across, zero, x, zero, down, y], 1).view(-1, 2, 3)


@register_backbone("lunet")
class Lunet(InputSpecBackbone):
    """After shared blocks, one branch sees the whole map, and the other the object's box, rescaled to that size."""

    Options = LunetOptions
    tasks = WHOLE_CHIPS

    def __init__(self, layout: InputSpec, options: LunetOptions | None = None) -> None:
        super().__init__(layout, options)
        widths, end = [self.options.width * 2**block for block in range(self.options.blocks)], 8 * self.options.width
        self.channels, self.strides = [2 * end], [layout.chip]
        self.shared = nn.Sequential(*map(_block, [layout.bands, *widths], widths))
        self.whole, self.region = (nn.Sequential(_block(widths[-1], end), _block(end, end)) for _ in range(2))

    def forward(self, images: Tensor) -> list[Tensor]:
        region = features = self.shared(images)
        if self.layout.task == "object":
            exact = features.to(torch.promote_types(features.dtype, torch.float32))
            grid = affine_grid(bounding_boxes(images[:, -1] > 0.25).to(exact), list(exact.shape), align_corners=False)
            region = grid_sample(exact, grid.to(exact), padding_mode="border", align_corners=False)
        return [torch.cat([self.whole(features), self.region(region)], 1).mean((2, 3), keepdim=True)]
