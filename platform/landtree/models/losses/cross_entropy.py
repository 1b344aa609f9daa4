"""The default classification loss."""

from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, nll_loss

from landtree.models.losses.base import Loss, MultilabelBatch, SingleLabelBatch
from landtree.models.losses.functional import is_channels_first
from landtree.plugins.registry import register_loss
from landtree.taxonomy import UNLABELLED


@register_loss("cross-entropy")
class CrossEntropy(Loss):
    """The negative log-likelihood of the true class, or the binary cross-entropy if a sample has several."""

    def compute(self, batch: SingleLabelBatch) -> Tensor:
        # Flattening channels-first maps would copy them.
        log_probs = batch.scores if is_channels_first(batch.scores) else batch.log_probs
        classes = batch.classes.view(len(log_probs), *log_probs.shape[2:])
        return nll_loss(log_probs, classes, batch.class_weights, ignore_index=UNLABELLED, reduction="sum")

    def compute_multilabel(self, batch: MultilabelBatch) -> Tensor:
        losses = binary_cross_entropy_with_logits(
            batch.logits, batch.present, pos_weight=batch.class_weights, reduction="none"
        )
        return batch.sum(losses)
