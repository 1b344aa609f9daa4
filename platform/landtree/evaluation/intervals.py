"""Confidence intervals by resampling independent units: spatial blocks, images or objects."""

import math
import statistics
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

Scores = dict[str, np.ndarray]
# Beyond this many, units share a group, which keeps the groups independent. A prime shuns the blocks' strides.
MOST_GROUPS = 4093
_DRAWS = 1000


class GroupSums:
    """A vector of sums for each unit."""

    def __init__(self) -> None:
        self._rows: dict[int, np.ndarray] = {}

    def add(self, units: np.ndarray, rows: np.ndarray) -> None:
        for group, row in zip((units % MOST_GROUPS).tolist(), rows, strict=True):
            self._rows[group] = self._rows.get(group, 0) + row

    def merge(self, other: "GroupSums") -> None:
        self.add(np.array(list(other._rows), dtype=np.int64), np.array(list(other._rows.values())))

    def matrix(self) -> np.ndarray:
        return np.array([self._rows[group] for group in sorted(self._rows)])


def ratio(part: Any, whole: Any) -> np.ndarray:
    """NaN where there is nothing to divide by."""
    return np.where(whole > 0, part / np.maximum(whole, 1e-300), np.nan)


def nan_mean(values: np.ndarray) -> np.ndarray:
    return ratio(np.nansum(values, -1), (~np.isnan(values)).sum(-1))


def to_json_numbers(values: np.ndarray) -> Any:
    """As JSON, with null for NaN."""
    return np.where(np.isnan(values), np.array(None), values).tolist()


def bootstrap_intervals(rows: np.ndarray, scores: Callable[[np.ndarray], Scores]) -> dict[str, Any]:
    """`rows` is (units, sums), and starts with each unit's size. `scores` works along the last axis of such sums.

    These are Hesterberg's expanded percentile intervals, which allow for few units as Student's t does. Each is
    [low, high] or None, and for scores per class a list of those.
    """
    from scipy.special import ndtr, stdtrit

    rows = rows[rows[:, 0] > 0].astype(float)
    count, whole = len(rows), scores(rows.sum(0))
    if count < 2:
        return {name: np.full(np.shape(score), None).tolist() for name, score in whole.items()}
    effective = max(2.0, rows[:, 0].sum() ** 2 / np.square(rows[:, 0]).sum())
    tail = ndtr(-math.sqrt(effective / (effective - 1)) * stdtrit(effective - 1, (1 + CONFIDENCE) / 2))
    drawn = scores(np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), _DRAWS) @ rows)
    singly, found = scores(rows), {}
    for name, score in whole.items():
        with warnings.catch_warnings(action="ignore"):  # A class may be in no draw.
            low, high = np.nanquantile(drawn[name], [tail, 1 - tail], 0)
        # Resampling shows no spread in units that are all right, or all wrong, or one alone.
        units = (~np.isnan(singly[name])).sum(0)
        sure = ((1 - CONFIDENCE) / 2) ** (1 / np.maximum(units, 1))
        if name.rpartition(".")[2] not in ("mistake_severity", "inconsistent"):
            low, high = np.where(low >= 1, sure, low), np.where(high <= 0, 1 - sure, high)
        bounds = np.stack([np.minimum(low, score), np.maximum(high, score)], -1).reshape(-1, 2)
        listed = [pair if enough > 1 else None for pair, enough in zip(bounds.tolist(), np.ravel(units), strict=True)]
        found[name] = listed if np.ndim(score) else listed[0]
    return found


def place_intervals(metrics: dict[str, Any], found: dict[str, Any]) -> None:
    """Beside their scores. Names are `score`, `level.score` or `level.classes.score`, with levels from 0."""
    for name, interval in found.items():
        *where, score = name.split(".")
        holder = metrics["levels"][int(where[0])] if where else metrics
        pairs = zip(holder["classes"], interval, strict=True) if len(where) == 2 else [(holder, interval)]
        for own, bounds in pairs:
            own.setdefault("intervals", {})[score] = bounds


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
