"""Objects, patches, label tables and a transfer: from a grid to the registry, a report and `predict`."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pyogrio
import pytest
import rasterio
import shapely

import landtree
from landtree.distributed.local import LocalExecutor
from landtree.inference import table
from landtree.registry.pyfunc import _StoredValuesModel
from tests import generated
from tests.generated import UTM, fields, image_of, load_job, pixel_box, trained_model, write_raster

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    folder = generated.write_site(tmp_path_factory.mktemp("tasks"))
    generated.write_parcels(folder / "parcels")
    trained_model(load_job(folder), folder)
    patches = {"data.chip": 3, "train.batch_size": 128, "train.epochs": 10}
    objects = {"images": "parcels/image.tif", "labels": {"path": "parcels/parcels.gpkg", "field": "code"}, "chip": 4}
    variants = {
        "several": {"task": "multilabel", "model.method": "multihead", **patches},
        "centre": {"task": "scene", "model.method": "flat", **patches},
        "objects": {"task": "object", "data": objects, "model.method": "lunet-c2f", "train.batch_size": 32},
        "transfer": {"model": {"method": {"name": "translu", "source": "run/model"}}, "train.epochs": 2},
    }
    job = load_job(folder).override({"grid": {"variants": {"kind": variants}}})
    result = landtree.grid(job, workspace=folder / "ws", local=True)
    cells = {cell["params"]["kind"]: cell for cell in result["cells"]}
    assert not result["failed"] and len(cells) == 4
    models = {kind: landtree.load_model(cell["model_uri"], workspace=folder / "ws") for kind, cell in cells.items()}
    return folder, {kind: job.varied(changes) for kind, changes in variants.items()}, cells, models, result


def test_scores_lookups_and_the_report(done):
    folder, _, cells, _, result = done
    assert min(cells["several"]["test"][name] for name in ("accuracy", "precision", "recall")) > 0.9
    assert cells["several"]["test"]["hamming_loss"] < 0.05 and cells["objects"]["test"]["samples"] < 30
    listed = landtree.list_models(image=folder / "image.tif", workspace=folder / "ws")["models"]
    assert sorted(own["task"] for own in listed) == ["multilabel", "object", "scene", "segmentation"]
    assert landtree.show_model(cells["transfer"]["model_uri"], workspace=folder / "ws")["source"].endswith("run/model")
    assert Path(result["report"]).read_text().count("<h3>Trust</h3>") == 4


def test_a_database_is_checked_against_the_image(done, tmp_path):
    folder, _, _, models, _ = done
    true = fields(72, 72)[0, :18:6].tolist()
    shapes = [*(pixel_box(0, left, 6, 6) for left in (0, 6, 12)), pixel_box(500, 0, 6, 6), None]
    codes = np.array([true[0], 4 if true[1] == 3 else 3, 77, 1, 1])
    columns = [codes, np.array(["=a", None, "c", "d", "e"], dtype=object)]
    options = {"crs": UTM, "geometry_type": "Polygon"}
    pyogrio.raw.write(tmp_path / "new.gpkg", shapely.to_wkb(shapes), columns, ["code", "Level1"], **options)
    result = landtree.predict(
        models["objects"], folder / "parcels" / "image.tif", tmp_path, objects=tmp_path / "new.gpkg"
    )
    rows = pyogrio.read_arrow(result["outputs"][0])[1].to_pylist()
    assert [(row["source_fid"], row["Level1"], row["disagrees_at"], row["level3_code"]) for row in rows] == [
        (2, None, 1, true[1]),
        (1, "=a", None, true[0]),
        (3, "c", None, true[2]),
        (4, "d", None, None),
        (5, "e", None, None),
    ]
    assert [row["status"] for row in rows[2:]] == [None, "it lies outside the images", "it has no geometry"]
    assert rows[0]["disagreement_confidence"] == rows[0]["level1_confidence"] and rows[0]["predicted_level1"]
    assert rows[0]["tiles"] == 4 and "The labels 77" in " ".join(result["warnings"])


def test_patch_models_map_the_images_grid(done, tmp_path):
    codes = fields(20, 31, seed=3)
    write_raster(tmp_path / "new.tif", image_of(codes), names=generated.BANDS)
    for kind in ("centre", "several"):
        landtree.predict(done[3][kind], tmp_path / "new.tif", tmp_path / kind)
    assert (landtree.open_scene(tmp_path / "centre" / "new" / "level3.tif").read()[0] == codes)[:18, :30].mean() > 0.95
    with rasterio.open(tmp_path / "several" / "new" / "level1.tif") as top:
        assert top.descriptions == ("vegetation", "water") and (top.read(2) == (codes == 3))[:18, :30].mean() > 0.95
    patches = _StoredValuesModel(done[3]["several"]).predict(image_of(np.full((3, 3), 3))[None])
    assert patches["level3"].tolist() == [[0, 0, 0, 1]]


def test_the_top_k_comparison(done):
    folder, jobs, cells, models, _ = done
    found = landtree.evaluate(models["centre"], jobs["several"], top_k_of=models["several"], workspace=folder / "ws")
    assert found["compared"]["accuracy"] == cells["several"]["test"]["accuracy"] and found["test"]["accuracy"] > 0.9


def test_a_transferred_model_needs_its_source_no_more(done, tmp_path):
    folder, _, cells, _, _ = done
    shutil.rmtree(folder / "run")
    uri, workspace = cells["transfer"]["model_uri"], folder / "ws"
    outputs = landtree.predict(uri, folder / "image.tif", tmp_path, expanded=True, flips=True, workspace=workspace)
    assert (landtree.open_scene(outputs["outputs"][-1]).read()[0] == fields(100, 120)).mean() > 0.95


def test_a_table_of_several_labels_goes_on_after_an_interruption(tmp_path, monkeypatch):
    images = sorted(generated.write_class_folders(tmp_path / "images").rglob("*.*"))
    (tmp_path / "labels.csv").write_text(
        "image,labels\n" + "".join(f"{image.name},{image.name[0]}\n" for image in images)
    )
    generated.write_job(tmp_path, "multilabel", images="images", labels="labels.csv")
    model, asked = trained_model(load_job(tmp_path, "model.method=flat", "train.epochs=12"), tmp_path), []

    def interrupted(_, function, tasks, pool):
        asked.append(len(tasks))
        yield from map(function, tasks[:3])
        if len(tasks) > 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(table, "_PIXELS_PER_TASK", 10 * 16**2)
    monkeypatch.setattr(LocalExecutor, "map", interrupted)
    with pytest.raises(KeyboardInterrupt):
        landtree.predict(model, tmp_path / "images", tmp_path / "out")
    with Path(landtree.predict(model, tmp_path / "images", tmp_path / "out")["outputs"][0]).open() as file:
        rows = list(csv.DictReader(file))
    assert asked == [4, 1] and len(rows) == 40
    assert np.mean([(row["level1"] == "water") == ("Water" in row["image"]) for row in rows]) > 0.9


def test_an_interrupted_predict_skips_the_finished_scenes(done, tmp_path, monkeypatch):
    for name in "abc":
        write_raster(tmp_path / "in" / f"{name}.tif", image_of(fields(20, 20)), names=generated.BANDS)
    asked = []

    def interrupted(_, function, tasks, pool):
        asked.append([task.request.scene.name for task in tasks])
        for number, task in enumerate(tasks):
            if number == 2:
                raise KeyboardInterrupt
            yield from ((number, piece) for piece in function(task))

    monkeypatch.setattr(LocalExecutor, "stream", interrupted)
    with pytest.raises(KeyboardInterrupt):
        landtree.predict(done[3]["centre"], tmp_path / "in", tmp_path / "out")
    assert len(landtree.predict(done[3]["centre"], tmp_path / "in", tmp_path / "out")["outputs"]) == 12
    assert asked == [["a", "b", "c"], ["c"]]
