"""The benchmarks' data: tiles of any size from a real Sentinel-2 patch, and a tiny generated job."""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import rasterio
from affine import Affine

import landtree
from landtree import Job
from landtree.bands import SENTINEL2_DEFAULT_BANDS
from landtree.chips.store.store import ChipStore
from landtree.storage.paths import to_location
from tests.generated import load_job, write_site

FULL_SIDE = 10_980
SMALL_SIDE = 2048
CHIP = 256
CLASSES = 18
BANDS = len(SENTINEL2_DEFAULT_BANDS)
OFFSET = -1000
_STRIP_ROWS = 1024
_LABEL_BAND = 6
_LABEL_SQUARE = 12


def ensure_tile(side: int) -> Path:
    """Returns a folder with `image.tif` and `labels.tif`, which are written once on a machine."""
    root = os.environ.get("LANDTREE_BENCHMARK_TILES") or Path(tempfile.gettempdir()) / "landtree-tiles"
    folder = Path(root) / str(side)
    if (folder / "done").exists():
        return folder
    folder.mkdir(parents=True, exist_ok=True)
    patch = _read_patch()
    _write_mirrored(folder / "image.tif", patch, side, predictor=2)
    _write_mirrored(folder / "labels.tif", _make_labels(patch)[None], side, predictor=1)
    (folder / "done").touch()
    return folder


def tile_job(folder: object, overrides: dict | None = None) -> Job:
    """Returns a job that trains on all of a tile, under MM-5B's tree of 4, 9 and 18 classes."""
    data = {
        "images": f"{folder}/image.tif",
        "labels": f"{folder}/labels.tif",
        "chip": CHIP,
        "offset": OFFSET,
        "split": {"val": 0, "test": 0},
    }
    job = Job(name="benchmark", task="segmentation", taxonomy="mm-5b", data=data)
    return job.override(overrides or {})


def tiny_job(folder: Path) -> Job:
    """Writes a job that trains in no time, for benchmarks of what surrounds training."""
    return load_job(write_site(folder / "site", 64, 64), "train.epochs=1")


def prepare_on_ray(job: Job, workspace: object) -> ChipStore:
    """Builds the job's store anew. However small that is, Ray is running afterwards."""
    result = landtree.prepare(job, workspace=str(workspace), fresh=True, local=False)
    return open_store(result["store"])


def open_store(folder: str) -> ChipStore:
    store = ChipStore.open(to_location(folder))
    assert store is not None, f"{folder} holds no finished store."
    return store


def _find_patch() -> Path:
    for root in (os.environ.get("LANDTREE_TEST_DATA"), Path(__file__).parents[2] / "shared" / "data"):
        if root and (Path(root) / "s2-bands").is_dir():
            return Path(root) / "s2-bands"
    sys.exit("Set LANDTREE_TEST_DATA to a folder whose s2-bands/ has a Sentinel-2 patch as B02.tif … B12.tif.")


def _read_patch() -> np.ndarray:
    """Reads all bands at the resolution of the first."""
    folder = _find_patch()
    bands: list[np.ndarray] = []
    for name in SENTINEL2_DEFAULT_BANDS:
        with rasterio.open(folder / f"{name}.tif") as dataset:
            shape = bands[0].shape if bands else dataset.shape
            bands.append(dataset.read(1, out_shape=shape))
    return np.stack(bands)


def _make_labels(patch: np.ndarray) -> np.ndarray:
    """Labels small squares by the quantile of their brightness in one band, so the classes are equally common."""
    _, height, width = patch.shape
    corners = patch[_LABEL_BAND, ::_LABEL_SQUARE, ::_LABEL_SQUARE]
    brightness = corners.repeat(_LABEL_SQUARE, 0).repeat(_LABEL_SQUARE, 1)[:height, :width]
    thresholds = np.quantile(brightness, np.arange(CLASSES) / CLASSES)
    return np.searchsorted(thresholds, brightness, "right").astype("uint8")


def _write_mirrored(file: Path, patch: np.ndarray, side: int, predictor: int) -> None:
    """Fills a GeoTIFF with mirror images of the patch, deflated in blocks of a chip."""
    count, height, width = patch.shape
    rows = np.pad(np.arange(height), (0, side), "symmetric")[:side]
    columns = np.pad(np.arange(width), (0, side), "symmetric")[:side]
    profile = {
        "count": count,
        "height": side,
        "width": side,
        "dtype": patch.dtype,
        "nodata": 0,
        "crs": "EPSG:32633",
        "transform": Affine(10, 0, 4e5, 0, -10, 5e6),
        "tiled": True,
        "blockxsize": CHIP,
        "blockysize": CHIP,
        "compress": "deflate",
        "predictor": predictor,
        "num_threads": "all_cpus",
    }
    with rasterio.open(file, "w", **profile) as dataset:
        dataset.descriptions = SENTINEL2_DEFAULT_BANDS[:count]
        for top in range(0, side, _STRIP_ROWS):
            strip = patch[:, rows[top : top + _STRIP_ROWS]][:, :, columns]
            dataset.write(strip, window=((top, top + strip.shape[1]), (0, side)))
