import json
import shutil
from urllib.parse import parse_qs, urlsplit

import numpy as np
import pytest
import rasterio

from landtree import UserError, open_scene
from landtree.bands import SENTINEL2, SENTINEL2_DEFAULT_BANDS
from landtree.imagery.sources.discovery import find_scenes
from landtree.imagery.sources.options import ReadOptions
from tests.generated import ORIGIN, write_raster
from tests.products import SIDE, write_band, write_item, write_safe
from tests.servers import WebServer


def is_all(values, expected):
    return np.allclose(values, expected, atol=1e-6)


@pytest.mark.parametrize("level", ["1C", "2A"])
@pytest.mark.parametrize(("baseline", "value"), [("03.01", 1500), ("05.00", 2500)])
def test_the_baseline_decides_the_offset_and_not_the_date(tmp_path, baseline, value, level):
    product = write_safe(tmp_path, baseline, value, day="20190704", level=level)
    archive = shutil.make_archive(str(tmp_path / product.stem), "zip", tmp_path, product.name)
    for path in (product, archive, product / f"MTD_MSIL{level}.xml", tmp_path):
        scene = open_scene(path)
        assert (scene.name, str(scene.day), scene.grid.transform) == (product.stem, "2019-07-04", ORIGIN)
        assert scene.read().shape == (10, SIDE, SIDE) and is_all(scene.read(), 0.15)
    assert is_all(open_scene(product, offset=0).read(["B1"]), value / 1e4)


def test_coarse_bands_no_data_and_clouds(tmp_path):
    classes = np.tile(np.arange(12), (12, 1))
    coarse = np.arange(1001, 1017).reshape(4, 4)
    red = np.full((SIDE, SIDE), 2000)
    red[0, 9] = 0
    product = write_safe(tmp_path, SCL=classes, B01=coarse, B04=red)
    values = open_scene(product, clouds="none").read(["coastal", "B4"])
    assert is_all(values[0], (coarse.repeat(6, 0).repeat(6, 1) - 1000) / 1e4)
    assert np.argwhere(np.isnan(values)).tolist() == [[1, 0, 9]]
    np.testing.assert_array_equal(
        open_scene(product, clouds="none").read(["B01"], (5, 7, 9, 4))[0], values[0, 5:14, 7:11]
    )
    assert np.flatnonzero(np.isnan(open_scene(product).read(["red"])[0, 5, ::2])).tolist() == [0, 1, 3, 8, 9, 10]


@pytest.mark.parametrize(("pattern", "value"), [("*L2A*N0214*", 1500), ("*L2A*N0400*", 2500), ("*L2A*N0511*", 2500)])
def test_real_safe_metadata(real_data, tmp_path, pattern, value):
    metadata = next((real_data / "s2-metadata" / "safe").glob(f"{pattern}/MTD_MSIL2A.xml")).read_bytes()
    assert is_all(open_scene(write_safe(tmp_path, value=value, metadata=metadata)).read(), 0.15)


def test_a_real_l1c_product_with_three_of_its_bands(real_data):
    product = next((real_data / "s2-metadata" / "safe").glob("*L1C*.SAFE"))
    with rasterio.open(next(product.rglob("*B09.jp2"))) as dataset:
        stored = dataset.read(1).astype(float)
    expected = np.where(stored == 0, np.nan, (stored - 1000) / 1e4)
    np.testing.assert_allclose(open_scene(product).read(["B9"])[0], expected, atol=1e-6)


@pytest.mark.parametrize(
    "metadata",
    [b'<!DOCTYPE a [<!ENTITY x "xx"><!ENTITY y "&x;&x;">]><a>&y;</a>', b"<Product><PROCESSING", b"<Product/>"],
)
def test_unusable_metadata_is_refused(tmp_path, metadata):
    with pytest.raises(UserError, match="MTD_MSIL2A.xml"):
        open_scene(write_safe(tmp_path, metadata=metadata))


@pytest.mark.parametrize(
    ("properties", "value", "expected", "reason"),
    [
        ({"earthsearch:boa_offset_applied": True}, 1500, 0.15, "applied already"),
        ({"earthsearch:boa_offset_applied": False}, 300, 0.03, "the pixels"),
        ({"earthsearch:boa_offset_applied": False}, 1300, 0.03, "the pixels"),
        ({"earthsearch:boa_offset_applied": False, "s2:processing_baseline": "03.00"}, 1500, 0.15, "baseline 03.00"),
        ({}, 800, -0.02, "baseline 05.09"),
        ({"s2:processing_baseline": None}, 2500, 0.15, "asset's metadata"),
    ],
)
def test_an_items_offset_is_applied_once_and_recorded(tmp_path, properties, value, expected, reason):
    write_item(tmp_path, "item", value, **properties)
    scene = open_scene(tmp_path / "item" / "item.json")
    assert scene.bands == ("B02", "B04", "B8A") and is_all(scene.read(), expected) and reason in scene.notes[0]
    assert is_all(open_scene(tmp_path / "item", offset=-1000).read(), (value - 1000) / 1e4)


def test_the_real_series_is_not_corrected_twice(real_data):
    refs = list(find_scenes([real_data / "s2-stac-series"]).values())
    assert sorted(ref.open(ReadOptions()).day.day for ref in refs) == [10, 13, 15, 18, 20]
    with rasterio.open(refs[0].path.parent / "B04.tif") as dataset:
        stored = dataset.read(1)
    red = refs[0].open(ReadOptions()).read(["red"])[0]
    clear = ~np.isnan(red)
    assert 0.5 < clear.mean() < 1 and is_all(red[clear], stored[clear] / 1e4)


