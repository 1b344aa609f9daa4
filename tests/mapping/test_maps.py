import numpy as np
import pytest
import rasterio

from landtree import UserError, open_scene
from landtree.imagery.discovery import find_sources
from landtree.imagery.grid import Grid
from landtree.imagery.raster import RasterScene
from landtree.imagery.source import Reading
from landtree.mapping.blocks import BlockMapper, plan_blocks
from landtree.mapping.cog import writing_maps
from landtree.mapping.inputs import open_for_model, sample_pixels, scale_warning
from landtree.mapping.layers import layers_of
from landtree.textfiles import as_text
from tests.generated import BANDS, ORIGIN, fields, image_of, load_job, trained_model, write_raster, write_site


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = write_site(tmp_path_factory.mktemp("mapping"))
    return trained_model(load_job(folder), folder)


def mapped(model, scene, folder, window=16, overlap=0.25, side=None):
    with writing_maps(folder, scene.grid, layers_of(model), "test") as write:
        for block in plan_blocks(scene, model, window, overlap, side):
            strips = list(BlockMapper(model)(block))
            assert sum(place.height for place, *_ in strips) == block.area.height
            for place, prediction, _ in strips:
                write(place, prediction)
    with rasterio.open(folder / "level3.tif") as classes, rasterio.open(folder / "confidence.tif") as confidence:
        return classes.read(1), confidence.read()


@pytest.mark.parametrize(("window", "overlap", "side"), [(16, 0, 32), (24, 0.5, 30), (7, 0.3, None), (200, 0.25, None)])
def test_a_pixelwise_model_gives_the_same_map_at_any_window(model, tmp_path, window, overlap, side):
    rows, columns = np.mgrid[:70, :93]
    smooth = np.stack([10 * rows, 12 * columns, 1500 - 15 * columns, 40 * rows + 3 * columns]).astype("float32")
    scene = open_scene(write_raster(tmp_path / "a.tif", smooth, names=BANDS))
    classes, confidence = mapped(model, scene, tmp_path / "out", window, overlap, side)
    expected = model.predict(smooth)
    assert len(np.unique(classes)) > 2
    np.testing.assert_array_equal(classes, expected["level3"])
    np.testing.assert_allclose(confidence, expected["confidence"], atol=1e-5)


def test_block_and_strip_borders_leave_no_trace_with_a_contextual_model(site, tmp_path, monkeypatch):
    model = trained_model(load_job(site, "model.backbone.context=2", "train.epochs=1"), tmp_path)
    scene = open_scene(site / "image.tif")
    whole, parts = (mapped(model, scene, tmp_path / "out", side=side)[1] for side in (None, 30))
    np.testing.assert_allclose(parts, whole, atol=1e-5)
    for pixels, overlap in ((1, 0.25), (2500, 0.25), (1, 0.8), (2500, 0)):
        whole = mapped(model, scene, tmp_path / "out", overlap=overlap)[1]
        with monkeypatch.context() as patch:
            patch.setattr("landtree.mapping.blocks._strip_pixels", lambda _, pixels=pixels: pixels)
            strips = mapped(model, scene, tmp_path / "out", overlap=overlap, side=60)[1]
        np.testing.assert_allclose(strips, whole, atol=1e-5)


def test_maps_are_cogs_on_the_inputs_grid_with_a_legend(model, tmp_path):
    codes = fields(600, 530)
    image = image_of(codes)
    image[:, :40] = 0
    scene = open_scene(write_raster(tmp_path / "a.tif", image[::-1], names=BANDS[::-1], nodata=0))
    classes, confidence = mapped(model, scene, tmp_path / "out", window=256)
    np.testing.assert_array_equal(classes, np.where(image[0] == 0, 255, codes))
    assert np.array_equal(np.isnan(confidence[0]), classes == 255) and np.nanmax(confidence) <= 1
    with rasterio.open(tmp_path / "out" / "level3.tif") as dataset:
        assert (Grid.of(dataset), dataset.nodata, dataset.overviews(1)) == (scene.grid, 255, [2])
        assert dataset.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert dataset.colormap(1)[1] == (128, 255, 0, 255)
        assert [dataset.tags()[f"CLASS_{code}"] for code in (2, 4)] == [
            "vegetation / forest / mixed",
            "vegetation / crops / mixed",
        ]
    with rasterio.open(tmp_path / "out" / "level2.tif") as dataset:
        level2 = dataset.read(1)
    assert set(level2[np.isin(classes, [1, 2])]) == {9} and set(level2[classes == 3]) == {3}


