"""Duplex-hierarchy representation learning (DHRL), for scenes and any other task with one label a sample."""

from typing import Any

import torch
from pydantic import Field, NonNegativeFloat, PositiveInt, model_validator
from torch import Tensor, nn
from torch.nn.functional import normalize, softplus

from landtree.models.losses.functional import focal
from landtree.models.losses.targets import Targets
from landtree.models.losses.terms import LossTerms
from landtree.models.methods.base import MethodOptions
from landtree.models.methods.flat import Flat
from landtree.models.methods.hook_types import Outputs
from landtree.models.methods.layers import ChannelLinear, hidden_width
from landtree.plugins.registry import register_method
from landtree.tasks import SINGLE_LABEL_TASKS
from landtree.taxonomy import Taxonomy

_MAX_PIXELS = 256


class DhrlOptions(MethodOptions):
    common_weight: NonNegativeFloat = Field(1.0, description="Of J₁, the discrimination loss in the common space.")
    label_weight: NonNegativeFloat = Field(1.0, description="Of J₂, the discrimination loss in the label space.")
    confusion_weight: NonNegativeFloat = Field(1.0, description="Of the confusion loss.")
    width: PositiveInt | None = Field(None, description="Of the common space. By default the input's, 64 to 512.")
    shared: bool = Field(True, description="Both images of a pair reach the common space through the same layers.")

    @model_validator(mode="after")
    def _trains_the_classifier(self) -> "DhrlOptions":
        if not (self.label_weight or self.confusion_weight):
            raise ValueError("with `label_weight` and `confusion_weight` both 0, nothing trains the classifier.")
        return self


@register_method("dhrl")
class Dhrl(Flat):
    """Two layers lead to a common space, and the matrix Q from there to the leaves (equations 2 to 5).

    The loss has the terms `common` (J₁), `label` (J₂) and `confusion`. The paper's "hierarchy" is the two spaces: the
    method knows the leaves alone, and coarse levels are rolled up.

    Our choices: pairs are the neighbours of the shuffled batch, so a batch of 2n holds n. Equation 4 is read as a
    focal loss on each half.
    """

    Options = DhrlOptions
    tasks = SINGLE_LABEL_TASKS
    default_decoding = "bottom-up"

    def __init__(self, features: int, taxonomy: Taxonomy, options: DhrlOptions | None = None) -> None:
        options = options or DhrlOptions()
        width = options.width or hidden_width(features)
        super().__init__(width, taxonomy, options)
        self.head = ChannelLinear(width, taxonomy.sizes[-1], bias=False)
        branch_count = 1 if options.shared else 2
        self.branches = nn.ModuleList(
            nn.Sequential(ChannelLinear(features, width), nn.ReLU(), ChannelLinear(width, width))
            for _ in range(branch_count)
        )

    @classmethod
    def search_space(cls, options: Any, taxonomy: Taxonomy) -> dict[str, Any]:
        weights = {f"model.method.{name}_weight": {"log": [0.1, 10]} for name in ("common", "label")}
        return super().search_space(options, taxonomy) | weights

    def forward(self, features: Tensor) -> Outputs:
        """Returns logits for each branch. Prediction needs only the first."""
        branches = self.branches if self.training else self.branches[:1]
        embeddings = [branch(features) for branch in branches]
        logits = [self.head(embedding) for embedding in embeddings]
        return Outputs(logits, {"first": embeddings[0], "second": embeddings[-1]})

    def scores(self, outputs: Outputs) -> list[Tensor]:
        return super().scores(Outputs(outputs.logits[:1]))

    def loss_terms(self, outputs: Outputs, targets: Targets) -> LossTerms:
        samples = targets.sample_batch(_MAX_PIXELS)
        leaves = samples.classes[-1]
        labelled = leaves >= 0
        # Labelled samples take turns as the first and the second image of a pair.
        is_first = labelled.cumsum(0) % 2 == 1
        halves = [labelled & is_first, labelled & ~is_first]
        first_branch = samples.gather(samples.take(outputs.extras["first"]))
        second_branch = samples.gather(samples.take(outputs.extras["second"]))
        embeddings = torch.where(is_first[:, None], first_branch, second_branch)

        common = self.options.common_weight * _common_space_loss(embeddings, leaves, halves)
        label = self.options.label_weight * self._label_space_loss(embeddings, leaves, halves)
        confusion = self.options.confusion_weight * self._confusion_loss(outputs, targets)
        return samples.weight * LossTerms({"common": common, "label": label}) + {"confusion": confusion}

    def _label_space_loss(self, embeddings: Tensor, leaves: Tensor, halves: list[Tensor]) -> Tensor:
        """Computes J₂: for each half, the distance of its logits from its one-hot labels."""
        one_hot = leaves[:, None] == torch.arange(self.taxonomy.sizes[-1], device=leaves.device)
        errors = self.head(embeddings) - one_hot.to(embeddings)
        first, second = (torch.linalg.vector_norm(errors * half[:, None]) / half.sum().clamp_min(1) for half in halves)
        return first + second

    def _confusion_loss(self, outputs: Outputs, targets: Targets) -> Tensor:
        """Adds up the focal losses of both halves. A shared branch stands for both."""
        losses = [self._focal_loss(logits, targets) for logits in outputs.logits]
        return sum(losses[1:], losses[0]) * 2 / len(losses)

    def _focal_loss(self, logits: Tensor, targets: Targets) -> Tensor:
        log_probs = self.scores(Outputs([logits]))
        return targets.deepest_loss(
            lambda level: log_probs[level], reweighted_at=lambda level: focal(log_probs[level], gamma=1)
        )


def _common_space_loss(embeddings: Tensor, leaves: Tensor, halves: list[Tensor]) -> Tensor:
    """Computes J₁: the mean pairwise loss between the two halves, and within each."""
    directions = normalize(embeddings)
    similarity = directions @ directions.T / 2
    pair_losses = softplus(similarity) - (leaves[:, None] == leaves) * similarity
    first, second = (half.to(pair_losses) / half.sum().clamp_min(1) for half in halves)
    return first @ pair_losses @ second + first @ pair_losses @ first + second @ pair_losses @ second
