"""One job's MLflow run, and the model version that it ends in."""

import json
import platform
import re
import tempfile
import time
from collections.abc import Mapping, Sequence
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from mlflow.entities import Metric, Param, Run, RunTag
from mlflow.exceptions import MlflowException

from landtree.errors import UserError
from landtree.models.metadata import ModelMetadata
from landtree.registry.cards import CARD_TAG, FORMAT, build_card, taxonomy_name
from landtree.registry.connection import Connection, is_missing
from landtree.registry.pyfunc import MODEL_PATH, save_pyfunc
from landtree.storage.files import copy_folder, write_bytes, write_json
from landtree.storage.paths import Location, to_location

_LIBRARIES = ("landtree", "torch", "timm", "segmentation-models-pytorch", "ray", "mlflow", "rasterio", "numpy")
_LONGEST_PARAM = 6000
_METRICS_PER_REQUEST = 1000
_TOKEN_TAG = "landtree.token"


class TrackedRun:
    """Every method can be called again after an interruption without doubling anything."""

    def __init__(self, connection: Connection, name: str, run: Run) -> None:
        self.client, self.name, self.run_id = connection.client, name, run.info.run_id
        self._artifacts, self._status = run.info.artifact_uri, run.info.status
        self._params, self._metrics = set(run.data.params), set(run.data.metrics)
        earlier = self.client.get_metric_history(self.run_id, "train.loss") if self._metrics else ()
        self._logged = {metric.step for metric in earlier}

    @classmethod
    def find(cls, connection: Connection, name: str, run_id: str | None, token: str | None) -> "TrackedRun | None":
        """By its id or else by the token it was created with. None if there is no such run, or it was deleted."""
        client = connection.client
        if run_id is None:
            experiment = client.get_experiment_by_name(name) if token and token.isalnum() else None
            found = experiment and client.search_runs([experiment.experiment_id], f"tags.`{_TOKEN_TAG}` = '{token}'")
            return cls(connection, name, found[0]) if found else None
        try:
            run = client.get_run(run_id)
        except MlflowException as error:
            if is_missing(error):
                return None
            raise
        return cls(connection, name, run) if run.info.lifecycle_stage == "active" else None

    @classmethod
    def create(cls, connection: Connection, name: str, title: str, token: str, parent: str | None) -> "TrackedRun":
        tags = {_TOKEN_TAG: token, "landtree.format": str(FORMAT)} | ({"mlflow.parentRunId": parent} if parent else {})
        run = connection.client.create_run(_experiment(connection, name), tags=tags, run_name=title[:250])
        return cls(connection, name, run)

    def start(self, description: ModelMetadata) -> None:
        settings = description.job | {"model": description.architecture}
        flat = {key: text for key, text in _flattened(settings).items() if key not in self._params}
        params = [Param(key, text[:_LONGEST_PARAM]) for key, text in flat.items()]
        tags = [RunTag(*tag) for tag in (_tags(description) | _versions()).items()]
        self.client.log_batch(self.run_id, params=params, tags=tags)
        self._params |= flat.keys()
        with tempfile.TemporaryDirectory() as scratch:
            write_json(Path(scratch) / "job.json", settings, durable=False)
            self._upload(Path(scratch))
        self.reopen()

    def reopen(self) -> None:
        if self._status != "RUNNING":
            self.client.update_run(self.run_id, status="RUNNING")
            self._status = "RUNNING"

    def end(self, status: str) -> None:
        self.client.set_terminated(self.run_id, status)
        self._status = status

    def is_finished(self) -> bool:
        return self._status == "FINISHED"

    def tag(self, tags: Mapping[str, str]) -> None:
        self.client.log_batch(self.run_id, tags=[RunTag(key, text[:_LONGEST_PARAM]) for key, text in tags.items()])

    def log_epochs(self, history: Sequence[Mapping[str, float]]) -> None:
        """An epoch is never split over two requests, and a request that is repeated repeats its timestamps."""
        pending = [(epoch, record) for epoch, record in enumerate(history, 1) if epoch not in self._logged]
        per_request = max(1, _METRICS_PER_REQUEST // max(map(len, history), default=1))
        for first in range(0, len(pending), per_request):
            part = pending[first : first + per_request]
            metrics = [
                Metric(key, value, int(record.get("time", time.time()) * 1000), epoch)
                for epoch, record in part
                for key, value in record.items()
                if key != "time"
            ]
            self.client.log_batch(self.run_id, metrics=metrics)
            self._logged |= {epoch for epoch, _ in part}

    def log_scores(self, scores: Mapping[str, float], step: int, replace: bool = False) -> None:
        now = int(time.time() * 1000)
        new = [Metric(key, value, now, step) for key, value in scores.items() if replace or key not in self._metrics]
        self.client.log_batch(self.run_id, metrics=new)
        self._metrics |= scores.keys()

    def log_files(self, files: Sequence[Location]) -> None:
        with tempfile.TemporaryDirectory() as scratch:
            self._upload(_gathered(files, Path(scratch)))

    def _upload(self, folder: Path) -> None:
        """MLflow's own S3 client knows nothing of requester pays, nor of GDAL's way to name an endpoint."""
        if self._artifacts.startswith("s3://"):
            copy_folder(folder, to_location(self._artifacts))
        else:
            self.client.log_artifacts(self.run_id, str(folder))

    def registered_uri(self) -> str | None:
        if "best_epoch" not in self._metrics:  # Scores are logged first, so there is no need to ask.
            return None
        versions = self.client.search_model_versions(f"run_id = '{self.run_id}'")
        return next((f"models:/{self.name}/{found.version}" for found in versions if found.name == self.name), None)

    def register(
        self, model_folder: Location, files: Sequence[Location], description: ModelMetadata, outcome: dict[str, Any]
    ) -> str:
        if uri := self.registered_uri():
            return uri
        with tempfile.TemporaryDirectory() as scratch:
            own_files = copy_folder(model_folder, Path(scratch) / "model")
            save_pyfunc(Path(scratch) / "artifacts" / MODEL_PATH, own_files, description)
            self._upload(_gathered(files, Path(scratch) / "artifacts"))
        try:
            self.client.create_registered_model(self.name)
        except MlflowException as error:
            if error.error_code != "RESOURCE_ALREADY_EXISTS":
                raise
        card = build_card(description, outcome)
        created = self.client.create_model_version(
            self.name,
            f"{self._artifacts}/{MODEL_PATH}",
            self.run_id,
            tags={CARD_TAG: json.dumps(card, separators=(",", ":"))},
            description=f"{card['method']} on {card['backbone']}",
        )
        return f"models:/{self.name}/{created.version}"


def _gathered(files: Sequence[Location], folder: Path) -> Path:
    for file in files:
        write_bytes(folder / file.name, file.read_bytes(), durable=False)
    return folder


def _experiment(connection: Connection, name: str) -> str:
    client = connection.client
    experiment = client.get_experiment_by_name(name)
    if experiment is None:
        try:
            return client.create_experiment(name, connection.artifacts)
        except MlflowException as error:
            if error.error_code != "RESOURCE_ALREADY_EXISTS":
                raise
        experiment = client.get_experiment_by_name(name)
    if experiment is None or experiment.lifecycle_stage != "active":
        raise UserError(f"The MLflow experiment '{name}' was deleted. Restore it, or give the job another name.")
    return experiment.experiment_id


@cache
def _versions() -> dict[str, str]:
    return {f"version.{name}": version(name) for name in _LIBRARIES} | {"version.python": platform.python_version()}


def _tags(description: ModelMetadata) -> dict[str, str]:
    parts = {part: description.architecture[part]["name"] for part in ("method", "backbone")}
    tags = {
        "task": description.task,
        "taxonomy": taxonomy_name(description),
        "bands": json.dumps(description.inputs.bands)[:_LONGEST_PARAM],
        "data_fingerprint": description.data_fingerprint,
        **parts,
    }
    return {f"landtree.{key}": value for key, value in tags.items()}


def _flattened(settings: Mapping[str, Any], prefix: str = "") -> dict[str, str]:
    flat: dict[str, str] = {}
    for key, value in settings.items():
        # A mapping whose keys are the user's own text stays one value, since MLflow would refuse such names.
        if isinstance(value, dict) and all(re.fullmatch(r"[a-z_][a-z0-9_]{0,39}", name) for name in value):
            flat |= _flattened(value, f"{prefix}{key}.")
        elif value is not None:
            flat[prefix + key] = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    return flat