def test_in_16_bits_the_map_is_nearly_the_same(model, site, tmp_path):
    scene = open_scene(site / "image.tif")
    exact, fast = (mapped(own, scene, tmp_path / "out") for own in (model, model.asking(precision="bfloat16")))
    assert (exact[0] == fast[0]).mean() > 0.99 and 1e-5 < np.abs(exact[1] - fast[1]).max() < 0.05
    with pytest.raises(UserError, match="Unknown precision 'bf16'"):
        model.asking(precision="bf16")


def test_what_a_block_holds_does_not_follow_the_tile(model, site):
    scene = open_scene(site / "image.tif")

    def largest_read(side):
        tile = RasterScene(**vars(scene) | {"grid": Grid(side, side, ORIGIN, None)})
        blocks = plan_blocks(tile, model, 256, 0.25)
        assert sum(block.area.height * block.area.width for block in blocks) == side**2
        return [
            max(own[-1] - own[0] + 256 for own in axis)
            for axis in zip(*((b.tops, b.lefts) for b in blocks), strict=True)
        ]

    assert (np.max([largest_read(10_980), largest_read(50_000)], 0) < (4200, 3200)).all()


def test_a_block_is_handed_on_strip_by_strip(model, site, monkeypatch):
    (block,) = plan_blocks(open_scene(site / "image.tif"), model, 16, 0.25)
    monkeypatch.setattr("landtree.mapping.blocks._strip_pixels", lambda _: 16 * 120)
    assert [place.height for place, *_ in BlockMapper(model)(block)] == [12] * 7 + [16]


def test_an_interrupted_map_leaves_nothing(model, site, tmp_path):
    grid = open_scene(site / "image.tif").grid
    with pytest.raises(KeyboardInterrupt), writing_maps(tmp_path / "maps" / "a", grid, layers_of(model), "test"):
        raise KeyboardInterrupt
    assert not list((tmp_path / "maps").iterdir())


def test_bands_are_found_by_name_or_assumed_aloud(model, tmp_path):
    def opened(path, names=None):
        return open_for_model([*find_sources([path]).values()], model.description, Reading(band_names=names))[0]

    image = image_of(fields(5, 5))
    scene = opened(write_raster(tmp_path / "bare.tif", image))
    assert scene.bands == BANDS and "taken to hold B02, B03, B04, B08" in scene.doubts[0]
    scene = opened(tmp_path / "bare.tif", ["nir", "red", "green", "blue"])
    assert not scene.doubts and scene.positions(model.bands) == [3, 2, 1, 0]
    with pytest.raises(UserError, match="needs the bands B02.*has no band B08"):
        opened(write_raster(tmp_path / "other.tif", image, names=("B02", "B03", "B04", "B11")))


@pytest.mark.parametrize(("factor", "warned"), [(1, False), (1.3, False), (1e-4, True), (50, True)])
def test_values_on_another_scale_are_warned_of(model, factor, warned):
    sample = sample_pixels(image_of(fields(50, 50)) * float(factor))
    assert bool(scale_warning("a.tif", [sample], model.description.inputs)) == warned


def test_table_cells_are_never_formulas():
    assert [as_text(cell) for cell in ("=1+1", "@x", "forest")] == ["'=1+1", "'@x", "forest"]
