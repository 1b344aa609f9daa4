"""A few windows that stand for a whole scene."""

import math

import numpy as np

from landtree.imagery.grid import Grid, Window

_SIDE = 128
_SMALL = 1024**2


def sample_windows(grid: Grid, count: int) -> list[Window]:
    """A small scene whole, and of a large one about `count` windows spread evenly over it."""
    if grid.height * grid.width <= _SMALL:
        return [grid.whole]
    centres = (np.arange(per_axis := math.isqrt(count)) + 0.5) / per_axis
    return [
        Window(int(row * grid.height), int(column * grid.width), _SIDE, _SIDE).clipped(grid.height, grid.width)
        for row in centres
        for column in centres
    ]
