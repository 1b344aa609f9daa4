"""The base class of classification losses, and the batches that they are given."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor

from landtree.models.losses.batch_samples import BatchShard
from landtree.models.losses.functional import flatten_samples
from landtree.utils.settings import Settings


@dataclass(frozen=True)
class LevelBatch:
    """One worker's scores and labels at one level of the taxonomy.

    Every worker must call `as_sum`, `sum_over_workers` and `gather` in the same order, whatever its labels are.
    With `train.accumulate`, these cover one micro-batch at a time.

    Attributes:
        level: The level, counted from 0 at the coarsest.
        class_weights: Shaped (K,), or None if `train.class_weights` is not set.
        label_shape: The shape that the samples were flattened from: (N,), or (N, H, W) for segmentation.
        shard: This worker's place among the workers.
    """

    level: int
    class_weights: Tensor | None
    label_shape: torch.Size
    shard: BatchShard

    @property
    def weights(self) -> Tensor:
        """How much each label counts in the mean. It is 0 where there is no label."""
        raise NotImplementedError

    def sum(self, losses: Tensor) -> Tensor:
        """Adds up a loss that has a value for each label, such as the focal loss.

        Args:
            losses: Shaped as `weights`. It must be finite also where there is no label.

        Returns:
            The sum, weighted by `weights`, for the loss to return.
        """
        return (losses * self.weights).sum()

    def as_sum(self, loss: Tensor) -> Tensor:
        """Scales a loss that has one value for the whole batch, such as Dice, as if each label had that value.

        Args:
            loss: A scalar that is equal on all workers, being made with `sum_over_workers` or `gather`.

        Returns:
            The scalar for the loss to return.
        """
        return loss * self.shard.sum(self.weights.sum()) / self.shard.workers

    def sum_over_workers(self, values: Tensor) -> Tensor:
        """Sums a statistic over the workers, such as each class's intersection with its labels.

        Args:
            values: A tensor of numbers that has the same shape on all workers.

        Returns:
            The sum. Its gradient is that of one worker that holds the whole batch.
        """
        return self.shard.sum(values)

    def gather(self, values: Tensor) -> Tensor:
        """Joins the samples of all workers, for a loss that sorts them, such as Lovász's.

        Args:
            values: Numbers shaped (samples, ...).

        Returns:
            A tensor (samples of all workers, ...). Its gradient is that of one worker that holds the whole batch.
        """
        by_chip = values.unflatten(0, (self.label_shape[0], -1))
        return self.shard.gather(by_chip).flatten(0, 1)


@dataclass(frozen=True)
class SingleLabelBatch(LevelBatch):
    """Samples that have one class each. A sample is a pixel for segmentation, and otherwise a chip.

    Attributes:
        scores: The log-probabilities in the method's layout, (samples, K) or (N, K, H, W). Prefer `log_probs`.
        classes: Shaped (samples,). Each sample's class, or -1 for a sample that the loss must ignore.
        reweighted: What the method's own loss has in place of the log-probabilities, or None. See `cross_entropies`.
    """

    scores: Tensor
    classes: Tensor
    reweighted: Tensor | None = None

    @cached_property
    def log_probs(self) -> Tensor:
        """The log-probabilities, shaped (samples, K)."""
        return flatten_samples(self.scores)

    @cached_property
    def cross_entropies(self) -> Tensor:
        """Each sample's cross-entropy, or the loss that the method has in its place, shaped (samples,)."""
        scores = self.log_probs if self.reweighted is None else flatten_samples(self.reweighted)
        return -self.at_true_class(scores)

    def at_true_class(self, values: Tensor) -> Tensor:
        """Picks each sample's value for its class.

        Args:
            values: Shaped (samples, K).

        Returns:
            A tensor (samples,). An ignored sample reads class 0, and has the weight 0 in `sum`.
        """
        return values.gather(1, self.classes.clamp_min(0)[:, None])[:, 0]

    @cached_property
    def one_hot(self) -> Tensor:
        """The classes, shaped (samples, K). The row of an ignored sample is all 0."""
        all_classes = torch.arange(self.scores.shape[1], device=self.classes.device)
        return (self.classes[:, None] == all_classes).to(self.scores.dtype)

    @cached_property
    def weights(self) -> Tensor:
        """Each sample's class weight, shaped (samples,). It is 0 for an ignored sample."""
        labelled = (self.classes >= 0).to(self.scores.dtype)
        if self.class_weights is None:
            return labelled
        return labelled * self.class_weights[self.classes]


@dataclass(frozen=True)
class MultilabelBatch(LevelBatch):
    """Samples that have several classes each. `class_weights` are meant for the classes that are present.

    Attributes:
        logits: Shaped (N, K). Their sigmoids are the probabilities of being present.
        present: Shaped (N, K). It is 1.0 where a class is present, and otherwise 0.0.
        known: Shaped (N, K). It is False for an entry that the loss must ignore.
    """

    logits: Tensor
    present: Tensor
    known: Tensor

    @cached_property
    def weights(self) -> Tensor:
        """Shaped (N, K). It is 1 for a known entry, and otherwise 0."""
        return self.known.to(self.logits.dtype)


class LossOptions(Settings):
    """The base of a loss's options in the job file."""


class Loss:
    """A classification loss that `train.loss` can name. Register a subclass with `register_loss`.

    The method decides which levels are supervised, and the loss is called for each of them. It returns a sum over
    this worker's labels, which landtree divides by the weight of all labels in the step. So the gradients do not
    depend on the number of workers.

    Args:
        options: An instance of `Options`. By default, one with all defaults.

    Attributes:
        Options: The schema of the loss's options in the job file.
        needs_probabilities: Set it if the loss exponentiates `log_probs`, as Dice does. Without it, a method
            with a cross-entropy of its own, such as `hxe`, puts its reweighted scores in `log_probs`.
    """

    Options: ClassVar[type[LossOptions]] = LossOptions
    needs_probabilities: ClassVar[bool] = False

    def __init__(self, options: Any = None) -> None:
        self.options: Any = options or self.Options()

    def compute(self, batch: SingleLabelBatch) -> Tensor:
        """Computes the loss for tasks where a sample has one class. A loss without this is refused for those.

        Args:
            batch: This worker's scores and labels at one level. It may have no label at all.

        Returns:
            A scalar that is summed, not averaged, over the labels. `batch.sum` and `batch.as_sum` make one.
        """
        raise NotImplementedError

    def compute_multilabel(self, batch: MultilabelBatch) -> Tensor:
        """Computes the loss for the task `multilabel`. A loss without this is refused for that task.

        Args:
            batch: This worker's logits and labels at one level. It may have no label at all.

        Returns:
            A scalar that is summed, not averaged, over the known entries.
        """
        raise NotImplementedError
