"""Fitting the confidence thresholds above which a model's answers reach a promised accuracy."""

from collections.abc import Sequence

import numpy as np

from landtree.evaluation.intervals import MAX_GROUPS
from landtree.models.postprocess.calibration import ACCURACIES, RISK

_CANDIDATES = 40


def fit_thresholds(
    confidence: np.ndarray,
    correct: np.ndarray,
    groups: np.ndarray,
    weights: np.ndarray,
    accuracies: Sequence[float] = ACCURACIES,
) -> list[list[float | None]]:
    """Finds, for each accuracy and level, the least confidence whose answers reach that accuracy.

    A level answers only the samples that no finer level does, and must reach the accuracy on those alone.

    Args:
        confidence: (levels, samples): the probability of each predicted class.
        correct: (levels, samples): whether it is the true class.
        groups: (samples,): the independent group of each sample.
        weights: (samples,): how many samples each stands for.
        accuracies: The accuracies to promise.

    Returns:
        A row for each accuracy, with a threshold for each level, or None where no threshold is good enough.
    """
    depth = len(confidence)
    table: list[list[float | None]] = [[None] * depth for _ in accuracies]
    if not len(groups):
        return table
    group_positions = np.unique(groups % MAX_GROUPS, return_inverse=True)[1]
    unanswered = np.ones((len(accuracies), len(groups)), bool)
    # An answer is no surer than its ancestors.
    path_confidence = np.minimum.accumulate(confidence)

    for level in reversed(range(depth)):
        candidates = _Candidates(path_confidence[level], group_positions)
        bounds = np.empty(0)
        for row, accuracy in enumerate(accuracies):
            # With the same finer thresholds as the row before, the same samples are left, and the bounds still hold.
            if row == 0 or table[row][level + 1 :] != table[row - 1][level + 1 :]:
                remaining = weights * unanswered[row]
                bounds = _accuracy_bound(
                    candidates.sum_above(remaining * correct[level]), candidates.sum_above(remaining)
                )
            good_enough = bounds >= accuracy
            if good_enough.any():
                threshold = float(candidates.values[np.argmax(good_enough)])
                table[row][level] = threshold
                unanswered[row] &= path_confidence[level] < threshold
    return table


class _Candidates:
    """The thresholds to try at one level, which are quantiles of its confidence."""

    def __init__(self, confidence: np.ndarray, group_positions: np.ndarray) -> None:
        self.values = np.unique(np.quantile(confidence, np.arange(_CANDIDATES) / _CANDIDATES, method="lower"))
        highest_reached = np.searchsorted(self.values, confidence, side="right") - 1
        self._bins = group_positions * len(self.values) + highest_reached
        self._bin_count = (group_positions.max() + 1) * len(self.values)

    def sum_above(self, weights: np.ndarray) -> np.ndarray:
        """Returns (groups, candidates): the summed weights of the samples whose confidence reaches each candidate."""
        sums = np.bincount(self._bins, weights, self._bin_count).reshape(-1, len(self.values))
        return sums[:, ::-1].cumsum(1)[:, ::-1]


def _accuracy_bound(correct: np.ndarray, answered: np.ndarray) -> np.ndarray:
    """Turns sums (groups, candidates) into a lower confidence bound on each candidate's accuracy.

    It is Student's bound for a ratio, with the group as the independent draw, after adding a group of typical size that
    is all wrong. That group gives a faultless sample the binomial's margin, which would otherwise be zero.
    """
    from scipy.special import stdtrit

    total = np.maximum(answered.sum(0), 1e-12)
    typical_size = np.maximum(np.square(answered).sum(0) / total, 1e-12)
    effective_groups = np.maximum(total / typical_size, 1)
    accuracy = correct.sum(0) / (total + typical_size)
    squared_residuals = np.square(correct - accuracy * answered).sum(0) + np.square(accuracy * typical_size)
    deviation = np.sqrt(squared_residuals * (effective_groups + 1) / effective_groups)
    return accuracy - stdtrit(effective_groups, 1 - RISK) * deviation / (total + typical_size)
