import numpy as np
import pytest
import shapely
import torch

from landtree import UserError
from landtree.chips.splits.assign import SPLITS
from landtree.config.train import AugmentConfig
from landtree.evaluation.evaluator import build_evaluator
from landtree.imagery.geo.grid import reproject_geometry
from landtree.training.transforms import Augmentation, ChipBatch, ChipDraws
from landtree.training.transforms.checks import placeholder_band_info
from landtree.training.transforms.flip_turn import FlipTurn
from landtree.training.transforms.scale_rotate import ScaleRotate
from tests.generated import (
    ORIGIN,
    UTM,
    all_chips,
    load_job,
    pixel_box,
    plan_of,
    store_of,
    trained_model,
    write_job,
    write_parcels,
    write_polygons,
    write_raster,
)

BOW_TIE = shapely.Polygon([ORIGIN @ corner for corner in [(2, 30), (8, 36), (8, 30), (2, 36)]])
AWKWARD = {
    "plain": pixel_box(10, 10, 4, 2),
    "large": pixel_box(0, 16, 16, 24),
    "holed": pixel_box(20, 2, 6, 6).difference(pixel_box(22, 4, 2, 2)),
    "parts": shapely.union(pixel_box(20, 10, 2, 2), pixel_box(36, 36, 2, 2)),
    "sub-pixel": pixel_box(5.1, 5.1, 0.2, 0.2),
    "invalid": BOW_TIE,
    "at the edge": pixel_box(-2, -1, 4, 3),
    "empty": shapely.Polygon(),
    "missing": None,
    "line": shapely.LineString([ORIGIN @ (0, 0), ORIGIN @ (5, 5)]),
    "off": pixel_box(100, 100, 4, 4),
    "clouded": pixel_box(30, 20, 2, 2),
}


def write_awkward(folder, crs=UTM):
    image = np.arange(1, 1601, dtype="uint16").reshape(40, 40)
    image[29:33, 19:23] = 0
    write_raster(folder / "image.tif", image, nodata=0)
    shapes = list(reproject_geometry(np.array(list(AWKWARD.values())), UTM, crs))
    write_polygons(folder / "objects.gpkg", shapes, [1] * len(shapes), crs=crs)
    write_job(folder, "object", labels="objects.gpkg", chip=8, split={"val": 0, "test": 0})
    return image


@pytest.mark.parametrize("crs", [UTM, "EPSG:4326"])
def test_every_polygon_is_used_or_listed(tmp_path, crs):
    image = write_awkward(tmp_path, crs)
    store = store_of(load_job(tmp_path), tmp_path)
    chips, names = all_chips(store, "train"), list(AWKWARD)
    tiles = dict(zip(names, np.bincount(chips["unit"]).tolist(), strict=False))
    pixels = dict(zip(names, np.bincount(chips["unit"], chips["image"][:, -1].sum((1, 2))).tolist(), strict=False))
    assert tiles == {"plain": 1, "large": 6, "holed": 1, "parts": 2, "sub-pixel": 1, "invalid": 1, "at the edge": 1}
    assert 12 <= pixels.pop("invalid") <= 24
    assert pixels == {"plain": 8, "large": 384, "holed": 32, "parts": 8, "sub-pixel": 1, "at the edge": 4}
    assert {names[entry["feature"] - 1]: entry["reason"] for entry in store.manifest.left_out} == {
        "empty": "it has no geometry",
        "missing": "it has no geometry",
        "line": "it encloses no area",
        "off": "it lies outside the images",
        "clouded": "the images have no data under it",
    }
    np.testing.assert_array_equal(chips["image"][chips["unit"] == 0][0, 0], image[8:16, 7:15])
    assert sum(store.manifest.counts["train"]) == 7 and "repaired" in " ".join(store.manifest.warnings)


@pytest.mark.long
def test_a_height_and_a_models_scores_are_bands(site, tmp_path):
    segmenter = trained_model(load_job(site), site)
    folder = write_parcels(tmp_path / "parcels")
    heights = np.arange(36 * 36, dtype="float32").reshape(36, 36)
    write_raster(folder / "ndsm.tif", heights, ORIGIN @ ORIGIN.scale(2))
    job = load_job(folder, "data.objects.layers.height=ndsm.tif", f"data.objects.scores={site / 'run' / 'model'}")
    store = store_of(job, folder)
    assert store.manifest.inputs.bands[4:] == ["height", "score.1", "score.2", "score.3", "score.4", "object"]
    chips = all_chips(store, "test")
    for image, label, (_, top, left) in zip(chips["image"], chips["label"], chips["origin"], strict=True):
        assert image[4, 4, 4] == heights[(top + 4) // 2, (left + 4) // 2]
        assert segmenter.taxonomy.leaves[image[5:9, image[-1] > 0].mean(1).argmax()] == label


@pytest.mark.long
def test_no_object_is_in_two_splits_and_two_blocks_take_turns(tmp_path):
    write_parcels(tmp_path)
    tested = []
    for split in ("{}", "{block: 18}", "{by: two-blocks}", "{by: two-blocks, fold: 1}"):
        store = store_of(load_job(tmp_path, "data.chip=4", f"data.split={split}"), tmp_path)
        objects = [set(all_chips(store, name)["unit"].tolist()) for name in SPLITS]
        assert sum(map(len, objects)) == len(set.union(*objects)) == 144 and all(objects)
        tested.append(objects[2])
    assert tested[2] == {number for number in range(144) if number % 12 < 6} == set(range(144)) - tested[3]


@pytest.mark.long
def test_scores_count_objects_wherever_their_tiles_land(tmp_path):
    job = load_job(write_parcels(tmp_path), "data.chip=4", "model.method=lunet-f2c", "train.batch_size=64")
    model, store = trained_model(job, tmp_path), store_of(job, tmp_path)
    rows = np.arange(store.rows("test"))
    whole, odd, even = build_evaluator(model), build_evaluator(model), build_evaluator(model)
    for evaluator, subset in ((whole, rows), (odd, rows[1::2]), (even, rows[::2])):
        evaluator.update(store.read("test", subset))
    odd.merge(even)
    metrics = whole.compute()
    assert odd.compute() == metrics and metrics["levels"][-1]["oa"] > 0.9
    assert metrics["samples"] == len(rows) / 4 == sum(store.manifest.counts["test"])


def test_objects_turn_by_their_own_steps():
    images = torch.rand(1, 2, 8, 8).repeat(2, 1, 1, 1)
    batch = ChipBatch(images, images[:, 0] >= 0, torch.zeros(2), tiled=torch.tensor([False, True]))
    settings = AugmentConfig(flip=False, quarter_turns=False, rotation_steps=(90, 180))
    augmentation = Augmentation(settings, placeholder_band_info([]))
    draws = [ChipDraws(np.full((2, kind.draws_per_chip), 0.3), np.zeros(2, int)) for kind in (FlipTurn, ScaleRotate)]
    turned = augmentation.apply(batch, draws).images
    torch.testing.assert_close(turned, torch.stack([images[0].rot90(1, (1, 2)), images[1]]))


def test_mistakes(tmp_path, site):
    with pytest.raises(UserError, match="needs polygons"):
        plan_of(load_job(site, "task=object"))
    write_raster(write_parcels(tmp_path) / "far.tif", np.ones((4, 4), "uint8"), ORIGIN @ ORIGIN.translation(9000, 0))
    with pytest.raises(UserError, match="'height'.*covers none of the images"):
        plan_of(load_job(tmp_path, "data.objects.layers.height=far.tif"))
