"""Scores of images that have several labels."""

from functools import partial
from typing import Any

import numpy as np

from landtree.evaluation.intervals import (
    GroupSums,
    Scores,
    bootstrap_intervals,
    place_intervals,
    ratio,
    to_json_numbers,
)
from landtree.evaluation.metrics import OF_LABEL_SETS, class_scores, level_metrics
from landtree.taxonomy import Taxonomy
from landtree.taxonomy.sets import presence_per_level

_OF_THE_TREE, _OF_A_LEVEL = 3, 4


def multilabel_metrics(
    taxonomy: Taxonomy, labels: np.ndarray, leaves: np.ndarray, units: np.ndarray | None
) -> dict[str, Any]:
    """Labels (N, nodes) and predicted leaves (N, leaves). Unknown entries count nowhere.

    Accuracy, precision and recall are means over the images, with 0 where one predicts nothing. `oa` is that accuracy.
    """
    levels = [own.T > 0 for own in presence_per_level(taxonomy, leaves.T)]
    said = np.zeros(labels.shape, dtype=bool)
    for nodes, own in zip(taxonomy.levels, levels, strict=True):
        said[:, nodes] = own
    true, known = labels > 0, labels >= 0
    said &= known
    columns = [np.ones(len(labels)), 2 * (true & said).sum(1), true.sum(1) + said.sum(1)]
    for nodes in taxonomy.levels:
        hits, has, says = (own[:, nodes] for own in (true & said, true, said))
        shares = (hits.sum(1) / np.maximum(own.sum(1), 1) for own in (has | says, says, has))
        counted = has.any(1)
        columns += [counted, *(share * counted for share in shares), hits, has, says, known[:, nodes]]
    rows = np.column_stack(columns)
    sums = rows.sum(0)
    scores, described = _scores(taxonomy, sums), []
    for level, (counts, hits, has, says, cases) in enumerate(_by_level(taxonomy, sums)):
        confusion = (
            np.stack([cases - has - says + hits, says - hits, has - hits, hits], 1).astype(int).reshape(-1, 2, 2)
        )
        described.append(
            level_metrics(taxonomy, level, scores, has, int(counts[0])) | {"confusion": confusion.tolist()}
        )
    whole = {name: to_json_numbers(scores[name]) for name in ("hierarchical_f1", *OF_LABEL_SETS)}
    metrics = {"samples": len(labels), "inconsistent": 0.0, "mistake_severity": None, **whole, "levels": described}
    if units is not None:
        grouped = GroupSums()
        grouped.add(units, rows)
        place_intervals(metrics, bootstrap_intervals(grouped.matrix(), partial(_scores, taxonomy)))
        metrics["units"] = len(grouped.matrix())
    return metrics


def _by_level(taxonomy: Taxonomy, sums: np.ndarray) -> list[list[np.ndarray]]:
    widths = [width for size in taxonomy.sizes for width in (_OF_A_LEVEL, size, size, size, size)]
    parts = np.split(sums[..., _OF_THE_TREE:], np.cumsum(widths)[:-1], -1)
    return [parts[first : first + 5] for first in range(0, len(parts), 5)]


def _scores(taxonomy: Taxonomy, sums: np.ndarray) -> Scores:
    scores = {"hierarchical_f1": ratio(sums[..., 1], sums[..., 2])}
    for level, (counts, hits, has, says, cases) in enumerate(_by_level(taxonomy, sums)):
        accuracy, precision, recall = (ratio(counts[..., own], counts[..., 0]) for own in (1, 2, 3))
        wrong = has + says - 2 * hits
        own = {"accuracy": accuracy, "hamming_loss": ratio(wrong.sum(-1), cases.sum(-1))}
        own |= {"precision": precision, "recall": recall}
        scores |= own | {f"{level}.{name}": score for name, score in (own | {"oa": accuracy}).items()}
        scores |= class_scores(level, hits, has, says) | {f"{level}.classes.accuracy": 1 - ratio(wrong, cases)}
    return scores


def top_leaves(scores: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Each sample's `counts` likeliest leaves, as 1 among 0."""
    return (np.argsort(np.argsort(-scores, 1, stable=True), 1) < counts[:, None]).astype(np.int16)
