"""What the hooks of a method return."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor, nn


@dataclass
class Outputs:
    """What a method's head computes from a batch. The method's `loss` and `scores` receive it.

    Args:
        logits: Tensors shaped (N, K) or (N, K, h, w), most often one for each level from coarse to fine. The network
            converts them to at least float32, and resizes maps to the images' size.
        extras: Further tensors that the loss needs, such as features. They keep their type and resolution.
        enlarged: By what factor the network has enlarged the logits. The network sets it.
    """

    logits: list[Tensor]
    extras: dict[str, Tensor] = field(default_factory=dict)
    enlarged: int = 1


@dataclass(frozen=True)
class Stage:
    """A part of the network with its own learning-rate schedule. `Method.stages` returns a list of these.

    Args:
        modules: The modules whose parameters train in this stage.
        epochs: The epochs in which they train, counted from 0. The schedule runs over these alone.
        changes: Settings of the job's `train` section that differ for these modules, such as `{"lr": 1e-4}`.
    """

    modules: Sequence[nn.Module]
    epochs: Sequence[int]
    changes: dict[str, Any] = field(default_factory=dict)
