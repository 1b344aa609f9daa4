"""The three LuNet heads of Yang, Rottensteiner and Heipke, which share two layers of messages between the levels."""

from collections.abc import Sequence

import torch
from pydantic import Field, NonNegativeFloat
from torch import Tensor, nn
from torch.nn.functional import linear, logsigmoid

from landtree.models.losses.functional import binary_focal, flatten_samples, focal, log_softmax, unflatten_samples
from landtree.models.losses.targets import Targets
from landtree.models.losses.terms import LossTerms
from landtree.models.losses.tree_ops import aggregate_log_probs, membership, parent_values, path_scores
from landtree.models.methods.base import LevelHeads, WeightedOptions, level_term
from landtree.models.methods.hook_types import Outputs
from landtree.models.postprocess.tree_decoding import decode
from landtree.plugins.registry import register_method
from landtree.tasks import SINGLE_LABEL_TASKS
from landtree.taxonomy import Taxonomy


class LunetOptions(WeightedOptions):
    gamma: NonNegativeFloat = Field(1.0, description="The focal exponent.")
    messages: bool = Field(True, description="Pass scores between the levels (equations 1 and 2).")


class Message(nn.Module):
    """What one level adds to another's scores. Related classes add and all others subtract, by one matrix of weights.

    Args:
        related: A mask (target classes, source classes) that is True where one is an ancestor of the other.
    """

    related: Tensor

    def __init__(self, related: Tensor) -> None:
        super().__init__()
        self.register_buffer("related", related.contiguous(), persistent=False)
        # Positive, since a ReLU of a negative sum of ReLUs would never get a gradient.
        self.weight = nn.Parameter(0.1 * (0.5 + torch.rand(related.shape)) / related.shape[1] ** 0.5)

    def forward(self, activations: Tensor) -> Tensor:
        support = linear(activations, self.weight * self.related).relu()
        inhibition = linear(activations, self.weight * ~self.related).relu()
        return support - inhibition


class MessageLayer(nn.Module):
    """Computes a level's new scores from its activations and from the messages of the `sources` levels."""

    def __init__(self, taxonomy: Taxonomy, level: int, sources: Sequence[int]) -> None:
        super().__init__()
        self.level = level
        self.sources = list(sources)
        self.own = nn.Parameter(torch.eye(taxonomy.sizes[level]))
        """The weights within the level. Saved models hold them under this name."""
        self.messages = nn.ModuleList(Message(_related_classes(taxonomy, level, source)) for source in sources)

    def forward(self, activations: Sequence[Tensor]) -> Tensor:
        scores = linear(activations[self.level], self.own)
        for message, source in zip(self.messages, self.sources, strict=True):
            scores = scores + message(activations[source])
        return scores


def _related_classes(taxonomy: Taxonomy, target: int, source: int) -> Tensor:
    if source < target:
        return membership(taxonomy, target, source)
    return membership(taxonomy, source, target).T


@register_method("lunet-mt")
class MultiTask(LevelHeads):
    """Messages run coarse to fine, then fine to coarse, and each level has a focal loss (equations 1 to 4).

    We read the exponent printed as y as γ. The heads' biases start at 1, so that no class starts behind a ReLU.
    """

    Options = LunetOptions
    tasks = SINGLE_LABEL_TASKS

    def __init__(self, features: int, taxonomy: Taxonomy, options: LunetOptions | None = None) -> None:
        super().__init__(features, taxonomy, options)
        self.downward = nn.ModuleList()
        self.upward = nn.ModuleList()
        if self.options.messages:
            depth = taxonomy.depth
            self.downward.extend(MessageLayer(taxonomy, level, range(level)) for level in range(1, depth))
            self.upward.extend(MessageLayer(taxonomy, level, range(level + 1, depth)) for level in range(depth - 1))
        for head in self.heads:
            nn.init.ones_(head.get_parameter("bias"))

    def forward(self, features: Tensor) -> Outputs:
        initial = super().forward(features).logits
        if not self.downward:
            return Outputs(initial)
        activations = [level.movedim(1, -1).relu() for level in initial]
        middle = [activations[0]] + [layer(activations) for layer in self.downward]
        activations = [level.relu() for level in middle]
        final = [layer(activations) for layer in self.upward] + [middle[-1]]
        return Outputs([level.movedim(-1, 1) for level in final])

    def loss_terms(self, outputs: Outputs, targets: Targets) -> LossTerms:
        log_probs = [log_softmax(level) for level in outputs.logits]
        return self._focal_terms(log_probs, log_probs, targets)

    def _focal_terms(self, log_probs: list[Tensor], softmaxes: list[Tensor], targets: Targets) -> LossTerms:
        """Weighs each level's loss, in which the focal loss of the log-`softmaxes` stands in for the cross-entropy."""
        terms = {}
        for level, weight in enumerate(self.level_weights):
            focal_scores = focal(softmaxes[level], self.options.gamma)
            terms[level_term(level)] = weight * targets.level_loss(level, log_probs[level], focal_scores)
        return LossTerms(terms)


