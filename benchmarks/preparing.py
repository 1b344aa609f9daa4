"""`prepare` with Ray already up, against GDAL decoding the image once on the same cores."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import rasterio

import landtree
from benchmarks.harness import Trial
from benchmarks.tiles import CHIP, FULL, tile, tile_job
from landtree.runtime import cluster


def decode(file: Path, threads: int) -> None:
    def share(first: int) -> None:
        with rasterio.Env(GDAL_CACHEMAX=2**26), rasterio.open(file) as dataset:
            buffer = np.empty((dataset.count, CHIP, dataset.width), dataset.dtypes[0])
            for top in range(first * CHIP, dataset.height, threads * CHIP):
                rows = min(CHIP, dataset.height - top)
                dataset.read(window=((top, top + rows), (0, dataset.width)), out=buffer[:, :rows])

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(share, range(threads)))


def speed(trial: Trial) -> dict:
    place = tile(trial.size or FULL)
    job = tile_job(place, data__split={})
    landtree.prepare(tile_job(tile(2048)), workspace=trial.folder)
    return trial.times(
        lambda: landtree.prepare(job, workspace=trial.folder, fresh=True),
        lambda: decode(place / "image.tif", cluster.machine_cores()),
    )
