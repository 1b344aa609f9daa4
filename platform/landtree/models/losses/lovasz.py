"""The Lovász-softmax loss (Berman, Rannen Triki and Blaschko, 2018), over the whole batch."""

from torch import Tensor

from landtree.models.losses.base import LevelBatch, Loss, MultilabelBatch, SingleLabelBatch
from landtree.models.losses.functional import mean_over_present_classes
from landtree.plugins.registry import register_loss


@register_loss("lovasz")
class Lovasz(Loss):
    """A convex stand-in for one minus each class's IoU. It sorts the whole batch's errors, so it is slow."""

    needs_probabilities = True

    def compute(self, batch: SingleLabelBatch) -> Tensor:
        labelled = (batch.classes >= 0)[:, None]
        return _lovasz_loss(batch, batch.log_probs.exp() * labelled, batch.one_hot)

    def compute_multilabel(self, batch: MultilabelBatch) -> Tensor:
        return _lovasz_loss(batch, batch.logits.sigmoid() * batch.known, batch.present * batch.known)


def _lovasz_loss(batch: LevelBatch, probabilities: Tensor, truth: Tensor) -> Tensor:
    """Both are (samples, K), and 0 where there is no label."""
    # An ignored entry has the error 0, which adds nothing. Leaving it out would make a GPU wait for the shape.
    errors = batch.gather((truth - probabilities).abs())
    truth = batch.gather(truth)
    # Each class's errors lie together, where sorting is faster. A stable order makes all workers break ties alike.
    sorted_errors, order = errors.T.contiguous().sort(descending=True, stable=True)
    increments = _jaccard_increments(truth.T.gather(1, order))
    losses = (sorted_errors * increments).sum(1)
    return batch.as_sum(mean_over_present_classes(losses, truth.sum(0) > 0, batch.class_weights))


def _jaccard_increments(truth: Tensor) -> Tensor:
    """How much 1 − IoU grows as each sample in turn is counted wrong. `truth` is (K, samples), of 1 and 0."""
    positives = truth.sum(1, keepdim=True)
    intersection = positives - truth.cumsum(1)
    union = positives + (1 - truth).cumsum(1)
    jaccard_loss = 1 - intersection / union
    return jaccard_loss.diff(prepend=truth.new_zeros(len(truth), 1))
