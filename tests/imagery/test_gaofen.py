import io
import re
import shutil
import tarfile

import numpy as np
import pyproj
import pytest
import rasterio
from affine import Affine
from rasterio.warp import reproject

from landtree import UserError, check, open_scene
from landtree.imagery.formats.archives import unpacked_path
from landtree.imagery.scenes.rpc import SensorModel, parse_rpb
from tests.generated import all_chips, fields, image_of, load_job, store_of, write_job, write_raster
from tests.products import GAOFEN, write_gaofen

ROWS, COLUMNS = np.mgrid[:100, :120]
POSITIONS = np.stack([ROWS + 1, COLUMNS + 1, ROWS * 0 + 3, ROWS * 0 + 4]).astype("uint16")


def test_a_delivery_is_placed_as_gdal_places_it(tmp_path):
    folder = write_gaofen(tmp_path / GAOFEN, POSITIONS)
    scene = open_scene(folder)
    assert (scene.bands, str(scene.day)) == (("blue", "green", "red", "nir"), "2015-01-14")
    assert pyproj.CRS(scene.grid.crs).to_epsg() == 32649
    expected = np.zeros((4, scene.grid.height, scene.grid.width), dtype="uint16")
    with rasterio.open(folder / f"{GAOFEN}-MSS1.tiff") as dataset:
        place = {"dst_transform": scene.grid.transform, "dst_crs": scene.grid.crs, "src_crs": "EPSG:4326"}
        reproject(POSITIONS, expected, rpcs=dataset.rpcs, RPC_HEIGHT=50, **place)
    values = np.nan_to_num(scene.read())
    assert (values == expected).all(0).mean() > 0.99 and 0.6 < (values[0] > 0).mean() < 0.9
    np.testing.assert_array_equal(np.nan_to_num(scene.read(window=(33, 21, 50, 40))), values[:, 33:83, 21:61])
    archive = shutil.make_archive(str(tmp_path / "packed" / GAOFEN), "gztar", folder)
    np.testing.assert_array_equal(np.nan_to_num(open_scene(archive).read()), values)


def test_a_dem_moves_the_image_by_its_parallax(tmp_path):
    folder = write_gaofen(tmp_path / GAOFEN, POSITIONS)
    heights = np.full((50, 50), 250, dtype="float32")
    dem = write_raster(tmp_path / "dem.tif", heights, Affine(0.001, 0, 107.975, 0, -0.001, 21.925), "EPSG:4326")

    def column_at_the_centre(scene):
        x, y = pyproj.Transformer.from_crs("EPSG:4326", scene.grid.crs, always_xy=True).transform(108, 21.9)
        column, row = ~scene.grid.transform @ (x, y)
        return scene.read(["green"])[0, int(row), int(column)]

    # 200 m above the model's height are 0.4 of its scale, which leans by 0.5 of 100 pixels.
    shift = column_at_the_centre(open_scene(folder, dem=dem)) - column_at_the_centre(open_scene(folder))
    assert shift == pytest.approx(20, abs=1)
    with pytest.raises(UserError, match="does not cover"):
        open_scene(folder, dem=write_raster(tmp_path / "far.tif", heights))


def test_labels_in_sensor_geometry_move_with_the_image(tmp_path, tree):
    codes = fields(100, 120)
    write_gaofen(tmp_path / "images", np.stack([codes] * 4).astype("uint16"))
    write_raster(tmp_path / "labels" / f"{GAOFEN}-MSS1_24label.png", codes, crs=None)
    write_job(tmp_path, images="images", labels="labels")
    chips = all_chips(store_of(load_job(tmp_path), tmp_path / "store"), "train")
    labelled = chips["label"] >= 0
    assert [tree.nodes[node].code for node in chips["label"][labelled]] == chips["image"][:, 0][labelled].tolist()


