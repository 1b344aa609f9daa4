"""`prepare` with Ray already up, against GDAL decoding the image once on the same cores."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import rasterio

import landtree
from benchmarks.data import CHIP, FULL_SIDE, SMALL_SIDE, ensure_tile, prepare_on_ray, tile_job
from benchmarks.harness import Harness, median_ratio, time_call, timed
from landtree.chips.tiling import iter_tiles
from landtree.distributed.machine import machine_cores
from landtree.imagery.geo.grid import Window


class ReadSettings(NamedTuple):
    width: int
    """The pixels across one read."""
    cache_bytes: int
    """The size of GDAL's block cache."""


_CANDIDATES = [
    ReadSettings(FULL_SIDE, 2**26),
    ReadSettings(FULL_SIDE, 2**28),
    ReadSettings(8 * CHIP, 2**25),
    ReadSettings(CHIP, 2**22),
]
_WRITTEN_FILE_BYTES = 2**25


def measure(harness: Harness) -> dict:
    """The reference takes the fastest width of its reads and size of GDAL's cache."""
    tile = ensure_tile(harness.size or FULL_SIDE)
    image = tile / "image.tif"
    job = tile_job(tile, {"data.split": {}})
    workspace = harness.folder / "workspace"
    prepare_on_ray(tile_job(ensure_tile(SMALL_SIDE)), harness.folder)  # Starts Ray and its workers.

    def ours() -> float:
        shutil.rmtree(workspace, ignore_errors=True)
        return time_call(landtree.prepare, job, workspace=workspace, local=False)

    fastest = min(_CANDIDATES, key=partial(_time_best_of_two, image))
    times = harness.alternate(ours=ours, reference=timed(_decode, image, fastest))
    store_bytes = sum(file.stat().st_size for file in workspace.rglob("*.arrow"))
    shutil.rmtree(workspace)
    return {
        "ratio": median_ratio(times["reference"], times["ours"]),
        "unit": "seconds",
        **times,
        "reference_width_and_cache": tuple(fastest),
        "writing_as_many_bytes": time_call(_write_random_bytes, harness.folder, store_bytes),
    }


def _time_best_of_two(image: Path, settings: ReadSettings) -> float:
    return min(time_call(_decode, image, settings) for _ in range(2))


def _decode(image: Path, settings: ReadSettings) -> None:
    """Reads the whole image, with its strips dealt out to a thread on each core."""
    threads = machine_cores()

    def read_strips(thread: int) -> None:
        with rasterio.open(image) as dataset:
            buffer = np.empty((dataset.count, CHIP, settings.width), dataset.dtypes[0])
            for top in range(thread * CHIP, dataset.height, threads * CHIP):
                strip = Window(top, 0, min(CHIP, dataset.height - top), dataset.width)
                for window in iter_tiles(strip, CHIP, settings.width):
                    dataset.read(window=window.ranges, out=buffer[:, : window.height, : window.width])

    with rasterio.Env(GDAL_CACHEMAX=settings.cache_bytes), ThreadPoolExecutor(threads) as pool:
        list(pool.map(read_strips, range(threads)))


def _write_random_bytes(folder: Path, size: int) -> None:
    """Writes and syncs `size` bytes. This is the disk's part of `prepare`, which the reference lacks."""
    content = os.urandom(_WRITTEN_FILE_BYTES)

    def write_file(number: int) -> None:
        with (folder / f"{number}.bytes").open("wb") as file:
            file.write(content)
            os.fsync(file.fileno())

    with ThreadPoolExecutor(machine_cores()) as pool:
        list(pool.map(write_file, range(size // _WRITTEN_FILE_BYTES)))
