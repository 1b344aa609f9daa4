"""An approximation of LuNet (Yang, Rottensteiner and Heipke), whose layers are not published."""

from itertools import pairwise

import torch
from pydantic import Field, PositiveInt
from torch import Tensor, nn
from torch.nn.functional import affine_grid, grid_sample

from landtree.models.backbones.base import BackboneOptions, InputSpecBackbone
from landtree.models.input_spec import InputSpec
from landtree.plugins.registry import register_backbone
from landtree.tasks import CLASSIFICATION_TASKS

# Augmentation interpolates the mask, which blurs its edges.
_MASK_THRESHOLD = 0.25


class LunetOptions(BackboneOptions):
    width: PositiveInt = Field(32, description="Channels of the first block. Each branch ends in eight times as many.")
    blocks: int = Field(4, ge=1, le=4, description="Blocks before the branches; each halves the map.")


def _conv_blocks(*widths: int) -> nn.Sequential:
    """Builds a block from each width to the next. Each halves the map."""
    blocks = [
        nn.Sequential(
            nn.Conv2d(in_channels, out_channels, 3, padding=1, bias=False),
            nn.BatchNorm2d(out_channels),
            nn.ReLU(inplace=True),
            nn.MaxPool2d(2, ceil_mode=True),
        )
        for in_channels, out_channels in pairwise(widths)
    ]
    return nn.Sequential(*blocks)


def bounding_box_affines(masks: Tensor) -> Tensor:
    """Computes the affines (N, 2, 3) that zoom in on the masks (N, H, W). An empty mask gets the whole chip."""
    x_scale, x_centre = _measure_extent(masks.any(1))
    y_scale, y_centre = _measure_extent(masks.any(2))
    zero = torch.zeros_like(x_centre)
    return torch.stack([x_scale, zero, x_centre, zero, y_scale, y_centre], 1).view(-1, 2, 3)


def _measure_extent(occupied: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the share of an axis (N, length) that the mask spans, and that span's centre between −1 and 1."""
    length = occupied.shape[1]
    margin_before = occupied.float().argmax(1) / length
    margin_after = occupied.flip(1).float().argmax(1) / length
    return 1 - margin_before - margin_after, margin_before - margin_after


def _zoom_to_masks(features: Tensor, masks: Tensor) -> Tensor:
    """Resamples each mask's bounding box to the size of the whole map, in at least float32."""
    features = features.to(torch.promote_types(features.dtype, torch.float32))
    grid = affine_grid(bounding_box_affines(masks).to(features), list(features.shape), align_corners=False)
    return grid_sample(features, grid.to(features), padding_mode="border", align_corners=False)


@register_backbone("lunet")
class Lunet(InputSpecBackbone):
    """After shared blocks, one branch sees the whole map, and the other the object's box, rescaled to that size."""

    Options = LunetOptions
    tasks = CLASSIFICATION_TASKS

    def __init__(self, input_spec: InputSpec, options: LunetOptions | None = None) -> None:
        super().__init__(input_spec, options)
        shared_widths = [self.options.width * 2**block for block in range(self.options.blocks)]
        branch_width = 8 * self.options.width
        self.channels = [2 * branch_width]
        self.strides = [input_spec.chip]
        self.has_object_mask = input_spec.task_spec.has_object_mask
        self.shared = _conv_blocks(input_spec.bands, *shared_widths)
        self.whole = _conv_blocks(shared_widths[-1], branch_width, branch_width)
        self.region = _conv_blocks(shared_widths[-1], branch_width, branch_width)

    def forward(self, images: Tensor) -> list[Tensor]:
        features = self.shared(images)
        region = _zoom_to_masks(features, images[:, -1] > _MASK_THRESHOLD) if self.has_object_mask else features
        branches = torch.cat([self.whole(features), self.region(region)], 1)
        return [branches.mean((2, 3), keepdim=True)]
