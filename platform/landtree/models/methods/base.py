"""What every method provides."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from pydantic import Field, NonNegativeFloat
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from landtree.errors import UserError
from landtree.models.config import Decoding
from landtree.models.input_spec import SINGLE_LABEL
from landtree.models.losses.multilabel_targets import LabelSets
from landtree.models.losses.targets import Targets, is_channels_first
from landtree.models.losses.tree_ops import max_over_descendants, min_over_ancestors, path_scores
from landtree.taxonomy import Taxonomy
from landtree.utils.settings import Settings

if TYPE_CHECKING:
    from landtree.models.encoder_decoder import EncoderDecoder
    from landtree.models.metadata import SourceModel

_VECTOR = 16


@dataclass
class Outputs:
    """`logits` are (N, K) or (N, K, H, W); the network resizes them to its input. `extras` keep their size."""

    logits: list[Tensor]
    extras: dict[str, Tensor] = field(default_factory=dict)
    enlarged: int = 1
    """By how many times the network has resized the logits."""


@dataclass(frozen=True)
class Stage:
    """Modules that train in `epochs` alone, on a schedule over those, and with these settings of `train` changed."""

    modules: Sequence[nn.Module]
    epochs: Sequence[int]
    changes: dict[str, Any] = field(default_factory=dict)


class MethodOptions(Settings):
    """The base of a method's options in the job file."""


class Method(nn.Module):
    """A head, a loss and per-level scores, on features shaped (N, C) or (N, C, H, W)."""

    Options: ClassVar[type[MethodOptions]] = MethodOptions
    tasks: ClassVar[tuple[str, ...]] = SINGLE_LABEL
    usual_decoding: ClassVar[Decoding] = "path"
    usual_backbone: ClassVar[dict[str, Any] | None] = None

    def __init__(self, features: int, taxonomy: Taxonomy, options: Any = None) -> None:
        super().__init__()
        self.taxonomy = taxonomy
        self.options: Any = options or self.Options()
        self.epoch, self.epochs = 0.0, 1
        """Trained so far and in all, for losses that change over time."""

    def attach(self, trunk: "EncoderDecoder", source: "SourceModel | None") -> None:
        """Builds the layers that depend on the whole network."""

    def run(self, trunk: "EncoderDecoder", images: Tensor) -> Outputs:
        """A method that wraps the network overrides this."""
        return self(trunk(images))

    def forward(self, features: Tensor) -> Outputs:
        raise NotImplementedError

    def loss(self, outputs: Outputs, targets: Targets) -> Tensor:
        raise NotImplementedError

    def scores(self, outputs: Outputs) -> list[Tensor]:
        """Log-probabilities for each level, coarse to fine."""
        return [log_softmax(logits) for logits in outputs.logits]

    def set_loss(self, outputs: Outputs, targets: LabelSets) -> Tensor:
        """For the task `multilabel`."""
        raise NotImplementedError

    def set_scores(self, outputs: Outputs) -> list[Tensor]:
        """For `multilabel`, each class's log-probability of being present, from logits per level or of the leaves.

        A leaf is no likelier than its ancestors' logits allow, and a coarse class is as likely as its likeliest leaf.
        """
        leaves = min_over_ancestors(self.taxonomy, outputs.logits)[-1]
        return [logsigmoid(level) for level in self.greatest_leaves(leaves)]

    def greatest_leaves(self, leaves: Tensor) -> list[Tensor]:
        finest = self.taxonomy.depth - 1
        return [*(max_over_descendants(self.taxonomy, leaves, finest, level) for level in range(finest)), leaves]

    def combine(self, scores: list[Tensor]) -> list[Tensor]:
        """An object's scores (K,) from its tiles' (tiles, K): their product, to the power that keeps it a mean."""
        return [level.mean(0).log_softmax(0) for level in scores]

    def plan(self, epochs: int) -> None:
        """Called before training, with its length."""
        self.epochs = epochs

    def stages(self, trunk: "EncoderDecoder") -> list[Stage]:
        return [Stage([trunk, self], range(self.epochs))]

    def rests(self, epoch: int) -> bool:
        """Whether this epoch, from 0, trains no classifier, so that its scores say nothing."""
        return False

    def matrices(self) -> dict[str, Tensor]:
        """Learned log-joints (coarse classes, fine classes) for reports, by pairs of levels such as "1-3"."""
        return {}

    @classmethod
    def search_space(cls, options: Any, taxonomy: Taxonomy) -> dict[str, Any]:
        """What `tune` searches when the job gives no space."""
        return {"train.lr": {"log": [1e-4, 1e-2]}, "train.weight_decay": {"log": [1e-5, 1e-1]}}


def log_softmax(logits: Tensor) -> Tensor:
    """Over the classes. A CPU is ten times faster plane by plane where they are too few to fill a vector register."""
    if logits.is_cpu and logits.ndim == 4 and (logits.shape[1] < _VECTOR or is_channels_first(logits)):
        return logits.contiguous().log_softmax(1)
    return logits.movedim(1, -1).log_softmax(-1).movedim(-1, 1)


def focal(log_probabilities: Tensor, gamma: float) -> Tensor:
    """(1 − p)^γ ln p, which takes the place of ln p in a cross-entropy."""
    return (-log_probabilities.expm1()).clamp_min(1e-12) ** gamma * log_probabilities


def binary_focal(logits: Tensor, gamma: float) -> Tensor:
    """The focal loss of a sigmoid whose target is 1."""
    return -focal(logsigmoid(logits), gamma)


def hidden_width(features: int) -> int:
    """The papers' 512 would be most of a small network, and far too much for every pixel."""
    return min(512, max(64, features))


class ChannelLinear(nn.Linear):
    """A linear layer on (N, C), and a 1×1 convolution on (N, C, H, W)."""

    def forward(self, features: Tensor) -> Tensor:
        return super().forward(features.movedim(1, -1)).movedim(-1, 1)


class WeightedOptions(MethodOptions):
    level_weights: list[NonNegativeFloat] | None = Field(
        None, description="λ: the weight of each level's loss, coarse to fine."
    )


class LevelOptions(WeightedOptions):
    path_weight: NonNegativeFloat = Field(0.0, description="α: the weight of HieraRS's loss over whole paths.")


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
        terms = [
            weight * self.level_loss(level, log_softmax(outputs.logits[level]), outputs, targets)
            for level, weight in enumerate(self.level_weights)
        ]
        if self.path_weight:
            # Each level's softmax normaliser is the same for all paths, so raw logits give HieraRS's equation 20.
            paths = path_scores(self.taxonomy, outputs.logits)
            terms.append(self.path_weight * targets.deepest_loss(lambda level: log_softmax(paths[level])))
        return torch.stack(terms).sum()

    @property
    def path_weight(self) -> float:
        return getattr(self.options, "path_weight", 0.0)

    def level_loss(self, level: int, scores: Tensor, outputs: Outputs, targets: Targets) -> Tensor:
        return targets.level_loss(level, scores)

    def weighted_loss(self, scores: Sequence[Tensor], targets: Targets | LabelSets) -> Tensor:
        terms = [weight * targets.level_loss(level, scores[level]) for level, weight in enumerate(self.level_weights)]
        return torch.stack(terms).sum()
