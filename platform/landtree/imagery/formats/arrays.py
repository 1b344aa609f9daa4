"""Arrays of NumPy and MATLAB, shaped (rows, columns[, bands]), and ENVI's headers."""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from landtree.errors import DataError, UnreadableFileError, format_list
from landtree.imagery.formats.cache import cached_folder
from landtree.imagery.formats.tiff_writer import write_strips
from landtree.storage.paths import Location

ARRAY_SUFFIXES = (".npy", ".mat")
ENVI_SUFFIXES = (".img", ".dat", ".bsq", ".bil", ".bip", ".raw")
_TIFF_NAME = "array.tif"
_STRIP_BYTES = 2**26
_MAX_BANDS = 4096
_WIDER_DTYPES = {"bool": "uint8", "float16": "float32"}
"""What stands in for the types that GDAL lacks."""


def find_envi_data(file: Location) -> Location:
    """Returns the data file that an ENVI header describes. Any other file is returned as it is."""
    if file.suffix.lower() != ".hdr":
        return file
    for suffix in ("", *ENVI_SUFFIXES, *map(str.upper, ENVI_SUFFIXES)):
        data_file = file.with_name(file.stem + suffix)
        if data_file.is_file():
            return data_file
    raise UnreadableFileError(f"The ENVI header {file} has no data file beside it.")


def cache_as_tiff(file: Location) -> Path:
    """Returns a TIFF copy of an array in this machine's cache, which can be read by window like any other raster."""
    try:
        return cached_folder(file, partial(_convert_to_tiff, file)) / _TIFF_NAME
    except FileNotFoundError:
        raise UnreadableFileError(f"{file} does not exist.") from None


def _convert_to_tiff(file: Location, folder: Path) -> None:
    with ExitStack() as cleanup:
        if isinstance(file, Path):
            local_file = file
        else:
            local_file = folder / "download"
            local_file.write_bytes(file.read_bytes())
            cleanup.callback(local_file.unlink)
        arrays = _open_arrays(file, local_file, cleanup)
        _write_tiff(_choose_image(arrays, file), folder / _TIFF_NAME, file)


def _open_arrays(file: Location, local_file: Path, cleanup: ExitStack) -> dict[str, Any]:
    """Returns a file's arrays by name. Where the format allows, they stay on disk until `cleanup` ends."""
    import h5py
    from scipy.io import loadmat

    try:
        if file.suffix.lower() == ".npy":
            return {"": np.load(local_file, mmap_mode="r", allow_pickle=False)}
        if h5py.is_hdf5(local_file):
            hdf5_file = cleanup.enter_context(h5py.File(local_file))
            return {name: item for name, item in hdf5_file.items() if isinstance(item, h5py.Dataset)}
        return {name: item for name, item in loadmat(local_file).items() if isinstance(item, np.ndarray)}
    except Exception as error:  # These readers raise errors of many kinds for a damaged file.
        raise UnreadableFileError(f"Cannot read {file}: it is truncated, damaged or no array. {error}") from None


def _choose_image(arrays: dict[str, Any], file: Location) -> Any:
    """Picks the image among a file's arrays. One with bands wins over those without."""
    images = [array for array in arrays.values() if array.ndim > 1]
    if len(arrays) > 1:  # MATLAB stores scalars and vectors, such as wavelengths, with two axes.
        images = [array for array in images if min(array.shape) > 1]
    images = [array for array in images if array.ndim > 2] or images
    if len(images) != 1:
        contents = format_list(f"{name} {array.shape}".strip() for name, array in arrays.items()) or "nothing"
        raise DataError(f"{file} must hold one array of (rows, columns[, bands]), and has {contents}.")
    return images[0]


def _write_tiff(array: Any, target: Path, source: Location) -> None:
    # MATLAB's version 7.3 is HDF5, and has the axes in reverse order.
    is_transposed = not isinstance(array, np.ndarray)
    shape = array.shape[::-1] if is_transposed else array.shape
    height, width = shape[:2]
    bands = shape[2] if len(shape) > 2 else 1
    if array.dtype.kind not in "biuf" or len(shape) > 3 or 0 in shape or bands > _MAX_BANDS:
        raise DataError(f"{source} holds {array.dtype} of {array.shape}. Save numbers as (rows, columns, bands).")
    dtype = _WIDER_DTYPES.get(array.dtype.name, array.dtype.name)
    strip_rows = max(1, _STRIP_BYTES // (width * bands * array.dtype.itemsize))

    def read_strips() -> Iterator[np.ndarray]:
        for top in range(0, height, strip_rows):
            rows = slice(top, top + strip_rows)
            strip = array[..., rows].T if is_transposed else array[rows]
            yield np.moveaxis(np.atleast_3d(strip), 2, 0).astype(dtype)

    write_strips(target, read_strips(), height=height, width=width, count=bands, dtype=dtype, photometric="minisblack")
