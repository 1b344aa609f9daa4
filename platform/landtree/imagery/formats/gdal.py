"""Opening rasters anywhere, with GDAL's failures turned into messages that name the file."""

import logging
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import rasterio
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.session import DummySession

from landtree.errors import UnreadableFileError, redact_urls
from landtree.imagery.formats.archives import unpacked
from landtree.imagery.formats.arrays import ARRAY_SUFFIXES, ENVI_SUFFIXES, as_tiff
from landtree.storage import aws
from landtree.storage.paths import Location, Url, file_size

RASTER_SUFFIXES: tuple[str, ...] = (".tif", ".tiff", ".jpg", ".jpeg", ".png", ".jp2", ".vrt", ".bmp", *ARRAY_SUFFIXES)
RASTER_SUFFIXES += tuple(suffix for suffix in ENVI_SUFFIXES if suffix not in (".dat", ".raw"))  # Those may be anything.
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
_REMOTE_OPTIONS = {
    "GDAL_DISABLE_READDIR_ON_OPEN": "TRUE",
    "GDAL_HTTP_MAX_RETRY": "3",
    "GDAL_HTTP_RETRY_DELAY": "0.25",
    "GDAL_HTTP_CONNECTTIMEOUT": "10",
    "GDAL_HTTP_LOW_SPEED_TIME": "60",
    "GDAL_HTTP_LOW_SPEED_LIMIT": "1",
    "GDAL_HTTP_MERGE_CONSECUTIVE_RANGES": "YES",
    # Workers live long, and would go on reading an object's old bytes, or its old failure, from the cache.
    "CPL_VSIL_CURL_NON_CACHED": "/vsis3/:/vsicurl/",
}
_READS = 3
Result = TypeVar("Result")


@dataclass(frozen=True)
class Member:
    """A file inside a zip or tar archive."""

    archive: Location
    inside: str

    def __str__(self) -> str:
        return f"{self.archive}/{self.inside}"


RasterFile = Location | Member


class _Redactor(logging.Filter):
    def filter(self, record: logging.LogRecord) -> bool:
        record.msg, record.args = redact_urls(record.getMessage()), None
        return True


for _name in ("rasterio._env", "rasterio._err", "rasterio._base", "rasterio._io", "rasterio.env"):
    logging.getLogger(_name).addFilter(_Redactor())


def gdal_name(file: RasterFile) -> str:
    if isinstance(file, Member):
        if file.archive.suffix.lower() == ".zip":
            return f"/vsizip/{{{gdal_name(file.archive)}}}/{file.inside}"
        return str(unpacked(file.archive, file.inside))
    if file.suffix.lower() in ARRAY_SUFFIXES:
        return str(as_tiff(file))
    if isinstance(file, Path):
        return str(file)
    return f"/vsis3/{file.host}/{file.key}" if file.scheme == "s3" else f"/vsicurl/{file.address}"


def remote_options(file: RasterFile) -> dict[str, str]:
    outer = file.archive if isinstance(file, Member) else file
    if isinstance(outer, Path):
        return {}
    options = _REMOTE_OPTIONS | (aws.gdal_options() if outer.scheme == "s3" else {"CPL_VSIL_CURL_USE_HEAD": "NO"})
    # Looking for sidecars costs a dozen requests, which is wasted where there are none or none can be read.
    if outer.query or outer.needs_token or (outer.listed and len(outer.listed) == 1):
        options["GDAL_DISABLE_READDIR_ON_OPEN"] = "EMPTY_DIR"
    return options


class _Given(DummySession):
    """rasterio takes keys from a session alone, which also keeps it from looking for its own."""

    def __init__(self, options: dict[str, str]) -> None:
        super().__init__()
        self._options = options

    def get_credential_options(self) -> dict[str, str]:
        return self._options


@contextmanager
def gdal_settings(options: dict[str, str] | None = None) -> Iterator[None]:
    of_aws = {name: value for name, value in (options or {}).items() if name.startswith("AWS_")}
    others = {name: value for name, value in (options or {}).items() if name not in of_aws}
    with rasterio.Env(session=_Given(of_aws), **(_OPTIONS | others)), warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        yield


def with_raster(file: RasterFile, use: Callable[[Any], Result]) -> Result:
    """Calls `use` with a handle of its own: one that threads or processes share returns wrong bytes.

    A remote read that fails is done again, since GDAL gives up on a connection that drops midway.
    """
    outer = file.archive if isinstance(file, Member) else file
    for attempt in range(_READS if isinstance(outer, Url) else 1):
        time.sleep(0.5 * attempt)
        try:
            with gdal_settings(remote_options(file)), rasterio.open(gdal_name(file), sharing=False) as dataset:
                return use(dataset)
        except RasterioError as error:
            cause = str(error.__cause__ or error)
        require_present(outer)
    if isinstance(outer, Url):
        # S3's answers may quote the request's credentials.
        cause = cause if "<" not in cause else "the server refused a request"
    raise UnreadableFileError(
        f"Cannot read {file}: it is truncated, damaged or no raster. Fetch it again, or leave it out. "
        f"GDAL says: {cause}"
    )


def require_present(file: Location) -> None:
    """Tells a missing file from a refused request and a dead server, and renews stale credentials."""
    try:
        file.read_bytes((0, 1)) if isinstance(file, Url) else file.stat()
    except FileNotFoundError:
        raise UnreadableFileError(f"{file} does not exist.") from None


def require_whole(dataset: Any, file: RasterFile) -> None:
    """Finds a cut-off TIFF or ENVI file without decoding it. GDAL would fill the latter with zeros."""
    if isinstance(file, Member) or file.suffix.lower() in ARRAY_SUFFIXES:
        return
    if dataset.driver == "GTiff":
        rows, columns = dataset.block_shapes[-1]
        block = f"{(dataset.width - 1) // columns}_{(dataset.height - 1) // rows}"
        names = (f"BLOCK_{part}_{block}" for part in ("OFFSET", "SIZE"))
        needed = sum(int(dataset.get_tag_item(name, "TIFF", bidx=dataset.count) or 0) for name in names)
    elif dataset.driver == "ENVI" and dataset.tags(ns="ENVI").get("file_compression", "0") == "0":
        needed = dataset.height * dataset.width * dataset.count * np.dtype(dataset.dtypes[0]).itemsize
        needed += int(dataset.tags(ns="ENVI").get("header_offset", 0))
    else:
        return
    if needed > (size := file_size(file)):
        raise UnreadableFileError(f"{file} is truncated: it has {size:,} of at least {needed:,} bytes. Fetch it again.")
