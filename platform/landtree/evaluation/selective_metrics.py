"""How accurate and how fine the answers are when a model backs off up the tree."""

from typing import Any

import numpy as np

from landtree.evaluation.intervals import Scores, bootstrap_intervals, ratio, to_json_numbers
from landtree.taxonomy import Taxonomy


def trust_sums(taxonomy: Taxonomy, labels: np.ndarray, classes: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Labels and answered levels (N, ...) and classes (levels, N, ...), to each of the N's sums.

    They are its samples, and per level those answered and those right. Only a leaf's label can judge every answer.
    """
    truth = taxonomy.classes_of_label.T.astype(np.int16)[:, labels]
    judged = truth[-1] >= 0
    answered = [judged & (levels == level) for level in range(taxonomy.depth)]
    right = [own & (true == said) for own, true, said in zip(answered, truth, classes, strict=True)]
    return np.stack([own.reshape(len(labels), -1).sum(1) for own in (judged, *answered, *right)], 1)


def trust_scores(sums: np.ndarray) -> Scores:
    answered, right = np.split(sums[..., 1:], 2, -1)
    shares, depth = ratio(answered, sums[..., :1]), answered.shape[-1]
    return {
        "accuracy": ratio(right.sum(-1), answered.sum(-1)),
        "answered": shares,
        "unanswered": ratio(sums[..., 0] - answered.sum(-1), sums[..., 0]),
        "level_accuracy": ratio(right, answered),
        "detail": shares @ np.arange(1, depth + 1) / depth,
    }


def trust_metrics(rows: np.ndarray, min_accuracy: float) -> dict[str, Any]:
    """From each unit's sums."""
    scores = {name: to_json_numbers(score) for name, score in trust_scores(rows.sum(0)).items()}
    samples = int(rows[:, 0].sum())
    return {
        "min_accuracy": min_accuracy,
        "samples": samples,
        **scores,
        "intervals": bootstrap_intervals(rows, trust_scores),
    }
