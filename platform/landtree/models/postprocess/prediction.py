"""From a model's scores to what it answers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from landtree.models.config import Decoding
from landtree.models.methods.base import log_softmax
from landtree.models.postprocess.tree_decoding import decode
from landtree.taxonomy import Taxonomy


@dataclass(frozen=True)
class Prediction:
    """Both are (levels, ...). Where there is no data, the class is UNLABELLED and the confidence NaN.

    Of a multi-label model they are (leaves, ...): 1 or 0 for each leaf's presence, and its probability.
    """

    classes: np.ndarray
    confidence: np.ndarray
    nodes: dict[str, np.ndarray] = field(default_factory=dict)
    """The further layers that were asked for, `trusted` and `expanded`, as nodes of their trees."""

    def __getitem__(self, place: tuple) -> "Prediction":
        """Indexes the samples' axes."""
        inner = (slice(None), *place)
        return Prediction(self.classes[inner], self.confidence[inner], {k: v[place] for k, v in self.nodes.items()})

    @classmethod
    def joined(cls, parts: Sequence["Prediction"]) -> "Prediction":
        """Along the first of the samples' axes."""
        return cls(
            np.concatenate([part.classes for part in parts], 1),
            np.concatenate([part.confidence for part in parts], 1),
            {name: np.concatenate([part.nodes[name] for part in parts]) for name in parts[0].nodes},
        )


def apply_temperature(scores: Tensor, temperature: float, multilabel: bool = False) -> Tensor:
    if temperature == 1:
        return scores
    if not multilabel:
        return log_softmax(scores / temperature)
    scores = scores.clamp_max(-1e-7)
    return logsigmoid((scores - (-scores.expm1()).log()) / temperature)


def predict_classes(
    taxonomy: Taxonomy, scores: Sequence[Tensor], how: Decoding, temperatures: Sequence[float]
) -> tuple[Tensor, Tensor]:
    """Classes and confidences, (levels, N, ...). Temperatures change the confidence, and never the class."""
    classes = decode(taxonomy, scores, how).movedim(1, 0)
    chosen = [
        apply_temperature(level, temperature).gather(1, index[:, None])[:, 0]
        for level, index, temperature in zip(scores, classes, temperatures, strict=True)
    ]
    return classes, torch.stack(chosen).exp().clamp_max(1)


def predict_label_sets(scores: Sequence[Tensor], temperatures: Sequence[float]) -> tuple[Tensor, Tensor]:
    """Presences and probabilities, (leaves, N, ...)."""
    leaves = scores[-1].movedim(1, 0)
    return (leaves > math.log(0.5)).long(), apply_temperature(leaves, temperatures[-1], multilabel=True).exp()
