"""A raster's values on another grid, by nearest neighbour."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from rasterio.enums import MaskFlags, Resampling
from rasterio.vrt import WarpedVRT

from landtree.imagery.geo.grid import PixelGrid, Window, same_crs


def read_on_grid(dataset: Any, indexes: Sequence[int], target: PixelGrid) -> tuple[np.ndarray, np.ndarray]:
    """Values (bands, H, W), and (H, W) whether the raster covers each pixel. Nodata is left to the caller."""
    own = PixelGrid.of(dataset)
    if (shift := target.shift_in(own)) is not None:
        return read_window(dataset, indexes, Window(*shift, target.height, target.width))
    relative = ~own.transform @ target.transform
    if same_crs(own.crs, target.crs) and relative.is_rectilinear and 0 < abs(relative.a * relative.e) <= 4:
        rows = np.floor((np.arange(target.height) + 0.5) * relative.e + relative.f).astype(int)
        columns = np.floor((np.arange(target.width) + 0.5) * relative.a + relative.c).astype(int)
        return read_pixels(dataset, indexes, rows[:, None], columns[None])
    # With NaN as the fill, ground outside the raster is never mistaken for a value 0.
    grid = {"crs": target.crs, "transform": target.transform, "width": target.width, "height": target.height}
    options = {"resampling": Resampling.nearest, "tolerance": 1e-4, "dtype": "float64", "nodata": np.nan}
    with WarpedVRT(dataset, **options, **grid) as view:
        values = view.read(list(indexes))
    covered = ~np.isnan(values).all(0)
    fill = dataset.nodata if dataset.nodata is not None else 0
    return np.where(np.isnan(values), fill, values).astype(dataset.dtypes[0]), covered


def read_window(dataset: Any, indexes: Sequence[int], window: Window) -> tuple[np.ndarray, np.ndarray]:
    """The same for a window of the raster's own grid, which may reach outside it."""
    inside = window.clipped(dataset.height, dataset.width)
    covered = np.zeros(window.shape, dtype=bool)
    if inside == window:
        values = dataset.read(list(indexes), window=window.ranges)
    else:
        values = np.zeros((len(indexes), *window.shape), dtype=dataset.dtypes[0])
        if not inside.height or not inside.width:
            return values, covered
        values[(slice(None), *inside.within(window))] = dataset.read(list(indexes), window=inside.ranges)
    flags = dataset.mask_flag_enums[0]
    masked = MaskFlags.per_dataset in flags and not {MaskFlags.alpha, MaskFlags.nodata} & set(flags)
    covered[inside.within(window)] = dataset.read_masks(1, window=inside.ranges) > 0 if masked else True
    return values, covered


def read_pixels(
    dataset: Any, indexes: Sequence[int], rows: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The same for the pixels at these rows and columns, which broadcast to (H, W)."""
    rows, columns = rows.clip(-1, dataset.height), columns.clip(-1, dataset.width)
    top, left = int(rows.min()), int(columns.min())
    window = Window(top, left, int(rows.max()) - top + 1, int(columns.max()) - left + 1)
    values, covered = read_window(dataset, indexes, window)
    if rows.shape[1] == columns.shape[0] == 1:  # Along one axis at a time is several times faster.
        down, across = rows[:, 0] - top, columns[0] - left
        return values.take(across, 2).take(down, 1), covered.take(across, 1).take(down, 0)
    return values[:, rows - top, columns - left], covered[rows - top, columns - left]


def read_aligned(
    dataset: Any, indexes: Sequence[int], image: PixelGrid, window: Window
) -> tuple[np.ndarray, np.ndarray]:
    """The same under a window of an image: by place, or else pixel for pixel with the image's own file."""
    if image.is_georeferenced and PixelGrid.of(dataset).is_georeferenced:
        return read_on_grid(dataset, indexes, image.part(window))
    if image.sensor is not None:
        return read_pixels(dataset, indexes, *image.sensor.pixels_under(image.part(window)))
    return read_window(dataset, indexes, window)
