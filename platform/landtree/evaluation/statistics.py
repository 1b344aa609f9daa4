"""Means over seeds, and the difference between two methods that share their seeds."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

CONFIDENCE = 0.95
# Scores are ratios of counts, so a smaller spread is rounding.
_NO_SPREAD = 1e-12


@dataclass(frozen=True)
class Spread:
    mean: float
    sd: float | None
    """The sample's standard deviation. None for a single value."""

    @classmethod
    def of(cls, values: Sequence[float | None]) -> "Spread | None":
        known = [value for value in values if value is not None]
        return cls(statistics.fmean(known), statistics.stdev(known) if len(known) > 1 else None) if known else None


def mean_interval(values: Sequence[float]) -> tuple[float, float] | None:
    """Student's t interval. None where the values show no spread, since that is no proof that there is none."""
    from scipy.special import stdtrit

    spread = Spread.of(values)
    if spread is None or spread.sd is None or spread.sd < _NO_SPREAD:
        return None
    margin = float(stdtrit(len(values) - 1, (1 + CONFIDENCE) / 2)) * spread.sd / math.sqrt(len(values))
    return spread.mean - margin, spread.mean + margin
