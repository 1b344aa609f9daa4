"""What it costs to map with a model."""

import math
import time

import torch
from torch import Tensor
from torch.utils.flop_counter import FlopCounterMode

from landtree.models.forest.head import ForestHead
from landtree.models.model import Model

TILE_PIXELS = 10_980**2
"""Those of a Sentinel-2 tile."""
# What a CPU could compute in the time that one sample takes to walk one tree, and to pass through any model.
_OPERATIONS_PER_TREE = 5000
_OPERATIONS_PER_SAMPLE = 50_000


def operations_per_pixel(model: Model) -> float:
    """Estimates the arithmetic of a map. Unlike a time, it is the same on every machine, so choices can rest on it."""
    side = model.metadata.chip
    with FlopCounterMode(display=False) as counter, torch.no_grad():
        model.network.eval()
        model.forward(torch.ones(1, len(model.bands), side, side, device=model.device))
    trees = sum(len(module.trees.roots) for module in model.network.modules() if isinstance(module, ForestHead))
    samples = side**2 if model.metadata.task_spec.dense else 1
    operations = counter.get_total_flops() + samples * (trees * _OPERATIONS_PER_TREE + _OPERATIONS_PER_SAMPLE)
    return operations / side**2 * _repeats(model)


def seconds_per_tile(model: Model, images: Tensor) -> float:
    """Times the model on some normalised chips, and scales that to a tile. Reading and writing are not included."""
    model.score(images[:1])  # The first pass also sets up kernels and trees.
    if model.network.reach is not None:  # It maps in large windows, whose margins count for less.
        per_side = math.isqrt(len(images))
        square = images[: per_side**2].unflatten(0, (per_side, per_side))
        images = square.permute(2, 0, 3, 1, 4).flatten(3, 4).flatten(1, 2)[None]
    started = time.perf_counter()
    model.score(images)[-1].cpu()
    return scale_to_tile(model, time.perf_counter() - started, images[:, 0].numel())


def scale_to_tile(model: Model, seconds: float, pixels: int) -> float:
    """Scales the time that the model took for some pixels to a whole tile, with its overlapping windows."""
    return seconds * TILE_PIXELS / pixels * _repeats(model)


def _repeats(model: Model) -> float:
    """Returns how many windows cover a pixel, on average."""
    return (1 - model.choose_windows()[1]) ** -2 if model.metadata.task_spec.dense else 1.0
