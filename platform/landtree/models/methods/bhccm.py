"""The bidirectional hierarchical consistency constraint mechanism of HieraRS (Ai, Liu, Jiang and Gu)."""

from collections.abc import Sequence
from typing import Any, ClassVar, Literal

import torch
from pydantic import Field, NonNegativeFloat, PositiveInt
from torch import Tensor, nn

from landtree.models.methods.base import LevelHeads, LevelOptions, MethodOptions, Outputs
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
    """Scores (N, source, H, W) to (N, target, H, W), gated by channel and by place (figure 6).

    The paper gives neither the kernel nor the hidden width. Its table VIII implies a 7×7 kernel, and leaves
    so few parameters that we let the MLP's second layer be the projection to the target's classes.
    """

    def __init__(self, source: int, target: int, reduction: int) -> None:
        super().__init__()
        hidden = max(1, source // reduction)
        self.project = nn.Conv2d(source, target, 1)
        self.spatial = nn.Conv2d(2, 1, 7, padding=3)
        self.channel = nn.Sequential(nn.Linear(source, hidden), nn.ReLU(), nn.Linear(hidden, target))

    def forward(self, scores: Tensor) -> Tensor:
        by_channel = self.channel(scores.mean((2, 3))) + self.channel(scores.amax((2, 3)))
        by_place = self.spatial(torch.stack([scores.mean(1), scores.amax(1)], 1))
        return self.project(scores) * by_channel.sigmoid()[..., None, None] * by_place.sigmoid()


class Fusion(nn.Module):
    """The learned sum of one level's own terms and of other levels' merged scores."""

    def __init__(self, sources: Sequence[int], target: int, own_terms: int, reduction: int) -> None:
        super().__init__()
        self.blocks = nn.ModuleList(MergingBlock(source, target, reduction) for source in sources)
        self.weights = nn.Parameter(torch.ones(len(sources) + own_terms))

    def forward(self, others: Sequence[Tensor], *own: Tensor) -> Tensor:
        terms = [*(block(scores) for block, scores in zip(self.blocks, others, strict=True)), *own]
        weighted = [weight * term for weight, term in zip(self.weights, terms, strict=True)]
        return sum(weighted[1:], weighted[0])


@register_method("bhccm")
class Bhccm(LevelHeads):
    """Heads whose scores are fused coarse to fine, then fine to coarse (equations 1 to 6, for any depth).

    The loss is equation 24, with α = 1 by default, which the paper leaves open. Fusion runs at the decoder's
    resolution, and a scene is a map of one pixel. For a label that stops early, the path loss compares the
    paths that stop at the same level.
    """

    Options: ClassVar[type[MethodOptions]] = BhccmOptions

    def __init__(self, features: int, taxonomy: Taxonomy, options: BhccmOptions | None = None) -> None:
        super().__init__(features, taxonomy, options)
        sizes, fusion, reduction = taxonomy.sizes, self.options.fusion, self.options.reduction
        self.downward, self.upward = nn.ModuleList(), nn.ModuleList()
        if fusion in ("both", "coarse-to-fine"):
            self.downward.extend(Fusion(sizes[:level], sizes[level], 1, reduction) for level in range(1, len(sizes)))
        if fusion in ("both", "fine-to-coarse"):
            self.upward.extend(
                Fusion(sizes[level + 1 :], sizes[level], 2, reduction) for level in range(len(sizes) - 1)
            )
            self.finest_residual = nn.Parameter(torch.ones(1))
        self.fuses_upward = fusion in ("both", "fine-to-coarse")

    @classmethod
    def search_space(cls, options: Any, taxonomy: Taxonomy) -> dict[str, Any]:
        path = {"model.method.path_weight": {"log": [0.1, 10]}} if options.path_loss else {}
        return super().search_space(options, taxonomy) | path

    def forward(self, features: Tensor) -> Outputs:
        is_map = features.ndim == 4
        fused = self.fused(super().forward(features if is_map else features[..., None, None]).logits)
        return Outputs(fused if is_map else [level.flatten(1) for level in fused])

    def fused(self, initial: list[Tensor]) -> list[Tensor]:
        fused = middle = list(initial)
        for level, fusion in enumerate(self.downward, 1):
            middle[level] = fusion(initial[:level], initial[level])
        if self.fuses_upward:
            fused = [
                fusion(middle[level + 1 :], middle[level], initial[level]) for level, fusion in enumerate(self.upward)
            ]
            fused.append(middle[-1] + self.finest_residual * initial[-1])
        return fused

    @property
    def path_weight(self) -> float:
        return self.options.path_weight if self.options.path_loss else 0.0
