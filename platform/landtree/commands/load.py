"""Loading a model from the registry or from a folder."""

import tempfile
from pathlib import Path

from landtree.errors import UserError
from landtree.models.saved import DESCRIPTION_FILE, Model
from landtree.runtime import progress
from landtree.runtime.locations import Location, locate
from landtree.runtime.workspace import Workspace


def load_model(uri: str | Path, *, workspace: str | Path | None = None) -> Model:
    """Takes `models:/name/3`, `models:/name@alias`, `models:/name/latest`, `runs:/id/model` or a folder."""
    progress.show("Loading the model")
    if not str(uri).startswith(("models:", "runs:")):
        return _from_folder(locate(uri), str(uri))
    from landtree.registry.lookup import download_model

    with tempfile.TemporaryDirectory() as scratch:
        return _from_folder(download_model(str(uri), Workspace.at(workspace), Path(scratch)), str(uri))


def _from_folder(folder: Location, uri: str) -> Model:
    for candidate in (folder, folder / "data" / "model"):  # MLflow keeps a model's own files in the second.
        if (candidate / DESCRIPTION_FILE).is_file():
            return Model.load(candidate)
    raise UserError(f"{uri} is no landtree model. Give a URI such as models:/name/1, or a saved model's folder.")
