"""Several sources of labels, such as a coarse map everywhere and a few fine polygons."""

import numpy as np
import pytest

import landtree
from landtree.imagery.labels.merge import merge_labels
from tests.generated import all_chips, load_job, pixel_box, store_of, write_job, write_polygons, write_raster


@pytest.mark.parametrize(
    ("said", "kept", "conflict"),
    [
        (["forest", "broadleaf"], "broadleaf", False),
        ([None, "water"], "water", False),
        (["crops", "broadleaf"], "vegetation", True),
        (["water", "forest"], None, True),
        (["broadleaf", "forest/mixed", "broadleaf"], "forest", True),
    ],
)
def test_the_finest_label_that_all_allow_wins_in_any_order(tree, said, kept, conflict):
    labels = [np.array([tree.find(name) if name else -1]) for name in said]
    for order in (labels, labels[::-1]):
        assert [array.item() for array in merge_labels(tree, order)] == [tree.find(kept) if kept else -1, conflict]


def test_a_coarse_map_in_its_own_legend_beside_fine_polygons(tmp_path, tree):
    write_raster(tmp_path / "image.tif", np.ones((16, 16), "uint8"))
    write_raster(tmp_path / "coarse.tif", np.repeat([[10] * 8 + [80] * 8], 16, 0).astype("uint8"))
    write_polygons(tmp_path / "fine.gpkg", [pixel_box(0, 4, 2, 6)], ["broadleaf"])
    sources = [{"path": "coarse.tif", "classes": {10: "forest", 80: "water"}}, {"path": "fine.gpkg", "field": "code"}]
    job = write_job(tmp_path, labels=sources, split={"val": 0, "test": 0})
    checked = landtree.check(job)
    assert checked["conflicts"] == 4 and "conflict on 4 pixels" in " ".join(checked["warnings"])
    row = all_chips(store_of(load_job(tmp_path), tmp_path), "train")["label"][0, 0]
    assert row.tolist() == [tree.find(9)] * 4 + [tree.find(1)] * 4 + [-1] * 2 + [tree.find(3)] * 6
