"""A user's source, from finding files to maps."""

import os
import sys
from dataclasses import replace

import numpy as np
import pytest
import rasterio

import landtree
from landtree import open_scene
from landtree.chips.store.store import ChipStore
from landtree.errors import DataError, PluginError
from landtree.imagery.sources.base import Claim, SceneRef, Source
from landtree.imagery.sources.discovery import find_scenes
from landtree.inference.compatibility import CompatibilityCheck
from landtree.inference.inputs import open_inputs
from landtree.plugins import loader
from landtree.plugins.registry import SOURCES, register_source
from landtree.storage.paths import to_location
from landtree.training.build_model import build_metadata
from tests.generated import all_chips, fields, image_of, load_job, store_of, trained_model, write_job, write_raster
from tests.products import write_band

PLUGIN = """
from landtree import Source, register_source


@register_source("xyz")
class XyzSource(Source):
    pattern = "*_XYZ.tif"

    def open(self, ref, options):
        return ref.open_raster(bands=["blue", "green", "red", "nir"], scale=0.001, offset=-0.5, sensor="xyz-1")
"""
PLUGIN_WITH_A_FORMAT = """
import os
from dataclasses import dataclass
from pathlib import Path

from landtree.imagery.scenes.raster import RasterScene
from landtree import Source, register_source


@dataclass(frozen=True, kw_only=True)
class ShiftedScene(RasterScene):
    def read_source(self, positions, window):
        Path(self.path).with_name(f"read-by-{os.getpid()}").touch()
        values, valid = super().read_source(positions, window)
        return values + 20000, valid


@register_source("xyz")
class XyzSource(Source):
    pattern = "*_XYZ.tif"

    def open(self, ref, options):
        return ShiftedScene(**vars(ref.open_raster()))
"""
CODES = fields(48, 48)
STORED = image_of(CODES)


@pytest.fixture(autouse=True)
def unload_plugins(monkeypatch):
    """Keeps a test's sources from other tests. Calling it leaves the process as if it had loaded none."""
    built_in = dict(SOURCES.entries())

    def unload():
        monkeypatch.setattr(SOURCES, "_classes", dict(built_in))
        others = {path: plugin for path, plugin in loader._loaded.items() if path.stem != "xyz_source"}
        monkeypatch.setattr(loader, "_loaded", others)
        sys.modules.pop("xyz_source", None)

    unload()
    yield unload
    unload()


@pytest.fixture
def folder(tmp_path):
    write_raster(tmp_path / "images" / "a_XYZ.tif", STORED)
    write_raster(tmp_path / "labels.tif", CODES)
    (tmp_path / "xyz_source.py").write_text(PLUGIN)
    write_job(tmp_path, images="images")
    return tmp_path


def plugin_job(folder, *overrides):
    return load_job(folder, "plugins=xyz_source.py", *overrides)


def metadata_of(job, folder):
    return build_metadata(job, job.tree(), store_of(job, folder / "stores"))


def test_a_plugin_reads_the_files_that_it_claims(folder):
    other = write_raster(folder / "other.tif", STORED)
    loader.load_plugin(folder / "xyz_source.py")
    scene = open_scene(folder / "images")
    assert (scene.sensor, scene.bands) == ("xyz-1", ("blue", "green", "red", "nir"))
    np.testing.assert_allclose(scene.read(), STORED * 0.001 - 0.5, atol=1e-6)
    np.testing.assert_array_equal(open_scene(folder / "images", sensor="plain").read(), STORED)
    np.testing.assert_array_equal(open_scene(other).read(), STORED)
    np.testing.assert_array_equal(open_scene(other, sensor="xyz").read(), scene.read())
    assert [path.name for path in find_scenes([folder], sensor="xyz")] == ["a_XYZ.tif"]


def test_a_plugin_is_asked_before_the_source_of_band_files(tmp_path):
    @register_source("landsat-like")
    class TwoBands(Source):
        def claim(self, listing):
            files = {file.stem.rpartition("_")[2]: file for file in listing.files}
            bands = {"red": files["B4"], "nir": files["B5"]}
            ref = SceneRef(self, listing.root, "LC09", listing.root, [*bands.values()], details=bands)
            return Claim([ref], other_files=[files["QA"]])

        def open(self, ref, options):
            return ref.open_band_files(ref.details, scale=[0.5, 2], offset=1)

    write_band(tmp_path / "LC09_B4.tif", "B04", 10)
    write_band(tmp_path / "LC09_B5.tif", "B05", 30)
    write_band(tmp_path / "LC09_QA.tif", "B04", 0)
    scene = open_scene(tmp_path)
    assert (scene.sensor, scene.read().mean((1, 2)).tolist()) == ("landsat-like", [6, 61])


