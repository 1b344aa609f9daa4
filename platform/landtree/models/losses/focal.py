"""The focal loss (Lin et al., 2017)."""

from pydantic import Field
from torch import Tensor

from landtree.models.losses.base import Loss, LossOptions, MultilabelBatch, SingleLabelBatch
from landtree.models.losses.functional import binary_focal, focal_weight
from landtree.plugins.registry import register_loss


class FocalOptions(LossOptions):
    gamma: float = Field(2.0, ge=0, description="How much less the easy samples count. 0 gives the cross-entropy.")


@register_loss("focal")
class Focal(Loss):
    """A cross-entropy in which each sample counts by (1 − p)^γ, where p is its true class's probability.

    If the method has a loss of its own in place of the cross-entropy, that loss is weighted so.
    """

    Options = FocalOptions
    needs_probabilities = True

    def compute(self, batch: SingleLabelBatch) -> Tensor:
        weights = focal_weight(batch.at_true_class(batch.log_probs), self.options.gamma)
        return batch.sum(weights * batch.cross_entropies)

    def compute_multilabel(self, batch: MultilabelBatch) -> Tensor:
        if_present = binary_focal(batch.logits, self.options.gamma)
        if_absent = binary_focal(-batch.logits, self.options.gamma)
        if batch.class_weights is not None:
            if_present = if_present * batch.class_weights
        return batch.sum(batch.present * if_present + (1 - batch.present) * if_absent)
