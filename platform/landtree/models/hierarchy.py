"""Moving scores between the levels of a tree."""

from collections.abc import Sequence

import torch
from torch import Tensor

from landtree.models.targets import like, rows
from landtree.taxonomy import Taxonomy


def ancestors(taxonomy: Taxonomy, level: int, above: int, device: torch.device) -> Tensor:
    return torch.as_tensor(taxonomy.ancestors(level, above)).to(device, non_blocking=True)


def membership(taxonomy: Taxonomy, level: int, above: int) -> Tensor:
    """(classes of `level`, classes of `above`): whether the one lies under the other."""
    return torch.as_tensor(taxonomy.ancestors(level, above))[:, None] == torch.arange(taxonomy.sizes[above])


def rolled_up(taxonomy: Taxonomy, leaf_log_probabilities: Tensor, level: int) -> Tensor:
    """The log of the summed probabilities of each class's leaves, exact however small they are."""
    finest = taxonomy.depth - 1
    if level == finest:
        return leaf_log_probabilities
    leaves = rows(leaf_log_probabilities)
    parents = ancestors(taxonomy, finest, level, leaves.device).expand_as(leaves)
    zeros = leaves.new_zeros(len(leaves), taxonomy.sizes[level])
    peaks = zeros.scatter_reduce(1, parents, leaves.detach(), "amax", include_self=False)
    sums = zeros.scatter_add(1, parents, (leaves - peaks.gather(1, parents)).exp())
    return like(sums.log() + peaks, leaf_log_probabilities)


def path_scores(taxonomy: Taxonomy, scores: Sequence[Tensor]) -> list[Tensor]:
    """Per level, each class's score plus those of its ancestors."""
    sums = [rows(scores[0])]
    for level in range(1, len(scores)):
        parents = ancestors(taxonomy, level, level - 1, scores[0].device)
        sums.append(sums[-1].index_select(1, parents) + rows(scores[level]))
    return [like(summed, scores[0]) for summed in sums]
