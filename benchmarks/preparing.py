"""`prepare` with Ray already up, against GDAL decoding the image once on the same cores."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import rasterio

import landtree
from benchmarks.harness import Trial, median_ratio, seconds
from benchmarks.tiles import CHIP, FULL, tile, tile_job
from landtree.chips.tiling import iter_tiles
from landtree.distributed.machine import machine_cores
from landtree.imagery.geo.grid import Window


def decode(file: Path, threads: int, width: int = FULL, cache: int = 2**27) -> None:
    def share(first: int) -> None:
        with rasterio.open(file) as dataset:
            buffer = np.empty((dataset.count, CHIP, width), dataset.dtypes[0])
            for top in range(first * CHIP, dataset.height, threads * CHIP):
                for own in iter_tiles(Window(top, 0, min(CHIP, dataset.height - top), dataset.width), CHIP, width):
                    dataset.read(window=own.ranges, out=buffer[:, : own.height, : own.width])

    with rasterio.Env(GDAL_CACHEMAX=cache), ThreadPoolExecutor(threads) as pool:
        list(pool.map(share, range(threads)))


def write(folder: Path, size: int, threads: int) -> None:
    """What the disk alone takes, which the reference does not touch."""
    content = os.urandom(2**25)

    def one(number: int) -> None:
        with (folder / f"{number}.bytes").open("wb") as file:
            file.write(content)
            os.fsync(file.fileno())

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(one, range(size // len(content))))


def speed(trial: Trial) -> dict:
    """The reference takes the fastest width of its reads and size of GDAL's cache."""
    place = tile(trial.size or FULL)
    job = tile_job(place, data__split={})
    landtree.prepare(tile_job(tile(2048)), workspace=trial.folder, local=False)
    workspace = trial.folder / "workspace"

    def ours() -> float:
        shutil.rmtree(workspace, ignore_errors=True)
        return seconds(lambda: landtree.prepare(job, workspace=workspace, local=False))

    reference = partial(decode, place / "image.tif", machine_cores())
    ways = [(FULL, 2**26), (FULL, 2**28), (8 * CHIP, 2**25), (CHIP, 2**22)]
    best = min(ways, key=lambda way: min(seconds(partial(reference, *way)) for _ in range(2)))
    found: dict = trial.turns(ours=ours, reference=partial(seconds, partial(reference, *best)))
    found["reference_width_and_cache"] = best
    stored = sum(file.stat().st_size for file in workspace.rglob("*.arrow"))
    shutil.rmtree(workspace)
    found["writing_as_many_bytes"] = seconds(lambda: write(trial.folder, stored, machine_cores()))
    return {"ratio": median_ratio(found["reference"], found["ours"]), "unit": "seconds", **found}
