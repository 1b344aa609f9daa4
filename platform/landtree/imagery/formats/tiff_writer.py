"""Guards for writing rasters. On a full disk GDAL names no cause, or leaves a damaged file and reports success."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.errors import NotGeoreferencedWarning, RasterioError, RasterioIOError

from landtree.errors import ExecutionError
from landtree.storage.paths import Location

_VALUES_READ_AT_ONCE = 2**22


@contextmanager
def writing_to(place: Location) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
            yield
    except (RasterioError, CPLE_BaseError, SystemError) as error:  # The last is for a failure without a message.
        disk = "Its disk" if isinstance(place, Path) else "The disk of the temporary folder (TMPDIR)"
        raise ExecutionError(
            f"Cannot write to {place}. {disk} is probably full: free some space and run the same command again. "
            f"The fault: {error.__cause__ or error}"
        ) from None


def write_strips(file: Path, strips: Iterable[np.ndarray], **layout: Any) -> None:
    """A TIFF of these (bands, rows, width), from the top down."""
    top = written = 0
    with writing_to(file.parent):
        with rasterio.open(file, "w", driver="GTiff", **layout) as dataset:
            for strip in strips:
                dataset.write(strip, window=((top, top + strip.shape[1]), (0, dataset.width)))
                top, written = top + strip.shape[1], written + checksum(strip)
        require_intact(file, written)


def checksum(pixels: np.ndarray) -> int:
    """Those of a raster's windows add up to the raster's own. GDAL may store one NaN, or zero, as another."""
    if pixels.dtype.kind == "f":
        pixels = np.fmax(pixels, np.finfo(pixels.dtype).min)
        pixels += 0
    return int(pixels.view(f"u{pixels.itemsize}").sum(dtype=np.uint64))


def require_intact(file: Path, written: int, threads: int | None = None) -> None:
    """Decodes the file and its overviews. `written` is the checksum of its pixels."""
    # Looking the CRS up would take longer than reading a small file.
    options = {"georef_sources": "none", "num_threads": threads or "all_cpus"}
    with rasterio.open(file, **options) as dataset:
        if (_read_back(dataset) - written) % 2**64:
            raise RasterioIOError(f"{file.name} does not hold what was written to it.")
        for level in range(len(dataset.overviews(1))):
            with rasterio.open(file, overview_level=level, **options) as overview:
                _read_back(overview)


def _read_back(dataset: Any) -> int:
    rows, columns = dataset.block_shapes[0]
    columns *= max(1, _VALUES_READ_AT_ONCE // (rows * columns * dataset.count))
    return sum(
        checksum(dataset.read(window=((top, top + rows), (left, left + columns))))
        for top in range(0, dataset.height, rows)
        for left in range(0, dataset.width, columns)
    )