def test_the_real_models_agree_with_their_xml_corners(real_data):
    """The XML's lower corners lie on the right lines, but in some products rows beyond its stated height."""
    models = sorted((real_data / "gaofen-metadata").glob("*/*.rpb"))
    assert len(models) == 6
    for model in models:
        stated = {
            name: float(value)
            for name, value in re.findall(r"<(\w+)>(-?[\d.]+)<", model.with_suffix(".xml").read_text())
        }
        height, width = stated["HeightInPixels"], stated["WidthInPixels"]
        sensor = SensorModel(parse_rpb(model.read_text(), model).to_dict(), int(height), int(width))
        rows = np.linspace(height, 1.05 * height, 500)
        for corner, along, column in [
            ("TopLeft", rows * 0, 0),
            ("TopRight", rows * 0, width),
            ("BottomLeft", rows, 0),
            ("BottomRight", rows, width),
        ]:
            there = [np.full(500, stated[f"{corner}{axis}"]) for axis in ("Longitude", "Latitude")]
            metres = pyproj.Geod(ellps="WGS84").inv(*sensor.to_lonlat(along, np.full(500, column)), *there)[2]
            assert metres.min() < 25, (model.name, corner)
        assert sensor.utm_grid(model).pixel_size == pytest.approx(stated["ImageGSD"], rel=0.25)


def test_level_1a_without_its_model_is_refused(tmp_path):
    folder = write_gaofen(tmp_path, POSITIONS)
    model = folder / f"{GAOFEN}-MSS1.rpb"
    model.write_text(model.read_text()[:400])
    with pytest.raises(UserError, match="not a whole RPC model"):
        open_scene(folder)
    model.unlink()
    with pytest.raises(UserError, match="cannot be placed without .*MSS1.rpb"):
        open_scene(folder)


def test_an_archive_writes_nothing_outside_its_folder(tmp_path):
    with tarfile.open(tmp_path / f"{GAOFEN}.tar.gz", "w:gz") as archive:
        for name in ("../../up.xml", f"{tmp_path}/absolute.xml", "..\\windows.xml"):
            member = tarfile.TarInfo(name)
            member.size = 1
            archive.addfile(member, io.BytesIO(b"x"))
        link = tarfile.TarInfo("link.xml")
        link.type, link.linkname = tarfile.SYMTYPE, str(tmp_path / "target")
        archive.addfile(link)
    folder = unpacked_path(tmp_path / f"{GAOFEN}.tar.gz")
    assert sorted(file.name for file in folder.iterdir()) == ["absolute.xml", "up.xml", "windows.xml"]
    assert len(list(tmp_path.iterdir())) == 1 and not list(folder.parent.parent.glob("*.xml"))


def test_a_truncated_archive_is_named(tmp_path):
    archive = tmp_path / f"{GAOFEN}.tar.gz"
    shutil.make_archive(str(tmp_path / GAOFEN), "gztar", write_gaofen(tmp_path / "x", image_of(fields(100, 120))))
    archive.write_bytes(archive.read_bytes()[: archive.stat().st_size // 2])
    with pytest.raises(UserError, match="tar.gz is truncated"):
        open_scene(archive)


@pytest.mark.parametrize(
    ("folder", "dtype", "red"),
    [("Image_16bit_BGRNir", "uint16", 2), ("Image__8bit_NirRGB", "uint8", 1), ("Image_8bit_NirRGB", "uint8", 1)],
)
def test_five_billion_pixels_as_published(tmp_path, folder, dtype, red):
    name = "GF2_PMS1__L1A0000564539-MSS1"
    indices = np.array([[0, 3, 4, 16, 20]], dtype="uint8").repeat(80, 0).repeat(16, 1)
    values = np.arange(4, dtype=dtype)[::-1, None, None] * np.ones((80, 80), dtype=dtype)  # The fourth band is 0.
    image = write_raster(tmp_path / folder / f"{name}.tif", values, crs=None)
    write_raster(tmp_path / "Annotation__index" / f"{name}_24label.png", indices, crs=None)
    assert (open_scene(image).read(["red"]) == 3 - red).all()
    write_job(tmp_path, images=folder, labels="Annotation__index")
    classes = check(load_job(tmp_path, "taxonomy=five-billion-pixels"))["classes"]
    counted = {entry["path"][-1]: entry["count"] for entry in classes if entry["count"]}
    assert counted == {"dry cropland": 2 * 80 * 16, "park and square": 80 * 16}
