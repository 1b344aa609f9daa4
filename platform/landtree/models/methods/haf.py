"""Hierarchy-aware features (HAF), by Garg, Sani and Anand."""

import torch
from pydantic import Field, NonNegativeFloat
from torch import Tensor, nn
from torch.nn.functional import cosine_similarity, linear, normalize

from landtree.models.losses.batch_samples import BatchSamples
from landtree.models.losses.functional import log_softmax
from landtree.models.losses.targets import Targets
from landtree.models.losses.terms import LossTerms
from landtree.models.losses.tree_ops import aggregate_log_probs, log_probs_per_level, sum_over_children
from landtree.models.methods.base import Method, MethodOptions
from landtree.models.methods.hook_types import Outputs
from landtree.plugins.registry import register_method
from landtree.taxonomy import Taxonomy

_MIN_PROBABILITY = 1e-30
_MAX_PIXELS = 128


class HafOptions(MethodOptions):
    consistency_weight: NonNegativeFloat = Field(1.0, description="Of a level's agreement with its children's sums.")
    margin_weight: NonNegativeFloat = Field(1.0, description="Of pushing samples of different coarse classes apart.")
    geometry_weight: NonNegativeFloat = Field(1.0, description="Of aligning a class's weights with its children's.")
    margin: NonNegativeFloat = Field(3.0, description="m of the margin term.")


@register_method("haf")
class Haf(Method):
    """A head for each level, with weight vectors of length 1. Only the finest head sees the labels.

    Its loss is the term `classification`. The terms `consistency`, `margin` and `geometry`, each summed over the
    coarse levels, tie the other heads to it.

    Our choices: a label that stops early supervises the sum of its leaves. The margin is the mean over all
    differing pairs of the batch, of which the authors draw 256, and for segmentation over a sample of pixels.
    """

    Options = HafOptions
    default_decoding = "bottom-up"

    def __init__(self, features: int, taxonomy: Taxonomy, options: HafOptions | None = None) -> None:
        super().__init__(features, taxonomy, options)
        self.heads = nn.ModuleList(nn.Linear(features, size) for size in taxonomy.sizes)

    def forward(self, features: Tensor) -> Outputs:
        channels_last = features.movedim(1, -1)
        weight = torch.cat(self._class_vectors())
        bias = torch.cat([head.get_parameter("bias") for head in self.heads])
        logits = linear(channels_last, weight, bias).movedim(-1, 1).contiguous()
        return Outputs(list(logits.split(list(self.taxonomy.sizes), 1)))

    def scores(self, outputs: Outputs) -> list[Tensor]:
        """Rolls the finest head's scores up. No label reaches the other heads, so their classes may be in any order."""
        return log_probs_per_level(self.taxonomy, log_softmax(outputs.logits[-1]))

    def loss_terms(self, outputs: Outputs, targets: Targets) -> LossTerms:
        log_probs = [log_softmax(logits) for logits in outputs.logits]
        classification = targets.deepest_loss(lambda level: aggregate_log_probs(self.taxonomy, log_probs[-1], level))
        terms = LossTerms({"classification": classification})
        if self.taxonomy.depth == 1:
            return terms

        options = self.options
        samples = targets.sample_batch(_MAX_PIXELS)
        probabilities = [level.exp() for level in log_probs]
        class_vectors = self._class_vectors()
        for level in range(self.taxonomy.depth - 1):
            consistency = options.consistency_weight * self._consistency_loss(level, probabilities, targets)
            margin = options.margin_weight * self._margin_loss(level, log_probs[level], samples)
            geometry = options.geometry_weight * self._geometry_loss(level, class_vectors)
            terms += {"consistency": consistency}
            terms += samples.weight * LossTerms({"margin": margin, "geometry": geometry})
        return terms

    def _class_vectors(self) -> list[Tensor]:
        return [normalize(head.get_parameter("weight")) for head in self.heads]

    def _consistency_loss(self, level: int, probabilities: list[Tensor], targets: Targets) -> Tensor:
        """Computes the Jensen-Shannon divergence of a level's probabilities from the sums of their children's."""
        child_sums = sum_over_children(self.taxonomy, probabilities[level + 1], level + 1)
        log_mixture = _log_mixture(probabilities[level], child_sums)
        divergences = _kl_divergence(probabilities[level], log_mixture) + _kl_divergence(child_sums, log_mixture)
        return targets.mean_over_data(divergences / 2)

    def _margin_loss(self, level: int, log_probs: Tensor, samples: BatchSamples) -> Tensor:
        """Computes a hinge on the divergence between each two samples whose classes differ at `level`."""
        probabilities = samples.gather(samples.take(log_probs).exp())
        classes = samples.classes[level]
        differ = (classes[:, None] != classes) & (classes[:, None] >= 0) & (classes >= 0)
        # Each pair is there in both orders, so one side's hinge stands for both.
        first = probabilities[..., None]
        divergences = _kl_divergence(first, _log_mixture(first, probabilities.T))
        hinges = (self.options.margin - divergences).relu()
        return (hinges * differ).sum() / differ.sum().clamp_min(1)

    def _geometry_loss(self, level: int, class_vectors: list[Tensor]) -> Tensor:
        """Computes the mean cosine distance of a class's weight vector from the sum of its children's."""
        child_sums = sum_over_children(self.taxonomy, class_vectors[level + 1].T, level + 1).T
        return 1 - cosine_similarity(class_vectors[level], child_sums).mean()


def _log_mixture(first: Tensor, second: Tensor) -> Tensor:
    return ((first + second) / 2).clamp_min(_MIN_PROBABILITY).log()


def _kl_divergence(probabilities: Tensor, log_reference: Tensor) -> Tensor:
    return (probabilities * (probabilities.clamp_min(_MIN_PROBABILITY).log() - log_reference)).sum(1)
