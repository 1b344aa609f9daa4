"""`landtree ui`."""

import os
import sys
import webbrowser
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from landtree.errors import redact_urls
from landtree.registry.connection import connect_to_existing
from landtree.registry.server import serving
from landtree.storage.workspace import Workspace
from landtree.utils import progress


def ui(*, workspace: str | Path | None = None, port: int | None = None, browser: bool = True) -> dict[str, Any]:
    """Serves MLflow's pages on loopback until Ctrl-C. If MLFLOW_TRACKING_URI names a server, it opens that."""
    connection = connect_to_existing(Workspace.at(workspace))
    # Without a desktop, a text browser would take over the terminal.
    desktop = sys.platform != "linux" or os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    visit: Callable[[str], object] = webbrowser.open if browser and desktop else str
    if connection.uri.startswith(("http:", "https:")):
        visit(redact_urls(connection.uri))
        return {"url": redact_urls(connection.uri)}
    progress.show("Starting MLflow")
    with serving(connection, port) as (url, server), suppress(KeyboardInterrupt):
        progress.show(f"MLflow is at {url} until Ctrl-C")
        visit(url)
        raise RuntimeError(f"MLflow's server ended with status {server.wait()}.")
    return {"url": url}
