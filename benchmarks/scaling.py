"""`prepare` on ten times the tiles, polygons or scene images, and planning a thousand full tiles."""

import shutil
from functools import partial
from pathlib import Path

import numpy as np
from affine import Affine
from scipy.sparse import random_array

import landtree
from benchmarks.harness import Trial, median_ratio, seconds
from benchmarks.tiles import CHIP, CLASSES, FULL
from landtree.chips.splits import spatial_blocks
from landtree.chips.splits.assign import assign_blocks
from landtree.chips.tiling import region_pixels, split_into_regions
from landtree.imagery.geo.grid import PixelGrid
from tests import generated


def _tiles(folder: Path, times: int) -> Path:
    codes = generated.fields(512, 512, side=24)
    for number in range(5 * times):
        for name, values in (("images", generated.image_of(codes)), ("labels", codes)):
            generated.write_raster(
                folder / name / f"{number}.tif", values, generated.ORIGIN @ Affine.translation(512 * number, 0)
            )
    return generated.write_job(folder, images="images", labels="labels", chip=128)


def _polygons(folder: Path, times: int) -> Path:
    return generated.write_parcels(folder, count=round(22 * times**0.5)) / "job.yaml"


def _scenes(folder: Path, times: int) -> Path:
    first = generated.write_class_folders(folder / "images" / "0", 60)
    for number in range(1, times):
        shutil.copytree(first, first.with_name(str(number)))
    return generated.write_job(folder, "scene", images="images")


def _plan_a_thousand_tiles() -> None:
    """Windows, overlaps and splits, given each block's class counts. Reading the labels for those is parallel work."""
    places = (Affine(10, 0, 1e5 * (number % 5 + 2), 0, -10, 1e5 * (number // 5 % 40 + 20)) for number in range(1000))
    grids = [PixelGrid(FULL, FULL, place, f"EPSG:{32630 + number // 200}") for number, place in enumerate(places)]
    cells = spatial_blocks.lay_cells(grids, 4 * CHIP)
    spatial_blocks.find_owners(cells)
    for grid in grids:
        split_into_regions(grid, CHIP, region_pixels(23), (1024, 1024))
    counts = random_array((cells[-1].end, CLASSES), density=0.5, format="csr", rng=0)
    counts.data = np.ceil(counts.data * 1e5)
    assign_blocks(counts[np.diff(counts.indptr) > 0], (0.7, 0.15, 0.15), 0)


def measure(trial: Trial) -> dict:
    """`ratio` is the greatest growth in time."""
    found, prepare = {}, partial(landtree.prepare, workspace=trial.folder / "workspace", fresh=True, local=False)
    for name, write in {"tiles": _tiles, "polygons": _polygons, "scenes": _scenes}.items():
        once, tenfold = (partial(prepare, write(trial.folder / f"{name}-{times}", times)) for times in (1, 10))
        once()
        times = trial.turns(once=partial(seconds, once), tenfold=partial(seconds, tenfold))
        found[name] = {"ratio": median_ratio(times["tenfold"], times["once"]), **times}
    return {
        "ratio": max(own["ratio"] for own in found.values()),
        **found,
        "planning_seconds": seconds(_plan_a_thousand_tiles),
    }
