"""Reading the registry: its versions, and from a model URI to the model's files."""

import re
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mlflow.exceptions import MlflowException

from landtree.errors import UserError, did_you_mean, require_format
from landtree.registry.cards import FORMAT, Card, read_card
from landtree.registry.connection import connect_to_existing, is_missing
from landtree.registry.pyfunc import MODEL_PATH
from landtree.storage.files import copy_folder
from landtree.storage.paths import to_location
from landtree.storage.workspace import Workspace
from landtree.utils import progress

# The most that an MLflow server gives at once.
PAGE_OF_VERSIONS, PAGE_OF_MODELS = 10_000, 1000
_SAFE_IN_A_FILTER = re.compile(r"[\w .+-]+")


@dataclass(frozen=True)
class ResolvedModel:
    """What a URI leads to. A run need not be registered."""

    source: str
    run_id: str | None
    version: Any

    @property
    def uri(self) -> str:
        return f"models:/{self.version.name}/{self.version.version}" if self.version else f"runs:/{self.run_id}/model"

    @property
    def card(self) -> Card | None:
        card = read_card(self.version.tags) if self.version else None
        if card:
            require_format(card["format"], FORMAT, f"The registry entry {self.uri}")
        return card


class ModelRegistry:
    def __init__(self, workspace: Workspace) -> None:
        self.connection = connect_to_existing(workspace)
        self.client = self.connection.client

    def entries(self, name: str | None = None) -> list[Card]:
        """The cards of landtree's versions, each with its `model_uri`, `name`, `version`, `aliases` and `run_id`."""
        models = [self._model(name)] if name else _pages(self.client.search_registered_models, PAGE_OF_MODELS)
        aliases = defaultdict(list)
        for model in models:
            for alias, number in sorted(model.aliases.items()):
                aliases[model.name, int(number)].append(alias)
        narrowed = f"name = '{name}'" if name and _SAFE_IN_A_FILTER.fullmatch(name) else None
        # In this order, a version that arrives between two pages moves no other from one to the next.
        order = ["creation_timestamp ASC"]
        entries, newer = {}, 0
        for found in _pages(
            self.client.search_model_versions, PAGE_OF_VERSIONS, filter_string=narrowed, order_by=order
        ):
            card, key = read_card(found.tags), (found.name, int(found.version))
            if card is None or name not in (None, found.name):
                continue
            if card["format"] > FORMAT:
                newer += 1
                continue
            identity = {"model_uri": f"models:/{key[0]}/{key[1]}", "name": key[0], "version": key[1]}
            entries[key] = identity | {"aliases": aliases.get(key, []), "run_id": found.run_id} | card
        if newer:
            progress.warn(f"{newer} versions are left out, since a newer landtree registered them. Upgrade landtree.")
        return list(entries.values())

    def resolve(self, uri: str) -> ResolvedModel:
        """Takes `models:/name/3`, `models:/name@alias`, `models:/name/latest`, `models:/name` or `runs:/id`."""
        with _missing_is_a_mistake(uri):
            if run := re.fullmatch(r"runs:/+(\w+)(?:/+(.+?))?/*", uri):
                source = f"{self.client.get_run(run[1]).info.artifact_uri}/{run[2] or MODEL_PATH}"
                versions = self.client.search_model_versions(f"run_id = '{run[1]}'")
                first = min(versions, key=lambda found: found.creation_timestamp, default=None)
                return ResolvedModel(source, run[1], first and self.client.get_model_version(first.name, first.version))
            parts = re.fullmatch(r"models:/+([^/@]+)(?:@([^/]+)|/(\d+|latest))?/*", uri)
            if parts is None:
                raise UserError(f"'{uri}' is no model URI. Write models:/name/3, models:/name@alias or runs:/id/model.")
            name, alias, number = parts.groups()
            model = self._model(name)
            if alias not in (None, "latest", *model.aliases):
                raise UserError(
                    f"Cannot find the model {uri}: it has no such alias. {did_you_mean(alias, model.aliases)}"
                )
            if number in (None, "latest"):
                number = model.aliases.get(alias) or max((int(own.version) for own in model.latest_versions), default=1)
            version = self.client.get_model_version(name, str(number))
            return ResolvedModel(str(version.source), version.run_id, version)

    def holder(self, name: str, alias: str) -> ResolvedModel | None:
        return self.resolve(f"models:/{name}@{alias}") if alias in self._model(name).aliases else None

    def set_alias(self, found: ResolvedModel, alias: str) -> None:
        self.client.set_registered_model_alias(found.version.name, alias, found.version.version)

    def run(self, run_id: str | None) -> Any:
        """None if the run was purged."""
        try:
            return self.client.get_run(run_id) if run_id else None
        except MlflowException as error:
            if is_missing(error):
                return None
            raise

    def download(self, found: ResolvedModel, destination: Path) -> Path:
        if found.source.startswith("s3://"):
            return copy_folder(to_location(found.source), destination)
        with _missing_is_a_mistake(found.uri):
            return self._fetch(found.source, destination)

    def read(self, folder: str, file: str) -> bytes | None:
        """One file below an artefact address, or None if it is not there."""
        if folder.startswith("s3://"):
            return (to_location(folder) / file).read_bytes() if (to_location(folder) / file).is_file() else None
        from mlflow.artifacts import list_artifacts

        parent, _, name = f"{folder}/{file}".rpartition("/")
        if not any(own.path.endswith(name) for own in list_artifacts(parent, tracking_uri=self.connection.uri)):
            return None
        with tempfile.TemporaryDirectory() as scratch:
            return self._fetch(f"{folder}/{file}", Path(scratch)).read_bytes()

    def _fetch(self, source: str, destination: Path) -> Path:
        from mlflow.artifacts import download_artifacts

        return Path(download_artifacts(source, dst_path=str(destination), tracking_uri=self.connection.uri))

    def _model(self, name: str) -> Any:
        try:
            return self.client.get_registered_model(name)
        except MlflowException as error:
            if not is_missing(error):
                raise
        known = [model.name for model in _pages(self.client.search_registered_models, PAGE_OF_MODELS)]
        raise UserError(f"The registry has no model '{name}'. {did_you_mean(name, known)}")


def _pages(search: Callable[..., Any], size: int, **query: Any) -> Iterator[Any]:
    token = None
    while True:
        page = search(max_results=size, page_token=token, **query)
        yield from page
        if not (token := page.token):
            return


@contextmanager
def _missing_is_a_mistake(uri: str) -> Iterator[None]:
    try:
        yield
    except MlflowException as error:
        if not is_missing(error):
            raise
        raise UserError(f"Cannot find the model {uri}: {error.message}") from None
