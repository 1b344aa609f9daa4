"""The stratified estimator of Olofsson et al. (2014), for classes at any level of a tree."""

from typing import Any

import numpy as np

from landtree.evaluation.intervals import ratio, to_json_numbers

_Z = 1.959964


class Stratified:
    """Points that were drawn at random within strata of these `areas`. Each stratum with an area needs two."""

    def __init__(self, areas: np.ndarray, strata: np.ndarray) -> None:
        self._weights = areas / areas.sum()
        self._members = strata == np.arange(len(areas))[:, None]
        self._counts = self._members.sum(1, keepdims=True)

    def mean(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(points, K) to each column's mean over the area, and its standard error (equations 9 and 10)."""
        means, squares = (self._members @ own / np.maximum(self._counts, 1) for own in (values * 1.0, values**2.0))
        variances = (squares - means**2).clip(0) / np.maximum(self._counts - 1, 1)
        return self._weights @ means, np.sqrt(self._weights**2 @ variances)

    def share(self, part: np.ndarray, whole: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ratio of two means. With the map's classes as strata, its error is that of equations 6 and 7."""
        below = self.mean(whole)[0]
        found = ratio(self.mean(part)[0], below)
        return found, ratio(self.mean(part - np.nan_to_num(found) * whole)[1], below)


def interval(estimate: np.ndarray, error: np.ndarray) -> list[Any]:
    bounds = np.stack([estimate - _Z * error, estimate + _Z * error], 1).clip(0, 1)
    return [None if np.isnan(pair).any() else pair for pair in bounds.tolist()]


def estimate(areas: np.ndarray, strata: np.ndarray, mapped: np.ndarray, true: np.ndarray, size: int) -> dict[str, Any]:
    """At one level, from each point's stratum, mapped class and true class. `classes` are in the units of `areas`."""
    design, total = Stratified(areas, strata), float(areas.sum())
    says, has = mapped[:, None] == np.arange(size), true[:, None] == np.arange(size)
    shares, overall = design.mean(has), design.mean((mapped == true)[:, None])
    accuracies = {"users_accuracy": design.share(says & has, says), "producers_accuracy": design.share(says & has, has)}
    values, bounds = ({name: shown(own) for name, own in accuracies.items()} for shown in (_values, _bounds))
    classes = [
        {"area": total * float(shares[0][index]), "standard_error": total * float(shares[1][index])}
        | {"interval": [total * end for end in ends]}
        | {name: own[index] for name, own in values.items()}
        | {"intervals": {name: own[index] for name, own in bounds.items()}}
        for index, ends in enumerate(interval(*shares))
    ]
    return {"oa": float(overall[0][0]), "intervals": {"oa": interval(*overall)[0]}, "classes": classes}


def _values(pair: tuple[np.ndarray, np.ndarray]) -> list[Any]:
    return to_json_numbers(pair[0])


def _bounds(pair: tuple[np.ndarray, np.ndarray]) -> list[Any]:
    return interval(*pair)


def allocate(areas: np.ndarray, points: int, least: int) -> np.ndarray:
    """Each stratum gets `least`, as far as half of the points allow, and the rest goes by area (section 5.1.2)."""
    present = areas > 0
    counts = present * max(2, min(least, points // (2 * int(present.sum()))))
    bounds = np.round(np.cumsum(areas) / areas.sum() * (points - counts.sum())).astype(int)
    return counts + np.diff(bounds, prepend=0)
