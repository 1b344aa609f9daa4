"""The stratified estimator of Olofsson et al. (2014), for classes at any level of a tree."""

from typing import NamedTuple

import numpy as np

from landtree.evaluation.arithmetic import ratio
from landtree.evaluation.results import Interval

_Z_95 = 1.959964
"""The half-width of a normal 95 % interval, in standard errors."""
MIN_POINTS_PER_STRATUM = 2
"""A stratum's variance needs this many."""


class Proportions(NamedTuple):
    """Estimates between 0 and 1. Both arrays are NaN where there is nothing to estimate from."""

    values: np.ndarray
    standard_errors: np.ndarray

    def value(self, index: int) -> float | None:
        value = float(self.values[index])
        return None if np.isnan(value) else value

    def interval(self, index: int) -> Interval:
        """Returns the normal 95 % interval, clipped to between 0 and 1."""
        value = self.values[index]
        margin = _Z_95 * self.standard_errors[index]
        bounds = np.clip([value - margin, value + margin], 0, 1)
        return None if np.isnan(bounds).any() else bounds.tolist()


class LevelEstimates(NamedTuple):
    """What a sample tells about one level. `overall_accuracy` has one entry, and the others have one per class."""

    area_fractions: Proportions
    overall_accuracy: Proportions
    users_accuracy: Proportions
    producers_accuracy: Proportions


class StratifiedSample:
    """Points that were drawn at random within strata.

    Args:
        stratum_areas: The area of each stratum. Each that has any needs two points.
        strata: The stratum of each point.
    """

    def __init__(self, stratum_areas: np.ndarray, strata: np.ndarray) -> None:
        self._weights = stratum_areas / stratum_areas.sum()
        self._membership = strata == np.arange(len(stratum_areas))[:, None]
        self._counts = self._membership.sum(1, keepdims=True)

    def estimate_mean(self, values: np.ndarray) -> Proportions:
        """Estimates the mean over the whole area of each column of (points, K), by equations 9 and 10."""
        values = values.astype(float)
        means = self._stratum_means(values)
        mean_squares = self._stratum_means(values**2)
        variances_of_means = (mean_squares - means**2).clip(0) / np.maximum(self._counts - 1, 1)
        return Proportions(self._weights @ means, np.sqrt(self._weights**2 @ variances_of_means))

    def estimate_ratio(self, numerator: np.ndarray, denominator: np.ndarray) -> Proportions:
        """Estimates a ratio of two means. With the map's classes as strata, its error is that of equations 6 and 7."""
        denominator_means = self.estimate_mean(denominator).values
        ratios = ratio(self.estimate_mean(numerator).values, denominator_means)
        residuals = numerator - np.nan_to_num(ratios) * denominator
        return Proportions(ratios, ratio(self.estimate_mean(residuals).standard_errors, denominator_means))

    def _stratum_means(self, values: np.ndarray) -> np.ndarray:
        return self._membership @ values / np.maximum(self._counts, 1)


def estimate_level(
    sample: StratifiedSample, mapped_classes: np.ndarray, true_classes: np.ndarray, class_count: int
) -> LevelEstimates:
    """Estimates areas and accuracies from each point's mapped and true class at one level."""
    is_mapped_as = mapped_classes[:, None] == np.arange(class_count)
    is_truly = true_classes[:, None] == np.arange(class_count)
    is_correct = is_mapped_as & is_truly
    return LevelEstimates(
        area_fractions=sample.estimate_mean(is_truly),
        overall_accuracy=sample.estimate_mean((mapped_classes == true_classes)[:, None]),
        users_accuracy=sample.estimate_ratio(is_correct, is_mapped_as),
        producers_accuracy=sample.estimate_ratio(is_correct, is_truly),
    )


def allocate_points(stratum_areas: np.ndarray, total_points: int, min_points: int) -> np.ndarray:
    """Returns the number of points to draw in each stratum, as in section 5.1.2.

    Each stratum gets `min_points`, as far as half of the points allow, and the rest goes by area.
    """
    has_area = stratum_areas > 0
    affordable = total_points // (2 * int(has_area.sum()))
    base_counts = np.where(has_area, max(MIN_POINTS_PER_STRATUM, min(min_points, affordable)), 0)
    remaining = total_points - base_counts.sum()
    # Rounding the running sum makes the shares add up exactly.
    running_shares = np.round(np.cumsum(stratum_areas) / stratum_areas.sum() * remaining).astype(int)
    return base_counts + np.diff(running_shares, prepend=0)
