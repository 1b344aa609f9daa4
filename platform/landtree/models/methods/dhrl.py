"""Duplex-hierarchy representation learning, for scenes and any other single label."""

from typing import Any

import torch
from pydantic import Field, NonNegativeFloat, PositiveInt, model_validator
from torch import Tensor, nn
from torch.nn.functional import normalize, softplus

from landtree.models.input_spec import SINGLE_LABEL
from landtree.models.losses.targets import Targets
from landtree.models.methods.base import ChannelLinear, MethodOptions, Outputs, focal, hidden_width
from landtree.models.methods.flat import Flat
from landtree.plugins.registry import register_method
from landtree.taxonomy import Taxonomy

_MOST_PIXELS = 256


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

    Pairs are the neighbours of the shuffled batch, so a batch of 2n holds n. Equation 4 is read as a focal loss on
    each half. Its "hierarchy" is the two spaces: it knows the leaves alone, and coarse levels are rolled up.
    """

    Options = DhrlOptions
    tasks = SINGLE_LABEL
    usual_decoding = "bottom-up"

    def __init__(self, features: int, taxonomy: Taxonomy, options: DhrlOptions | None = None) -> None:
        options = options or DhrlOptions()
        width = options.width or hidden_width(features)
        super().__init__(width, taxonomy, options)
        self.head = ChannelLinear(width, taxonomy.sizes[-1], bias=False)
        self.branches = nn.ModuleList(
            nn.Sequential(ChannelLinear(features, width), nn.ReLU(), ChannelLinear(width, width))
            for _ in range(1 if options.shared else 2)
        )

    @classmethod
    def search_space(cls, options: Any, taxonomy: Taxonomy) -> dict[str, Any]:
        weights = {f"model.method.{name}_weight": {"log": [0.1, 10]} for name in ("common", "label")}
        return super().search_space(options, taxonomy) | weights

    def forward(self, features: Tensor) -> Outputs:
        """Prediction takes the first branch."""
        common = [branch(features) for branch in (self.branches if self.training else self.branches[:1])]
        return Outputs([self.head(own) for own in common], {"first": common[0], "second": common[-1]})

    def scores(self, outputs: Outputs) -> list[Tensor]:
        return super().scores(Outputs(outputs.logits[:1]))

    def loss(self, outputs: Outputs, targets: Targets) -> Tensor:
        picks, options = targets.picks(_MOST_PIXELS), self.options
        leaves = picks.classes[-1]
        odd = (leaves >= 0).cumsum(0) % 2 == 1
        halves = [(leaves >= 0) & odd, (leaves >= 0) & ~odd]
        ones, others = (picks.pooled(picks.take(outputs.extras[name])) for name in ("first", "second"))
        common = torch.where(odd[:, None], ones, others)

        unit = normalize(common)
        likeness = unit @ unit.T / 2
        costs = softplus(likeness) - (leaves[:, None] == leaves) * likeness
        first, second = (half.to(costs) / half.sum().clamp_min(1) for half in halves)
        in_common = first @ costs @ second + first @ costs @ first + second @ costs @ second

        true = leaves[:, None] == torch.arange(self.taxonomy.sizes[-1], device=leaves.device)
        errors = self.head(common) - true.to(common)
        in_labels = sum(torch.linalg.vector_norm(errors * half[:, None]) / half.sum().clamp_min(1) for half in halves)

        confusion = sum(self._confusion(logits, targets) for logits in outputs.logits) * 2 / len(outputs.logits)
        of_batch = options.common_weight * in_common + options.label_weight * in_labels
        return picks.weight * of_batch + options.confusion_weight * confusion

    def _confusion(self, logits: Tensor, targets: Targets) -> Tensor:
        scores = self.scores(Outputs([logits]))
        return targets.deepest_loss(lambda level: focal(scores[level], 1))
