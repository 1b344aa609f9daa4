"""The MLflow that a workspace uses: the user's server, or SQLite in the workspace."""

import logging
import os
import time
from dataclasses import dataclass
from urllib.parse import quote, urlsplit

import requests
from mlflow import MlflowClient
from mlflow.exceptions import MlflowException

from landtree.errors import UserError
from landtree.storage.files import lock
from landtree.storage.workspace import Workspace


@dataclass(frozen=True)
class Connection:
    client: MlflowClient
    uri: str
    artifacts: str | None
    """Where new experiments keep their files; None leaves that to the server."""


def connect(workspace: Workspace) -> Connection:
    for name in ("mlflow", "alembic"):
        logging.getLogger(name).setLevel(logging.ERROR)
    uri = os.environ.get("MLFLOW_TRACKING_URI")
    local_artifacts = workspace.artifacts
    if not uri:
        database = workspace.local / "mlflow.db"
        uri = f"sqlite:///{quote(str(database), safe='/: ')}"
        with lock(database):  # Two processes must not create the tables at once.
            client = MlflowClient(uri, uri)
            client.search_model_versions("run_id = 'none'")
        return Connection(client, uri, local_artifacts)
    # The address and MLflow's own message may hold a password.
    place = urlsplit(uri).netloc.rpartition("@")[2] or urlsplit(uri).path
    if uri.startswith(("http:", "https:")) and not _answers(uri):
        raise UserError(f"Cannot reach the MLflow at {place}. Check MLFLOW_TRACKING_URI, or unset it.")
    try:
        client = MlflowClient(uri)
        client.search_experiments(max_results=1)
    except MlflowException as error:
        raise UserError(
            f"Cannot use the MLflow at {place} ({error.error_code}). Check MLFLOW_TRACKING_URI, or unset it."
        ) from None
    return Connection(client, uri, local_artifacts if uri.startswith("sqlite") else None)


def _answers(uri: str) -> bool:
    """MLflow's client would retry a wrong address for minutes, which suits only a server that was there."""
    for pause in (0, 1, 2):
        time.sleep(pause)
        try:
            requests.get(f"{uri.rstrip('/')}/health", timeout=10, allow_redirects=False)
        except requests.exceptions.SSLError:
            pass  # MLflow has settings of its own for certificates.
        except requests.RequestException:
            continue
        return True
    return False


def connect_to_existing(workspace: Workspace) -> Connection:
    if not os.environ.get("MLFLOW_TRACKING_URI") and not (workspace.local / "mlflow.db").exists():
        raise UserError(f"There is no registry in {workspace.root}. Train first, or give the right --workspace.")
    return connect(workspace)


def is_missing(error: MlflowException) -> bool:
    return error.error_code in ("RESOURCE_DOES_NOT_EXIST", "INVALID_PARAMETER_VALUE")
