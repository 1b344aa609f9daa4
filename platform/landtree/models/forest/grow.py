"""Growing extremely randomised trees with scikit-learn."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor

from landtree.models.backbones.forest import ForestOptions
from landtree.models.forest.trees import MAX_DEPTH
from landtree.taxonomy import Taxonomy


def grow_trees(
    features: np.ndarray, labels: np.ndarray, weights: np.ndarray | None, options: ForestOptions, seeds: Sequence[int]
) -> list[Any]:
    """Grows a tree for each seed, in torch's number of threads. Returns scikit-learn's `tree_` of each.

    Args:
        features: (samples, features).
        labels: Nodes of the taxonomy (samples,), or in a multi-label task marks of its leaves (samples, leaves).
        weights: Each sample's weight, if they differ.
        options: The backbone's options.
        seeds: Each decides one tree, so it does not matter which worker grows it.
    """
    from sklearn.tree import ExtraTreeClassifier, ExtraTreeRegressor

    is_multilabel = labels.ndim == 2
    estimator_class = ExtraTreeRegressor if is_multilabel else ExtraTreeClassifier
    targets = _fill_unknown_marks(labels) if is_multilabel else labels
    columns = np.asfortranarray(features, dtype=np.float32)  # A split reads one feature of many samples.

    def grow(seed: int) -> Any:
        estimator = estimator_class(
            max_depth=MAX_DEPTH,
            min_samples_leaf=options.min_leaf,
            max_features=options.feature_share,
            random_state=seed,
        )
        return estimator.fit(columns, targets, weights).tree_

    with ThreadPoolExecutor(torch.get_num_threads()) as threads:
        return list(threads.map(grow, seeds))


def leaves_covered(taxonomy: Taxonomy, labels: np.ndarray) -> Tensor:
    """Returns (labels, leaves): for each label that trees grown on these vote for, 1 at the leaves under it."""
    leaf_paths = [taxonomy.nodes[leaf].path for leaf in taxonomy.levels[-1]]
    if labels.ndim == 2:
        return torch.eye(len(leaf_paths))
    paths = [taxonomy.nodes[node].path for node in np.unique(labels)]
    return torch.tensor([[float(leaf[: len(path)] == path) for leaf in leaf_paths] for path in paths])


def _fill_unknown_marks(marks: np.ndarray) -> np.ndarray:
    """A mark that is not known becomes the share of the known ones that are present."""
    is_known = marks >= 0
    shares = (marks > 0).sum(0) / is_known.sum(0).clip(min=1)
    return np.where(is_known, marks, shares)
