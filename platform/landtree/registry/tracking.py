"""One job's MLflow run, and the model version that it ends in."""

import json
import platform
import re
import tempfile
import time
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from mlflow.entities import Metric, Param, RunTag
from mlflow.exceptions import MlflowException

from landtree.errors import UserError
from landtree.models.description import Description
from landtree.registry.connection import Connection, is_missing
from landtree.registry.pyfunc import MODEL_PATH, save_pyfunc
from landtree.runtime.files import copy_folder, write_json
from landtree.runtime.locations import Location, locate

FORMAT = 1
_LIBRARIES = ("landtree", "torch", "timm", "segmentation-models-pytorch", "ray", "mlflow", "rasterio", "numpy")
_LONGEST_PARAM = 6000


class TrackedRun:
    """Every method can be called again after an interruption without doubling anything."""

    def __init__(self, connection: Connection, name: str, run_id: str) -> None:
        self.client, self.name, self.run_id = connection.client, name, run_id
        self._logged = {metric.step for metric in self.client.get_metric_history(run_id, "train.loss")}

    @classmethod
    def find(cls, connection: Connection, name: str, run_id: str | None) -> "TrackedRun | None":
        """None if this MLflow has no such run, or the user deleted it."""
        if run_id is None:
            return None
        try:
            active = connection.client.get_run(run_id).info.lifecycle_stage == "active"
        except MlflowException as error:
            if is_missing(error):
                return None
            raise
        return cls(connection, name, run_id) if active else None

    @classmethod
    def create(cls, connection: Connection, name: str, run_name: str) -> "TrackedRun":
        run = connection.client.create_run(_experiment(connection, name), run_name=run_name)
        return cls(connection, name, run.info.run_id)

    def start(self, description: Description) -> None:
        settings = description.job | {"model": description.architecture, "tune": None, "grid": None}
        known = self.client.get_run(self.run_id).data.params
        params = [Param(key, text[:_LONGEST_PARAM]) for key, text in _flattened(settings).items() if key not in known]
        versions = {f"version.{name}": version(name) for name in _LIBRARIES}
        tags = _tags(description) | versions | {"version.python": platform.python_version()}
        self.client.log_batch(self.run_id, params=params, tags=[RunTag(*tag) for tag in tags.items()])
        self._log_json(settings, "job.json")
        self.client.update_run(self.run_id, status="RUNNING")

    def log_epochs(self, history: Sequence[Mapping[str, float]]) -> None:
        for epoch, record in enumerate(history, 1):
            if epoch not in self._logged:
                self._log(record, epoch)
                self._logged.add(epoch)

    def log_scores(self, scores: Mapping[str, float], details: dict[str, Any], epoch: int) -> None:
        known = self.client.get_run(self.run_id).data.metrics
        self._log({key: value for key, value in scores.items() if key not in known}, epoch)
        self._log_json(details, "scores.json")

    def _log_json(self, content: Any, name: str) -> None:
        with tempfile.TemporaryDirectory() as scratch:
            write_json(Path(scratch) / name, content)
            self._log_files(Path(scratch))

    def _log_files(self, folder: Path) -> None:
        """MLflow's own S3 client knows nothing of requester pays, nor of GDAL's way to name an endpoint."""
        target = self.client.get_run(self.run_id).info.artifact_uri
        if target.startswith("s3://"):
            copy_folder(folder, locate(target))
        else:
            self.client.log_artifacts(self.run_id, str(folder))

    def _log(self, values: Mapping[str, float], step: int) -> None:
        now = int(time.time() * 1000)
        self.client.log_batch(self.run_id, metrics=[Metric(key, value, now, step) for key, value in values.items()])

    def registered_uri(self) -> str | None:
        versions = self.client.search_model_versions(f"run_id = '{self.run_id}'")
        return next((f"models:/{self.name}/{found.version}" for found in versions if found.name == self.name), None)

    def is_finished(self) -> bool:
        return self.client.get_run(self.run_id).info.status == "FINISHED"

    def register(self, model_folder: Location, description: Description, scores: Mapping[str, float]) -> str:
        if uri := self.registered_uri():
            return uri
        with tempfile.TemporaryDirectory() as scratch:
            own_files = copy_folder(model_folder, Path(scratch) / "model")
            save_pyfunc(Path(scratch) / "artifacts" / MODEL_PATH, own_files, description)
            self._log_files(Path(scratch) / "artifacts")
        try:
            self.client.create_registered_model(self.name)
        except MlflowException as error:
            if error.error_code != "RESOURCE_ALREADY_EXISTS":
                raise
        source = f"{self.client.get_run(self.run_id).info.artifact_uri}/{MODEL_PATH}"
        tags = _tags(description) | {key: repr(value) for key, value in scores.items()}
        created = self.client.create_model_version(self.name, source, self.run_id, tags=tags)
        return f"models:/{self.name}/{created.version}"

    def end(self, status: str) -> None:
        self.client.set_terminated(self.run_id, status)


def _experiment(connection: Connection, name: str) -> str:
    client = connection.client
    if client.get_experiment_by_name(name) is None:
        try:
            client.create_experiment(name, connection.artifacts)
        except MlflowException as error:
            if error.error_code != "RESOURCE_ALREADY_EXISTS":
                raise
    experiment = client.get_experiment_by_name(name)
    if experiment is None or experiment.lifecycle_stage != "active":
        raise UserError(f"The MLflow experiment '{name}' was deleted. Restore it, or give the job another name.")
    return experiment.experiment_id


def _tags(description: Description) -> dict[str, str]:
    parts = {part: description.architecture[part]["name"] for part in ("method", "backbone")}
    tags = {
        "format": str(FORMAT),
        "task": description.task,
        "taxonomy": Path(description.job["taxonomy"]).stem,
        "bands": json.dumps(description.inputs.bands)[:_LONGEST_PARAM],
        "data_fingerprint": description.data_fingerprint,
        **parts,
    }
    return {f"landtree.{key}": value for key, value in tags.items()}


def _flattened(settings: Mapping[str, Any], prefix: str = "") -> dict[str, str]:
    flat: dict[str, str] = {}
    for key, value in settings.items():
        # A mapping whose keys are the user's own text stays one value, since MLflow would refuse such names.
        if isinstance(value, dict) and all(re.fullmatch(r"[a-z_]{1,40}", name) for name in value):
            flat |= _flattened(value, f"{prefix}{key}.")
        elif value is not None:
            flat[prefix + key] = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    return flat