class MajorityVoting(MultiTask):
    """The base of the two variants in which an object's tiles vote (section 3.3.3)."""

    def combine(self, scores: list[Tensor]) -> list[Tensor]:
        """Lets each tile vote for its own path. The tiles' mean probability, as half a vote, breaks ties."""
        paths = decode(self.taxonomy, scores, self.default_decoding)
        combined = []
        for classes, log_probs in zip(paths.T, scores, strict=True):
            votes = classes.bincount(minlength=log_probs.shape[1]) + log_probs.exp().mean(0) / 2
            shares = votes / (len(classes) + 0.5)
            combined.append(shares.clamp_min(1e-30).log())
        return combined


@register_method("lunet-c2f")
class CoarseToFine(MajorityVoting):
    """Below the first level, the softmax is over siblings alone (equation 5)."""

    default_decoding = "top-down"

    def loss_terms(self, outputs: Outputs, targets: Targets) -> LossTerms:
        conditional = self._conditional_log_probs(outputs)
        return self._focal_terms(path_scores(self.taxonomy, conditional), conditional, targets)

    def scores(self, outputs: Outputs) -> list[Tensor]:
        log_probs = self._conditional_log_probs(outputs)
        for level in range(1, len(log_probs)):
            log_probs[level] = log_probs[level] + parent_values(self.taxonomy, log_probs[level - 1], level)
        return [unflatten_samples(level, outputs.logits[0]) for level in log_probs]

    def _conditional_log_probs(self, outputs: Outputs) -> list[Tensor]:
        """Returns each class's log-probability given its parent, shaped (samples, K) for each level."""
        logits = [flatten_samples(level) for level in outputs.logits]
        log_probs = [logits[0].log_softmax(1)]
        for level in range(1, self.taxonomy.depth):
            normalisers = aggregate_log_probs(self.taxonomy, logits[level], level - 1, from_level=level)
            log_probs.append(logits[level] - parent_values(self.taxonomy, normalisers, level))
        return log_probs


@register_method("lunet-f2c")
class FineToCoarse(MajorityVoting):
    """The coarse levels have sigmoids. We read equation 7 as its text describes it: a plain sigmoid focal loss."""

    default_decoding = "bottom-up"

    def loss_terms(self, outputs: Outputs, targets: Targets) -> LossTerms:
        finest = self.taxonomy.depth - 1
        leaves = log_softmax(outputs.logits[-1])
        leaf_loss = targets.level_loss(finest, leaves, focal(leaves, self.options.gamma))
        terms = LossTerms({level_term(finest): self.level_weights[finest] * leaf_loss})
        for level in range(finest):
            loss = self._sigmoid_loss(level, flatten_samples(outputs.logits[level]), targets)
            terms += {level_term(level): self.level_weights[level] * loss}
        return terms

    def _sigmoid_loss(self, level: int, logits: Tensor, targets: Targets) -> Tensor:
        """Computes a coarse level's loss, in which the sigmoid focal loss stands in for the cross-entropy."""
        gamma = self.options.gamma
        if targets.criterion.is_default:  # This needs the loss for the true class alone, which is half the work.
            is_true = targets.classes[level, :, None] == torch.arange(logits.shape[1], device=logits.device)
            return targets.mean_at(level, binary_focal(torch.where(is_true, logits, -logits), gamma).sum(1))
        if_true = binary_focal(logits, gamma)
        if_false = binary_focal(-logits, gamma)
        others_false = if_false.sum(1, keepdim=True) - if_false
        return targets.level_loss(level, log_softmax(logsigmoid(logits)), -(if_true + others_false))

    def scores(self, outputs: Outputs) -> list[Tensor]:
        coarse = [log_softmax(logsigmoid(level)) for level in outputs.logits[:-1]]
        return [*coarse, log_softmax(outputs.logits[-1])]
