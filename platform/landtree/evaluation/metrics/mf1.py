"""The mean F1 score of the classes."""

import numpy as np

from landtree.evaluation.arithmetic import nan_mean
from landtree.evaluation.metrics.base import ClassCounts, Metric
from landtree.plugins.registry import register_metric


@register_metric("mf1")
class MeanF1(Metric):
    """The mean is over the classes that are true or predicted somewhere, as in scikit-learn."""

    supports_multilabel = True

    def compute(self, counts: ClassCounts) -> np.ndarray:
        return nan_mean(counts.f1)
