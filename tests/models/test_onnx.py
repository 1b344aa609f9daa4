"""Exporting a model as an ONNX graph."""

import json

import numpy as np
import onnxruntime
import pytest

import landtree
from landtree.models import Model, onnx_export
from tests.generated import BANDS, fields, image_of, load_job, trained_model, write_site
from tests.models import tiny

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    site = write_site(tmp_path_factory.mktemp("onnx"))
    return trained_model(load_job(site), site), site / "run" / "model"


def test_the_graph_maps_physical_values_as_the_model_does(saved, tmp_path):
    model, folder = saved
    result = landtree.export_model(folder, tmp_path / "model.onnx")
    values = np.stack([image_of(fields(16, 16, seed)) for seed in range(5)]).astype("float32")
    values[0, 1, 0, 0] = np.nan
    session = onnxruntime.InferenceSession(result["path"])
    (codes,) = session.run(["level3"], {"values": values})
    assert (codes == model.predict(values)["level3"]).all() and codes[0, 0, 0] == 255
    assert json.loads(session.get_modelmeta().custom_metadata_map["landtree.bands"]) == list(BANDS)
    assert result["largest_difference"] < 1e-4 and b"site-packages" not in (tmp_path / "model.onnx").read_bytes()


def test_a_graph_that_disagrees_is_not_written(saved, tmp_path, monkeypatch):
    monkeypatch.setattr(onnx_export, "TOLERANCE", -1)
    with pytest.raises(landtree.UserError, match="disagrees with torch"):
        landtree.export_model(saved[1], tmp_path / "model.onnx")
    assert not list(tmp_path.iterdir())


def test_a_multilabel_graph_gives_each_classes_presence(tmp_path):
    model = Model(tiny.make_metadata({"backbone": "pixel", "method": "multihead"}, task="multilabel"))
    onnx_export.export_onnx(model, tmp_path / "model.onnx")
    values = np.random.default_rng(0).normal(size=(3, len(tiny.BANDS), tiny.CHIP, tiny.CHIP)).astype("float32")
    values[2] = np.nan
    (presence,) = onnxruntime.InferenceSession(tmp_path / "model.onnx").run(["level2"], {"values": values})
    np.testing.assert_array_equal(presence[:2], model.predict(values)["level2"][:2])
    assert (presence[2] == 255).all()
