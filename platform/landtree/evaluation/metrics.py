"""Scores from whole-number counts, which add up exactly over batches and workers."""

from typing import Any

import numpy as np

from landtree.taxonomy import UNLABELLED, Taxonomy

_SCALARS = 7
_SAMPLES, _INCONSISTENT, _MISTAKES, _HEIGHTS, _SHARED, _PREDICTED, _TRUE = range(_SCALARS)


class Tally:
    """All counts lie in one vector, `counts`; two tallies combine by adding theirs."""

    def __init__(self, taxonomy: Taxonomy) -> None:
        self.taxonomy = taxonomy
        self._bounds = np.cumsum([_SCALARS, *(size**2 for size in taxonomy.sizes)])
        self.counts = np.zeros(self._bounds[-1], dtype=np.int64)

    def confusion(self, level: int) -> np.ndarray:
        """Rows are true classes, columns predicted ones."""
        size = self.taxonomy.sizes[level]
        return self.counts[self._bounds[level] : self._bounds[level + 1]].reshape(size, size)

    def add(self, labels: np.ndarray, predicted: np.ndarray) -> None:
        """Nodes (N, ...) and predicted classes (N, levels, ...). A label counts at the levels that it reaches."""
        taxonomy, labelled = self.taxonomy, labels != UNLABELLED
        guess = np.moveaxis(predicted, 1, 0)[:, labelled]
        truth = taxonomy.classes_of_label.T[:, labels[labelled]]
        known, right = truth != UNLABELLED, truth == guess
        for level, size in enumerate(taxonomy.sizes):
            pairs = (truth[level] * size + guess[level])[known[level]]
            self.confusion(level)[:] += np.bincount(pairs, minlength=size**2).reshape(size, size)

        leaf_paths = taxonomy.classes_of_label[taxonomy.leaves].T[:, guess[-1]]
        heights = (leaf_paths != truth).sum(0)[known[-1] & ~right[-1]]
        self.counts[_SAMPLES] += guess.shape[1]
        self.counts[_INCONSISTENT] += (leaf_paths != guess).any(0).sum()
        self.counts[_MISTAKES] += len(heights)
        self.counts[_HEIGHTS] += heights.sum()

        # Hierarchical F1 compares sets of nodes, in which a leaf that stands at several levels is one.
        true_nodes, guessed_nodes = (
            np.stack([np.take(nodes, row) for nodes, row in zip(taxonomy.levels, classes, strict=True)])
            for classes in (truth, guess)
        )
        for level in range(taxonomy.depth):
            guessed = known[level] & (guessed_nodes[:level] != guessed_nodes[level]).all(0)
            self.counts[_PREDICTED] += guessed.sum()
            self.counts[_SHARED] += (guessed & ((true_nodes == guessed_nodes[level]) & known).any(0)).sum()
            self.counts[_TRUE] += (known[level] & (true_nodes[:level] != true_nodes[level]).all(0)).sum()

    def metrics(self) -> dict[str, Any]:
        counts = self.counts[:_SCALARS].tolist()
        return {
            "samples": counts[_SAMPLES],
            "inconsistent": counts[_INCONSISTENT] / max(1, counts[_SAMPLES]),
            "mistake_severity": counts[_HEIGHTS] / max(1, counts[_MISTAKES]),
            "hierarchical_f1": 2 * counts[_SHARED] / max(1, counts[_PREDICTED] + counts[_TRUE]),
            "levels": [self._level(level) for level in range(self.taxonomy.depth)],
        }

    def _level(self, level: int) -> dict[str, Any]:
        """Means are over the classes that are true or predicted somewhere, as in scikit-learn."""
        confusion = self.confusion(level)
        columns = zip(confusion.diagonal().tolist(), confusion.sum(1).tolist(), confusion.sum(0).tolist(), strict=True)
        classes: list[dict[str, Any]] = [
            {
                "path": list(self.taxonomy.nodes[node].path),
                "support": true,
                "precision": _ratio(hits, guessed),
                "recall": _ratio(hits, true),
                "f1": _ratio(2 * hits, true + guessed),
                "iou": _ratio(hits, true + guessed - hits),
            }
            for node, (hits, true, guessed) in zip(self.taxonomy.levels[level], columns, strict=True)
        ]
        present = [scores for scores in classes if scores["f1"] is not None]
        return {
            "samples": int(confusion.sum()),
            "oa": _ratio(int(confusion.trace()), int(confusion.sum())),
            "mf1": _ratio(sum(scores["f1"] for scores in present), len(present)),
            "miou": _ratio(sum(scores["iou"] for scores in present), len(present)),
            "classes": classes,
            "confusion": confusion.tolist(),
        }


def _ratio(part: float, whole: float) -> float | None:
    return part / whole if whole else None


def finest_score(metrics: dict[str, Any], name: str) -> float:
    """The score at the finest level that has labels."""
    return next(level[name] for level in reversed(metrics["levels"]) if level["samples"])


def scalars(metrics: dict[str, Any], prefix: str) -> dict[str, float]:
    """The single numbers, under names such as `val.level2.miou`."""
    flat = {f"{prefix}.{name}": metrics[name] for name in ("inconsistent", "mistake_severity", "hierarchical_f1")}
    for number, level in enumerate(metrics["levels"], 1):
        if level["samples"]:
            flat |= {f"{prefix}.level{number}.{name}": level[name] for name in ("oa", "mf1", "miou")}
    return flat
