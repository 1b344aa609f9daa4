"""Moving scores between the levels of a tree."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from landtree.models.losses.targets import flatten_samples, is_channels_first, unflatten_samples
from landtree.taxonomy import Taxonomy


def ancestors(taxonomy: Taxonomy, level: int, above: int, device: torch.device) -> Tensor:
    return torch.as_tensor(taxonomy.ancestors(level, above)).to(device, non_blocking=True)


def membership(taxonomy: Taxonomy, level: int, above: int) -> Tensor:
    """(classes of `level`, classes of `above`): whether the one lies under the other."""
    return torch.as_tensor(taxonomy.ancestors(level, above))[:, None] == torch.arange(taxonomy.sizes[above])


def aggregate_log_probs(taxonomy: Taxonomy, log_probabilities: Tensor, level: int, start: int | None = None) -> Tensor:
    """The log of the summed probabilities of each class's leaves, or classes of `start`. Exact however small."""
    finest = taxonomy.depth - 1 if start is None else start
    if level == finest:
        return log_probabilities
    if log_probabilities.is_cpu and log_probabilities.ndim == 4:  # Siblings lie together, and a CPU scatters slowly.
        families = log_probabilities.contiguous().split(np.bincount(taxonomy.ancestors(finest, level)).tolist(), 1)
        return torch.cat([own if own.shape[1] == 1 else own.logsumexp(1, keepdim=True) for own in families], 1)
    leaves = flatten_samples(log_probabilities)
    parents = ancestors(taxonomy, finest, level, leaves.device).expand_as(leaves)
    zeros = leaves.new_zeros(leaves.shape[0], taxonomy.sizes[level])
    peaks = zeros.scatter_reduce(1, parents, leaves.detach(), "amax", include_self=False)
    sums = zeros.scatter_add(1, parents, (leaves - peaks.gather(1, parents)).exp())
    return unflatten_samples(sums.log() + peaks, log_probabilities)


def log_probs_per_level(taxonomy: Taxonomy, leaves: Tensor) -> list[Tensor]:
    """The leaves' log-probabilities, rolled up to each level, coarse to fine."""
    levels = [leaves]
    for level in reversed(range(taxonomy.depth - 1)):
        levels.insert(0, aggregate_log_probs(taxonomy, levels[0], level, level + 1))
    return levels


def path_scores(taxonomy: Taxonomy, scores: Sequence[Tensor]) -> list[Tensor]:
    """Per level, each class's score plus those of its ancestors."""
    planes = is_channels_first(scores[-1])
    sums = list(scores if planes else map(flatten_samples, scores))
    for level in range(1, len(scores)):
        sums[level] = parent_values(taxonomy, sums[level - 1], level) + sums[level]
    return sums if planes else [unflatten_samples(summed, scores[0]) for summed in sums]


def max_over_descendants(taxonomy: Taxonomy, values: Tensor, level: int, above: int) -> Tensor:
    """(samples, classes of `level`) to the greatest value under each class of `above`."""
    parents = ancestors(taxonomy, level, above, values.device).expand_as(values)
    start = values.new_zeros(values.shape[0], taxonomy.sizes[above])
    return start.scatter_reduce(1, parents, values, "amax", include_self=False)


def sum_over_children(taxonomy: Taxonomy, values: Tensor, level: int) -> Tensor:
    """(N, classes of `level`, ...) to their sums by parent."""
    parents = ancestors(taxonomy, level, level - 1, values.device)
    sums = values.new_zeros(values.shape[0], taxonomy.sizes[level - 1], *values.shape[2:])
    return (
        sums.index_add(1, parents, values)
        if values.ndim > 2
        else sums.scatter_add(1, parents.expand_as(values), values)
    )


def parent_values(taxonomy: Taxonomy, values: Tensor, level: int) -> Tensor:
    """(samples, classes of the level above) to the value of each class of `level`'s parent."""
    return values.index_select(1, ancestors(taxonomy, level, level - 1, values.device))


def min_over_ancestors(taxonomy: Taxonomy, values: Sequence[Tensor]) -> list[Tensor]:
    """Per level, (samples, K): the least of a class's value and its ancestors'."""
    least = [values[0]]
    for level in range(1, len(values)):
        least.append(torch.minimum(parent_values(taxonomy, least[-1], level), values[level]))
    return least


def repeats_parent(taxonomy: Taxonomy, level: int, device: torch.device) -> Tensor:
    """Which classes of a level are leaves of a coarser one."""
    repeated = [len(taxonomy.nodes[node].path) <= level for node in taxonomy.levels[level]]
    return torch.tensor(repeated).to(device, non_blocking=True)
