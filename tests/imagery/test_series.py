import numpy as np
import pytest
import rasterio
from affine import Affine

from landtree import Job, UserError, check
from landtree.inference.inputs import open_inputs
from tests.generated import (
    BANDS,
    ORIGIN,
    fields,
    image_of,
    load_job,
    plan_of,
    trained_model,
    write_job,
    write_raster,
)


def write_dates(folder, values, cloudy=(), transform=ORIGIN):
    """An image of one value per date. The masks hide the first row on the `cloudy` dates."""
    for day, value in values.items():
        write_raster(folder / "images" / f"scene_{day}.tif", np.full((2, 32, 32), value, dtype="uint16"), transform)
        mask = np.zeros((32, 32), dtype="uint8")
        mask[0] = day in cloudy
        mask[1, 0] = 1
        write_raster(folder / "masks" / f"CLM_{day.replace('-', '')}.tif", mask, transform)
    write_raster(folder / "labels.tif", fields(32, 32))
    return write_job(folder, images="images", clouds="masks").parent


def test_monthly_medians_skip_clouds_and_fill_gaps(tmp_path):
    values = {
        "2022-11-03": 10,
        "2022-11-13": 90,
        "2022-11-23": 20,
        "2023-01-05": 60,
        "2023-01-25": 40,
        "2023-02-10": 80,
    }
    write_dates(tmp_path, values, cloudy=["2022-11-13", "2023-02-10"])
    plan = plan_of(load_job(tmp_path, "data.time=monthly"))
    (series,) = plan.images.scenes
    assert series.labels == ("2022-11", "2022-12", "2023-01", "2023-02")
    assert series.bands[:3] == ("band1@1", "band2@1", "band1@2")
    stack = series.read()
    assert stack[::2, 5, 5].tolist() == [20, 35, 50, 80] and stack[::2, 0, 5].tolist() == [15, 32.5, 50, 50]
    assert np.isnan(stack[:, 1, 0]).all() and plan.counts.sum() == 32 * 32 - 1
    np.testing.assert_array_equal(series.read(window=(0, 3, 2, 9)), stack[:, :2, 3:12])
    assert any("no image of 2022-12" in warning for warning in plan.warnings)


def test_acquisitions_keep_their_dates(tmp_path):
    write_dates(tmp_path, {"2023-05-11": 50, "2023-05-01": 10, "2023-05-03": 99}, cloudy=["2023-05-03"])
    stack = plan_of(load_job(tmp_path, "data.time=acquisitions")).images.scenes[0].read()
    assert stack[::2, 5, 5].tolist() == [10, 99, 50] and stack[::2, 0, 5].tolist() == [10, 18, 50]


def test_places_in_different_years_share_their_months(tmp_path):
    write_dates(tmp_path, {"2019-05-01": 1, "2019-07-01": 3})
    write_dates(tmp_path, {"2021-06-01": 7}, transform=ORIGIN @ Affine.translation(32, 0))
    places = plan_of(load_job(tmp_path, "data.time=monthly")).images.scenes
    assert [(series.labels[0], len(series.labels)) for series in places] == [("2019-05", 3), ("2021-05", 3)]
    with pytest.raises(UserError, match="has 1 dates.*others have 2"):
        plan_of(load_job(tmp_path, "data.time=acquisitions"))


def test_missing_dates_and_masks_are_named(tmp_path, site):
    with pytest.raises(UserError, match="needs the date of .*image.tif"):
        plan_of(load_job(site, "data.time=monthly"))
    write_dates(tmp_path, {"2023-05-01": 1, "2023-06-01": 2})
    (tmp_path / "masks" / "CLM_20230601.tif").unlink()
    with pytest.raises(UserError, match="No file of data.clouds covers .*2023-06-01"):
        plan_of(load_job(tmp_path))


@pytest.mark.long
def test_a_model_maps_another_years_series(tmp_path):
    """Only the second month tells the classes apart."""
    for year, seed in (("2020", 0), ("2021", 1)):
        codes = fields(64, 64, seed)
        write_raster(tmp_path / year / f"{year}0415.tif", image_of(codes * 0 + 1), names=BANDS)
        write_raster(tmp_path / year / f"{year}0520.tif", image_of(codes), names=BANDS)
    write_raster(tmp_path / "2021" / "20210101.tif", image_of(codes * 0 + 3), names=BANDS)
    write_raster(tmp_path / "labels.tif", fields(64, 64))
    write_job(tmp_path, images="2020", time="monthly")
    model = trained_model(load_job(tmp_path, "train.epochs=10"), tmp_path / "work")
    (series,) = open_inputs(model.description, [tmp_path / "2021"]).scenes
    assert (model.predict(series.read(model.bands))["level3"] == codes).mean() > 0.95
    assert "1 images" in series.warnings[0]


def slovenia(real_data, **data):
    folder = real_data / "s2-slovenia"
    labels = {"path": str(folder / "lulc.tif"), "ignore": [1, 8]}
    data = {name: str(folder / value) if name in ("images", "clouds") else value for name, value in data.items()}
    return Job(
        name="x", task="segmentation", taxonomy="gid-5", data={"labels": labels, **data}, model={"backbone": "pixel"}
    )


def test_real_dates_with_their_masks(real_data):
    job = slovenia(real_data, images="S2_L1C_*.tif", clouds="CLM_*.tif", time="monthly")
    assert [scene["cloud_cover"] for scene in check(job)["scenes"]] == [0, 1, 1, 0, 0]
    stack = plan_of(job).images.scenes[0].read(["B04@1", "B04@2", "B04@3"])
    for month, day in zip(stack, ("0711", "0830", "0909"), strict=True):
        with rasterio.open(real_data / "s2-slovenia" / f"S2_L1C_2015{day}.tif") as dataset:
            np.testing.assert_allclose(month, dataset.read(4) / 1e4, atol=1e-6)


@pytest.mark.long
def test_a_real_stack_with_a_band_per_date(real_data):
    job = slovenia(real_data, images="ndvi_68dates.tif", clouds="cloudmask_68dates.tif", time="acquisitions")
    stack = plan_of(job).images.scenes[0].read()
    with rasterio.open(job.data.images[0]) as ndvi, rasterio.open(job.data.clouds.path[0]) as mask:
        clear = mask.read() == 0
        np.testing.assert_array_equal(stack[clear], ndvi.read()[clear])
    assert np.isfinite(stack).all()
