"""The order in which a model gives up detail as more accuracy is asked of it."""

import numpy as np

_VALUE_OF_ANY_ANSWER = 1 / 3
"""The part of a leaf's value that an answer earns at any level. The rest grows with its level."""
_ERROR_COSTS = np.geomspace(0.1, 3000, 80)
"""What a wrong answer may cost, where a leaf is worth 1: from hardly anything to more than 99.9 % accuracy needs."""


def order_backoff(ranks: np.ndarray, error_chances: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Orders the steps from answering everything at the finest level to answering nothing.

    A step raises one level's threshold to its next candidate. The steps pass through the thresholds that are best for
    each cost of an error, as that cost rises. No label is read, so the order cannot follow the labels' luck.

    Args:
        ranks: (levels, samples): the highest candidate threshold that each confidence reaches, counted from 0.
        error_chances: (levels, samples): the estimated chance that each answer is wrong.
        weights: (samples,): how many samples each stands for.

    Returns:
        (steps,): the level whose threshold each step raises. A level appears once for each of its candidates.
    """
    depth = len(ranks)
    waypoints = [_best_thresholds(ranks, error_chances, weights, cost) for cost in _ERROR_COSTS]
    waypoints.append(ranks.max(1) + 1)
    # Thresholds only rise, so asking for more accuracy never makes an answer finer.
    raises = np.diff(np.maximum.accumulate(waypoints), axis=0, prepend=0)
    # Between two waypoints the finer levels go first, so that a sample backs off before it loses its answer.
    finest_first = np.tile(np.arange(depth)[::-1], len(raises))
    return finest_first.repeat(raises[:, ::-1].ravel())


def _best_thresholds(ranks: np.ndarray, error_chances: np.ndarray, weights: np.ndarray, cost: float) -> np.ndarray:
    """Finds each level's candidate for the most value less the cost of errors. One past the last means never."""
    depth = len(ranks)
    thresholds = np.zeros(depth, int)
    fallback_gains = np.zeros(len(weights))
    # A level takes over the samples for which it does better than the coarser levels, so those are settled first.
    for level in range(depth):
        value = _VALUE_OF_ANY_ANSWER + (1 - _VALUE_OF_ANY_ANSWER) * (level + 1) / depth
        gains = weights * (value - cost * error_chances[level])
        advantage_by_rank = np.bincount(ranks[level], gains - fallback_gains)
        advantage_by_threshold = np.append(advantage_by_rank[::-1].cumsum()[::-1], 0)
        thresholds[level] = advantage_by_threshold.argmax()
        fallback_gains = np.where(ranks[level] >= thresholds[level], gains, fallback_gains)
    return thresholds
