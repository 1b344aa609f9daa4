"""Moves scores between the levels of a taxonomy. Levels are counted from 0 at the coarsest."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from landtree.models.losses.functional import flatten_samples, is_channels_first, unflatten_samples
from landtree.taxonomy import Taxonomy


def ancestors(taxonomy: Taxonomy, level: int, above: int, device: torch.device) -> Tensor:
    """Returns, for each class of `level`, the index of its ancestor at the level `above`."""
    return torch.as_tensor(taxonomy.ancestors(level, above)).to(device, non_blocking=True)


def membership(taxonomy: Taxonomy, level: int, above: int) -> Tensor:
    """Returns a mask (classes of `level`, classes of `above`) that is True where the one lies under the other."""
    return torch.as_tensor(taxonomy.ancestors(level, above))[:, None] == torch.arange(taxonomy.sizes[above])


def repeats_parent(taxonomy: Taxonomy, level: int, device: torch.device) -> Tensor:
    """Marks the classes of a level that only repeat a leaf of a coarser level, as a ragged tree has them."""
    repeated = [len(taxonomy.nodes[node].path) <= level for node in taxonomy.levels[level]]
    return torch.tensor(repeated).to(device, non_blocking=True)


def parent_values(taxonomy: Taxonomy, values: Tensor, level: int) -> Tensor:
    """Gives each class of `level` its parent's value, from `values` shaped (samples, classes of the level above)."""
    return values.index_select(1, ancestors(taxonomy, level, level - 1, values.device))


def sum_over_children(taxonomy: Taxonomy, values: Tensor, level: int) -> Tensor:
    """Sums `values` (N, classes of `level`, ...) by parent."""
    parents = ancestors(taxonomy, level, level - 1, values.device)
    sums = values.new_zeros(values.shape[0], taxonomy.sizes[level - 1], *values.shape[2:])
    if values.ndim > 2:
        return sums.index_add(1, parents, values)
    return sums.scatter_add(1, parents.expand_as(values), values)


def max_over_descendants(taxonomy: Taxonomy, values: Tensor, level: int, above: int) -> Tensor:
    """Returns the maximum of `values` (samples, classes of `level`) under each class of the level `above`."""
    index = ancestors(taxonomy, level, above, values.device).expand_as(values)
    maxima = values.new_zeros(values.shape[0], taxonomy.sizes[above])
    return maxima.scatter_reduce(1, index, values, "amax", include_self=False)


def min_over_ancestors(taxonomy: Taxonomy, values: Sequence[Tensor]) -> list[Tensor]:
    """Returns the minimum of each class's value and its ancestors', from a tensor (samples, K) for each level."""
    minima = [values[0]]
    for level in range(1, len(values)):
        minima.append(torch.minimum(parent_values(taxonomy, minima[-1], level), values[level]))
    return minima


def path_scores(taxonomy: Taxonomy, scores: Sequence[Tensor]) -> list[Tensor]:
    """Adds to each class's score those of its ancestors, at every level."""
    if is_channels_first(scores[-1]):
        return _sum_along_paths(taxonomy, scores)
    sums = _sum_along_paths(taxonomy, [flatten_samples(level) for level in scores])
    return [unflatten_samples(level, scores[0]) for level in sums]


def _sum_along_paths(taxonomy: Taxonomy, scores: Sequence[Tensor]) -> list[Tensor]:
    sums = [scores[0]]
    for level in range(1, len(scores)):
        sums.append(parent_values(taxonomy, sums[-1], level) + scores[level])
    return sums


def log_probs_per_level(taxonomy: Taxonomy, leaves: Tensor) -> list[Tensor]:
    """Rolls the leaves' log-probabilities up to every level, and returns those from coarse to fine."""
    levels = [leaves]
    for level in reversed(range(taxonomy.depth - 1)):
        levels.insert(0, aggregate_log_probs(taxonomy, levels[0], level, level + 1))
    return levels


def aggregate_log_probs(taxonomy: Taxonomy, log_probs: Tensor, level: int, from_level: int | None = None) -> Tensor:
    """Rolls log-probabilities up to `level`, from the leaves or from `from_level`. Tiny probabilities stay exact."""
    if from_level is None:
        from_level = taxonomy.depth - 1
    if level == from_level:
        return log_probs
    if log_probs.is_cpu and log_probs.ndim == 4:  # A CPU scatters slowly.
        return _logsumexp_by_slices(taxonomy, log_probs, level, from_level)
    return _logsumexp_by_scatter(taxonomy, log_probs, level, from_level)


def _logsumexp_by_slices(taxonomy: Taxonomy, log_probs: Tensor, level: int, from_level: int) -> Tensor:
    """Relies on the descendants of a class being next to each other."""
    sizes = np.bincount(taxonomy.ancestors(from_level, level)).tolist()
    sums = []
    for descendants in log_probs.contiguous().split(sizes, 1):
        is_only_child = descendants.shape[1] == 1
        sums.append(descendants if is_only_child else descendants.logsumexp(1, keepdim=True))
    return torch.cat(sums, 1)


def _logsumexp_by_scatter(taxonomy: Taxonomy, log_probs: Tensor, level: int, from_level: int) -> Tensor:
    flat = flatten_samples(log_probs)
    index = ancestors(taxonomy, from_level, level, flat.device).expand_as(flat)
    zeros = flat.new_zeros(flat.shape[0], taxonomy.sizes[level])
    maxima = zeros.scatter_reduce(1, index, flat.detach(), "amax", include_self=False)
    sums = zeros.scatter_add(1, index, (flat - maxima.gather(1, index)).exp())
    return unflatten_samples(sums.log() + maxima, log_probs)
