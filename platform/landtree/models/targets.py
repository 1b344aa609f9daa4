"""A batch's labels at every level, and the counts that its losses are divided by."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from landtree.taxonomy import UNLABELLED, Taxonomy


def rows(scores: Tensor) -> Tensor:
    """(N, K) or (N, K, H, W) as (samples, K). Free for channels-last maps."""
    return scores.movedim(1, -1).reshape(-1, scores.shape[1])


def like(flat: Tensor, scores: Tensor) -> Tensor:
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
    ) -> None:
        labels = labels.reshape(-1).long()
        self.valid = torch.ones_like(labels, dtype=torch.bool) if valid is None else valid.reshape(-1)
        labels = labels.masked_fill(~self.valid, UNLABELLED)
        table = torch.as_tensor(taxonomy.classes_of_label.T.copy()).to(labels.device, non_blocking=True)
        known = table >= 0
        weights = known.double()
        for level, of_classes in enumerate(class_weights or ()):
            weights[level] *= of_classes.to(labels.device)[table[level]]
        stops = known & ~torch.cat([known[1:], torch.zeros_like(known[:1])])
        nodes = labels % table.shape[1]
        if labels.is_cpu:
            samples = torch.bincount(nodes, minlength=table.shape[1])
            self._levels_with_stops = (stops * samples).sum(1).nonzero().flatten().tolist()
        else:  # Looking at the labels would make the host wait for the device.
            samples = torch.zeros_like(table[0]).index_add_(0, nodes, torch.ones_like(nodes))
            self._levels_with_stops = list(range(taxonomy.depth))

        self.classes = table[:, labels]
        """(levels, samples): the class at each level, or UNLABELLED."""
        self._stops = stops[:, labels]
        self._class_weights = class_weights
        counted = weights * samples
        self.totals = torch.cat([counted.sum(1), (counted * stops).sum()[None], self.valid.sum()[None]])

    def level_loss(self, level: int, log_probabilities: Tensor) -> Tensor:
        """Cross-entropy over the samples whose label reaches `level`."""
        return self._mean(self._summed(level, log_probabilities, self.classes[level]), level)

    def deepest_loss(self, log_probabilities_at: Callable[[int], Tensor]) -> Tensor:
        """Cross-entropy of each sample at the one level where its label stops."""
        finest = len(self.classes) - 1
        terms = [
            self._summed(
                level, log_probabilities_at(level), self.classes[level].masked_fill(~self._stops[level], UNLABELLED)
            )
            # The finest level always takes part, so that a batch without labels still has a gradient.
            for level in sorted({*self._levels_with_stops, finest})
        ]
        return self._mean(torch.stack(terms).sum(), -2)

    def mean_over_data(self, values: Tensor) -> Tensor:
        """The mean of one value per sample, over labelled and unlabelled samples that have data."""
        return self._mean((values.reshape(-1) * self.valid).sum(), -1)

    def _summed(self, level: int, log_probabilities: Tensor, classes: Tensor) -> Tensor:
        weight = self._class_weights[level].to(log_probabilities) if self._class_weights else None
        return torch.nn.functional.nll_loss(
            rows(log_probabilities), classes, weight, ignore_index=UNLABELLED, reduction="sum"
        )

    def _mean(self, summed: Tensor, total: int) -> Tensor:
        return summed / self.totals[total].clamp_min(1e-12).to(summed.dtype)
