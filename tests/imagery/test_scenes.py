from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import rasterio
from PIL import Image

from landtree import UserError, open_scene
from landtree.bands import find_bands
from tests.generated import BANDS, fields, image_of, write_raster


@pytest.mark.parametrize("dtype", ["uint8", "int8", "int16", "uint16", "uint32", "int64", "float32", "float64"])
def test_values_are_physical_with_nan_for_no_data(tmp_path, dtype):
    stored = np.arange(24).reshape(2, 3, 4).astype(dtype)
    path = write_raster(tmp_path / "a.tif", stored, nodata=5, scales=(0.5, 2), offsets=(0, -1))
    expected = np.stack([np.where(stored[0] == 5, np.nan, stored[0] * 0.5), stored[1] * 2.0 - 1])
    values = open_scene(path).read()
    assert values.dtype == np.float32
    np.testing.assert_array_equal(values, expected)


def test_undeclared_float_nodata_and_mask_bands(tmp_path):
    stored = np.array([[[1, np.inf, np.finfo("float32").min, 4]]], dtype="float32")
    with rasterio.open(write_raster(tmp_path / "a.tif", stored), "r+") as dataset:
        dataset.write_mask(np.array([[255, 255, 255, 0]], dtype="uint8"))
    np.testing.assert_array_equal(open_scene(tmp_path / "a.tif").read(), [[[1, np.nan, np.nan, np.nan]]])


def test_bands_by_any_spelling_or_number(tmp_path):
    stored = image_of(fields(4, 4))
    scene = open_scene(write_raster(tmp_path / "a.tif", stored, names=BANDS))
    np.testing.assert_array_equal(scene.read(["nir", "b4", "Green", 1]), stored[::-1])
    with pytest.raises(UserError, match="has no band B11. Its bands are B02, B03, B04, B08"):
        scene.read(["B11"])


def test_colours_are_not_guessed_where_sensors_differ():
    assert find_bands(["red"], ["B1", "B2", "B3", "B4"]) == [None]
    assert find_bands(["nir", "red"], ["B2", "B3", "B4", "B5", "B8"]) == [None, 2]


def test_a_fourth_band_of_a_tiff_is_data(tmp_path):
    stored = np.zeros((4, 2, 2), dtype="uint8")
    path = write_raster(tmp_path / "a.tif", stored, photometric="rgb", alpha="yes")
    np.testing.assert_array_equal(open_scene(path).read(), stored)


@pytest.mark.parametrize("mode", ["L", "P", "RGB", "RGBA", "LA"])
def test_pictures_of_any_mode_are_rgb(tmp_path, mode):
    picture = Image.new("RGB", (3, 2), (51, 102, 204)).convert(mode)
    picture.save(tmp_path / "a.png")
    expected = np.moveaxis(np.asarray(picture.convert("RGB")), -1, 0)
    np.testing.assert_array_equal(open_scene(tmp_path / "a.png").read(), expected)


def test_transparent_pixels_of_a_picture_have_no_data(tmp_path):
    Image.new("RGBA", (2, 2), (9, 9, 9, 0)).save(tmp_path / "a.png")
    assert np.isnan(open_scene(tmp_path / "a.png").read()).all()


@pytest.mark.parametrize("name", ["a.tif", "a.jpg", "a.png"])
def test_a_truncated_file_is_named(tmp_path, name):
    path = write_raster(tmp_path / name, np.random.default_rng(0).integers(0, 255, (3, 99, 99), "uint8"), crs=None)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(UserError, match=f"{name}.*truncated"):
        open_scene(path).read()


def test_threads_read_the_same_bytes_from_a_compressed_file(tmp_path):
    stored = image_of(fields(512, 512))
    scene = open_scene(write_raster(tmp_path / "a.tif", stored, compress="deflate", tiled=True))
    with ThreadPoolExecutor(8) as pool:
        for top, values in enumerate(pool.map(lambda top: scene.read(window=(top, 0, 300, 512)), range(64))):
            np.testing.assert_array_equal(values, stored[:, top : top + 300])


def test_a_scene_answers_to_its_released_names(tmp_path):
    stored = np.full((2, 2, 2), 500, dtype="uint16")
    scene = open_scene(write_raster(tmp_path / "a.tif", stored, names=["B01", "B8A"]), offset=-1000)
    assert scene.usual_bands == ("B8A",)
    np.testing.assert_allclose(scene.units([1]), [[1e-4], [-0.1]])
    assert replace(scene, warnings=("Careful.",)).doubts == ("Careful.",)
