"""Arithmetic on scores, in which NaN stands for a score that is undefined."""

from typing import Any

import numpy as np

Scores = dict[str, np.ndarray]
"""Scores by name. A name is `score`, `level.score` or `level.classes.score`, with levels counted from 0."""


def ratio(numerator: Any, denominator: Any) -> np.ndarray:
    """Divides elementwise, without warnings.

    Args:
        numerator: An array or a number.
        denominator: An array or a number.

    Returns:
        The quotients, with NaN where the denominator is not positive.
    """
    return np.where(denominator > 0, numerator / np.maximum(denominator, 1e-300), np.nan)


def nan_mean(values: np.ndarray) -> np.ndarray:
    """Averages along the last axis, leaving NaN out. Unlike NumPy's, it does not warn if all are NaN."""
    return ratio(np.nansum(values, -1), (~np.isnan(values)).sum(-1))


def to_json_numbers(values: np.ndarray) -> Any:
    """Converts an array to a number or nested lists, with None for NaN."""
    return np.where(np.isnan(values), np.array(None), values).tolist()
