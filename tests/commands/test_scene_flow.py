import csv
import os
from pathlib import Path

import pytest
from mlflow import MlflowClient

import landtree
from landtree.models import MethodOptions
from landtree.models.methods.flat import Flat
from landtree.plugins.registry import METHODS
from tests.generated import load_job, write_class_folders, write_job


@pytest.mark.ray
def test_scenes_with_a_users_method_and_a_worker_that_dies(tmp_path, monkeypatch):
    monkeypatch.setattr(METHODS, "_classes", dict(METHODS.entries()))

    class DyingOptions(MethodOptions):
        marker: str

    @landtree.register_method("dying")
    class Dying(Flat):
        Options = DyingOptions

        def loss(self, outputs, targets):
            if self.epoch > 1.5 and not Path(self.options.marker).exists():
                Path(self.options.marker).touch()
                os._exit(1)
            return super().loss(outputs, targets)

    write_class_folders(tmp_path / "images", per_class=20)
    write_job(tmp_path, "scene", images="images")
    job = load_job(tmp_path, f"model.method={{name: dying, marker: {tmp_path / 'died'}}}", "train.batch_size=8")
    result = landtree.train(job, workspace=tmp_path / "ws")
    assert result["resumed_from_epoch"] == 1 and result["test"]["samples"] == 12

    client = MlflowClient(f"sqlite:///{tmp_path}/ws/mlflow.db")
    assert len(client.search_runs([client.get_experiment_by_name("generated").experiment_id])) == 1
    assert [point.step for point in client.get_metric_history(result["run_id"], "train.loss")] == [1, 2, 3, 4]

    predicted = landtree.predict(
        result["model_uri"], tmp_path / "images", tmp_path / "out", workspace=tmp_path / "ws", local=False
    )
    with Path(predicted["outputs"][0]).open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 80 and all(Path(row["image"]).name[0] == row["level3_code"] for row in rows)
    assert {row["level3"] for row in rows} == {"broadleaf", "mixed", "water"}
