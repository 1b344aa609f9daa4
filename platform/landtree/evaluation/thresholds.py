"""Fitting the confidence thresholds above which a model's answers reach a promised accuracy."""

from collections.abc import Sequence

import numpy as np

from landtree.evaluation.backoff_order import order_backoff
from landtree.evaluation.intervals import MAX_GROUPS
from landtree.models.postprocess.calibration import ACCURACIES, RISK

_CANDIDATES = 100
_MIN_PROBABILITY = 1e-6
_SEARCH_MARGIN = 1.1
"""Widens the spread between groups. Without it, trying many steps leaves the simulated risk right at `RISK`."""


def fit_thresholds(
    confidence: np.ndarray,
    correct: np.ndarray,
    groups: np.ndarray,
    weights: np.ndarray,
    accuracies: Sequence[float] = ACCURACIES,
) -> list[list[float | None]]:
    """Chooses the levels' thresholds together, so that all answers together reach each accuracy.

    Among all combinations of thresholds, some would pass the validation data by luck. So only one sequence of ever
    stricter combinations is tried, which `order_backoff` makes, and the first that is accurate enough is taken.

    Args:
        confidence: (levels, samples): the probability of each predicted class.
        correct: (levels, samples): whether it is the true class.
        groups: (samples,): the independent group of each sample.
        weights: (samples,): how many samples each stands for.
        accuracies: The accuracies to promise.

    Returns:
        A row for each accuracy, with a threshold for each level, or None for a level that never answers.
    """
    # An answer is no surer than its ancestors.
    confidence = np.minimum.accumulate(confidence)
    # A confidence that is not a number reaches no threshold.
    usable = np.isfinite(confidence[-1])
    if not usable.any():
        return [[None] * len(confidence) for _ in accuracies]
    confidence = confidence[:, usable]
    correct = correct[:, usable]
    weights = weights[usable]
    group_positions = np.unique(groups[usable] % MAX_GROUPS, return_inverse=True)[1]

    candidates = []
    ranks = np.empty(confidence.shape, int)
    error_chances = np.empty(confidence.shape)
    for level, level_confidence in enumerate(confidence):
        quantiles = np.quantile(level_confidence, np.arange(_CANDIDATES) / _CANDIDATES, method="lower")
        candidates.append(np.unique(quantiles))
        ranks[level] = np.searchsorted(candidates[level], level_confidence, side="right") - 1
        error_chances[level] = _estimate_error_chances(level_confidence, correct[level], weights)

    steps = order_backoff(ranks, error_chances, weights)
    bounds = _accuracy_bound(
        _sum_answers(steps, ranks, group_positions, weights * correct),
        _sum_answers(steps, ranks, group_positions, np.broadcast_to(weights, correct.shape)),
    )

    table = []
    for accuracy in accuracies:
        good_enough = bounds >= accuracy
        steps_taken = good_enough.argmax() if good_enough.any() else len(steps)
        table.append(_thresholds_after(steps[:steps_taken], candidates))
    return table


def _thresholds_after(steps: np.ndarray, candidates: list[np.ndarray]) -> list[float | None]:
    raises = np.bincount(steps, minlength=len(candidates))
    return [
        float(values[count]) if count < len(values) else None for values, count in zip(candidates, raises, strict=True)
    ]


def _estimate_error_chances(confidence: np.ndarray, correct: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Corrects one level's confidence by Platt scaling, for models that a temperature leaves too sure or too unsure.

    With only a slope and an offset, it learns too little of the labels' luck to endanger the promise.
    """
    from scipy.optimize import minimize
    from scipy.special import expit, logit

    log_odds = logit(confidence.astype(float).clip(_MIN_PROBABILITY, 1 - _MIN_PROBABILITY))
    features = np.stack([log_odds, np.ones_like(log_odds)])
    weights = weights / weights.mean()
    unchanged = np.array([1.0, 0.0])

    def loss_and_gradient(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        logits = parameters @ features
        log_loss = weights @ (np.logaddexp(0, logits) - correct * logits)
        gradient = features @ (weights * (expit(logits) - correct))
        # This penalty keeps the parameters finite for a level without errors.
        change = parameters - unchanged
        return log_loss + change @ change / 2, gradient + change

    fitted = minimize(loss_and_gradient, unchanged, jac=True, method="L-BFGS-B").x
    return expit(-fitted @ features)


def _sum_answers(steps: np.ndarray, ranks: np.ndarray, group_positions: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Returns (groups, steps): before each step, the sum of `values` (levels, samples) at the levels that answer."""
    shape = (group_positions.max() + 1, len(steps))
    # Read backwards from the last step, a sample gets an answer and then ever finer ones. Each is noted as a change.
    changes = np.zeros(shape)
    finer_last_step = np.full(len(group_positions), -1)
    for level in reversed(range(len(ranks))):
        last_step = np.flatnonzero(steps == level)[ranks[level]]
        answers = last_step > finer_last_step
        np.add.at(changes, (group_positions[answers], last_step[answers]), values[level, answers])
        replaced = answers & (finer_last_step >= 0)
        np.subtract.at(changes, (group_positions[replaced], finer_last_step[replaced]), values[level, replaced])
        finer_last_step = np.maximum(finer_last_step, last_step)
    return changes[:, ::-1].cumsum(1)[:, ::-1]


def _accuracy_bound(correct: np.ndarray, answered: np.ndarray) -> np.ndarray:
    """Turns sums (groups, steps) into a lower confidence bound on the accuracy before each step.

    It is Student's bound for a ratio, with the group as the independent draw, after adding a group of typical size that
    is all wrong. That group gives a faultless sample the binomial's margin, which would otherwise be zero.
    """
    from scipy.special import stdtrit

    total = np.maximum(answered.sum(0), 1e-12)
    typical_size = np.maximum(np.square(answered).sum(0) / total, 1e-12)
    effective_groups = np.maximum(total / typical_size, 1)
    accuracy = correct.sum(0) / (total + typical_size)
    residuals = _SEARCH_MARGIN * (correct - accuracy * answered)
    squared_residuals = np.square(residuals).sum(0) + np.square(accuracy * typical_size)
    deviation = np.sqrt(squared_residuals * (effective_groups + 1) / effective_groups)
    return accuracy - stdtrit(effective_groups, 1 - RISK) * deviation / (total + typical_size)
