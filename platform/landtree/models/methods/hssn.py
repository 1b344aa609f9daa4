"""The hierarchical semantic segmentation network (HSSN), by Li, Zhou, Wang, Li and Yang."""

import math

import torch
from pydantic import Field, NonNegativeFloat, PositiveInt
from torch import Tensor, nn
from torch.nn.functional import logsigmoid, normalize

from landtree.models.losses.functional import binary_focal, flatten_samples, log_softmax
from landtree.models.losses.targets import Targets
from landtree.models.losses.terms import LossTerms
from landtree.models.losses.tree_ops import ancestors, max_over_descendants, min_over_ancestors
from landtree.models.methods.base import LevelHeads, LevelOptions
from landtree.models.methods.hook_types import Outputs
from landtree.models.methods.layers import hidden_width
from landtree.plugins.registry import register_method
from landtree.tasks import SINGLE_LABEL_TASKS
from landtree.taxonomy import Taxonomy

_MAX_PIXELS = 1024
_MAX_TRIPLETS_PER_LEAF = 200


class HssnOptions(LevelOptions):
    gamma: NonNegativeFloat = Field(2.0, description="The focal exponent of the tree-min loss.")
    tree_min_weight: NonNegativeFloat = Field(1.0, description="The weight of that loss.")
    triplet_weight: NonNegativeFloat = Field(0.5, description="What the tree-triplet loss's weight rises to.")
    margin: NonNegativeFloat = Field(0.6, description="Of the tree-triplet loss.")
    embedding: PositiveInt = Field(256, description="The width of the embedding that triplets are compared in.")
    cross_entropy: bool = Field(True, description="Add a softmax cross-entropy per level, as the authors' code does.")


@register_method("hssn")
class Hssn(LevelHeads):
    """A sigmoid for each node. The loss has the terms `tree_min` and `triplet`, beside those of `LevelHeads`.

    Our choices: the embedding is of the features that the head reads, not of the backbone's last map, whose stride
    is 32 unless it is dilated. Triplets come from a sample of the batch's pixels. Paths sum log-probabilities.
    """

    Options = HssnOptions
    tasks = SINGLE_LABEL_TASKS

    def __init__(self, features: int, taxonomy: Taxonomy, options: HssnOptions | None = None) -> None:
        super().__init__(features, taxonomy, options)
        self.embed = None
        if self.options.triplet_weight and taxonomy.depth > 1:
            hidden = hidden_width(features)
            to_embedding = nn.Linear(hidden, self.options.embedding)
            self.embed = nn.Sequential(nn.Linear(features, hidden), nn.LayerNorm(hidden), nn.ReLU(), to_embedding)

    def forward(self, features: Tensor) -> Outputs:
        return Outputs(super().forward(features).logits, {"features": features})

    def scores(self, outputs: Outputs) -> list[Tensor]:
        if self.options.cross_entropy:
            return super().scores(outputs)
        return [log_softmax(logsigmoid(level)) for level in outputs.logits]

    def loss_terms(self, outputs: Outputs, targets: Targets) -> LossTerms:
        terms = LossTerms({"tree_min": self.options.tree_min_weight * self._tree_min_loss(outputs, targets)})
        if self.options.cross_entropy:
            terms += super().loss_terms(outputs, targets)
        if self.embed is None:
            return terms

        samples = targets.sample_batch(_MAX_PIXELS)
        features = samples.take(outputs.extras["features"])
        embeddings = samples.gather(normalize(self.embed(features), dim=-1))
        ramp = (1 - math.cos(math.pi * self.epoch / self.epochs)) / 2
        weight = self.options.triplet_weight * ramp * samples.weight
        return terms + {"triplet": weight * self.triplet_loss(embeddings, samples.classes)}

    def _tree_min_loss(self, outputs: Outputs, targets: Targets) -> Tensor:
        """Computes the focal loss of a true node's weakest ancestor, and of a false node's strongest descendant."""
        # The sigmoid keeps order, so minima and maxima can be taken of the logits.
        logits = [flatten_samples(level) for level in outputs.logits]
        minima = min_over_ancestors(self.taxonomy, logits)
        maxima = list(logits)
        for level in reversed(range(len(logits) - 1)):
            child_maxima = max_over_descendants(self.taxonomy, maxima[level + 1], level + 1, level)
            maxima[level] = torch.maximum(logits[level], child_maxima)

        level_losses = []
        for level, size in enumerate(self.taxonomy.sizes):
            is_true = targets.classes[level, :, None] == torch.arange(size, device=logits[0].device)
            losses = binary_focal(torch.where(is_true, minima[level], -maxima[level]), self.options.gamma)
            level_losses.append(targets.mean_at(level, losses.mean(1)))
        return torch.stack(level_losses).sum()

    def triplet_loss(self, embeddings: Tensor, classes: Tensor) -> Tensor:
        """Computes the tree-triplet loss of `embeddings` (samples, C) whose `classes` are (levels, samples).

        For each leaf, its nth sample is an anchor, its siblings' nth the positive, and the nth under another parent
        the negative. The loss is the mean over a leaf's triplets, and then over the leaves that have any.
        """
        roles = self._triplet_roles(classes)
        triplet_counts = roles.sum(2).amin(0).clamp_max(_MAX_TRIPLETS_PER_LEAF)
        # Sorting brings each role's samples to the front, in their order, and keeps the shapes fixed.
        anchors, positives, negatives = (~roles).byte().argsort(dim=2, stable=True)[..., :_MAX_TRIPLETS_PER_LEAF]
        similarity = embeddings @ embeddings.T
        hinges = (similarity[anchors, negatives] - similarity[anchors, positives] + self.options.margin).relu()
        is_triplet = torch.arange(hinges.shape[1], device=hinges.device) < triplet_counts[:, None]
        leaf_losses = (hinges * is_triplet).sum(1) / triplet_counts.clamp_min(1)
        return leaf_losses.sum() / (triplet_counts > 0).sum().clamp_min(1)

    def _triplet_roles(self, classes: Tensor) -> Tensor:
        """Returns masks (3, leaves, samples) of each leaf's possible anchors, positives and negatives."""
        finest = self.taxonomy.depth - 1
        parents, leaves = classes[-2:]
        same_leaf = leaves == torch.arange(self.taxonomy.sizes[-1], device=classes.device)[:, None]
        same_parent = parents == ancestors(self.taxonomy, finest, finest - 1, classes.device)[:, None]
        siblings = same_parent & ~same_leaf & (leaves >= 0)
        unrelated = ~same_parent & (parents >= 0)
        return torch.stack([same_leaf, siblings, unrelated])
