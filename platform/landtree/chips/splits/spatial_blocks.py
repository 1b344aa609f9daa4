"""Which split each piece of ground belongs to.

Where images overlap, the ground belongs to the first that covers it, and that image's blocks decide for all.
So one place is in one split on every date, in every tile and in any CRS.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from landtree.chips.splits.assign import NO_SPLIT, TRAIN
from landtree.imagery.geo.footprints import grid_extent, intersecting_extents, overlap_fraction
from landtree.imagery.geo.grid import PixelGrid
from landtree.imagery.labels.vector import PolygonLayer, rasterize_shapes

Areas = Mapping[int, Sequence[PolygonLayer]]


@dataclass(frozen=True)
class Cells:
    """An image's grid cut into squares, numbered row by row from `first`."""

    grid: PixelGrid
    side: int
    first: int

    @property
    def shape(self) -> tuple[int, int]:
        return -(-self.grid.height // self.side), -(-self.grid.width // self.side)

    @property
    def end(self) -> int:
        return self.first + self.shape[0] * self.shape[1]

    def locate(self, part: PixelGrid) -> tuple[np.ndarray, np.ndarray]:
        """The row and column of cells under each pixel, or −1 outside. They broadcast to (H, W)."""
        rows, columns = part.locate_in(self.grid)
        return (
            np.where((rows >= 0) & (rows < self.grid.height), rows // self.side, -1),
            np.where((columns >= 0) & (columns < self.grid.width), columns // self.side, -1),
        )

    def merged(self, factor: int) -> np.ndarray:
        """For each cell, the first cell of the block of `factor` × `factor` that it lies in."""
        rows, columns = (np.arange(length) // factor * factor for length in self.shape)
        return (self.first + rows[:, None] * self.shape[1] + columns).ravel()


def lay_cells(grids: Sequence[PixelGrid], side: int) -> list[Cells]:
    laid: list[Cells] = []
    for grid in grids:
        laid.append(Cells(grid, side, laid[-1].end if laid else 0))
    return laid


def overlapping(grids: Sequence[PixelGrid], others: Sequence[PixelGrid]) -> list[list[int]]:
    """For each grid, the positions of the others that share ground with it."""
    near = intersecting_extents([grid_extent(grid) for grid in grids], [grid_extent(grid) for grid in others])
    return [
        [other for other in found if others[other] == grid or overlap_fraction(grid, others[other]) > 1e-9]
        for grid, found in zip(grids, near, strict=True)
    ]


def owners_of(cells: Sequence[Cells]) -> list[tuple[Cells, ...]]:
    """For each image, the earlier images that overlap it, and last itself or its first twin."""
    distinct: dict[PixelGrid, Cells] = {}
    for own in cells:
        if own.grid.is_georeferenced:
            distinct.setdefault(own.grid, own)
    firsts = list(distinct.values())
    owners = {
        own.grid: (*(firsts[other] for other in others if firsts[other].first < own.first), own)
        for own, others in zip(firsts, overlapping(list(distinct), list(distinct)), strict=True)
    }
    return [owners.get(own.grid, (own,)) for own in cells]


def cell_numbers(part: PixelGrid, owners: Sequence[Cells], table: np.ndarray | None = None) -> np.ndarray:
    """(H, W): the cell that each pixel of `part`, a window of the last owner, lies in, or its entry in `table`."""
    owners = [owner for owner in owners if owner is owners[-1] or overlap_fraction(part, owner.grid)]
    places = [owner.locate(part) for owner in owners]
    alike: Any = slice(None)
    if all(rows.shape[1] == columns.shape[0] == 1 for rows, columns in places):  # Then few rows differ.
        distinct, alike = np.unique(np.hstack([rows for rows, _ in places]), axis=0, return_inverse=True)
        places = [(rows[:, None], columns) for rows, (_, columns) in zip(distinct.T, places, strict=True)]
    numbers = np.zeros((len(places[-1][0]), part.width), dtype=np.int32 if owners[-1].end < 2**31 else np.int64)
    for owner, (rows, columns) in zip(reversed(owners), reversed(places), strict=True):
        np.copyto(numbers, owner.first + rows * owner.shape[1] + columns, where=(rows >= 0) & (columns >= 0))
    return (numbers if table is None else table[numbers])[alike]


def area_splits(part: PixelGrid, areas: Areas) -> np.ndarray:
    """(H, W): the split of the user's area that holds each pixel. Test areas win, then validation areas."""
    splits = np.full((part.height, part.width), NO_SPLIT if TRAIN in areas else TRAIN, dtype=np.int8)
    for split in sorted(areas):
        for layer in areas[split]:
            shapes, _ = layer.read(part)
            splits[rasterize_shapes(shapes, np.ones(len(shapes), dtype=int), part, 0) > 0] = split
    return splits
