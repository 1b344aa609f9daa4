"""Cutting an image into regions, which are read at once, and regions into chips."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from landtree.imagery.geo.grid import PixelGrid, Window

REGION_PIXELS = 2**22
REGION_BYTES = 48 * 2**20
_MAX_FILE_BLOCK_HEIGHT = 1024
_MASK_AND_LABEL_BYTES = 3
_DEFAULT_CHIPS = (256, 128, 64)
_SMALLEST_DEFAULT_CHIP = 32
_MIN_CHIP_COUNT = 200
# A chip may be this much longer than the images. The rest is padding.
_MAX_CHIP_TO_IMAGE_RATIO = 1.2

Item = TypeVar("Item")


def iter_tiles(area: Window, height: int, width: int) -> Iterator[Window]:
    """Yields windows that cover `area` once, row by row. Those at its far edges are smaller."""
    bottom = area.top + area.height
    right = area.left + area.width
    for top in range(area.top, bottom, height):
        for left in range(area.left, right, width):
            yield Window(top, left, min(height, bottom - top), min(width, right - left))


def split_into_regions(
    grid: PixelGrid, chip: int, max_pixels: int, file_block: tuple[int, int] = (1, 1)
) -> list[Window]:
    """Cuts a grid into windows of whole chips, each of at most `max_pixels` or else one chip.

    They are as tall as the file's blocks and then as wide as fits, so that few blocks are decoded twice.
    """
    max_chips = max(1, max_pixels // chip**2)
    block_height = min(file_block[0], _MAX_FILE_BLOCK_HEIGHT)
    rows_per_block = min(ceil_div(block_height, chip), max_chips)
    columns = min(max_chips // rows_per_block, ceil_div(grid.width, chip))
    if columns * chip < grid.width and columns > rows_per_block:
        columns -= columns % rows_per_block  # Tiled files mostly have square blocks.
    rows = max_chips // columns // rows_per_block * rows_per_block
    return list(iter_tiles(grid.whole, rows * chip, columns * chip))


def region_pixels(bytes_per_pixel: int) -> int:
    """Returns how many pixels of this size a region may have."""
    return min(REGION_PIXELS, REGION_BYTES // bytes_per_pixel)


def pixel_bytes(bands: int, dtype: str) -> int:
    """Returns the memory that a pixel takes with its mask and its label."""
    return bands * np.dtype(dtype).itemsize + _MASK_AND_LABEL_BYTES


def count_chips(grids: Sequence[PixelGrid], chip: int) -> int:
    """Counts the chips that cover the grids."""
    return sum(ceil_div(grid.height, chip) * ceil_div(grid.width, chip) for grid in grids)


def choose_chip(grids: Sequence[PixelGrid]) -> int:
    """Chooses the largest common chip size that fits the images and gives a few hundred chips."""
    longest_side = max(max(grid.height, grid.width) for grid in grids)
    for chip in _DEFAULT_CHIPS:
        if chip < longest_side * _MAX_CHIP_TO_IMAGE_RATIO and count_chips(grids, chip) >= _MIN_CHIP_COUNT:
            return chip
    return _SMALLEST_DEFAULT_CHIP


def group_by_size(items: Iterable[Item], size: Callable[[Item], int], limit: int) -> list[list[Item]]:
    """Packs consecutive items into lists whose sizes add up to at most `limit`. A larger item is alone in its list."""
    packs: list[list[Item]] = []
    room = 0
    for item in items:
        item_size = size(item)
        if not packs or item_size > room:
            packs.append([])
            room = limit
        packs[-1].append(item)
        room -= item_size
    return packs


def mask_and_pad(values: np.ndarray, keep: np.ndarray, side: int, fill: int) -> np.ndarray:
    """Pads (..., H, W) to (..., side, side) with `fill`, which also replaces the pixels that are not kept."""
    keeps_all = keep.all()
    if keeps_all and keep.shape == (side, side):
        return values
    height, width = keep.shape
    padded = np.full((*values.shape[:-2], side, side), fill, dtype=values.dtype)
    np.copyto(padded[..., :height, :width], values, where=True if keeps_all else keep)
    return padded


def ceil_div(length: int, step: int) -> int:
    """Divides and rounds up."""
    return -(-length // step)
