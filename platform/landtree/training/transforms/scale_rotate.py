"""Rescaling and rotation by any angle, done together so that a chip is resampled once."""

import math

import numpy as np
import torch
from pydantic import Field, PositiveFloat
from torch import Tensor
from torch.nn.functional import affine_grid, grid_sample

from landtree.plugins.registry import register_transform
from landtree.taxonomy import UNLABELLED
from landtree.training.transforms.base import ChipBatch, ChipDraws, Transform, TransformOptions


class ScaleRotateOptions(TransformOptions):
    scale: tuple[PositiveFloat, PositiveFloat] = Field(
        (1.0, 1.0), description="Rescale by a factor from this range, then crop a chip at a random place."
    )
    rotate: float = Field(0, ge=0, le=180, description="Rotate by up to this many degrees, either way.")
    rotation_steps: tuple[PositiveFloat, PositiveFloat] | None = Field(
        None, description="Turn objects by any multiple of these degrees: the first if whole, the second if tiled."
    )


@register_transform("scale-rotate")
class ScaleRotate(Transform):
    """Interpolates images bilinearly, and takes the nearest pixel of masks and labels."""

    Options = ScaleRotateOptions
    draws_per_chip = 4

    def apply(self, batch: ChipBatch, draws: ChipDraws) -> ChipBatch:
        if not self.options.rotate and not self.options.rotation_steps and self.options.scale == (1, 1):
            return batch
        grid = affine_grid(self._choose_affines(batch, draws.uniform), list(batch.images.shape), align_corners=False)
        # A scene has no labels or object mask to misplace, so its corners are filled by reflection.
        is_scene = not batch.dense and batch.tiled is None
        padding = "reflection" if is_scene else "zeros"
        image_padding = "border" if batch.dense else padding

        images = grid_sample(batch.images, grid, padding_mode=image_padding, align_corners=False)
        valid = grid_sample(batch.valid[:, None].float(), grid, "nearest", padding, align_corners=False) > 0
        labels = _resample_labels(batch.labels, grid) if batch.dense else batch.labels
        return batch.replace(images=images * valid, valid=valid[:, 0], labels=labels)

    def _choose_affines(self, batch: ChipBatch, uniform: np.ndarray) -> Tensor:
        whole_step, tile_step = self.options.rotation_steps or (None, None)
        affines = self._build_affines(uniform, whole_step).to(batch.images, non_blocking=True)
        if batch.tiled is None or tile_step is None:
            return affines
        tile_affines = self._build_affines(uniform, tile_step).to(batch.images, non_blocking=True)
        return torch.where(batch.tiled[:, None, None], tile_affines, affines)

    def _build_affines(self, uniform: np.ndarray, angle_step: float | None) -> Tensor:
        """Returns (N, 2, 3): the maps from a place in the new chip to the place in the old one, both from −1 to 1."""
        scale_draw = uniform[:, 0]
        angle_draw = uniform[:, 1]
        shift_draws = uniform[:, 2:]

        low, high = self.options.scale
        inverse_scale = 1 / (low * (high / low) ** scale_draw)
        if angle_step:
            angle = np.radians(np.floor(angle_draw * 360 / angle_step) * angle_step)
        else:
            angle = math.radians(self.options.rotate) * (2 * angle_draw - 1)
        shift = np.abs(1 - inverse_scale)[:, None] * (2 * shift_draws - 1)

        cos = inverse_scale * np.cos(angle)
        sin = inverse_scale * np.sin(angle)
        return torch.from_numpy(np.stack([cos, -sin, shift[:, 0], sin, cos, shift[:, 1]], 1).reshape(-1, 2, 3))


def _resample_labels(labels: Tensor, grid: Tensor) -> Tensor:
    # The labels are shifted so that the zeros which pad the chip come out as UNLABELLED.
    shifted = grid_sample((labels[:, None] - UNLABELLED).float(), grid, "nearest", align_corners=False)
    return shifted[:, 0].to(labels.dtype) + UNLABELLED
