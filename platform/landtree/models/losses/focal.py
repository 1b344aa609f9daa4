"""The focal loss (Lin et al., 2017)."""

from pydantic import Field
from torch import Tensor

from landtree.models.losses.base import Loss, LossOptions, MultilabelBatch, SingleLabelBatch
from landtree.models.losses.functional import binary_focal, focal
from landtree.plugins.registry import register_loss


class FocalOptions(LossOptions):
    gamma: float = Field(2.0, ge=0, description="How much less the easy samples count. 0 gives the cross-entropy.")


@register_loss("focal")
class Focal(Loss):
    """A cross-entropy in which each sample counts by (1 − p)^γ, where p is its true class's probability."""

    Options = FocalOptions
    needs_probabilities = True

    def compute(self, batch: SingleLabelBatch) -> Tensor:
        # An ignored sample reads class 0, and has the weight 0.
        true_log_probs = batch.log_probs.gather(1, batch.classes.clamp_min(0)[:, None])[:, 0]
        return batch.sum(-focal(true_log_probs, self.options.gamma))

    def compute_multilabel(self, batch: MultilabelBatch) -> Tensor:
        if_present = binary_focal(batch.logits, self.options.gamma)
        if_absent = binary_focal(-batch.logits, self.options.gamma)
        if batch.class_weights is not None:
            if_present = if_present * batch.class_weights
        return batch.sum(batch.present * if_present + (1 - batch.present) * if_absent)
