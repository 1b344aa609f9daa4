"""Tiles of any size from a real Sentinel-2 patch, mirrored over and over, with generated labels."""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import rasterio
from affine import Affine

from landtree import Job, prepare
from landtree.bands import SENTINEL2_DEFAULT_BANDS
from landtree.chips.store.store import ChipStore
from landtree.storage.paths import to_location

FULL, CHIP, CLASSES = 10_980, 256, 18
_STRIP = 1024


def _texture() -> np.ndarray:
    places = [os.environ.get("LANDTREE_TEST_DATA"), Path(__file__).parents[2] / "shared" / "data"]
    folder = next((own for place in places if place and (own := Path(place) / "s2-bands").is_dir()), None)
    if folder is None:
        sys.exit("Set LANDTREE_TEST_DATA to a folder whose s2-bands/ has a Sentinel-2 patch as B02.tif … B12.tif.")
    bands = []
    for band in SENTINEL2_DEFAULT_BANDS:
        with rasterio.open(folder / f"{band}.tif") as dataset:
            bands.append(dataset.read(1, out_shape=bands[0].shape if bands else dataset.shape))
    return np.stack(bands)


def tile(side: int) -> Path:
    """A folder with `image.tif` and `labels.tif`, deflated in blocks of a chip. It is made once on a machine."""
    folder = Path(os.environ.get("LANDTREE_BENCHMARK_TILES") or Path(tempfile.gettempdir()) / "landtree-tiles") / str(
        side
    )
    if (folder / "done").exists():
        return folder
    folder.mkdir(parents=True, exist_ok=True)
    texture = _texture()
    coarse = texture[6, ::12, ::12].repeat(12, 0).repeat(12, 1)[: texture.shape[1], : texture.shape[2]]
    codes = np.searchsorted(np.quantile(coarse, np.arange(CLASSES) / CLASSES), coarse, "right").astype("uint8")
    layout = {"height": side, "width": side, "crs": "EPSG:32633", "transform": Affine(10, 0, 4e5, 0, -10, 5e6)}
    layout |= {"tiled": True, "blockxsize": CHIP, "blockysize": CHIP, "compress": "deflate", "num_threads": "all_cpus"}
    for name, values, predictor in (("image", texture, 2), ("labels", codes[None], 1)):
        rows, columns = (np.pad(np.arange(length), (0, side), "symmetric")[:side] for length in values.shape[1:])
        kind = {"count": len(values), "dtype": values.dtype, "nodata": 0, "predictor": predictor}
        with rasterio.open(folder / f"{name}.tif", "w", **layout, **kind) as dataset:
            dataset.descriptions = SENTINEL2_DEFAULT_BANDS[: len(values)]
            for top in range(0, side, _STRIP):
                strip = values[:, rows[top : top + _STRIP]][:, :, columns]
                dataset.write(strip, window=((top, top + strip.shape[1]), (0, side)))
    (folder / "done").touch()
    return folder


def tile_job(place: object, **settings: object) -> Job:
    """All of the tile is for training, under MM-5B's tree of 4, 9 and 18 classes."""
    data = {"images": f"{place}/image.tif", "labels": f"{place}/labels.tif", "chip": CHIP, "offset": -1000}
    job = Job(name="benchmark", task="segmentation", taxonomy="mm-5b", data=data | {"split": {"val": 0, "test": 0}})
    return job.override({name.replace("__", "."): value for name, value in settings.items()})


def prepared(job: Job, workspace: object) -> ChipStore:
    return ChipStore.open(to_location(prepare(job, workspace=str(workspace), fresh=True)["store"]))
