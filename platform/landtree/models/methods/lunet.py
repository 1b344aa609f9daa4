"""The three heads of Yang, Rottensteiner and Heipke, which share two layers of messages between the levels."""

from collections.abc import Sequence

import torch
from pydantic import Field, NonNegativeFloat
from torch import Tensor, nn
from torch.nn.functional import linear, logsigmoid

from landtree.models.input_spec import SINGLE_LABEL
from landtree.models.losses.targets import Targets, flatten_samples, unflatten_samples
from landtree.models.losses.tree_ops import aggregate_log_probs, membership, parent_values
from landtree.models.methods.base import LevelHeads, Outputs, WeightedOptions, binary_focal, focal, log_softmax
from landtree.models.postprocess.tree_decoding import decode
from landtree.plugins.registry import register_method
from landtree.taxonomy import Taxonomy


class LunetOptions(WeightedOptions):
    gamma: NonNegativeFloat = Field(1.0, description="The focal exponent.")
    messages: bool = Field(True, description="Pass scores between the levels (equations 1 and 2).")


class Message(nn.Module):
    """From one level to another. Related classes add, and all others subtract, so one matrix holds both weights."""

    related: Tensor

    def __init__(self, related: Tensor) -> None:
        super().__init__()
        self.register_buffer("related", related.contiguous(), persistent=False)
        # Positive, since a ReLU of a negative sum of ReLUs would never get a gradient.
        self.weight = nn.Parameter(0.1 * (0.5 + torch.rand(related.shape)) / related.shape[1] ** 0.5)

    def forward(self, active: Tensor) -> Tensor:
        return linear(active, self.weight * self.related).relu() - linear(active, self.weight * ~self.related).relu()


class Layer(nn.Module):
    """A level's new scores, from its own and from those of the `sources` levels."""

    def __init__(self, taxonomy: Taxonomy, level: int, sources: Sequence[int]) -> None:
        super().__init__()
        self.level, self.sources = level, list(sources)
        self.own = nn.Parameter(torch.eye(taxonomy.sizes[level]))
        self.messages = nn.ModuleList(
            Message(membership(taxonomy, level, source) if source < level else membership(taxonomy, source, level).T)
            for source in sources
        )

    def forward(self, active: Sequence[Tensor]) -> Tensor:
        heard = (message(active[source]) for message, source in zip(self.messages, self.sources, strict=True))
        return sum(heard, linear(active[self.level], self.own))


@register_method("lunet-mt")
class MultiTask(LevelHeads):
    """Messages run coarse to fine, then fine to coarse, and each level has a focal loss (equations 1 to 4).

    We read the exponent printed as y as γ. The heads' biases start at 1, so that no class starts behind a ReLU.
    """

    Options = LunetOptions
    tasks = SINGLE_LABEL

    def __init__(self, features: int, taxonomy: Taxonomy, options: LunetOptions | None = None) -> None:
        super().__init__(features, taxonomy, options)
        depth = taxonomy.depth if self.options.messages else 1
        self.downward = nn.ModuleList(Layer(taxonomy, level, range(level)) for level in range(1, depth))
        self.upward = nn.ModuleList(Layer(taxonomy, level, range(level + 1, depth)) for level in range(depth - 1))
        for head in self.heads:
            nn.init.ones_(head.get_parameter("bias"))

    def forward(self, features: Tensor) -> Outputs:
        first = super().forward(features).logits
        if not self.downward:
            return Outputs(first)
        active = [level.movedim(1, -1).relu() for level in first]
        middle = [active[0], *(layer(active) for layer in self.downward)]
        active = [level.relu() for level in middle]
        return Outputs([level.movedim(-1, 1) for level in (*(layer(active) for layer in self.upward), middle[-1])])

    def loss(self, outputs: Outputs, targets: Targets) -> Tensor:
        return self.weighted_loss([focal(log_softmax(level), self.options.gamma) for level in outputs.logits], targets)


class Voting(MultiTask):
    def combine(self, scores: list[Tensor]) -> list[Tensor]:
        """Section 3.3.3: each tile votes for its own path. The mean probability, as half a vote, breaks ties."""
        votes = decode(self.taxonomy, scores, self.usual_decoding)
        return [
            ((own.bincount(minlength=level.shape[1]) + level.exp().mean(0) / 2) / (len(own) + 0.5))
            .clamp_min(1e-30)
            .log()
            for own, level in zip(votes.T, scores, strict=True)
        ]


@register_method("lunet-c2f")
class CoarseToFine(Voting):
    """Below the first level, the softmax is over siblings alone (equation 5)."""

    usual_decoding = "top-down"

    def loss(self, outputs: Outputs, targets: Targets) -> Tensor:
        return self.weighted_loss([focal(level, self.options.gamma) for level in self._given_parent(outputs)], targets)

    def scores(self, outputs: Outputs) -> list[Tensor]:
        scores = self._given_parent(outputs)
        for level in range(1, len(scores)):
            scores[level] = scores[level] + parent_values(self.taxonomy, scores[level - 1], level)
        return [unflatten_samples(level, outputs.logits[0]) for level in scores]

    def _given_parent(self, outputs: Outputs) -> list[Tensor]:
        tree, logits = self.taxonomy, list(map(flatten_samples, outputs.logits))
        return [logits[0].log_softmax(1)] + [
            logits[level] - parent_values(tree, aggregate_log_probs(tree, logits[level], level - 1, level), level)
            for level in range(1, tree.depth)
        ]


@register_method("lunet-f2c")
class FineToCoarse(Voting):
    """The coarse levels have sigmoids. We read equation 7 as its text describes it: a plain sigmoid focal loss."""

    usual_decoding = "bottom-up"

    def loss(self, outputs: Outputs, targets: Targets) -> Tensor:
        finest, gamma = self.taxonomy.depth - 1, self.options.gamma
        loss = self.level_weights[finest] * targets.level_loss(finest, focal(log_softmax(outputs.logits[-1]), gamma))
        for level, logits in enumerate(map(flatten_samples, outputs.logits[:-1])):
            true = targets.classes[level, :, None] == torch.arange(logits.shape[1], device=logits.device)
            costs = binary_focal(torch.where(true, logits, -logits), gamma).sum(1)
            loss = loss + self.level_weights[level] * targets.mean_at(level, costs)
        return loss

    def scores(self, outputs: Outputs) -> list[Tensor]:
        return [*(log_softmax(logsigmoid(level)) for level in outputs.logits[:-1]), log_softmax(outputs.logits[-1])]
