"""Opening rasters, with GDAL's failures turned into messages that name the file."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import rasterio
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from landtree.errors import UserError

RASTER_SUFFIXES = (".tif", ".tiff", ".jpg", ".jpeg", ".png", ".jp2", ".vrt", ".img", ".bmp")
_OPTIONS = {
    # Listing a folder of 100,000 images at every open would take longer than reading them.
    "GDAL_DISABLE_READDIR_ON_OPEN": "TRUE",
    # Otherwise a truncated JPEG or PNG reads without an error.
    "GDAL_ERROR_ON_LIBJPEG_WARNING": "TRUE",
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",
    # The default is a share of the machine's memory, in every process.
    "GDAL_CACHEMAX": 128 * 2**20,
    "PROJ_NETWORK": "OFF",
}


@contextmanager
def gdal_settings() -> Iterator[None]:
    with rasterio.Env(**_OPTIONS), warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        yield


@contextmanager
def open_raster(path: Path) -> Iterator[Any]:
    """A handle of the caller's own: one handle shared by threads or processes returns wrong bytes."""
    try:
        with gdal_settings(), rasterio.open(path, sharing=False) as dataset:
            yield dataset
    except RasterioError as error:
        if not path.exists():
            raise UserError(f"{path} does not exist.") from None
        raise UserError(
            f"Cannot read {path}: it is truncated, damaged or no raster. Fetch it again, or leave it out. "
            f"GDAL says: {error.__cause__ or error}"
        ) from None


def require_whole(dataset: Any, path: Path) -> None:
    """Finds a cut-off TIFF without decoding it: its last block must end inside the file."""
    if dataset.driver != "GTiff":
        return
    rows, columns = dataset.block_shapes[-1]
    block = f"{(dataset.width - 1) // columns}_{(dataset.height - 1) // rows}"
    parts = (dataset.get_tag_item(f"BLOCK_{part}_{block}", "TIFF", bidx=dataset.count) for part in ("OFFSET", "SIZE"))
    needed, size = sum(int(part or 0) for part in parts), path.stat().st_size
    if needed > size:
        raise UserError(f"{path} is truncated: it has {size:,} of at least {needed:,} bytes. Fetch it again.")
