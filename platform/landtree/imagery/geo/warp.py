"""Reading a raster's values onto another grid, by nearest neighbour."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from rasterio.enums import MaskFlags, Resampling
from rasterio.vrt import WarpedVRT

from landtree.imagery.geo.grid import PixelGrid, Window, same_crs

# Picking pixels from a window is faster than warping, as long as it reads at most this many for each that it keeps.
_MAX_SOURCE_PIXELS_PER_PIXEL = 4


class Pixels(NamedTuple):
    values: np.ndarray
    """(bands, H, W)"""
    covered: np.ndarray
    """(H, W): whether the raster has a pixel there that its mask band does not hide. Nodata is left to the caller."""


def read_aligned(dataset: Any, indexes: Sequence[int], image: PixelGrid, window: Window) -> Pixels:
    """Reads the bands under a window of an image: by coordinates, or else pixel for pixel with the image's file."""
    if image.is_georeferenced and PixelGrid.of(dataset).is_georeferenced:
        return read_on_grid(dataset, indexes, image.part(window))
    if image.sensor is not None:
        rows, columns = image.sensor.pixels_under(image.part(window))
        return read_pixels(dataset, indexes, rows, columns)
    return read_window(dataset, indexes, window)


def read_on_grid(dataset: Any, indexes: Sequence[int], target: PixelGrid) -> Pixels:
    """Reads the bands onto any grid, and warps only where shifting or scaling will not do."""
    source = PixelGrid.of(dataset)
    shift = target.shift_in(source)
    if shift is not None:
        return read_window(dataset, indexes, Window(*shift, target.height, target.width))

    to_source = ~source.transform @ target.transform
    is_only_scaled = same_crs(source.crs, target.crs) and to_source.is_rectilinear
    if is_only_scaled and 0 < abs(to_source.a * to_source.e) <= _MAX_SOURCE_PIXELS_PER_PIXEL:
        rows = np.floor((np.arange(target.height) + 0.5) * to_source.e + to_source.f).astype(int)
        columns = np.floor((np.arange(target.width) + 0.5) * to_source.a + to_source.c).astype(int)
        return read_pixels(dataset, indexes, rows[:, None], columns[None])
    return _read_warped(dataset, indexes, target)


def _read_warped(dataset: Any, indexes: Sequence[int], target: PixelGrid) -> Pixels:
    # With NaN as the fill, a pixel outside the raster is never mistaken for a value 0.
    with WarpedVRT(
        dataset,
        crs=target.crs,
        transform=target.transform,
        width=target.width,
        height=target.height,
        resampling=Resampling.nearest,
        tolerance=1e-4,
        dtype="float64",
        nodata=np.nan,
    ) as warped:
        values = warped.read(list(indexes))
    is_empty = np.isnan(values)
    fill = dataset.nodata if dataset.nodata is not None else 0
    return Pixels(np.where(is_empty, fill, values).astype(dataset.dtypes[0]), ~is_empty.all(0))


def read_window(dataset: Any, indexes: Sequence[int], window: Window) -> Pixels:
    """Reads a window of the raster's grid, with zeros where it reaches outside."""
    inside = window.clipped(dataset.height, dataset.width)
    rows, columns = inside.within(window)
    covered = np.zeros(window.shape, dtype=bool)
    if inside == window:
        values = dataset.read(list(indexes), window=window.ranges)
    else:
        values = np.zeros((len(indexes), *window.shape), dtype=dataset.dtypes[0])
        if not inside.height or not inside.width:
            return Pixels(values, covered)
        values[:, rows, columns] = dataset.read(list(indexes), window=inside.ranges)

    if _has_mask_band(dataset):
        covered[rows, columns] = dataset.read_masks(1, window=inside.ranges) > 0
    else:
        covered[rows, columns] = True
    return Pixels(values, covered)


def _has_mask_band(dataset: Any) -> bool:
    """Tells whether the raster stores a mask, other than by an alpha band or a nodata value."""
    flags = dataset.mask_flag_enums[0]
    return MaskFlags.per_dataset in flags and MaskFlags.alpha not in flags and MaskFlags.nodata not in flags


def read_pixels(dataset: Any, indexes: Sequence[int], rows: np.ndarray, columns: np.ndarray) -> Pixels:
    """Reads the pixels at these rows and columns, which broadcast to (H, W) and may lie outside the raster."""
    rows = rows.clip(-1, dataset.height)
    columns = columns.clip(-1, dataset.width)
    top = int(rows.min())
    left = int(columns.min())
    window = Window(top, left, int(rows.max()) - top + 1, int(columns.max()) - left + 1)
    values, covered = read_window(dataset, indexes, window)

    rows = rows - top
    columns = columns - left
    if rows.shape[1] == columns.shape[0] == 1:  # Along one axis at a time is several times faster.
        return Pixels(values.take(columns[0], 2).take(rows[:, 0], 1), covered.take(columns[0], 1).take(rows[:, 0], 0))
    return Pixels(values[:, rows, columns], covered[rows, columns])
