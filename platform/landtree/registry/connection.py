"""The MLflow that a workspace uses: the user's server, or SQLite in the workspace."""

import logging
import os
import time
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote, urlsplit

import requests
from mlflow import MlflowClient
from mlflow.exceptions import MlflowException

from landtree.errors import NotFoundError, StorageError
from landtree.storage.files import lock
from landtree.storage.workspace import Workspace

_RETRY_PAUSES_SECONDS = (0, 1, 2)


@dataclass(frozen=True)
class Connection:
    client: MlflowClient
    uri: str
    artifacts: str | None
    """Where new experiments keep their files. None leaves that to the server."""

    @property
    def is_server(self) -> bool:
        return _is_http(self.uri)


def connect(workspace: Workspace) -> Connection:
    """Connects to the MLflow at MLFLOW_TRACKING_URI or else to the workspace's database, which is made if need be."""
    for name in ("mlflow", "alembic"):
        logging.getLogger(name).setLevel(logging.ERROR)
    uri = os.environ.get("MLFLOW_TRACKING_URI")
    return _connect_to_uri(uri, workspace) if uri else _connect_to_workspace_database(workspace)


def connect_to_existing(workspace: Workspace) -> Connection:
    """Connects for a lookup, which should not leave an empty database in a mistyped workspace."""
    if not os.environ.get("MLFLOW_TRACKING_URI") and not _database_file(workspace).exists():
        raise NotFoundError(f"There is no registry in {workspace.root}. Train first, or give the right --workspace.")
    return connect(workspace)


def is_missing(error: MlflowException) -> bool:
    """Tells whether MLflow's error means that what was asked for does not exist."""
    return error.error_code in ("RESOURCE_DOES_NOT_EXIST", "INVALID_PARAMETER_VALUE")


def _database_file(workspace: Workspace) -> Path:
    return workspace.local / "mlflow.db"


def _connect_to_workspace_database(workspace: Workspace) -> Connection:
    database = _database_file(workspace)
    uri = f"sqlite:///{quote(str(database), safe='/: ')}"
    with lock(database):  # Two processes must not create the tables at once.
        client = MlflowClient(uri, uri)
        client.search_model_versions("run_id = 'none'")  # The registry's tables are set up by its first query.
    return Connection(client, uri, workspace.artifacts)


def _connect_to_uri(uri: str, workspace: Workspace) -> Connection:
    # Messages name only the host, since the URI and MLflow's own message may hold a password.
    host = urlsplit(uri).netloc.rpartition("@")[2] or urlsplit(uri).path
    if _is_http(uri) and not _is_reachable(uri):
        raise StorageError(f"Cannot reach the MLflow at {host}. Check MLFLOW_TRACKING_URI, or unset it.")
    try:
        client = MlflowClient(uri)
        client.search_experiments(max_results=1)
    except MlflowException as error:
        raise StorageError(
            f"Cannot use the MLflow at {host} ({error.error_code}). Check MLFLOW_TRACKING_URI, or unset it."
        ) from None
    return Connection(client, uri, workspace.artifacts if uri.startswith("sqlite") else None)


def _is_http(uri: str) -> bool:
    return uri.startswith(("http:", "https:"))


def _is_reachable(uri: str) -> bool:
    """Tries the server for a few seconds. MLflow's client would retry a wrong address for minutes."""
    for pause in _RETRY_PAUSES_SECONDS:
        time.sleep(pause)
        try:
            requests.get(f"{uri.rstrip('/')}/health", timeout=10, allow_redirects=False)
        except requests.exceptions.SSLError:
            pass  # The server is there, and MLflow has settings of its own for certificates.
        except requests.RequestException:
            continue
        return True
    return False
