"""What every method provides."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import torch
from pydantic import Field, NonNegativeFloat
from torch import Tensor, nn

from landtree.errors import UserError
from landtree.models.targets import Targets
from landtree.settings import Settings
from landtree.taxonomy import Taxonomy


@dataclass
class Outputs:
    """`logits` are (N, K) or (N, K, H, W); the network resizes them to its input. `extras` pass unchanged."""

    logits: list[Tensor]
    extras: dict[str, Tensor] = field(default_factory=dict)


class MethodOptions(Settings):
    """The base of a method's options in the job file."""


class Method(nn.Module):
    """A head, a loss and per-level scores, on features shaped (N, C) or (N, C, H, W)."""

    Options: ClassVar[type[MethodOptions]] = MethodOptions

    def __init__(self, features: int, taxonomy: Taxonomy, options: Any = None) -> None:
        super().__init__()
        self.taxonomy = taxonomy
        self.options: Any = options or self.Options()
        self.epoch = 0.0
        """Epochs trained so far, for losses that change over time."""

    def forward(self, features: Tensor) -> Outputs:
        raise NotImplementedError

    def loss(self, outputs: Outputs, targets: Targets) -> Tensor:
        raise NotImplementedError

    def scores(self, outputs: Outputs) -> list[Tensor]:
        """Log-probabilities for each level, coarse to fine."""
        return [log_softmax(logits) for logits in outputs.logits]

    def matrices(self) -> dict[str, Tensor]:
        """Learned log-joints (coarse classes, fine classes) for reports, by pairs of levels such as "1-3"."""
        return {}

    @classmethod
    def search_space(cls, options: Any, taxonomy: Taxonomy) -> dict[str, Any]:
        """What `tune` searches when the job gives no space."""
        return {"train.lr": {"log": [1e-4, 1e-2]}, "train.weight_decay": {"log": [1e-5, 1e-1]}}


def log_softmax(logits: Tensor) -> Tensor:
    """Over the classes, keeping a channels-last layout."""
    return logits.movedim(1, -1).log_softmax(-1).movedim(-1, 1)


class ChannelLinear(nn.Linear):
    """A linear layer on (N, C), and a 1×1 convolution on (N, C, H, W)."""

    def forward(self, features: Tensor) -> Tensor:
        return super().forward(features.movedim(1, -1)).movedim(-1, 1)


class LevelOptions(MethodOptions):
    level_weights: list[NonNegativeFloat] | None = Field(
        None, description="λ: the weight of each level's cross-entropy, coarse to fine."
    )


class LevelHeads(Method):
    """A linear head per level, and the weighted sum of their cross-entropies."""

    Options: ClassVar[type[MethodOptions]] = LevelOptions

    def __init__(self, features: int, taxonomy: Taxonomy, options: Any = None) -> None:
        super().__init__(features, taxonomy, options)
        self.heads = nn.ModuleList(ChannelLinear(features, size) for size in taxonomy.sizes)
        given = self.options.level_weights
        self.level_weights = self.default_level_weights() if given is None else given
        if len(self.level_weights) != taxonomy.depth or not any(self.level_weights):
            raise UserError(
                f"model.method.level_weights is {given}, but the taxonomy has {taxonomy.depth} levels. "
                "Give a weight per level, not all zero."
            )

    @classmethod
    def search_space(cls, options: Any, taxonomy: Taxonomy) -> dict[str, Any]:
        weights = {"model.method.level_weights": "simplex"} if taxonomy.depth > 1 else {}
        return super().search_space(options, taxonomy) | weights

    def default_level_weights(self) -> list[float]:
        return [1.0] * self.taxonomy.depth

    def forward(self, features: Tensor) -> Outputs:
        return Outputs([head(features) for head in self.heads])

    def loss(self, outputs: Outputs, targets: Targets) -> Tensor:
        return self.weighted_loss([log_softmax(logits) for logits in outputs.logits], targets)

    def weighted_loss(self, log_probabilities: Sequence[Tensor], targets: Targets) -> Tensor:
        terms = [
            weight * targets.level_loss(level, log_probabilities[level])
            for level, weight in enumerate(self.level_weights)
        ]
        return torch.stack(terms).sum()
