"""Hierarchy-aware features (Garg, Sani and Anand)."""

import torch
from pydantic import Field, NonNegativeFloat
from torch import Tensor, nn
from torch.nn.functional import cosine_similarity, linear, normalize

from landtree.models.losses.targets import Targets
from landtree.models.losses.tree_ops import aggregate_log_probs, log_probs_per_level, sum_over_children
from landtree.models.methods.base import Method, MethodOptions, Outputs, log_softmax
from landtree.plugins.registry import register_method
from landtree.taxonomy import Taxonomy

_FLOOR = 1e-30
_MOST_PIXELS = 128


class HafOptions(MethodOptions):
    consistency_weight: NonNegativeFloat = Field(1.0, description="Of a level's agreement with its children's sums.")
    margin_weight: NonNegativeFloat = Field(1.0, description="Of pushing samples of different coarse classes apart.")
    geometry_weight: NonNegativeFloat = Field(1.0, description="Of aligning a class's weights with its children's.")
    margin: NonNegativeFloat = Field(3.0, description="m of the margin term.")


def divergences_from_mean(one: Tensor, other: Tensor) -> tuple[Tensor, Tensor]:
    """Of probabilities (N, K, ...): each one's Kullback-Leibler divergence from their mean."""
    mixture = ((one + other) / 2).clamp_min(_FLOOR).log()
    first, second = ((own * (own.clamp_min(_FLOOR).log() - mixture)).sum(1) for own in (one, other))
    return first, second


@register_method("haf")
class Haf(Method):
    """A head of unit-length rows per level. Only the finest has a cross-entropy; three more terms tie the others to it.

    Our choices: a label that stops early supervises the sum of its leaves. The margin is the mean over all
    differing pairs of the batch, of which the authors draw 256, and for segmentation over a sample of pixels.
    """

    Options = HafOptions
    usual_decoding = "bottom-up"

    def __init__(self, features: int, taxonomy: Taxonomy, options: HafOptions | None = None) -> None:
        super().__init__(features, taxonomy, options)
        self.heads = nn.ModuleList(nn.Linear(features, size) for size in taxonomy.sizes)

    def forward(self, features: Tensor) -> Outputs:
        values = features.movedim(1, -1)
        biases: list[Tensor] = [head.get_parameter("bias") for head in self.heads]
        logits = linear(values, torch.cat(self._rows()), torch.cat(biases)).movedim(-1, 1).contiguous()
        return Outputs(list(logits.split(list(self.taxonomy.sizes), 1)))

    def loss(self, outputs: Outputs, targets: Targets) -> Tensor:
        scores, options = super().scores(outputs), self.options
        loss = targets.deepest_loss(lambda level: aggregate_log_probs(self.taxonomy, scores[-1], level))
        if self.taxonomy.depth == 1:
            return loss
        picks = targets.picks(_MOST_PIXELS)
        probabilities, weights = [level.exp() for level in scores], self._rows()
        for level in range(self.taxonomy.depth - 1):
            children = sum_over_children(self.taxonomy, probabilities[level + 1], level + 1)
            consistency = targets.mean_over_data(torch.add(*divergences_from_mean(probabilities[level], children)) / 2)
            margin = self._margin(picks.pooled(picks.take(scores[level]).exp()), picks.classes[level])
            summed = sum_over_children(self.taxonomy, weights[level + 1].T, level + 1).T
            geometry = 1 - cosine_similarity(weights[level], summed).mean()
            of_batch = options.margin_weight * margin + options.geometry_weight * geometry
            loss = loss + options.consistency_weight * consistency + picks.weight * of_batch
        return loss

    def scores(self, outputs: Outputs) -> list[Tensor]:
        """The finest head's, rolled up. No label reaches the others, so their classes may be in any order."""
        return log_probs_per_level(self.taxonomy, log_softmax(outputs.logits[-1]))

    def _rows(self) -> list[Tensor]:
        return [normalize(head.get_parameter("weight")) for head in self.heads]

    def _margin(self, probabilities: Tensor, classes: Tensor) -> Tensor:
        differ = (classes[:, None] != classes) & (classes[:, None] >= 0) & (classes >= 0)
        # Each pair is there in both orders, so one side's hinge stands for both.
        divergence, _ = divergences_from_mean(probabilities[..., None], probabilities.T)
        return ((self.options.margin - divergence).relu() * differ).sum() / differ.sum().clamp_min(1)
