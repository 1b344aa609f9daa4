"""The areas that a model with a limited reach must read in order to answer for some pixels."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from landtree.chips.loading.mosaic import Area, Mosaic
from landtree.imagery.geo.grid import Window


class Coverage(NamedTuple):
    area: Area
    chips: list[int]
    """The positions, among the chips given, of those whose wanted pixels it answers for."""


def group_nearby(origins: np.ndarray, chip: int, max_side: int) -> list[np.ndarray]:
    """Groups chips by the square of about `max_side` pixels that they lie in. Returns each group's positions."""
    side = max(1, max_side // chip) * chip
    groups = defaultdict(list)
    for position, square in enumerate((origins // [1, side, side]).tolist()):
        groups[tuple(square)].append(position)
    return [np.array(groups[square]) for square in sorted(groups)]


def cover(mosaic: Mosaic, origins: np.ndarray, wanted: np.ndarray, reach: int) -> list[Coverage]:
    """Covers the wanted pixels (chips, side, side) of nearby chips, with one area for all or one for each.

    Whichever has fewer pixels is taken, so that a few labelled points cost little in large chips.
    """
    scene = int(origins[0, 0])
    boxes = {
        position: bounding_box(mask, top, left)
        for position, ((_, top, left), mask) in enumerate(zip(origins.tolist(), wanted, strict=True))
        if mask.any()
    }
    if not boxes:
        return []
    apart = [Coverage(mosaic.widen(Area(scene, box), reach), [position]) for position, box in boxes.items()]
    together = [Coverage(mosaic.widen(Area(scene, enclose(list(boxes.values()))), reach), list(boxes))]
    return min(together, apart, key=_count_pixels)


def bounding_box(mask: np.ndarray, top: int, left: int) -> Window:
    """Returns the smallest window around the True pixels of a mask whose corner is at `top` and `left`."""
    rows = np.flatnonzero(mask.any(1)).tolist()
    columns = np.flatnonzero(mask.any(0)).tolist()
    return Window(top + rows[0], left + columns[0], rows[-1] - rows[0] + 1, columns[-1] - columns[0] + 1)


def enclose(windows: Sequence[Window]) -> Window:
    """Returns the smallest window around these."""
    top = min(window.top for window in windows)
    left = min(window.left for window in windows)
    bottom = max(window.top + window.height for window in windows)
    right = max(window.left + window.width for window in windows)
    return Window(top, left, bottom - top, right - left)


def _count_pixels(coverages: Sequence[Coverage]) -> int:
    return sum(area.window.height * area.window.width for area, _ in coverages)
