"""MLflow's pages for a workspace, served on loopback."""

import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http.client import HTTPConnection, HTTPException

import psutil

from landtree.errors import UserError
from landtree.registry.connection import Connection

USUAL_PORT = 5000
_HOST = "127.0.0.1"


@contextmanager
def serving(connection: Connection, port: int | None) -> Iterator[tuple[str, subprocess.Popen]]:
    """Yields the address once it answers. Without a port, it takes MLflow's usual one or any that is free."""
    port = _free_port(port)
    command = [sys.executable, "-m", "mlflow", "server", "--host", _HOST, "--port", str(port), "--workers", "1"]
    # In the environment, a database's password does not show in the list of processes.
    settings = {"MLFLOW_BACKEND_STORE_URI": connection.uri, "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    with tempfile.TemporaryDirectory(prefix="landtree-") as scratch:
        server = subprocess.Popen(command, env=os.environ | settings, cwd=scratch)
        try:
            while not _answers(port):
                if server.poll() is not None:
                    raise RuntimeError(f"MLflow's server ended with status {server.returncode}.")
                time.sleep(0.2)
            yield f"http://{_HOST}:{port}", server
        finally:
            with suppress(psutil.Error):
                for process in [*psutil.Process(server.pid).children(recursive=True), server]:
                    with suppress(psutil.Error):
                        process.kill()
            server.wait()


def _free_port(wanted: int | None) -> int:
    try:
        with socket.create_server((_HOST, USUAL_PORT if wanted is None else wanted)) as probe:
            return probe.getsockname()[1]
    except (OSError, OverflowError) as error:
        if wanted is None:
            return _free_port(0)
        raise UserError(f"Cannot listen on port {wanted}: {error}. Choose another with --port.") from None


def _answers(port: int) -> bool:
    connection = HTTPConnection(_HOST, port, timeout=5)
    try:
        connection.request("GET", "/health")
        return connection.getresponse().status == 200
    except (OSError, HTTPException):
        return False
    finally:
        connection.close()
