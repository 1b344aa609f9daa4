"""Metrics, a file each, and the counts that they are computed from. This package does not import torch."""

from landtree.evaluation.metrics.base import ClassCounts, Metric
from landtree.evaluation.metrics.confusion import ConfusionCounts
from landtree.evaluation.metrics.levels import check_metrics
from landtree.evaluation.metrics.summary import finest_score, flatten_metrics

__all__ = ["ClassCounts", "ConfusionCounts", "Metric", "check_metrics", "finest_score", "flatten_metrics"]
