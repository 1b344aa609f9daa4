"""Generated data in the layouts of the papers' data sets."""

import shutil
from itertools import product

import numpy as np
from scipy.io import savemat

from landtree import Taxonomy
from tests.generated import fields, pixel_box, write_polygons, write_raster, write_taxonomy
from tests.products import write_safe

SIDE = 32


def noise(bands, dtype="uint8", side=SIDE):
    return np.random.default_rng(0).integers(1, 250, (bands, side, side)).astype(dtype)


def write_layouts(data):
    _write_scene_folders(data)
    _write_mm5b_and_crop10m(data)
    _write_whdld(data)
    _write_time_series(data)
    _write_hyperspectral_cubes(data)
    _write_land_use_objects(data)


def _write_scene_folders(data):
    for name, folder in (("resisc45", "NWPU-RESISC45"), ("aid", "AID")):
        tree = Taxonomy.load(name)
        for leaf, number in product(tree.leaves[::15], range(5)):
            write_raster(data / folder / tree.nodes[leaf].name / f"{leaf}_{number}.jpg", noise(3), crs=None)


def _write_mm5b_and_crop10m(data):
    sources = {"MM-5B/{}/GaoFen-2": 4, "MM-5B/{}/Sentinel-2": 10, "MM-5B/{}/Google": 3, "Crop10m/{}": 10}
    for folder, bands in sources.items():
        for split, number in (("train", 0), ("train", 1), ("val", 2)):
            write_raster(data / folder.format(f"img_dir/{split}") / f"{number}.tif", noise(bands), crs=None)
            write_raster(data / folder.format(f"ann_dir/{split}") / f"{number}.tif", fields(SIDE, SIDE) - 1, crs=None)


def _write_whdld(data):
    colours = np.array([[255, 0, 0], [255, 255, 0], [0, 255, 0], [0, 0, 255]], dtype="uint8")
    for number in range(4):
        write_raster(data / "WHDLD" / "Images" / f"wh{number:04d}.jpg", noise(3), crs=None)
        write_raster(data / "WHDLD" / "ImagesPNG" / f"wh{number:04d}.png", colours[fields(SIDE, SIDE) - 1].T, crs=None)


def _write_time_series(data):
    for day in ("20200115", "20200215"):
        write_safe(data / "elu", day=day)
    shutil.copytree(data / "elu", data / "hrlc")
    write_taxonomy(data / "elu")
    for site, factor in (("elu", 1), ("hrlc", 10)):
        write_raster(data / site / "labels.tif", (fields(60, 60, side=30) % 2 + 1) * np.uint8(factor))


def _write_hyperspectral_cubes(data):
    for cube, labels in (("PaviaU", "PaviaU_gt"), ("Salinas_corrected", "Salinas_gt")):
        savemat(data / f"{cube}.mat", {cube.lower(): noise(44, "uint16").T})
        savemat(data / f"{labels}.mat", {labels.lower(): fields(SIDE, SIDE, side=5) - 1})


def _write_land_use_objects(data):
    for site in ("hameln", "schleswig"):
        write_raster(data / site / "dop" / "0.tif", noise(4, side=64))
        write_raster(data / site / "ndsm" / "0.tif", noise(1, "float32", 64))
        shapes = [pixel_box(top, left, 10, 14) for top in range(0, 64, 16) for left in range(0, 64, 16)]
        write_polygons(data / site / "objects.gpkg", shapes, ["factory area", "hardwood"] * 8, field="class")