def test_real_items_name_their_bands_and_baselines(real_data):
    refs = {ref.name[:20]: ref for ref in find_scenes([real_data / "s2-metadata" / "stac"]).values()}
    assert len(refs) == 5 and all(len(ref.details.layers) == 13 for ref in refs.values())
    layers, metadata = refs["S2B_MSIL2A_20190629T"].details
    assert layers["B04"].needs_token and metadata.baseline == 2.12


@pytest.mark.parametrize("method", ["GET", "POST"])
def test_a_search_follows_its_pages(tmp_path, method):
    def answer(request):
        if not request.path.startswith("/search"):
            return request.reply_with_file(tmp_path)
        asked = json.loads(request.body or "{}") | parse_qs(urlsplit(request.path).query)
        assert asked["collections"] == ["s2"]
        page = int(asked.get("page", [0])[0])
        link = {"href": f"{server.url}/search", "method": "POST", "body": {"page": [page + 1]}, "merge": True}
        link = link if method == "POST" else {"href": f"{server.url}/search?collections=s2&page={page + 1}"}
        features = items[2 * page : 2 * page + 2]
        request.reply(200, {"type": "FeatureCollection", "features": features, "links": [{"rel": "next", **link}]})

    server = WebServer(answer)
    items = [write_item(tmp_path, f"item{number}", 2000 + number, base=server.url) for number in range(5)]
    with server:
        search = {"stac": server.url, "collections": ["s2"], "datetime": "2023-08-01/2023-08-31"}
        refs = list(find_scenes([search if method == "POST" else f"{server.url}/search?collections=s2"]).values())
        assert [ref.name for ref in refs] == [item["id"] for item in items]
        assert is_all(refs[4].open(ReadOptions()).read(), 0.1004)
        assert len(find_scenes([search | {"max_items": 3}])) == 3


def test_planetary_computer_assets_are_signed_when_read(tmp_path, monkeypatch):
    """The test's server is the token service and, as the proxy, the blob store."""

    def answer(request):
        if "/token/account/container" in request.path:
            return request.reply(200, {"token": "se=1&sig=SECRET", "msft:expiry": "2999-01-01T00:00:00Z"})
        return request.reply_with_file(tmp_path) if request.path.endswith("sig=SECRET") else request.reply(403)

    item = write_item(tmp_path / "container", "item", 2500, base="http://account.blob.core.windows.net/container")
    (tmp_path / "item.json").write_text(json.dumps(item))
    with WebServer(answer) as server:
        from planetary_computer.settings import Settings

        monkeypatch.setattr(Settings.get(), "sas_url", f"{server.url}/token")
        monkeypatch.setenv("http_proxy", server.url)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        scene = open_scene(tmp_path / "item.json")
        assert is_all(scene.read(), 0.15) and "SECRET" not in repr(scene)
        assert sum("/token/" in request["path"] for request in server.requests) == 1


def test_a_remote_item_cannot_point_at_local_files(tmp_path):
    write_item(tmp_path, "item", base=f"file://{tmp_path}")
    with (
        WebServer(lambda request: request.reply_with_file(tmp_path)) as server,
        pytest.raises(UserError, match="local"),
    ):
        open_scene(f"{server.url}/item/item.json")


@pytest.mark.parametrize(
    ("folder", "value", "expected", "warned"),
    [
        ("S2A_MSIL2A_N0500_x", 2500, 0.15, False),
        ("x_N0301_x", 1500, 0.15, False),
        ("x", 500, 0.05, False),
        ("x", 2500, 0.15, True),
    ],
)
def test_a_folder_with_a_file_per_band(tmp_path, folder, value, expected, warned):
    for band in SENTINEL2:
        write_band(tmp_path / folder / f"{band}.tif", band, value)
    write_raster(tmp_path / folder / "TCI.tif", np.zeros((3, 2, 2), dtype="uint8"))
    scene = open_scene(tmp_path)
    assert (
        scene.default_bands == SENTINEL2_DEFAULT_BANDS
        and is_all(scene.read(), expected)
        and bool(scene.warnings) == warned
    )


def test_the_real_band_folder(real_data):
    with rasterio.open(real_data / "s2-bands" / "B11.tif") as dataset:
        expected = (dataset.read(1).repeat(2, 0).repeat(2, 1) - 1000.0) / 1e4
    values = open_scene(real_data / "s2-bands").read()
    assert values.shape == (10, 1068, 1068) and is_all(values[8], expected)


def test_stacks_take_an_offset_only_from_stated_facts(tmp_path):
    values = np.full((13, 4, 4), 2500, dtype="uint16")
    bare = write_raster(tmp_path / "bare.tif", values)
    named = write_raster(tmp_path / "a.tif", values, names=SENTINEL2)
    assert is_all(open_scene(bare).read(), 2500) and is_all(open_scene(named).read(), 0.25)
    assert is_all(open_scene(bare, sensor="sentinel-2", offset=-1000).read(["swir16"]), 0.15)
    assert is_all(open_scene(named, sensor="plain").read(), 2500)
    scaled = write_raster(tmp_path / "x_N0500_x.tif", values, names=SENTINEL2, scales=[1e-4] * 13, offsets=[-0.1] * 13)
    assert is_all(open_scene(scaled).read(), 0.15)
    with rasterio.open(named, "r+") as dataset:
        dataset.update_tags(PROCESSING_BASELINE="04.00")
    assert is_all(open_scene(named).read(), 0.15)


def test_eurosat_keeps_b8a_last(real_data):
    path = real_data / "eurosat-ms" / "Forest" / "Forest_1.tif"
    with rasterio.open(path) as dataset:
        assert is_all(open_scene(path).read(["B8A", "B09"]), dataset.read([13, 9]) / 1e4)
