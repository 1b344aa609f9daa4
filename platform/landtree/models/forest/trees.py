"""Decision trees as plain arrays, which are stored with a model's weights and need no pickle."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from landtree.utils import progress

MAX_DEPTH = 32
_PROBE_SAMPLES = 16
_SKLEARN_NO_CHILD = -1


class Trees(NamedTuple):
    """The nodes of all trees in one list. A sample goes left if its feature is at most the threshold."""

    roots: Tensor
    """The first node of each tree."""
    features: Tensor
    thresholds: Tensor
    children: Tensor
    """(nodes, 2): the left and the right one. A leaf is its own child."""
    vote_rows: Tensor
    """Each leaf's row of `votes`. Most leaves vote alike, so they share rows."""
    votes: Tensor
    """(rows, labels): the share of each label among a leaf's samples."""

    @classmethod
    def from_sklearn(cls, trees: Sequence[Any]) -> "Trees":
        """Converts the `tree_` of fitted estimators, which are classifiers of one output or regressors."""
        roots = np.cumsum([0, *(tree.node_count for tree in trees[:-1])])
        children = np.concatenate([_children(tree) + root for tree, root in zip(trees, roots, strict=True)])
        is_leaf = children[:, 0] == np.arange(len(children))
        leaf_votes = [tree.value[tree.children_left == _SKLEARN_NO_CHILD].astype(np.float32) for tree in trees]
        votes, leaf_rows = _distinct_rows(np.concatenate(leaf_votes).reshape(is_leaf.sum(), -1))
        vote_rows = np.zeros(len(children), dtype=np.int32)
        vote_rows[is_leaf] = leaf_rows
        features = np.concatenate([tree.feature for tree in trees]).clip(min=0)
        thresholds = _round_down_to_float32(np.concatenate([tree.threshold for tree in trees]))
        return cls(
            roots=torch.tensor(roots, dtype=torch.int32),
            features=torch.tensor(features, dtype=torch.int32),
            thresholds=torch.tensor(thresholds),
            children=torch.tensor(children, dtype=torch.int32),
            vote_rows=torch.tensor(vote_rows),
            votes=torch.tensor(votes),
        )

    def is_sound(self, feature_count: int) -> bool:
        """Tells whether every walk stays within its tree and ends. Compiled code would not check that."""
        count = len(self.features)
        if len(self.roots) == 0 or self.roots[0] != 0 or self.children.shape != (count, 2):
            return False
        sizes = torch.diff(self.roots, append=torch.tensor([count]))
        if (sizes <= 0).any() or len(self.thresholds) != count or len(self.vote_rows) != count:
            return False
        nodes = torch.arange(count)[:, None]
        ends = (self.roots + sizes).repeat_interleave(sizes)[:, None]
        is_leaf = (self.children == nodes).all(1)
        leads_on = ((self.children > nodes) & (self.children < ends)).all(1)
        has_feature = (self.features >= 0) & (self.features < feature_count)
        has_votes = (self.vote_rows >= 0) & (self.vote_rows < len(self.votes))
        return bool(((is_leaf | leads_on) & has_feature & has_votes).all())

    def walk(self, samples: Tensor) -> Tensor:
        """Returns the leaf (samples, trees) that each sample (samples, features) reaches. It suits GPUs and ONNX."""
        nodes = self.roots.long().expand(samples.shape[0], -1)
        children = self.children.flatten()
        for _ in range(MAX_DEPTH):
            goes_right = samples.gather(1, self.features[nodes].long()) > self.thresholds[nodes]
            nodes = children[2 * nodes + goes_right.long()].long()
        return nodes


class CompiledTrees:
    """The same walk in scikit-learn's compiled code, which is many times as fast on a CPU."""

    def __init__(self, trees: Trees, feature_count: int) -> None:
        from sklearn.tree import DecisionTreeRegressor

        # scikit-learn has no public way to build a tree, so a fitted one shows how this version holds its nodes.
        template = DecisionTreeRegressor().fit(np.zeros((1, feature_count)), [0]).tree_
        tree_class, arguments, state = template.__reduce__()
        self._roots = trees.roots
        self._trees = []
        for first, end in pairwise([*trees.roots.tolist(), len(trees.features)]):
            nodes = np.repeat(state["nodes"], end - first)
            children = trees.children[first:end].numpy() - first
            children[children[:, 0] == np.arange(end - first)] = _SKLEARN_NO_CHILD
            nodes["left_child"], nodes["right_child"] = children.T
            nodes["feature"] = trees.features[first:end].numpy()
            nodes["threshold"] = trees.thresholds[first:end].numpy()
            tree = tree_class(*arguments)
            tree.__setstate__(
                state | {"node_count": len(nodes), "nodes": nodes, "values": np.zeros((len(nodes), 1, 1))}
            )
            self._trees.append(tree)

    def walk(self, samples: Tensor) -> Tensor:
        """Returns what `Trees.walk` does, for float32 samples on the CPU."""
        values = samples.detach().contiguous().numpy()
        with ThreadPoolExecutor(torch.get_num_threads()) as threads:
            leaves = np.stack(list(threads.map(lambda tree: tree.apply(values), self._trees)))
        return torch.from_numpy(leaves).T + self._roots


def compile_trees(trees: Trees, feature_count: int) -> CompiledTrees | Trees:
    """Returns the compiled walk, or the plain one if this version of scikit-learn holds its trees in another way."""
    probe = torch.randn(_PROBE_SAMPLES, feature_count, generator=torch.Generator().manual_seed(0))
    with suppress(Exception):
        compiled = CompiledTrees(trees, feature_count)
        if torch.equal(compiled.walk(probe).long(), trees.walk(probe)):
            return compiled
    progress.warn("This version of scikit-learn cannot run the forest, so a slower way is used. Upgrade landtree.")
    return trees


def _children(tree: Any) -> np.ndarray:
    children = np.stack([tree.children_left, tree.children_right], 1)
    return np.where(children == _SKLEARN_NO_CHILD, np.arange(tree.node_count)[:, None], children)


def _distinct_rows(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns a table's distinct rows, and each row's position among them. Rows sort much faster as bytes."""
    as_bytes = np.ascontiguousarray(table).view(f"V{table.shape[1] * table.itemsize}")[:, 0]
    _, first_rows, positions = np.unique(as_bytes, return_index=True, return_inverse=True)
    return table[first_rows], positions


def _round_down_to_float32(values: np.ndarray) -> np.ndarray:
    """A float32 feature then lies on the same side of the threshold as before."""
    rounded = values.astype(np.float32)
    return np.where(rounded > values, np.nextafter(rounded, np.float32(-np.inf)), rounded)
