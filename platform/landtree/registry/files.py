"""Finding a model's files in the registry or in a folder. MLflow and torch load only when they are needed."""

import json
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from landtree.errors import UserError, redact_urls
from landtree.models.metadata import METADATA_FILE, ModelMetadata
from landtree.models.transfer_learning import PinnedModel
from landtree.storage.paths import Location, to_location
from landtree.storage.workspace import Workspace

if TYPE_CHECKING:
    from landtree.registry.lookup import ModelRegistry, ResolvedModel

# Where MLflow keeps a model's own files.
_INSIDE_PYFUNC = "data/model"


def is_model_uri(model: str | Path) -> bool:
    return str(model).startswith(("models:", "runs:"))


def open_registry(workspace: str | Path | None) -> "ModelRegistry":
    from landtree.registry.lookup import ModelRegistry

    return ModelRegistry(Workspace.at(workspace))


@contextmanager
def model_files(model: str | Path, workspace: str | Path | None) -> Iterator[Location]:
    if not is_model_uri(model):
        yield model_folder(to_location(model), str(model))
        return
    registry = open_registry(workspace)
    with tempfile.TemporaryDirectory() as scratch:
        yield model_folder(registry.download(registry.resolve(str(model)), Path(scratch)), str(model))


def model_folder(folder: Location, given: str) -> Location:
    for candidate in (folder, folder / _INSIDE_PYFUNC):
        if (candidate / METADATA_FILE).is_file():
            return candidate
    raise UserError(f"{given} is no landtree model. Give a URI such as models:/name/1, or a saved model's folder.")


def registered_metadata(registry: "ModelRegistry", found: "ResolvedModel") -> ModelMetadata:
    """Without fetching the weights."""
    content = registry.read(found.source, f"{_INSIDE_PYFUNC}/{METADATA_FILE}")
    if content is None:
        raise UserError(f"{found.uri} is no landtree model, or its files are gone from {found.source}.")
    return ModelMetadata.parse(json.loads(content), found.uri)


def load_pinned(model: str, workspace: str | Path | None) -> PinnedModel:
    """An alias is followed once, so that the model is known by its version from then on."""
    from landtree.models.model import Model

    uri = open_registry(workspace).resolve(model).uri if model.startswith("models:") else model
    with model_files(uri, workspace) as folder:
        return PinnedModel(redact_urls(uri), Model.load(folder))
