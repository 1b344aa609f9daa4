"""TransLU's branch interaction unit and branch merging (HieraRS, equations 7 and 8)."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import grid_sample

from landtree.models.backbones.base import FeatureTap

_NORM_EPS = 1e-6


class DeformableAttention(nn.Module):
    """Each query samples a context map at a few learned offsets from its own position. Maps are (N, H, W, C)."""

    def __init__(self, width: int, max_heads: int, points: int) -> None:
        super().__init__()
        value_width = max(1, width // 2)
        self.heads = max(heads for heads in range(1, max_heads + 1) if value_width % heads == 0)
        self.offsets = nn.Linear(width, 2 * self.heads * points)
        self.weights = nn.Linear(width, self.heads * points)
        self.values = nn.Linear(width, value_width)
        self.leave = nn.Linear(value_width, width)
        """The output projection."""
        self.offsets.bias.data = _initial_offsets(self.heads, points)
        for parameter in (self.offsets.weight, self.weights.weight, self.weights.bias):
            nn.init.zeros_(parameter)

    def forward(self, queries: Tensor, context: Tensor) -> Tensor:
        height, width = queries.shape[1:3]
        positions = self._sampling_positions(queries)
        values = self._split_heads(self.values(context)).movedim(3, 1)
        sampled = grid_sample(values, 2 * positions.flatten(1, 2) - 1, align_corners=False)
        attention = self._split_heads(self.weights(queries)).softmax(3).flatten(1, 2)
        attended = (sampled * attention[:, None]).sum(3)  # (N × heads, C, H × W)
        joined_heads = attended.unflatten(0, (-1, self.heads)).flatten(1, 2)
        return self.leave(joined_heads.mT.unflatten(1, (height, width)))

    def _sampling_positions(self, queries: Tensor) -> Tensor:
        """Returns x and y as fractions of the map's size, shaped (N × heads, H, W, points, 2)."""
        height, width = queries.shape[1:3]
        x_offsets, y_offsets = self._split_heads(self.offsets(queries)).unflatten(3, (-1, 2)).unbind(4)
        row_centres = torch.arange(height, device=queries.device) + 0.5
        column_centres = torch.arange(width, device=queries.device) + 0.5
        x = (x_offsets + column_centres[:, None]) / width
        y = (y_offsets + row_centres[:, None, None]) / height
        return torch.stack([x, y], 4)

    def _split_heads(self, maps: Tensor) -> Tensor:
        """Reshapes (N, H, W, heads × C) to (N × heads, H, W, C)."""
        by_head = maps.unflatten(3, (self.heads, -1)).movedim(3, 1).flatten(0, 1)
        return by_head.to(self.offsets.bias.dtype)  # Sixteen bits cannot tell a large map's pixels apart.


def _initial_offsets(heads: int, points: int) -> Tensor:
    """Gives each head a direction, and its points the distances 1, 2, 3 … along that."""
    angles = torch.arange(heads) * 2 * math.pi / heads
    directions = torch.stack([angles.cos(), angles.sin()], 1)
    directions = directions / directions.abs().amax(1, keepdim=True)
    distances = torch.arange(1, points + 1)
    return (directions[:, None] * distances[:, None]).flatten()


class Interaction(nn.Module):
    """Lets the frozen branch's features (N, H, W, C) into the trained branch's, by attention and a feed-forward block.

    It starts as the identity, since its gates and the frozen branch's share start at zero. HieraRS gives no sizes.
    These are those of PIIP, which it names as its model.
    """

    def __init__(self, width: int, heads: int, points: int) -> None:
        super().__init__()
        hidden = max(1, width // 4)
        self.project = nn.Linear(width, width)
        self.query_norm = nn.LayerNorm(width, _NORM_EPS)
        self.other_norm = nn.LayerNorm(width, _NORM_EPS)
        self.feed_norm = nn.LayerNorm(width, _NORM_EPS)
        self.attention = DeformableAttention(width, heads, points)
        self.narrow = nn.Linear(width, hidden)
        self.widen = nn.Linear(hidden, width)
        self.spread = nn.Sequential(nn.Conv2d(hidden, hidden, 3, padding=1, groups=hidden), nn.GELU())
        self.attention_gate = nn.Parameter(torch.zeros(width))
        self.feed_gate = nn.Parameter(torch.zeros(width))
        self.shares = nn.Parameter(torch.tensor([1.0, 0.0]))

    def forward(self, trained: Tensor, frozen: Tensor) -> Tensor:
        attended = self.attention(self.query_norm(trained), self.other_norm(self.project(frozen)))
        trained = trained + self.attention_gate * attended
        hidden = self.narrow(self.feed_norm(trained))
        hidden = self.spread(hidden.movedim(3, 1)).movedim(1, 3)
        trained = trained + self.feed_gate * self.widen(hidden)
        return self.shares[0] * trained + self.shares[1] * frozen


def interact(interaction: nn.Module, trained: Tensor, frozen: Tensor, form: str = "NCHW", prefix: int = 0) -> Tensor:
    """Applies an `Interaction` to features in a backbone's own layout.

    Args:
        interaction: The module, which takes channels-last maps.
        trained: The trained branch's features.
        frozen: The frozen branch's, of the same shape.
        form: "NCHW", "NHWC", or any other for the tokens (N, L, C) of a square map.
        prefix: How many tokens at the start are no part of the map. They pass unchanged.

    Returns:
        Features with the shape and type of `trained`.
    """
    if form == "NHWC":
        return interaction(trained, frozen).to(trained.dtype)
    if form == "NCHW":
        return interaction(trained.movedim(1, 3), frozen.movedim(1, 3)).movedim(3, 1).to(trained.dtype)
    side = math.isqrt(trained.shape[1] - prefix)
    prefix_tokens = trained[:, :prefix]
    trained_map = trained[:, prefix:].unflatten(1, (side, side))
    frozen_map = frozen[:, prefix:].unflatten(1, (side, side))
    map_tokens = interaction(trained_map, frozen_map).flatten(1, 2).to(trained.dtype)
    return torch.cat([prefix_tokens, map_tokens], 1)


@contextmanager
def intercept_outputs(taps: Sequence[FeatureTap], callback: Callable[[int, Tensor], Tensor | None]) -> Iterator[None]:
    """Calls `callback` with each tap's index and output. What it returns replaces the output, unless that is None."""

    def hook(index: int, module: nn.Module, inputs: Any, output: Tensor) -> Tensor | None:
        return callback(index, output)

    handles = [tap.module.register_forward_hook(partial(hook, index)) for index, tap in enumerate(taps)]
    try:
        yield
    finally:
        for handle in handles:
            handle.remove()
