"""Overall accuracy."""

import numpy as np

from landtree.evaluation.arithmetic import ratio
from landtree.evaluation.metrics.base import ClassCounts, Metric
from landtree.plugins.registry import register_metric


@register_metric("oa")
class OverallAccuracy(Metric):
    """The share of the samples that are right. Multi-label tasks report their `accuracy` under this name instead."""

    def compute(self, counts: ClassCounts) -> np.ndarray:
        return ratio(counts.hits.sum(-1), counts.true.sum(-1))
