"""Scores from whole-number counts, which add up exactly over batches and workers."""

from typing import Any

import numpy as np

from landtree.evaluation.intervals import (
    GroupSums,
    Scores,
    bootstrap_intervals,
    nan_mean,
    place_intervals,
    ratio,
    to_json_numbers,
)
from landtree.taxonomy import UNLABELLED, Taxonomy

_SCALARS = 7
_SAMPLES, _INCONSISTENT, _MISTAKES, _HEIGHTS, _SHARED, _PREDICTED, _TRUE = range(_SCALARS)
_OF_THE_TREE = ("inconsistent", "mistake_severity", "hierarchical_f1")
OF_LABEL_SETS = ("accuracy", "hamming_loss", "precision", "recall")


class ConfusionCounts:
    """Counts in all, and by unit where units are given."""

    def __init__(self, taxonomy: Taxonomy) -> None:
        self.taxonomy, self._units = taxonomy, GroupSums()
        self._bounds = np.cumsum([_SCALARS, *(size**2 for size in taxonomy.sizes)])
        self.counts = np.zeros(self._bounds[-1], dtype=np.int64)

    def confusion(self, level: int) -> np.ndarray:
        """Rows are true classes, columns predicted ones."""
        size = self.taxonomy.sizes[level]
        return self.counts[self._bounds[level] : self._bounds[level + 1]].reshape(size, size)

    def merge(self, other: "ConfusionCounts") -> None:
        self.counts += other.counts
        self._units.merge(other._units)

    def add(self, labels: np.ndarray, predicted: np.ndarray, units: np.ndarray | None = None) -> None:
        """Nodes (N, ...), predicted classes (N, levels, ...) and units (N,). Labels count as deep as they go."""
        taxonomy, labelled = self.taxonomy, labels != UNLABELLED
        if not labelled.any():
            return
        distinct, owners = np.unique(np.zeros(len(labels), int) if units is None else units, return_inverse=True)
        owners = np.broadcast_to(owners.reshape(-1, *[1] * (labels.ndim - 1)), labels.shape)
        columns = [own[labelled] for own in (owners, labels, *np.moveaxis(predicted, 1, 0))]
        cases, amounts = _distinct_cases(columns, [len(distinct), len(taxonomy.nodes), *taxonomy.sizes])
        owners, truth, guess = cases[0], taxonomy.classes_of_label.T[:, cases[1]], cases[2:]

        def summed(places: np.ndarray, weights: np.ndarray, size: int) -> np.ndarray:
            return np.bincount(places[weights > 0], (amounts * weights)[weights > 0], size).astype(np.int64)

        sums = [np.stack([summed(owners, own, len(distinct)) for own in _of_the_tree(taxonomy, truth, guess)], 1)]
        self.counts[:_SCALARS] += sums[0].sum(0)
        for level, (true, said, size) in enumerate(zip(truth, guess, taxonomy.sizes, strict=True)):
            self.confusion(level)[:] += summed(true * size + said, true >= 0, size**2).reshape(size, size)
            for classes, counted in ((true, true == said), (true, true >= 0), (said, true >= 0)):
                sums.append(summed(owners * size + classes, counted, len(distinct) * size).reshape(-1, size))
        if units is not None:
            self._units.add(distinct, np.hstack(sums))

    def metrics(self) -> dict[str, Any]:
        confusions = [self.confusion(level) for level in range(self.taxonomy.depth)]
        margins = (part for own in confusions for part in (own.diagonal(), own.sum(1), own.sum(0)))
        scores = self._scores(np.concatenate([self.counts[:_SCALARS], *margins]))
        levels = [
            level_metrics(self.taxonomy, level, scores, own.sum(1), int(own.sum())) | {"confusion": own.tolist()}
            for level, own in enumerate(confusions)
        ]
        of_the_tree = {name: to_json_numbers(scores[name]) or 0.0 for name in _OF_THE_TREE}
        metrics = {"samples": int(self.counts[_SAMPLES]), **of_the_tree, "levels": levels}
        if len(rows := self._units.matrix()):
            place_intervals(metrics, bootstrap_intervals(rows, self._scores))
            metrics["units"] = len(rows)
        return metrics

    def _scores(self, sums: np.ndarray) -> Scores:
        scores = {
            "inconsistent": ratio(sums[..., _INCONSISTENT], sums[..., _SAMPLES]),
            "mistake_severity": ratio(sums[..., _HEIGHTS], sums[..., _MISTAKES]),
            "hierarchical_f1": ratio(2 * sums[..., _SHARED], sums[..., _PREDICTED] + sums[..., _TRUE]),
        }
        parts = np.split(sums[..., _SCALARS:], np.cumsum(np.repeat(self.taxonomy.sizes, 3))[:-1], -1)
        for level in range(self.taxonomy.depth):
            hits, true, guessed = parts[3 * level : 3 * level + 3]
            scores |= {f"{level}.oa": ratio(hits.sum(-1), true.sum(-1))} | class_scores(level, hits, true, guessed)
        return scores


