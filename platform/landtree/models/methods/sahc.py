"""Semantics-aware hierarchical consensus (Weikmann, Perantoni and Bruzzone)."""

import math
from itertools import combinations
from typing import Any, Literal

import torch
from pydantic import Field, NonNegativeFloat, PositiveInt, model_validator
from torch import Tensor, nn

from landtree.models.catalogue import register_method
from landtree.models.hierarchy import membership
from landtree.models.methods.base import LevelHeads, LevelOptions, Outputs
from landtree.models.targets import Targets, like, rows
from landtree.taxonomy import Taxonomy

# Keeps the logarithm of a probability that underflowed, and its gradient, finite in float32.
_FLOOR = 1e-30
_JOURNAL = {"supervised_consensus": True, "temperatures": True, "warmup": (5, 15), "sources": "mean", "neck": 256}


class SahcOptions(LevelOptions):
    consensus_weight: NonNegativeFloat = Field(1.0, description="The weight of the consensus loss.")
    consensus_inference: bool = Field(True, description="Predict from the consensus, not from the heads.")
    init: Literal["taxonomy", "uniform", "indicator"] = Field(
        "taxonomy", description="The matrices' start: the tree softened, no knowledge, or the tree exactly."
    )
    frozen: bool = Field(False, description="Keep the matrices as they start.")
    variant: Literal["preprint", "journal"] = Field(
        "preprint", description="`journal` changes the defaults of the five options below to the later version's."
    )
    supervised_consensus: bool = Field(False, description="Add the consensus's cross-entropy.")
    temperatures: bool = Field(False, description="Learn a temperature per level.")
    warmup: tuple[NonNegativeFloat, NonNegativeFloat] | None = Field(
        None, description="The epochs between which the consensus weight rises from 0."
    )
    sources: Literal["sum", "mean"] = Field("sum", description="How the source levels' divergences combine.")
    neck: PositiveInt | None = Field(None, description="The width of a shared layer before the heads.")

    @model_validator(mode="before")
    @classmethod
    def _journal_defaults(cls, given: Any) -> Any:
        return _JOURNAL | given if isinstance(given, dict) and given.get("variant") == "journal" else given

    @model_validator(mode="after")
    def _warmup_runs_forward(self) -> "SahcOptions":
        if self.warmup and self.warmup[0] > self.warmup[1]:
            raise ValueError("`warmup` is [first epoch, last epoch].")
        return self