def test_a_source_without_a_pattern_waits_to_be_named(folder):
    @register_source("doubled")
    class Doubled(Source):
        def open(self, ref, options):
            return ref.open_raster(scale=2, sensor="sentinel-2")

    np.testing.assert_array_equal(open_scene(folder / "images").read(), STORED)
    metadata = metadata_of(load_job(folder, "data.sensor=doubled"), folder)
    assert metadata.inputs.sensor == "sentinel-2 via doubled"
    (scene,) = open_inputs(metadata, [folder / "images"]).scenes
    np.testing.assert_array_equal(scene.read(), STORED * 2)
    assert CompatibilityCheck(folder / "images").caveats(metadata.inputs, "doubled") == []


def test_editing_a_plugin_changes_the_keys_of_stores_and_maps(folder, unload_plugins):
    def keys():
        unload_plugins()
        metadata = metadata_of(plugin_job(folder), folder)
        return metadata.data_fingerprint, open_inputs(metadata, [folder / "images"]).versions

    store_key, versions = keys()
    assert keys() == (store_key, versions)
    (folder / "xyz_source.py").write_text(PLUGIN.replace("0.001", "0.0001"))
    new_store_key, new_versions = keys()
    assert new_store_key != store_key and new_versions != versions


def test_editing_a_class_in_a_script_changes_its_stamps(folder):
    def stamp(name, text):
        exec(compile(text, str(write_script(name, text)), "exec"), {"__name__": "__main__"})
        (ref,) = find_scenes([folder / "images"]).values()
        return ref.stamp()

    def write_script(name, text):
        (folder / name).write_text(text)
        return folder / name

    first = stamp("first.py", PLUGIN)
    assert stamp("second.py", PLUGIN + "\nepochs = 3\n") == first
    assert stamp("third.py", PLUGIN.replace("0.001", "0.0001")) != first
    assert stamp("fourth.py", PLUGIN.replace("*_XYZ", "*XYZ")) != first


@pytest.mark.parametrize(("sensor", "message"), [("auto", "trained on xyz-1 images"), ("xyz", "source 'xyz'")])
def test_a_model_is_refused_without_its_source(folder, unload_plugins, sensor, message):
    metadata = metadata_of(plugin_job(folder, f"data.sensor={sensor}"), folder)
    assert open_inputs(metadata, [folder / "images"]).warnings == []
    assert CompatibilityCheck(folder / "images").caveats(metadata.inputs, sensor) == []
    unload_plugins()
    with pytest.raises(PluginError, match=f"{message}.*--plugin"):
        open_inputs(metadata, [folder / "images"])
    assert CompatibilityCheck(folder / "images").caveats(metadata.inputs, sensor) is None


def test_an_image_that_the_plugin_does_not_claim_is_warned_of(folder):
    metadata = metadata_of(plugin_job(folder), folder)
    renamed = write_raster(folder / "renamed.tif", STORED)
    assert "no loaded plug-in claims are read as plain rasters" in open_inputs(metadata, [renamed]).warnings[0]


@pytest.mark.parametrize(
    ("open_ref", "error", "message"),
    [
        (lambda ref: None, PluginError, "'faulty' must open .*a_XYZ.tif as a Scene"),
        (lambda ref: replace(ref.open_raster(), path=ref.root), PluginError, "with that `path`"),
        (lambda ref: ref.open_raster(bands=["red"]), DataError, "1 band names are given, but .* has 4 bands"),
        (lambda ref: ref.open_raster(scale=[1, 2]), DataError, "2 scales are given, but .* has 4 bands"),
    ],
)
def test_a_faulty_source_is_told_what_is_wrong(folder, open_ref, error, message):
    @register_source("faulty")
    class Faulty(Source):
        def open(self, ref, options):
            return open_ref(ref)

    with pytest.raises(error, match=message):
        open_scene(folder / "images", sensor="faulty")


@pytest.mark.parametrize(
    ("name", "base", "message"),
    [("plain", Source, "'plain' is built in"), ("mine", object, "subclass"), ("mine", Source, "needs a method `open")],
)
def test_a_class_that_cannot_be_a_source_is_refused(folder, name, base, message):
    register_source(name)(type("Mine", (base,), {"pattern": "*.tif"}))
    with pytest.raises(PluginError, match=message):
        open_scene(folder / "images")


@pytest.mark.long
def test_a_model_trains_and_maps_through_a_plugin(folder):
    model = trained_model(plugin_job(folder, "train.epochs=25"), folder / "work")
    landtree.predict(model, folder / "images", folder / "maps", local=True)
    with rasterio.open(folder / "maps" / "a_XYZ" / "level3.tif") as dataset:
        assert (dataset.read(1) == CODES).mean() > 0.9


@pytest.mark.ray
def test_rays_workers_read_a_plugins_format(folder):
    (folder / "xyz_source.py").write_text(PLUGIN_WITH_A_FORMAT)
    result = landtree.prepare(plugin_job(folder), workspace=folder / "workspace", local=False)
    chips = all_chips(ChipStore.open(to_location(result["store"])), "train")
    assert chips["image"].max() > 20000
    assert {file.name for file in (folder / "images").glob("read-by-*")} - {f"read-by-{os.getpid()}"}
