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


class DeformableAttention(nn.Module):
    """Each query reads a few learned places around its own in the other map. Maps are (N, H, W, C)."""

    def __init__(self, width: int, most_heads: int, points: int) -> None:
        super().__init__()
        inner = max(1, width // 2)
        self.heads = max(heads for heads in range(1, most_heads + 1) if inner % heads == 0)
        self.offsets, self.weights = nn.Linear(width, 2 * self.heads * points), nn.Linear(width, self.heads * points)
        self.values, self.leave = nn.Linear(width, inner), nn.Linear(inner, width)
        angles = torch.arange(self.heads) * 2 * math.pi / self.heads
        directions = torch.stack([angles.cos(), angles.sin()], 1)
        directions = directions / directions.abs().amax(1, keepdim=True)
        self.offsets.bias.data = (directions[:, None] * torch.arange(1, points + 1)[:, None]).flatten()
        for start in (self.offsets.weight, self.weights.weight, self.weights.bias):
            nn.init.zeros_(start)

    def forward(self, queries: Tensor, other: Tensor) -> Tensor:
        height, width = queries.shape[1:3]
        exact = self.offsets.bias.dtype  # Sixteen bits cannot tell a large map's pixels apart.

        def by_head(values: Tensor) -> Tensor:
            """(N, H, W, heads × C) to (N × heads, H, W, C)."""
            return values.unflatten(3, (self.heads, -1)).movedim(3, 1).flatten(0, 1).to(exact)

        x, y = by_head(self.offsets(queries)).unflatten(3, (-1, 2)).unbind(4)
        rows, columns = (torch.arange(length, device=x.device) + 0.5 for length in (height, width))
        places = torch.stack([(x + columns[:, None]) / width, (y + rows[:, None, None]) / height], 4)
        values = by_head(self.values(other)).movedim(3, 1)
        read = grid_sample(values, 2 * places.flatten(1, 2) - 1, align_corners=False)
        summed = (read * by_head(self.weights(queries)).softmax(3).flatten(1, 2)[:, None]).sum(3)
        return self.leave(summed.unflatten(0, (-1, self.heads)).flatten(1, 2).mT.unflatten(1, (height, width)))


class Interaction(nn.Module):
    """On (N, H, W, C). It starts as the identity, since its gates and the frozen branch's share start at zero.

    HieraRS gives no sizes. These are those of PIIP, which it names as its model.
    """

    def __init__(self, width: int, heads: int, points: int) -> None:
        super().__init__()
        self.project = nn.Linear(width, width)
        self.query_norm, self.other_norm, self.feed_norm = (nn.LayerNorm(width, 1e-6) for _ in range(3))
        self.attention, hidden = DeformableAttention(width, heads, points), max(1, width // 4)
        self.narrow, self.widen = nn.Linear(width, hidden), nn.Linear(hidden, width)
        self.spread = nn.Sequential(nn.Conv2d(hidden, hidden, 3, padding=1, groups=hidden), nn.GELU())
        self.attention_gate, self.feed_gate = (nn.Parameter(torch.zeros(width)) for _ in range(2))
        self.shares = nn.Parameter(torch.tensor([1.0, 0.0]))

    def forward(self, own: Tensor, frozen: Tensor) -> Tensor:
        own = own + self.attention_gate * self.attention(self.query_norm(own), self.other_norm(self.project(frozen)))
        hidden = self.spread(self.narrow(self.feed_norm(own)).movedim(3, 1)).movedim(1, 3)
        own = own + self.feed_gate * self.widen(hidden)
        return self.shares[0] * own + self.shares[1] * frozen


def interact(unit: nn.Module, own: Tensor, frozen: Tensor, form: str = "NCHW", prefix: int = 0) -> Tensor:
    if form == "NHWC":
        return unit(own, frozen).to(own.dtype)
    if form == "NCHW":
        return unit(own.movedim(1, 3), frozen.movedim(1, 3)).movedim(3, 1).to(own.dtype)
    side = math.isqrt(own.shape[1] - prefix)
    maps = (tokens[:, prefix:].unflatten(1, (side, side)) for tokens in (own, frozen))
    return torch.cat([own[:, :prefix], unit(*maps).flatten(1, 2).to(own.dtype)], 1)


@contextmanager
def intercepted(joints: Sequence[FeatureTap], change: Callable[[int, Tensor], Tensor | None]) -> Iterator[None]:
    """Passes each joint's number and output through `change`. None leaves the output as it is."""

    def hook(number: int, module: nn.Module, inputs: Any, output: Tensor) -> Tensor | None:
        return change(number, output)

    handles = [joint.module.register_forward_hook(partial(hook, number)) for number, joint in enumerate(joints)]
    try:
        yield
    finally:
        for handle in handles:
            handle.remove()