@register_method("sahc")
class Sahc(LevelHeads):
    """Each level's prediction is projected onto every other, and their geometric mean is the consensus.

    The loss is equation 18. Our readings: the root in equation 14 is of order H, as in equation 15; a pair
    of levels has one log-joint matrix for both directions; a level with one class adds nothing to equation
    17; unlabelled pixels take part in it, and pixels without data do not.
    """

    Options = SahcOptions

    def __init__(self, features: int, taxonomy: Taxonomy, options: SahcOptions | None = None) -> None:
        options = options or SahcOptions()
        width = options.neck or features
        super().__init__(width, taxonomy, options)
        self.neck = nn.Sequential()
        if options.neck:
            self.neck.extend([nn.LayerNorm(features), nn.Linear(features, width), nn.GELU(), nn.LayerNorm(width)])
        self.log_joints = nn.ParameterDict()
        """(coarse classes, fine classes) for each pair of levels, under keys such as "1-3"."""
        for coarse, fine in combinations(range(taxonomy.depth), 2):
            start = _initial_log_joint(membership(taxonomy, fine, coarse).T, options.init)
            self.log_joints[f"{coarse + 1}-{fine + 1}"] = nn.Parameter(start, not options.frozen)
        self.log_temperatures = nn.Parameter(torch.zeros(taxonomy.depth), options.temperatures)

    @classmethod
    def search_space(cls, options: Any, taxonomy: Taxonomy) -> dict[str, Any]:
        """The paper's."""
        rates = {key: {"log": [1e-6, 1e-3]} for key in ("train.lr", "train.weight_decay")}
        return super().search_space(options, taxonomy) | rates | {"model.method.consensus_weight": {"log": [1e-2, 1e2]}}

    def matrices(self) -> dict[str, Tensor]:
        return {pair: joint.detach() for pair, joint in self.log_joints.items()}

    def default_level_weights(self) -> list[float]:
        """As in the authors' settings, the finest level has half the weight."""
        coarse = self.taxonomy.depth - 1
        return [0.5 / coarse] * coarse + [0.5] if coarse else [1.0]

    def forward(self, features: Tensor) -> Outputs:
        return super().forward(self.neck(features.movedim(1, -1)).movedim(-1, 1))

    def loss(self, outputs: Outputs, targets: Targets) -> Tensor:
        loss = super().loss(outputs, targets)
        if not self.options.consensus_weight:
            return loss
        committees = self._committees(outputs.logits)
        consensus = [_consensus(votes) for votes in committees]
        penalty = targets.mean_over_data(sum(map(_disagreement, committees, consensus), loss.new_zeros(())))
        if self.options.sources == "mean":
            penalty = penalty / self.taxonomy.depth
        if self.options.supervised_consensus:
            penalty = penalty + self.weighted_loss([level.T for level in consensus], targets)
        return loss + self.options.consensus_weight * self._warmed_up() * penalty

    def scores(self, outputs: Outputs) -> list[Tensor]:
        if not self.options.consensus_inference:
            return super().scores(outputs)
        return [like(_consensus(votes).T, outputs.logits[0]) for votes in self._committees(outputs.logits)]

    def _committees(self, logits: list[Tensor]) -> list[Tensor]:
        """Per target level, every level's vote as log-probabilities (levels, K, samples) (equations 7 to 13).

        Matrix products need far less time and memory than the paper's broadcast log-sum-exp, and with the
        samples last, sums over a few classes vectorise.
        """
        direct = [rows(level).T.contiguous() for level in logits]
        if self.options.temperatures:
            temperatures = self.log_temperatures.exp().clamp(0.1, 10)
            direct = [level / temperature for level, temperature in zip(direct, temperatures, strict=True)]
        direct = [level.log_softmax(0) for level in direct]
        probabilities = [level.exp() for level in direct]

        def vote(source: int, target: int) -> Tensor:
            if source == target:
                return direct[target]
            joint = self.log_joints[f"{min(source, target) + 1}-{max(source, target) + 1}"]
            projection = (joint if target < source else joint.T).softmax(0)
            return (projection @ probabilities[source]).clamp_min(_FLOOR).log()

        levels = range(self.taxonomy.depth)
        return [torch.stack([vote(source, target) for source in levels]) for target in levels]

    def _warmed_up(self) -> float:
        start, end = self.options.warmup or (0, 0)
        return 1.0 if self.epoch >= end else max(0.0, (self.epoch - start) / max(end - start, 1e-9))


def _initial_log_joint(under: Tensor, init: str) -> Tensor:
    if init == "indicator":
        return torch.where(under, 0.0, -30.0).contiguous()
    noise = 0.01 * torch.randn(under.shape)
    return noise if init == "uniform" else noise + torch.where(under, 0.5, -5.0)


def _consensus(votes: Tensor) -> Tensor:
    """Equation 15: (levels, K, samples) to (K, samples)."""
    return votes.mean(0).log_softmax(0)


def _disagreement(votes: Tensor, consensus: Tensor) -> Tensor:
    """Equations 16 and 17 at one level: per sample, the votes' summed Jensen-Shannon divergences over ln K."""
    of_votes, of_consensus = votes.exp(), consensus.exp()
    log_mixture = ((of_votes + of_consensus) / 2).clamp_min(_FLOOR).log()
    divergences = of_votes * (votes - log_mixture) + of_consensus * (consensus - log_mixture)
    return divergences.sum((0, 1)) / (2 * math.log(max(len(consensus), 2)))
