"""Arrays of NumPy and MATLAB, shaped (rows, columns[, bands]), and ENVI's headers."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from landtree.errors import UnreadableFileError, UserError, format_list
from landtree.imagery.formats.archives import cached
from landtree.imagery.formats.tiff_writer import write_strips
from landtree.storage.paths import Location

ARRAY_SUFFIXES = (".npy", ".mat")
ENVI_SUFFIXES = (".img", ".dat", ".bsq", ".bil", ".bip", ".raw")
_STRIP_BYTES = 2**26
_MOST_BANDS = 4096


def envi_data(file: Location) -> Location:
    """The data file that a header describes. Any other file is itself."""
    if file.suffix.lower() != ".hdr":
        return file
    for suffix in ("", *ENVI_SUFFIXES, *map(str.upper, ENVI_SUFFIXES)):
        if (data := file.with_name(file.stem + suffix)).is_file():
            return data
    raise UnreadableFileError(f"The ENVI header {file} has no data file beside it.")


def as_tiff(file: Location) -> Path:
    """A copy in this machine's cache, which can be read by window as every other raster is."""
    try:
        return cached(file, partial(_convert, file)) / "array.tif"
    except FileNotFoundError:
        raise UnreadableFileError(f"{file} does not exist.") from None


def _convert(file: Location, folder: Path) -> None:
    local = file if isinstance(file, Path) else folder / "download"
    if local is not file:
        local.write_bytes(file.read_bytes())
    with _opened(file, local) as (array, transposed):
        height, width, *bands = array.shape[::-1] if transposed else array.shape
        if array.dtype.kind not in "biuf" or len(bands) > 1 or 0 in array.shape or sum(bands) > _MOST_BANDS:
            raise UserError(f"{file} holds {array.dtype} of {array.shape}. Save numbers as (rows, columns, bands).")
        dtype = {"b1": "uint8", "f2": "float32"}.get(array.dtype.str[1:], array.dtype.name)
        count = sum(bands) or 1
        rows = max(1, _STRIP_BYTES // (width * count * array.dtype.itemsize))
        tops = range(0, height, rows)
        shape = {"height": height, "width": width, "count": count, "dtype": dtype, "photometric": "minisblack"}
        strips = (array[..., top : top + rows].T if transposed else array[top : top + rows] for top in tops)
        by_band = (np.moveaxis(np.atleast_3d(strip), 2, 0).astype(dtype) for strip in strips)
        write_strips(folder / "array.tif", by_band, **shape)
    (folder / "download").unlink(missing_ok=True)


@contextmanager
def _opened(file: Location, local: Path) -> Iterator[tuple[Any, bool]]:
    """The array, and whether its axes are reversed, as they are in MATLAB's version 7.3."""
    import h5py
    from scipy.io import loadmat

    try:
        if file.suffix.lower() == ".npy":
            found = {"": np.load(local, mmap_mode="r", allow_pickle=False)}
        elif h5py.is_hdf5(local):
            found = {name: own for name, own in h5py.File(local).items() if isinstance(own, h5py.Dataset)}
        else:
            found = {name: own for name, own in loadmat(local).items() if isinstance(own, np.ndarray)}
    except Exception as error:  # These readers raise errors of many kinds for a damaged file.
        raise UnreadableFileError(f"Cannot read {file}: it is truncated, damaged or no array. {error}") from None
    try:
        images = {name: own for name, own in found.items() if own.ndim > 1 and (len(found) == 1 or min(own.shape) > 1)}
        images = {name: own for name, own in images.items() if own.ndim > 2} or images
        if len(images) != 1:
            held = format_list(f"{name} {own.shape}".strip() for name, own in found.items()) or "nothing"
            raise UserError(f"{file} must hold one array of (rows, columns[, bands]), and has {held}.")
        (array,) = images.values()
        yield array, isinstance(array, h5py.Dataset)
    finally:
        if stored := next((own for own in found.values() if isinstance(own, h5py.Dataset)), None):
            stored.file.close()
