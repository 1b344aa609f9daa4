"""A batch's labels at every level, and the counts that its losses are divided by."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from landtree.models.losses.batch_samples import BatchSamples, BatchShard
from landtree.taxonomy import UNLABELLED, Taxonomy


def flatten_samples(scores: Tensor) -> Tensor:
    """(N, K) or (N, K, H, W) as (samples, K). Free for channels-last maps."""
    return scores.movedim(1, -1).reshape(-1, scores.shape[1])


def is_channels_first(scores: Tensor) -> bool:
    """Whether each class's map lies in one piece, so that `rows` would copy."""
    return scores.ndim == 4 and scores.stride(3) == 1


def unflatten_samples(flat: Tensor, scores: Tensor) -> Tensor:
    """Undoes `rows`."""
    return flat.reshape(scores.shape[0], *scores.shape[2:], -1).movedim(-1, 1)


class Targets:
    """Labels of shape (N,) or (N, H, W), each a node of the taxonomy or UNLABELLED.

    `valid` marks the samples that have data, and `class_weights` has a vector per level. Every mean here
    divides by an entry of `totals`. Data-parallel training replaces those by their mean over the workers,
    which gives the gradients of one large batch however the labels are spread.
    """

    def __init__(
        self,
        taxonomy: Taxonomy,
        labels: Tensor,
        valid: Tensor | None = None,
        class_weights: Sequence[Tensor] | None = None,
        share: BatchShard | None = None,
    ) -> None:
        self._shape, self._share = labels.shape, share or BatchShard(len(labels), slice(None))
        labels = labels.reshape(-1).long()
        self.valid = torch.ones_like(labels, dtype=torch.bool) if valid is None else valid.reshape(-1)
        labels = labels.masked_fill(~self.valid, UNLABELLED)
        table = torch.as_tensor(taxonomy.classes_of_label.T.copy()).to(labels.device, non_blocking=True)
        known = table >= 0
        weights = known.double()
        for level, of_classes in enumerate(class_weights or ()):
            weights[level] *= of_classes.to(labels.device)[table[level]]
        stops = known & ~torch.cat([known[1:], torch.zeros_like(known[:1])])
        nodes = labels.masked_fill(labels < 0, table.shape[1] - 1)
        if labels.is_cpu:
            samples = torch.bincount(nodes, minlength=table.shape[1])
            self._levels_with_stops = (stops * samples).sum(1).nonzero().flatten().tolist()
        else:  # Looking at the labels would make the host wait for the device.
            samples = torch.zeros_like(table[0]).index_add_(0, nodes, torch.ones_like(nodes))
            self._levels_with_stops = list(range(taxonomy.depth))

        self.classes = table.index_select(1, nodes)
        """(levels, samples): the class at each level, or UNLABELLED."""
        self._stops, self._nodes, self._weights = stops, nodes, weights
        self._class_weights = class_weights
        counted = weights * samples
        self.totals = torch.cat([counted.sum(1), (counted * stops).sum(1), self.valid.sum()[None]])

    def level_loss(self, level: int, log_probabilities: Tensor) -> Tensor:
        """Cross-entropy over the samples whose label reaches `level`."""
        return _mean(self._summed(level, log_probabilities, self.classes[level]), self.totals[level])

    def deepest_loss(self, log_probabilities_at: Callable[[int], Tensor], down_to: int | None = None) -> Tensor:
        """Cross-entropy of each sample at the one level where its label stops, or at `down_to` if it goes further."""
        depth = len(self.classes)
        last = depth - 1 if down_to is None else down_to
        # The last level always takes part, so that a batch without labels still has a gradient.
        summed = self._summed(last, log_probabilities_at(last), self.classes[last])
        for level in (own for own in self._levels_with_stops if own < last):
            stopping = self.classes[level].masked_fill(~self._stops[level][self._nodes], UNLABELLED)
            summed = summed + self._summed(level, log_probabilities_at(level), stopping)
        return _mean(summed, self.totals[depth : depth + last].sum() + self.totals[last])

    def mean_at(self, level: int, values: Tensor) -> Tensor:
        """The mean of one value per sample, over those whose label reaches `level`, with its class weights."""
        return _mean((values.reshape(-1) * self._weights[level].to(values)[self._nodes]).sum(), self.totals[level])

    def mean_over_data(self, values: Tensor) -> Tensor:
        """The mean of one value per sample, over labelled and unlabelled samples that have data."""
        return _mean((values.reshape(-1) * self.valid).sum(), self.totals[-1])

    def shares_of_data(self, dtype: torch.dtype) -> Tensor:
        """Each sample's weight in `mean_over_data`."""
        return _mean(self.valid.to(dtype), self.totals[-1])

    def picks(self, most: int) -> BatchSamples:
        """For a loss that compares samples with each other. Every worker must ask alike."""
        return BatchSamples(self.classes, self._shape, self._share, most)

    def _summed(self, level: int, log_probabilities: Tensor, classes: Tensor) -> Tensor:
        weight = self._class_weights[level].to(log_probabilities) if self._class_weights else None
        scores = log_probabilities if is_channels_first(log_probabilities) else flatten_samples(log_probabilities)
        classes = classes.view(len(scores), *scores.shape[2:])
        return torch.nn.functional.nll_loss(scores, classes, weight, ignore_index=UNLABELLED, reduction="sum")


def _mean(summed: Tensor, total: Tensor) -> Tensor:
    return summed / total.clamp_min(1e-12).to(summed.dtype)
