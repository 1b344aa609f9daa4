import numpy as np
import pytest
from PIL import Image

from landtree import Taxonomy, UserError, check
from landtree.imagery.labels.mapping import LabelMapping
from landtree.imagery.labels.raster import LabelRaster
from tests.generated import load_job, write_job, write_raster


def names_in(path, taxonomy, **options):
    tree = Taxonomy.load(taxonomy)
    raster = LabelRaster.open(path)
    nodes = raster.read(raster.grid, raster.grid.whole, LabelMapping(tree, **options))
    return [tree.nodes[node].name if node >= 0 else None for node in nodes[0]]


def write_palette(path, indices, colours):
    picture = Image.fromarray(np.array([indices], dtype="uint8"))
    picture.putpalette([part for colour in colours for part in colour])
    picture.save(path)
    return path


@pytest.mark.parametrize("name", ["mask.png", "mask.tif"])
def test_a_colour_mask(tmp_path, name):
    colours = np.array([[(0, 0, 0), (150, 200, 150), (150, 250, 0), (250, 250, 250), (0, 0, 200)]], dtype="uint8")
    Image.fromarray(colours).save(tmp_path / name)
    assert names_in(tmp_path / name, "fbp") == [None, "dry cropland", "dry cropland", None, "river"]
    with pytest.raises(UserError, match="has the colour #fafafa"):
        names_in(tmp_path / name, "gid")
    assert names_in(tmp_path / name, "gid", ignore=["#FAFAFA"])[3] is None


def test_a_palette_in_anyones_order_goes_by_colour(tmp_path):
    colours = [(0, 0, 255), (255, 0, 0), (128, 128, 128), (255, 255, 0)]
    assert names_in(write_palette(tmp_path / "a.png", [0, 1, 2, 3], colours), "whdld") == [
        "water",
        "building",
        "bare soil",
        "road",
    ]


def test_a_palette_of_other_colours_goes_by_index(tmp_path):
    path = write_palette(tmp_path / "a.png", [0, 1, 2], [(0, 0, 0), (128, 0, 0), (0, 128, 0)])
    assert names_in(path, "gid-5") == [None, "built-up", "farmland"]


def test_a_coarse_map_keeps_its_codes_though_it_shares_a_leafs_colours(tmp_path):
    path = write_palette(tmp_path / "a.png", [1, 2], [(0, 0, 0), (230, 0, 77), (255, 255, 168)])
    assert names_in(path, "corine") == ["Artificial surfaces", "Agricultural areas"]


def test_corine_grid_codes(tmp_path):
    path = write_raster(tmp_path / "a.tif", np.array([[2, 25, 48, -128]], dtype="int16"))
    assert names_in(path, "corine-grid") == ["Discontinuous urban fabric", "Mixed forest", None, None]
    with pytest.raises(UserError, match="use the taxonomy corine-grid"):
        names_in(write_raster(path, np.array([[2, 25]], dtype="uint8")), "corine")


@pytest.mark.parametrize(
    ("taxonomy", "images", "labels", "splits", "first_class"),
    [
        ("mm-5b", "img_dir/{}/GF2/{}.tif", "ann_dir/{}/GF2/{}_18label.tif", ["train", "val"], "paddy field"),
        ("crop10m", "img_dir/{}/{}.tif", "ann_dir/{}/{}.tif", ["train", "val"], "rice"),
        ("gid", "img_dir/{}/{}.tif", "ann_dir/{}/{}_15label.png", ["train", "val", "test"], "industrial land"),
    ],
)
def test_published_layouts(tmp_path, taxonomy, images, labels, splits, first_class):
    for split in splits:
        write_raster(tmp_path / images.format(split, f"{split}-1"), np.ones((3, 64, 64), dtype="uint8"), crs=None)
        if split != "test":
            write_raster(tmp_path / labels.format(split, f"{split}-1"), np.ones((64, 64), dtype="uint8"), crs=None)
    write_job(tmp_path, images="img_dir", labels="ann_dir")
    classes = check(load_job(tmp_path, f"taxonomy={taxonomy}"))["classes"]
    (counted,) = [entry for entry in classes if entry["count"]]
    assert (counted["path"][-1], counted["count"], counted["splits"]["val"]) == (first_class, 2 * 64 * 64, 64 * 64)
