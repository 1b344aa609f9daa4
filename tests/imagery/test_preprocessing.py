"""Prediction opens an image as training did, from the model's record and not from its job."""

import numpy as np
import pytest

from landtree.bands import SENTINEL2
from landtree.inference.inputs import open_inputs
from landtree.training.build_model import build_metadata
from tests.generated import all_chips, fields, load_job, store_of, write_job, write_raster
from tests.products import SIDE, write_safe

CHIP = 8
RANDOM = np.random.default_rng(0)
STORED = RANDOM.integers(1100, 5000, (13, SIDE, SIDE), dtype="uint16")
CLASSIFICATION = RANDOM.choice(np.array([4, 4, 4, 6, 9], dtype="uint8"), (SIDE // 2, SIDE // 2))
MASK = CLASSIFICATION.repeat(2, 0).repeat(2, 1)


def prepare_training(folder, **data):
    """Returns the store, and the metadata of a model trained on it but without the job."""
    write_raster(folder / "labels.tif", fields(SIDE, SIDE))
    write_job(folder, images="images", chip=CHIP, split={"val": 0, "test": 0}, **data)
    job = load_job(folder)
    store = store_of(job, folder / "stores")
    return store, build_metadata(job, job.tree(), store).model_copy(update={"job": {}})


def assert_chips_equal_windows(store, scene, bands):
    chips = all_chips(store, "train")
    assert len(chips["image"]) >= (SIDE // CHIP) ** 2
    for row, (_, top, left) in enumerate(chips["origin"]):
        scale, offset = chips["units"][row][..., None, None]
        stored = chips["image"][row].astype("float32") * scale + offset
        chip = np.where(chips["valid"][row], stored, np.nan)
        np.testing.assert_array_equal(scene.read(bands, (top, left, CHIP, CHIP)), chip)


def test_a_product_keeps_the_jobs_offset_and_cloud_classes(tmp_path):
    write_safe(tmp_path / "images", baseline="03.01", B04=STORED[0], SCL=CLASSIFICATION)
    store, metadata = prepare_training(tmp_path, offset={"S2A_*": -1000}, clouds={"values": [6]}, bands=["B04", "B11"])
    (scene,) = open_inputs(metadata, [tmp_path / "images"]).scenes
    assert_chips_equal_windows(store, scene, metadata.inputs.bands)
    expected = np.where(MASK == 6, np.nan, (STORED[0] - 1000.0) / 1e4)
    np.testing.assert_allclose(scene.read(["B04"])[0], expected, atol=1e-6)

    (overridden,) = open_inputs(metadata, [tmp_path / "images"], offset=0, clouds="none").scenes
    np.testing.assert_allclose(overridden.read(["B04"])[0], STORED[0] / 1e4, atol=1e-6)


@pytest.mark.parametrize("time", [None, "monthly"])
def test_stacks_with_the_users_masks(tmp_path, time):
    for month, day in enumerate(["20230501", "20230601"] if time else ["20230501"]):
        write_raster(tmp_path / "images" / f"stack_{day}.tif", STORED + 100 * month, names=SENTINEL2)
        write_raster(tmp_path / "masks" / f"mask_{day}.tif", np.roll(MASK, month, 0))
    store, metadata = prepare_training(tmp_path, offset=-1000, clouds={"path": "masks", "values": [9]}, time=time)
    inputs = open_inputs(metadata, [tmp_path / "images"], offset=-1000, clouds=tmp_path / "masks")
    assert inputs.warnings == []
    assert_chips_equal_windows(store, inputs.scenes[0], metadata.inputs.bands)
    assert 0 < np.isnan(inputs.scenes[0].read()).mean() < 0.3

    no_masks, no_offset = open_inputs(metadata, [tmp_path / "images"]).warnings
    assert "Give them with --clouds" in no_masks and "trained with data.offset -1000" in no_offset


def test_a_job_without_cloud_masking_is_followed_unless_overridden(tmp_path):
    write_safe(tmp_path / "images", SCL=CLASSIFICATION)
    _, metadata = prepare_training(tmp_path, clouds="none")
    (unmasked,) = open_inputs(metadata, [tmp_path / "images"]).scenes
    (masked,) = open_inputs(metadata, [tmp_path / "images"], clouds="auto").scenes
    assert not np.isnan(unmasked.read()).any()
    np.testing.assert_array_equal(np.isnan(masked.read(["red"])[0]), MASK == 9)
