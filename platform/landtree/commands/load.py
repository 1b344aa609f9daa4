"""Loading a model from the registry or from a folder."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from landtree.registry.files import model_files
from landtree.storage.files import read_json
from landtree.storage.paths import Location
from landtree.utils import progress

if TYPE_CHECKING:
    from landtree.models.model import Model

LINEAGE_FILE = "lineage.json"


def load_model(uri: str | Path, *, workspace: str | Path | None = None) -> "Model":
    """Takes `models:/name/3`, `models:/name@alias`, `models:/name/latest`, `runs:/id/model` or a folder."""
    progress.show("Loading the model")
    with model_files(uri, workspace) as folder:
        from landtree.models.model import Model

        return Model.load(folder)


def read_lineage(folder: Location) -> dict[str, Any]:
    return read_json(folder / LINEAGE_FILE) or {}
