"""From a model URI to the model's files."""

import os
import re
from pathlib import Path

import mlflow.artifacts
from mlflow.exceptions import MlflowException

from landtree.errors import UserError, suggestion
from landtree.registry.connection import Connection, connect, is_missing
from landtree.registry.pyfunc import MODEL_PATH
from landtree.runtime.files import copy_folder
from landtree.runtime.locations import locate
from landtree.runtime.workspace import Workspace


def download_model(uri: str, workspace: Workspace, destination: Path) -> Path:
    """Takes `models:/name/3`, `models:/name@alias`, `models:/name/latest`, `models:/name` or `runs:/id`."""
    if not os.environ.get("MLFLOW_TRACKING_URI") and not (workspace.local / "mlflow.db").exists():
        raise UserError(f"There is no registry in {workspace.root}. Train first, or give the right --workspace.")
    connection = connect(workspace)
    try:
        source = _source(uri, connection)
        if source.startswith("s3://"):
            return copy_folder(locate(source), destination)
        return Path(mlflow.artifacts.download_artifacts(source, dst_path=str(destination), tracking_uri=connection.uri))
    except MlflowException as error:
        if not is_missing(error):
            raise
        raise UserError(f"Cannot find the model {uri}: {error.message}") from None


def _source(uri: str, connection: Connection) -> str:
    client = connection.client
    if run := re.fullmatch(r"runs:/+(\w+)(?:/+(.+?))?/*", uri):
        return f"{client.get_run(run[1]).info.artifact_uri}/{run[2] or MODEL_PATH}"
    model = re.fullmatch(r"models:/+([^/@]+)(?:@([^/]+)|/(\d+|latest))?/*", uri)
    if model is None:
        raise UserError(f"'{uri}' is no model URI. Write models:/name/3, models:/name@alias or runs:/id/model.")
    name, alias, number = model.groups()
    try:
        latest = client.get_registered_model(name).latest_versions
    except MlflowException as error:
        if not is_missing(error):
            raise
        known = [found.name for found in client.search_registered_models(max_results=1000)]
        raise UserError(f"The registry has no model '{name}'. {suggestion(name, known)}") from None
    if alias:
        return str(client.get_model_version_by_alias(name, alias).source)
    if number in (None, "latest"):
        number = str(max((int(found.version) for found in latest), default=1))
    return str(client.get_model_version(name, number).source)
