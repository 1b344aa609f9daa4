"""The soft Dice loss, over the whole batch."""

import torch
from torch import Tensor

from landtree.models.losses.base import LevelBatch, Loss, MultilabelBatch, SingleLabelBatch
from landtree.models.losses.functional import mean_over_present_classes
from landtree.plugins.registry import register_loss


@register_loss("dice")
class Dice(Loss):
    """One minus each class's soft F1 score. A rare class counts as much as a common one."""

    needs_probabilities = True

    def compute(self, batch: SingleLabelBatch) -> Tensor:
        labelled = (batch.classes >= 0)[:, None]
        return _dice_loss(batch, batch.log_probs.exp() * labelled, batch.one_hot)

    def compute_multilabel(self, batch: MultilabelBatch) -> Tensor:
        return _dice_loss(batch, batch.logits.sigmoid() * batch.known, batch.present * batch.known)


def _dice_loss(batch: LevelBatch, probabilities: Tensor, truth: Tensor) -> Tensor:
    """Both are (samples, K), and 0 where there is no label."""
    sums = torch.stack([(probabilities * truth).sum(0), probabilities.sum(0), truth.sum(0)])
    overlap, predicted, true = batch.sum_over_workers(sums)
    # A class that counts has a label, so the clamp only guards those that do not.
    losses = 1 - 2 * overlap / (predicted + true).clamp_min(1)
    return batch.as_sum(mean_over_present_classes(losses, true > 0, batch.class_weights))
