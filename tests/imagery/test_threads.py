"""Reading in several threads at once, as the local executor does."""

import logging
import os
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyogrio
import pytest
import rasterio
import shapely
from rasterio.env import get_gdal_config

from landtree import open_scene
from landtree.imagery.formats.cache import cached_folder
from landtree.imagery.formats.gdal import gdal_settings
from landtree.imagery.geo.grid import Window, reproject_geometry
from landtree.imagery.labels.mapping import LabelMapping
from landtree.imagery.labels.object_geometry import object_mask
from landtree.imagery.labels.readers import open_labels
from landtree.imagery.labels.vector import is_valid
from tests.generated import ORIGIN, UTM, fields, pixel_box, write_polygons, write_raster

THREADS = 8
BOW_TIE = shapely.Polygon([ORIGIN @ corner for corner in [(0, 0), (20, 20), (20, 0), (0, 20)]])


@pytest.fixture
def pool():
    """Threads that take turns far more often than by default."""
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    with ThreadPoolExecutor(THREADS) as executor:
        yield executor
    sys.setswitchinterval(interval)


def process_settings():
    return list(warnings.filters), get_gdal_config("GDAL_CACHEMAX")


def test_settings_hold_until_the_last_thread_leaves_and_are_then_restored(tmp_path):
    photo = write_raster(tmp_path / "photo.png", fields(8, 8), crs=None)
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second, warnings.catch_warnings(action="error"):
        before = process_settings()
        first_block = gdal_settings()
        second_block = gdal_settings()
        first.submit(first_block.__enter__).result()
        second.submit(second_block.__enter__).result()
        first.submit(first_block.__exit__, None, None, None).result()
        try:
            second.submit(rasterio.open, photo).result().close()
            assert get_gdal_config("GDAL_CACHEMAX") == 128 * 2**20
        finally:
            second.submit(second_block.__exit__, None, None, None).result()
        assert process_settings() == before
        with pytest.raises(rasterio.errors.NotGeoreferencedWarning):
            rasterio.open(photo)


def test_threads_read_what_one_does_and_leave_no_warning_or_filter(tmp_path, tree, pool):
    photo = open_scene(write_raster(tmp_path / "photo.png", fields(40, 40), crs=None))
    mask = open_labels(write_raster(tmp_path / "mask.png", fields(40, 40), crs=None))
    grid = open_scene(write_raster(tmp_path / "image.tif", fields(40, 40))).grid
    shapes = [BOW_TIE, pixel_box(20, 20, 15, 15)]
    indexed = open_labels(write_polygons(tmp_path / "a.gpkg", shapes, [1, 3]))
    in_degrees = reproject_geometry(shapes, UTM, "EPSG:4326")
    unindexed = open_labels(write_polygons(tmp_path / "a.geojson", in_degrees, [1, 3], "EPSG:4326"))
    mapping = LabelMapping(tree)

    def read(offset):
        window = Window(offset, offset, 16, 16)
        return [
            photo.read(window=window),
            mask.read(photo.grid, window, mapping),
            indexed.read(grid, window, mapping),
            unindexed.read(grid, window, mapping),
            object_mask(shapely.box(0, 0, 30, 30), window),
        ]

    expected = [read(offset) for offset in range(20)]
    with warnings.catch_warnings(record=True, action="always") as caught:
        before = process_settings()
        results = list(pool.map(read, [*range(20)] * 3))
        assert process_settings() == before
    assert [str(warning.message) for warning in caught] == []
    np.testing.assert_equal(results, expected * 3)


def test_the_thread_safe_validity_test_agrees_with_shapely():
    unbounded = shapely.Polygon([(0, 0), (np.inf, 0), (1, 1)])
    shapes = np.array([BOW_TIE, pixel_box(0, 0, 1, 1), shapely.Polygon(), None, shapely.Point(0, 0), unbounded])
    np.testing.assert_array_equal(is_valid(shapes), shapely.is_valid(shapes))


def test_a_file_without_an_index_is_parsed_by_one_thread(tmp_path, tree, pool, monkeypatch):
    grid = open_scene(write_raster(tmp_path / "image.tif", fields(40, 40))).grid
    labels = open_labels(write_polygons(tmp_path / "a.geojson", [pixel_box(0, 0, 9, 9)], [1]))
    parsing_threads = []
    read = pyogrio.raw.read

    def read_slowly(*arguments, **options):
        parsing_threads.append(threading.get_ident())
        time.sleep(0.1)
        return read(*arguments, **options)

    monkeypatch.setattr(pyogrio.raw, "read", read_slowly)
    results = pool.map(lambda _: labels.read(grid, grid.whole, LabelMapping(tree)), range(THREADS))
    assert [(nodes >= 0).sum() for nodes in results] == [81] * THREADS
    assert len(parsing_threads) == 1


def test_threads_fill_the_cache_once_and_do_not_speak_of_another_program(tmp_path, pool, caplog):
    caplog.set_level(logging.INFO, "landtree")
    (tmp_path / "source").write_text("packed")
    filled = []

    def fill(folder):
        filled.append(folder)
        time.sleep(0.1)
        (folder / "file").write_text("unpacked")

    def read(_):
        return (cached_folder(tmp_path / "source", fill) / "file").read_text()

    assert list(pool.map(read, range(THREADS))) == ["unpacked"] * THREADS
    assert len(filled) == 1
    assert "Waiting" not in caplog.text


def test_threads_evict_idle_folders_together(tmp_path, pool, monkeypatch):
    monkeypatch.setenv("LANDTREE_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr("landtree.imagery.formats.cache._MAX_CACHE_BYTES", 0)
    for number in range(100):
        idle = tmp_path / "cache" / f"{number:016x}"
        idle.mkdir(parents=True)
        (idle / "file").write_text("old")
        os.utime(idle, (0, 0))

    def add(number):
        return cached_folder(tmp_path / f"source{number}", lambda folder: (folder / "file").write_text("new"))

    added = set(pool.map(add, range(THREADS)))
    assert {file.parent for file in (tmp_path / "cache").glob("*/file")} == added
