"""The targets of tasks where a sample has several classes."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from landtree.models.losses.base import Loss, MultilabelBatch
from landtree.models.losses.batch_samples import BatchShard
from landtree.models.losses.criterion import Criterion
from landtree.models.losses.tree_ops import max_over_descendants
from landtree.taxonomy import Taxonomy


class LabelSets:
    """A batch's sets of labels at every level, and the means that a method builds its loss from.

    Take every mean through this class, so that it is right on any number of workers, as `Targets` explains.

    Args:
        taxonomy: The class tree.
        labels: Shaped (N, nodes). Each is 1 if that node is present, 0 if absent, or UNLABELLED (-1) if unknown.
        class_weights: A vector (K,) for each level. They weigh the classes that are present.
        shard: This worker's shard of the batch. By default there is one worker.
        losses: The classification losses that `level_loss` and `deepest_loss` add up. By default cross-entropy.

    Attributes:
        levels: For each level, its classes' labels, shaped (N, K).
        totals: The number of known entries at each level, and last the number of samples.
    """

    def __init__(
        self,
        taxonomy: Taxonomy,
        labels: Tensor,
        class_weights: Sequence[Tensor] | None = None,
        shard: BatchShard | None = None,
        losses: Sequence[Loss] | None = None,
    ) -> None:
        self.criterion = Criterion(losses, multilabel=True)
        self._taxonomy = taxonomy
        self._class_weights = class_weights
        self._shard = shard or BatchShard(len(labels), slice(None))

        self.levels: list[Tensor] = []
        for nodes in taxonomy.levels:
            columns = torch.as_tensor(np.array(nodes)).to(labels.device, non_blocking=True)
            self.levels.append(labels[:, columns])
        known_counts = [(level >= 0).sum() for level in self.levels]
        sample_count = torch.full_like(known_counts[0], len(labels))
        self.totals = torch.stack([*known_counts, sample_count]).double()

    def level_loss(self, level: int, logits: Tensor) -> Tensor:
        """Computes the classification loss, `train.loss`, at one level.

        Args:
            level: The level, counted from 0 at the coarsest.
            logits: Of that level's classes, shaped (N, K).

        Returns:
            The mean loss over the known entries.
        """
        known = self.levels[level] >= 0
        return _divide(self._sum_loss(level, logits, known), self.totals[level])

    def deepest_loss(self, logits: Sequence[Tensor]) -> Tensor:
        """Computes the classification loss of the leaves, and of coarse classes that no finer label explains.

        Args:
            logits: For each level, a tensor (N, K).

        Returns:
            The summed loss, divided by the number of known entries of the leaves.
        """
        finest = len(self.levels) - 1
        loss = self.level_loss(finest, logits[finest])
        for level in range(finest):
            child_present = max_over_descendants(self._taxonomy, self.levels[level + 1].float(), level + 1, level)
            stops_here = (self.levels[level] > 0) & (child_present < 1)
            loss = loss + _divide(self._sum_loss(level, logits[level], stops_here), self.totals[finest])
        return loss

    def mean_over_data(self, values: Tensor) -> Tensor:
        """Averages over all samples, labelled or not.

        Args:
            values: One value for each sample.

        Returns:
            The mean.
        """
        return _divide(values.sum(), self.totals[-1])

    def _sum_loss(self, level: int, logits: Tensor, known: Tensor) -> Tensor:
        class_weights = self._class_weights[level].to(logits) if self._class_weights else None
        present = (self.levels[level] > 0).to(logits.dtype)
        batch = MultilabelBatch(level, class_weights, present.shape[:1], self._shard, logits, present, known)
        return self.criterion(batch)


def _divide(value: Tensor, total: Tensor) -> Tensor:
    return value / total.clamp_min(1e-6).to(value.dtype)
