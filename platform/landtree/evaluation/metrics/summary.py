"""Single numbers from an evaluation's results, for the history, MLflow and the choice of the best epoch."""

from collections.abc import Mapping
from typing import Any

from landtree.evaluation.results import LevelMetrics

HIERARCHY_SCORES = ("inconsistent", "mistake_severity", "hierarchical_f1")
MULTILABEL_SCORES = ("accuracy", "hamming_loss", "precision", "recall")
LEVEL_SCORES = ("oa", "mf1", "miou")


def finest_score(metrics: Mapping[str, Any], name: str) -> float:
    """Returns a score of the finest level at which it is defined, or 0 if there is no such level."""
    for level in reversed(metrics["levels"]):
        if level[name] is not None:
            return level[name]
    return 0.0


def extra_metric_names(level: Mapping[str, Any]) -> list[str]:
    """Lists the metrics that a job added to a level's results."""
    return [name for name in level if name not in LevelMetrics.__annotations__]


def flatten_metrics(metrics: Mapping[str, Any], prefix: str) -> dict[str, float]:
    """Returns the single numbers that are defined, under names such as `val.level2.miou`."""
    flat = {f"{prefix}.{name}": metrics.get(name) for name in (*HIERARCHY_SCORES, *MULTILABEL_SCORES)}
    for number, level in enumerate(metrics["levels"], 1):
        for name in (*LEVEL_SCORES, *extra_metric_names(level)):
            flat[f"{prefix}.level{number}.{name}"] = level[name]
    return {name: value for name, value in flat.items() if value is not None}
