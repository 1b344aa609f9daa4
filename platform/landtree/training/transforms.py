"""Random changes of geometry, applied to whole batches on the training device."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import affine_grid, grid_sample

from landtree.config.train import AugmentConfig
from landtree.taxonomy import UNLABELLED

DRAWS = 7


def augment(
    images: Tensor,
    valid: Tensor,
    labels: Tensor,
    settings: AugmentConfig,
    draws: np.ndarray,
    tiled: Tensor | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """Images (N, bands, S, S), masks (N, S, S) and labels (N, S, S) or (N,), moved together.

    `draws` is (N, DRAWS) uniform numbers. With them given, a chip's change does not depend on its worker.
    `tiled` is given for objects: whether each chip is one of several of its object.
    """
    dense = labels.ndim == 3
    planes = [images, valid[:, None], *([labels[:, None]] if dense else [])]
    if settings.flip or settings.quarter_turns:
        order = _pixel_orders(images.shape[-1], settings, draws, images.device)
        planes = [
            plane.flatten(2).gather(2, order[:, None].expand(-1, plane.shape[1], -1)).view(plane.shape)
            for plane in planes
        ]
    if settings.rotate or settings.rotation_steps or settings.scale != (1, 1):
        steps = settings.rotation_steps or [None]
        affines = [_affines(settings, draws, step).to(images, non_blocking=True) for step in steps]
        chosen = affines[0] if tiled is None else torch.where(tiled[:, None, None] > 0, affines[-1], affines[0])
        grid = affine_grid(chosen, list(images.shape), align_corners=False)
        # A scene has no labels or mask to misplace, so its corners are filled by reflection.
        mode = "zeros" if dense or tiled is not None else "reflection"
        planes[0] = grid_sample(planes[0], grid, padding_mode="border" if dense else mode, align_corners=False)
        planes[1] = grid_sample(planes[1].float(), grid, "nearest", mode, align_corners=False) > 0
        planes[0] = planes[0] * planes[1]
        if dense:
            shifted = grid_sample((planes[2] - UNLABELLED).float(), grid, "nearest", align_corners=False)
            planes[2] = shifted.to(labels.dtype) + UNLABELLED
    return planes[0], planes[1][:, 0], planes[2][:, 0] if dense else labels


def _pixel_orders(side: int, settings: AugmentConfig, draws: np.ndarray, device: torch.device) -> Tensor:
    """(N, side²): where each pixel comes from after the flips and turns."""
    pixels = torch.arange(side * side, device=device).view(side, side)
    orders = []
    for vertical, horizontal, turns in draws[:, :3].tolist():
        axes = [axis for axis, draw in enumerate((vertical, horizontal)) if settings.flip and draw < 0.5]
        orders.append(pixels.flip(axes).rot90(int(turns * 4) if settings.quarter_turns else 0).flatten())
    return torch.stack(orders)


def _affines(settings: AugmentConfig, draws: np.ndarray, step: float | None) -> Tensor:
    """(N, 2, 3): from a place in the new chip to the place in the old one, both from −1 to 1."""
    low, high = settings.scale
    reach = 1 / (low * (high / low) ** draws[:, 3])
    angle = math.radians(settings.rotate) * (2 * draws[:, 4] - 1)
    if step:
        angle = np.radians(np.floor(draws[:, 4] * 360 / step) * step)
    shift = np.abs(1 - reach)[:, None] * (2 * draws[:, 5:7] - 1)
    cos, sin = reach * np.cos(angle), reach * np.sin(angle)
    return torch.from_numpy(np.stack([cos, -sin, shift[:, 0], sin, cos, shift[:, 1]], 1).reshape(-1, 2, 3))
