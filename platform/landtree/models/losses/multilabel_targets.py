"""Several labels an image: for each node of the tree, whether it is present, absent or unknown."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from landtree.models.losses.tree_ops import max_over_descendants
from landtree.taxonomy import Taxonomy


class LabelSets:
    """Labels (N, nodes) of 1, 0 and UNLABELLED. `totals` is as in `Targets`, and `class_weights` weigh presences."""

    def __init__(self, taxonomy: Taxonomy, labels: Tensor, class_weights: Sequence[Tensor] | None = None) -> None:
        self._taxonomy, self._class_weights = taxonomy, class_weights
        self.levels = [
            labels[:, torch.as_tensor(np.array(nodes)).to(labels.device, non_blocking=True)]
            for nodes in taxonomy.levels
        ]
        counts = [(level >= 0).sum() for level in self.levels]
        self.totals = torch.stack([*counts, torch.full_like(counts[0], len(labels))]).double()

    def level_loss(self, level: int, logits: Tensor) -> Tensor:
        """Binary cross-entropy over the known entries of a level."""
        return self._mean((self._costs(level, logits) * (self.levels[level] >= 0)).sum(), level)

    def deepest_loss(self, logits: Sequence[Tensor]) -> Tensor:
        """That of the leaves, and of each coarse class that is present with none of its children known to be."""
        finest = len(self.levels) - 1
        loss = self.level_loss(finest, logits[finest])
        for level in range(finest):
            below = max_over_descendants(self._taxonomy, self.levels[level + 1].float(), level + 1, level)
            stops = (self.levels[level] > 0) & (below < 1)
            loss = loss + self._mean((self._costs(level, logits[level]) * stops).sum(), finest)
        return loss

    def mean_over_data(self, values: Tensor) -> Tensor:
        return self._mean(values.sum(), -1)

    def _costs(self, level: int, logits: Tensor) -> Tensor:
        weights = self._class_weights[level].to(logits) if self._class_weights else None
        present = (self.levels[level] > 0).to(logits.dtype)
        return binary_cross_entropy_with_logits(logits, present, pos_weight=weights, reduction="none")

    def _mean(self, summed: Tensor, total: int) -> Tensor:
        return summed / self.totals[total].clamp_min(1e-6).to(summed.dtype)
