"""The hierarchical semantic segmentation network (Li, Zhou, Wang, Li and Yang)."""

import math

import torch
from pydantic import Field, NonNegativeFloat, PositiveInt
from torch import Tensor, nn
from torch.nn.functional import logsigmoid, normalize

from landtree.models.input_spec import SINGLE_LABEL
from landtree.models.losses.targets import Targets, flatten_samples
from landtree.models.losses.tree_ops import ancestors, max_over_descendants, min_over_ancestors
from landtree.models.methods.base import LevelHeads, LevelOptions, Outputs, binary_focal, hidden_width, log_softmax
from landtree.plugins.registry import register_method
from landtree.taxonomy import Taxonomy

_MOST_PIXELS, _MOST_TRIPLETS = 1024, 200


class HssnOptions(LevelOptions):
    gamma: NonNegativeFloat = Field(2.0, description="The focal exponent of the tree-min loss.")
    tree_min_weight: NonNegativeFloat = Field(1.0, description="The weight of that loss.")
    triplet_weight: NonNegativeFloat = Field(0.5, description="What the tree-triplet loss's weight rises to.")
    margin: NonNegativeFloat = Field(0.6, description="Of the tree-triplet loss.")
    embedding: PositiveInt = Field(256, description="The width of the embedding that triplets are compared in.")
    cross_entropy: bool = Field(True, description="Add a softmax cross-entropy per level, as the authors' code does.")


@register_method("hssn")
class Hssn(LevelHeads):
    """A sigmoid per node, with the focal tree-min and the tree-triplet losses.

    Our choices: the embedding is of the features that the head reads, not of the backbone's last map, whose stride
    is 32 unless it is dilated. Triplets come from a sample of the batch's pixels. Paths sum log-probabilities.
    """

    Options = HssnOptions
    tasks = SINGLE_LABEL

    def __init__(self, features: int, taxonomy: Taxonomy, options: HssnOptions | None = None) -> None:
        super().__init__(features, taxonomy, options)
        hidden, self.embed = hidden_width(features), None
        if self.options.triplet_weight and taxonomy.depth > 1:
            last = nn.Linear(hidden, self.options.embedding)
            self.embed = nn.Sequential(nn.Linear(features, hidden), nn.LayerNorm(hidden), nn.ReLU(), last)

    def forward(self, features: Tensor) -> Outputs:
        return Outputs(super().forward(features).logits, {"features": features})

    def loss(self, outputs: Outputs, targets: Targets) -> Tensor:
        loss = self.options.tree_min_weight * self._tree_min(list(map(flatten_samples, outputs.logits)), targets)
        if self.options.cross_entropy:
            loss = loss + super().loss(outputs, targets)
        if self.embed is None:
            return loss
        picks = targets.picks(_MOST_PIXELS)
        embedded = picks.pooled(normalize(self.embed(picks.take(outputs.extras["features"])), dim=-1))
        rising = (1 - math.cos(math.pi * self.epoch / self.epochs)) / 2
        return loss + self.options.triplet_weight * rising * picks.weight * self.triplet_loss(embedded, picks.classes)

    def scores(self, outputs: Outputs) -> list[Tensor]:
        if self.options.cross_entropy:
            return super().scores(outputs)
        return [log_softmax(logsigmoid(level)) for level in outputs.logits]

    def _tree_min(self, logits: list[Tensor], targets: Targets) -> Tensor:
        """The sigmoid keeps order, so the least and greatest are found among the logits."""
        least, greatest = min_over_ancestors(self.taxonomy, logits), list(logits)
        for level in reversed(range(len(logits) - 1)):
            below = max_over_descendants(self.taxonomy, greatest[level + 1], level + 1, level)
            greatest[level] = torch.maximum(logits[level], below)
        terms = []
        for level, size in enumerate(self.taxonomy.sizes):
            true = targets.classes[level, :, None] == torch.arange(size, device=logits[0].device)
            costs = binary_focal(torch.where(true, least[level], -greatest[level]), self.options.gamma)
            terms.append(targets.mean_at(level, costs.mean(1)))
        return torch.stack(terms).sum()

    def triplet_loss(self, embedded: Tensor, classes: Tensor) -> Tensor:
        """For each leaf, its samples, its siblings' and the other parents' are matched in their order."""
        finest, device = self.taxonomy.depth - 1, embedded.device
        own = classes[-1] == torch.arange(self.taxonomy.sizes[-1], device=device)[:, None]
        related = classes[-2] == ancestors(self.taxonomy, finest, finest - 1, device)[:, None]
        roles = torch.stack([own, related & ~own & (classes[-1] >= 0), ~related & (classes[-2] >= 0)])
        anchors, positives, negatives = (~roles).byte().argsort(dim=2, stable=True)[..., :_MOST_TRIPLETS]
        counts = roles.sum(2).amin(0).clamp_max(_MOST_TRIPLETS)
        similarity = embedded @ embedded.T
        costs = (similarity[anchors, negatives] - similarity[anchors, positives] + self.options.margin).relu()
        real = torch.arange(costs.shape[1], device=device) < counts[:, None]
        return ((costs * real).sum(1) / counts.clamp_min(1)).sum() / (counts > 0).sum().clamp_min(1)