def _distinct_cases(columns: list[np.ndarray], sizes: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """(columns, cases), and how often each occurs. Millions of pixels hold few."""
    keys, bound = np.zeros(len(columns[0]), dtype=np.int64), 1
    for column, size in zip(columns, sizes, strict=True):
        if bound * size >= 2**62:
            keys, bound = np.unique(keys, return_inverse=True)[1], len(keys)
        keys, bound = keys * size + column, bound * size
    runs = np.flatnonzero(np.diff(keys, prepend=-1))
    _, firsts, cases = np.unique(keys[runs], return_index=True, return_inverse=True)
    amounts = np.bincount(cases, np.diff(runs, append=len(keys)))
    return np.stack([column[runs[firsts]] for column in columns], dtype=np.int64), amounts


def _of_the_tree(taxonomy: Taxonomy, truth: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """(scalars, cases): what each case adds."""
    counts, known = np.zeros((_SCALARS, truth.shape[1]), dtype=np.int64), truth != UNLABELLED
    leaf_paths = taxonomy.classes_of_label[taxonomy.leaves].T[:, guess[-1]]
    counts[_SAMPLES], counts[_INCONSISTENT] = 1, (leaf_paths != guess).any(0)
    counts[_MISTAKES] = known[-1] & (truth[-1] != guess[-1])
    counts[_HEIGHTS] = (leaf_paths != truth).sum(0) * counts[_MISTAKES]
    # Hierarchical F1 compares sets of nodes, in which a leaf that stands at several levels is one.
    true_nodes, guessed_nodes = (
        np.stack([np.take(nodes, row) for nodes, row in zip(taxonomy.levels, classes, strict=True)])
        for classes in (truth, guess)
    )
    for level in range(taxonomy.depth):
        guessed = known[level] & (guessed_nodes[:level] != guessed_nodes[level]).all(0)
        counts[_PREDICTED] += guessed
        counts[_SHARED] += guessed & ((true_nodes == guessed_nodes[level]) & known).any(0)
        counts[_TRUE] += known[level] & (true_nodes[:level] != true_nodes[level]).all(0)
    return counts


def class_scores(level: int, hits: np.ndarray, true: np.ndarray, guessed: np.ndarray) -> Scores:
    """Means are over the classes that are true or predicted somewhere, as in scikit-learn."""
    f1, iou = ratio(2 * hits, true + guessed), ratio(hits, true + guessed - hits)
    of_classes = {"precision": ratio(hits, guessed), "recall": ratio(hits, true), "f1": f1, "iou": iou}
    means = {f"{level}.mf1": nan_mean(f1), f"{level}.miou": nan_mean(iou)}
    return means | {f"{level}.classes.{name}": own for name, own in of_classes.items()}


def level_metrics(taxonomy: Taxonomy, level: int, scores: Scores, support: np.ndarray, samples: int) -> dict[str, Any]:
    own = {
        name.partition(".")[2]: to_json_numbers(score) for name, score in scores.items() if name.startswith(f"{level}.")
    }
    of_classes = {name.removeprefix("classes."): own.pop(name) for name in list(own) if name.startswith("classes.")}
    classes = [
        {"path": list(taxonomy.nodes[node].path), "support": int(support[index])}
        | {name: values[index] for name, values in of_classes.items()}
        for index, node in enumerate(taxonomy.levels[level])
    ]
    return {"samples": samples, **own, "classes": classes}


def finest_score(metrics: dict[str, Any], name: str) -> float:
    """The score at the finest level that has labels."""
    return next((level[name] for level in reversed(metrics["levels"]) if level[name] is not None), 0.0)


def flatten_metrics(metrics: dict[str, Any], prefix: str) -> dict[str, float]:
    """The single numbers, under names such as `val.level2.miou`."""
    flat = {f"{prefix}.{name}": metrics.get(name) for name in (*_OF_THE_TREE, *OF_LABEL_SETS)}
    for number, level in enumerate(metrics["levels"], 1):
        flat |= {f"{prefix}.level{number}.{name}": level[name] for name in ("oa", "mf1", "miou")}
    return {name: value for name, value in flat.items() if value is not None}
