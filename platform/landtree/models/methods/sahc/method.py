"""Semantics-aware hierarchical consensus (Weikmann, Perantoni and Bruzzone)."""

from itertools import combinations
from typing import Any, Literal

import torch
from pydantic import Field, NonNegativeFloat, PositiveInt, model_validator
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d

from landtree.models.losses.targets import Targets, flatten_samples, unflatten_samples
from landtree.models.losses.tree_ops import membership
from landtree.models.methods.base import LevelHeads, LevelOptions, Outputs
from landtree.models.methods.sahc.consensus_loss import FLOOR, Projections, consensus_loss
from landtree.plugins.registry import register_method
from landtree.taxonomy import Taxonomy

_JOURNAL = {"supervised_consensus": True, "temperatures": True, "warmup": (5, 15), "sources": "mean", "neck": 256}


class SahcOptions(LevelOptions):
    consensus_weight: NonNegativeFloat = Field(1.0, description="The weight of the consensus loss.")
    consensus_inference: bool = Field(True, description="Predict from the consensus, not from the heads.")
    init: Literal["taxonomy", "uniform", "indicator"] = Field(
        "taxonomy", description="The matrices' start: the tree softened, no knowledge, or the tree exactly."
    )
    frozen: bool = Field(False, description="Keep the matrices as they start.")
    every_pixel: bool = Field(
        False, description="Take the consensus loss at every pixel, also of scores that are enlarged fourfold or more."
    )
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
        logits, projections, shares = outputs.logits, self._projections(), targets.shares_of_data(loss.dtype)
        if outputs.enlarged >= 4 and not self.options.every_pixel:
            shares = avg_pool2d(shares.view_as(logits[0][:, :1]), 2, ceil_mode=True, divisor_override=1).flatten()
            logits = [level[..., ::2, ::2] for level in logits]
        penalty = consensus_loss(self._tempered(logits), projections, shares)
        if self.options.sources == "mean":
            penalty = penalty / self.taxonomy.depth
        if self.options.supervised_consensus:
            penalty = penalty + self.weighted_loss(_consensus(self._tempered(outputs.logits), projections), targets)
        return loss + self.options.consensus_weight * self._warmed_up() * penalty

    def scores(self, outputs: Outputs) -> list[Tensor]:
        if not self.options.consensus_inference:
            return super().scores(outputs)
        consensus = _consensus(self._tempered(outputs.logits), self._projections())
        return [unflatten_samples(level, outputs.logits[0]) for level in consensus]

    def _tempered(self, logits: list[Tensor]) -> list[Tensor]:
        logits = list(map(flatten_samples, logits))
        if not self.options.temperatures:
            return logits
        return [level / own for level, own in zip(logits, self.log_temperatures.exp().clamp(0.1, 10), strict=True)]

    def _projections(self) -> Projections:
        found: dict[tuple[int, int], Tensor] = {}
        for coarse, fine in combinations(range(self.taxonomy.depth), 2):
            joint = self.log_joints[f"{coarse + 1}-{fine + 1}"]
            found |= {(fine, coarse): joint.softmax(0), (coarse, fine): joint.T.softmax(0)}
        return found

    def _warmed_up(self) -> float:
        start, end = self.options.warmup or (0, 0)
        return 1.0 if self.epoch >= end else max(0.0, (self.epoch - start) / max(end - start, 1e-9))


def _initial_log_joint(under: Tensor, init: str) -> Tensor:
    if init == "indicator":
        return torch.where(under, 0.0, -30.0).contiguous()
    noise = 0.01 * torch.randn(under.shape)
    return noise if init == "uniform" else noise + torch.where(under, 0.5, -5.0)


def _consensus(logits: list[Tensor], projections: Projections) -> list[Tensor]:
    """Equations 7 to 15, on (samples, K). Matrix products need far less than the paper's broadcast log-sum-exp."""
    summed = [level.T.contiguous().log_softmax(0) for level in logits]
    heads = [level.exp() for level in summed]
    for (source, target), projection in projections.items():
        summed[target] = summed[target] + (projection @ heads[source]).clamp_min(FLOOR).log()
    return [(level / len(logits)).log_softmax(0).T for level in summed]
