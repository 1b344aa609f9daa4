"""The sum of the losses that `train.loss` lists."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from landtree.errors import ConfigError, LandtreeError, PluginError, describe_error
from landtree.models.losses.base import LevelBatch, Loss, SingleLabelBatch
from landtree.models.losses.cross_entropy import CrossEntropy
from landtree.models.losses.terms import require_scalar
from landtree.plugins.registry import LOSSES


class Criterion:
    """Applies a job's losses to one batch's targets, and notes whether the method has asked for them.

    Args:
        losses: The losses to add up. None means cross-entropy.
        multilabel: Whether a sample has several classes.
    """

    def __init__(self, losses: Sequence[Loss] | None, *, multilabel: bool) -> None:
        self.losses = list(losses or [CrossEntropy()])
        self.is_default = len(self.losses) == 1 and _is_plain_cross_entropy(self.losses[0])
        self.was_applied = False
        self._hook = "compute_multilabel" if multilabel else "compute"
        for loss in self.losses:
            if getattr(type(loss), self._hook) is getattr(Loss, self._hook):
                labels = "several labels" if multilabel else "one label"
                raise ConfigError(
                    f"The loss '{loss_name(loss)}' does not serve tasks with {labels} a sample, since it has no "
                    f"`{self._hook}`. Change train.loss."
                )

    def __call__(self, batch: LevelBatch) -> Tensor:
        self.was_applied = True
        values = [self._compute(loss, _batch_for(loss, batch)) for loss in self.losses]
        return sum(values[1:], values[0])

    def _compute(self, loss: Loss, batch: LevelBatch) -> Tensor:
        try:
            value = getattr(loss, self._hook)(batch)
        except Exception as error:
            # In training, an error may as well be the machine's, such as a lack of memory or a lost worker.
            if torch.is_grad_enabled() or isinstance(error, LandtreeError):
                raise
            raise PluginError(f"The loss '{loss_name(loss)}' failed: {describe_error(error)}") from error
        return require_scalar(value, f"{type(loss).__name__}.{self._hook}")


def _batch_for(loss: Loss, batch: LevelBatch) -> LevelBatch:
    """Gives the method's reweighted scores to a loss that can take them. That makes cross-entropy the method's loss."""
    if isinstance(batch, SingleLabelBatch) and batch.reweighted is not None and not loss.needs_probabilities:
        return replace(batch, scores=batch.reweighted)
    return batch


def _is_plain_cross_entropy(loss: Loss) -> bool:
    return type(loss) is CrossEntropy and not loss.options.label_smoothing


def loss_name(loss: Loss) -> str:
    """Returns the name that jobs call a loss by, or its class's name if it is not registered."""
    names = {loss_class: name for name, loss_class in LOSSES.entries().items()}
    return names.get(type(loss), type(loss).__name__)
