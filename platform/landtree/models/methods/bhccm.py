"""The bidirectional hierarchical consistency constraint mechanism (BHCCM) of HieraRS, by Ai, Liu, Jiang and Gu."""

from collections.abc import Sequence
from typing import Any, ClassVar, Literal

import torch
from pydantic import Field, NonNegativeFloat, PositiveInt
from torch import Tensor, nn

from landtree.models.methods.base import LevelHeads, LevelOptions, MethodOptions
from landtree.models.methods.hook_types import Outputs
from landtree.plugins.registry import register_method
from landtree.taxonomy import Taxonomy


class BhccmOptions(LevelOptions):
    fusion: Literal["both", "coarse-to-fine", "fine-to-coarse", "none"] = Field(
        "both", description="Which way the levels' scores flow."
    )
    path_loss: bool = Field(True, description="Add the loss over whole paths.")
    path_weight: NonNegativeFloat = Field(1.0, description="α: the weight of the path loss.")
    reduction: PositiveInt = Field(4, description="Source classes per hidden unit of the channel attention.")


class MergingBlock(nn.Module):
    """Projects one level's logits onto another level's classes, with channel and spatial attention (figure 6).

    The paper gives neither the kernel nor the hidden width. Its table VIII implies a 7×7 kernel, and leaves
    so few parameters that we let the MLP's second layer be the projection to the target's classes.
    """

    def __init__(self, source_classes: int, target_classes: int, reduction: int) -> None:
        super().__init__()
        hidden = max(1, source_classes // reduction)
        self.project = nn.Conv2d(source_classes, target_classes, 1)
        self.spatial = nn.Conv2d(2, 1, 7, padding=3)
        self.channel = nn.Sequential(nn.Linear(source_classes, hidden), nn.ReLU(), nn.Linear(hidden, target_classes))

    def forward(self, logits: Tensor) -> Tensor:
        channel_gate = self.channel(logits.mean((2, 3))) + self.channel(logits.amax((2, 3)))
        spatial_gate = self.spatial(torch.stack([logits.mean(1), logits.amax(1)], 1))
        return self.project(logits) * channel_gate.sigmoid()[..., None, None] * spatial_gate.sigmoid()


class Fusion(nn.Module):
    """A learned, weighted sum of other levels' merged logits and of residuals from the level itself."""

    def __init__(self, source_sizes: Sequence[int], target_size: int, residuals: int, reduction: int) -> None:
        super().__init__()
        self.blocks = nn.ModuleList(MergingBlock(size, target_size, reduction) for size in source_sizes)
        self.weights = nn.Parameter(torch.ones(len(source_sizes) + residuals))

    def forward(self, sources: Sequence[Tensor], *residuals: Tensor) -> Tensor:
        merged = [block(logits) for block, logits in zip(self.blocks, sources, strict=True)]
        weighted = [weight * logits for weight, logits in zip(self.weights, [*merged, *residuals], strict=True)]
        return sum(weighted[1:], weighted[0])


@register_method("bhccm")
class Bhccm(LevelHeads):
    """Heads whose logits are fused coarse to fine, then fine to coarse (equations 1 to 6, for any depth).

    The loss is equation 24, with α = 1 by default, which the paper leaves open. Fusion runs at the decoder's
    resolution, and a scene is a map of one pixel. For a label that stops early, the path loss compares the
    paths that stop at the same level.
    """

    Options: ClassVar[type[MethodOptions]] = BhccmOptions

    def __init__(self, features: int, taxonomy: Taxonomy, options: BhccmOptions | None = None) -> None:
        super().__init__(features, taxonomy, options)
        sizes = taxonomy.sizes
        reduction = self.options.reduction
        self.fuses_upward = self.options.fusion in ("both", "fine-to-coarse")
        self.downward = nn.ModuleList()
        self.upward = nn.ModuleList()
        if self.options.fusion in ("both", "coarse-to-fine"):
            for level in range(1, taxonomy.depth):
                self.downward.append(Fusion(sizes[:level], sizes[level], residuals=1, reduction=reduction))
        if self.fuses_upward:
            for level in range(taxonomy.depth - 1):
                self.upward.append(Fusion(sizes[level + 1 :], sizes[level], residuals=2, reduction=reduction))
            self.finest_residual = nn.Parameter(torch.ones(1))

    @classmethod
    def search_space(cls, options: Any, taxonomy: Taxonomy) -> dict[str, Any]:
        space = super().search_space(options, taxonomy)
        if options.path_loss:
            space["model.method.path_weight"] = {"log": [0.1, 10]}
        return space

    @property
    def path_weight(self) -> float:
        return self.options.path_weight if self.options.path_loss else 0.0

    def forward(self, features: Tensor) -> Outputs:
        if features.ndim == 4:
            return Outputs(self.fuse(super().forward(features).logits))
        one_pixel_maps = self.fuse(super().forward(features[..., None, None]).logits)
        return Outputs([level.flatten(1) for level in one_pixel_maps])

    def fuse(self, initial: list[Tensor]) -> list[Tensor]:
        """Passes the heads' logits (N, K, H, W) down the levels, and then up again."""
        middle = list(initial)
        for level, fusion in enumerate(self.downward, 1):
            middle[level] = fusion(initial[:level], initial[level])
        if not self.fuses_upward:
            return middle
        fused = [fusion(middle[level + 1 :], middle[level], initial[level]) for level, fusion in enumerate(self.upward)]
        fused.append(middle[-1] + self.finest_residual * initial[-1])
        return fused
