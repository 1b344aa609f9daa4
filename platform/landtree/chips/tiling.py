"""Cutting an image into regions, which are read at once, and regions into chips."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

from landtree.imagery.geo.grid import PixelGrid, Window

REGION_PIXELS = 2**22
REGION_BYTES = 48 * 2**20
Item = TypeVar("Item")


def tiles(area: Window, height: int, width: int) -> Iterator[Window]:
    """Windows that cover `area` once. Those at its far edges are smaller."""
    bottom, right = area.top + area.height, area.left + area.width
    for top in range(area.top, bottom, height):
        for left in range(area.left, right, width):
            yield Window(top, left, min(height, bottom - top), min(width, right - left))


def regions(grid: PixelGrid, chip: int, pixels: int, block: tuple[int, int] = (1, 1)) -> list[Window]:
    """Windows of whole chips, each of about `pixels` at most.

    They are as tall as the file's blocks and then as wide as fits, so that few blocks are decoded twice.
    """
    chips = max(1, pixels // chip**2)
    tall = min(_ceiling(min(block[0], 1024), chip), chips)
    wide = min(chips // tall, _ceiling(grid.width, chip))
    if wide * chip < grid.width and wide > tall:
        wide -= wide % tall
    return list(tiles(grid.whole, chips // wide // tall * tall * chip, wide * chip))


def region_pixels(bytes_per_pixel: int) -> int:
    return min(REGION_PIXELS, REGION_BYTES // bytes_per_pixel)


def chip_count(grids: Sequence[PixelGrid], chip: int) -> int:
    return sum(_ceiling(grid.height, chip) * _ceiling(grid.width, chip) for grid in grids)


def default_chip(grids: Sequence[PixelGrid]) -> int:
    """The largest usual size that fits the images and gives a few hundred chips."""
    longest = max(max(grid.height, grid.width) for grid in grids)
    return next((chip for chip in (256, 128, 64) if chip < longest * 1.2 and chip_count(grids, chip) >= 200), 32)


def group_by_size(items: Iterable[Item], size: Callable[[Item], int], limit: int) -> list[list[Item]]:
    """Consecutive items in groups of about `limit`, so that small ones share a task."""
    groups: list[list[Item]] = []
    room = 0
    for item in items:
        if not groups or size(item) > room:
            groups.append([])
            room = limit
        groups[-1].append(item)
        room -= size(item)
    return groups


def _ceiling(length: int, step: int) -> int:
    return -(-length // step)
