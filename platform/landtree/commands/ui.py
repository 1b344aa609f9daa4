"""`landtree ui`."""

import os
import sys
import webbrowser
from contextlib import suppress
from pathlib import Path

from landtree.commands.results import UiResult
from landtree.errors import redact_urls
from landtree.registry.connection import connect_to_existing
from landtree.registry.server import serve_ui
from landtree.storage.workspace import Workspace
from landtree.utils import progress


def ui(*, workspace: str | Path | None = None, port: int | None = None, browser: bool = True) -> UiResult:
    """Serves MLflow's pages on loopback until Ctrl-C. If MLFLOW_TRACKING_URI names a server, it only opens that.

    Args:
        workspace: Whose runs and models to show. By default LANDTREE_WORKSPACE, or `./landtree-workspace`.
        port: By default 5000, or any other that is free.
        browser: Whether to open the pages in a browser, if there is a desktop.

    Returns:
        The address of the pages.

    Raises:
        NotFoundError: If the workspace has no registry.
        ConfigError: If the given port is taken.
    """
    connection = connect_to_existing(Workspace.at(workspace))
    if connection.is_server:
        url = redact_urls(connection.uri)
        if browser:
            _open_in_browser(url)
        return {"url": url}
    progress.show("Starting MLflow")
    with serve_ui(connection, port) as server, suppress(KeyboardInterrupt):
        progress.show(f"MLflow is at {server.url} until Ctrl-C")
        if browser:
            _open_in_browser(server.url)
        server.wait()
    return {"url": server.url}


def _open_in_browser(url: str) -> None:
    has_desktop = sys.platform != "linux" or os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    if has_desktop:  # Without one, a text browser would take over the terminal.
        webbrowser.open(url)
