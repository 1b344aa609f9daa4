"""Applying registered metrics to the counts of one level, and laying its scores out as a result."""

import re
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from landtree.errors import ConfigError, PluginError, describe_error
from landtree.evaluation.arithmetic import Scores, to_json_numbers
from landtree.evaluation.metrics.base import ClassCounts
from landtree.evaluation.results import LevelMetrics
from landtree.plugins.registry import METRICS
from landtree.tasks import Task
from landtree.taxonomy import Taxonomy

# A name becomes part of MLflow's keys, in which a dot separates the parts.
_METRIC_NAME = re.compile(r"[A-Za-z0-9_-]+")


def check_metrics(names: Sequence[str], task: Task) -> None:
    """Refuses extra metrics that do not suit the task, or that break the contract of `Metric`."""
    for name in names:
        if name in LevelMetrics.__annotations__ or not _METRIC_NAME.fullmatch(name):
            raise PluginError(
                f"A metric cannot be called '{name}'. Register it under a name of letters, digits, '-' and '_' "
                f"that is none of these: {', '.join(LevelMetrics.__annotations__)}."
            )
        _try_metric(name)
        if task.multilabel and not METRICS[name].supports_multilabel:
            raise ConfigError(
                f"The metric '{name}' is for samples with one class, and the task '{task.name}' has several. Remove "
                "it from train.metrics and train.monitor, or set `supports_multilabel = True` if its formula holds."
            )


def _try_metric(name: str) -> None:
    """Computes a metric on made-up counts of three classes, alone and as one of two bootstrap draws."""
    hits = np.array([[5.0, 3, 1], [2, 4, 6]])
    columns = [hits, hits + np.array([1, 2, 3]), hits + np.array([3, 1, 2])]
    columns.append(np.broadcast_to(columns[1].sum(-1, keepdims=True), hits.shape))
    together = _compute_metric(name, ClassCounts(*columns))
    alone = _compute_metric(name, ClassCounts(*(column[0] for column in columns)))
    if not np.allclose(together[0], alone, equal_nan=True):
        raise PluginError(f"The metric '{name}' mixes the bootstrap draws. Reduce the last axis only, as in `sum(-1)`.")


def _compute_metric(name: str, counts: ClassCounts) -> np.ndarray:
    metric_class = METRICS[name]
    try:
        with np.errstate(divide="ignore", invalid="ignore"):
            scores = np.asarray(metric_class().compute(counts), dtype=float)
    except Exception as error:
        raise PluginError(f"The metric '{name}' failed: {describe_error(error)}") from error
    if scores.shape != counts.hits.shape[:-1]:
        raise PluginError(
            f"The metric '{name}' gave the shape {scores.shape} for counts shaped {counts.hits.shape}. "
            "Reduce the last axis only, as in `sum(-1)`."
        )
    return np.where(np.isfinite(scores), scores, np.nan)


def score_level(level: int, counts: ClassCounts, metric_names: Sequence[str]) -> Scores:
    """Computes the named metrics of a level, and the scores of each of its classes."""
    scores = {f"{level}.{name}": _compute_metric(name, counts) for name in metric_names}
    return scores | {
        f"{level}.classes.precision": counts.precision,
        f"{level}.classes.recall": counts.recall,
        f"{level}.classes.f1": counts.f1,
        f"{level}.classes.iou": counts.iou,
    }


def score_names(taxonomy: Taxonomy, metric_names: Sequence[str]) -> list[str]:
    """Lists the names that `score_level` gives these metrics, over all levels."""
    return [f"{level}.{name}" for level in range(taxonomy.depth) for name in metric_names]


def build_level_metrics(
    taxonomy: Taxonomy, level: int, scores: Scores, *, samples: int, support: np.ndarray, confusion: np.ndarray
) -> LevelMetrics:
    """Lays out those of the scores that belong to this level."""
    classes: list[dict[str, Any]] = [
        {"path": list(taxonomy.nodes[node].path), "support": int(count)}
        for node, count in zip(taxonomy.levels[level], support, strict=True)
    ]
    result: dict[str, Any] = {"samples": samples}
    for name, score in scores.items():
        if name.startswith(f"{level}.classes."):
            for class_metrics, value in zip(classes, to_json_numbers(score), strict=True):
                class_metrics[name.removeprefix(f"{level}.classes.")] = value
        elif name.startswith(f"{level}."):
            result[name.removeprefix(f"{level}.")] = to_json_numbers(score)
    result["classes"] = classes
    result["confusion"] = confusion.tolist()
    return cast(LevelMetrics, result)
