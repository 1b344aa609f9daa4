"""The job: everything that one training run depends on."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, PrivateAttr, ValidationError, ValidationInfo, field_validator, model_validator

from landtree.config.data import DataConfig, ObjectConfig, PathListSetting, resolve_model_path, resolve_path
from landtree.config.experiments import GridConfig, TuneConfig
from landtree.config.overrides import parse_overrides, with_override
from landtree.config.train import TrainConfig
from landtree.errors import UserError, redact_urls
from landtree.models.config import ModelConfig
from landtree.plugins.loader import load_plugin
from landtree.storage.paths import Location, to_location
from landtree.storage.text import read_yaml
from landtree.tasks import Task, get_task
from landtree.taxonomy import Taxonomy
from landtree.taxonomy.files import built_in
from landtree.utils.settings import Settings, format_validation_error

BACKGROUND = "background"
Overrides = Mapping[str, Any] | Iterable[str]


@dataclass(frozen=True)
class _Origin:
    """Two jobs with the same settings are equal, wherever their files lie."""

    folder: Location = field(default_factory=Path, compare=False)


class Job(Settings):
    name: str = Field(description="The MLflow experiment and the registered model.")
    task: Literal["segmentation", "scene", "multilabel", "object"] = Field(
        description="A class per pixel or per image, several per image, or one per polygon."
    )
    taxonomy: str = Field(description="A built-in name, or a CSV or YAML file.")
    plugins: PathListSetting | None = Field(
        None, description="Python files or packages that register methods or backbones."
    )
    data: DataConfig
    model: ModelConfig = ModelConfig()
    train: TrainConfig = TrainConfig()
    tune: TuneConfig | None = Field(None, description="What `landtree tune` searches. `train` does not read it.")
    grid: GridConfig | None = Field(None, description="What `landtree grid` combines. `train` does not read it.")
    _origin: _Origin = PrivateAttr(_Origin())

    @classmethod
    def load(cls, path: str | Path, overrides: Overrides = ()) -> "Job":
        """Reads a job file. `overrides` maps dotted keys to values, or lists `key=value` texts."""
        file = to_location(path)
        settings = read_yaml(file, "job file")
        if not isinstance(settings, dict):
            raise UserError(f"{file} is no job file: it must give `name`, `task`, `taxonomy` and `data`.")
        return cls._build(settings, overrides, file.parent, str(path))

    def override(self, overrides: Overrides) -> "Job":
        """A copy with some settings changed."""
        changed = self._build(self.model_dump(mode="json", exclude_unset=True), overrides, Path(), "The job")
        changed._origin = self._origin
        return changed

    def varied(self, changes: Mapping[str, Any]) -> "Job":
        """A trial or a cell. Relative paths start at the job file, and a part is set before its options."""
        ordered = dict(sorted(changes.items(), key=lambda change: change[0].count(".")))
        settings = self.model_dump(mode="json", exclude_unset=True, exclude={"grid"})
        return self._build(settings, ordered, self._origin.folder, "The job")

    def portable(self) -> dict[str, Any]:
        """As JSON for another machine, secrets included."""
        return {
            "settings": self.model_dump(mode="json", exclude_unset=True),
            "folder": str(to_location(self._origin.folder)),
        }

    @classmethod
    def from_portable(cls, content: dict[str, Any]) -> "Job":
        return cls._build(content["settings"], (), to_location(content["folder"]), "The job")

    def record(self, *, defaults: bool = True) -> dict[str, Any]:
        """The settings as they may be stored and shown: without the signatures and passwords of URLs."""
        return without_secrets(self.model_dump(mode="json", exclude_defaults=not defaults))

    @classmethod
    def _build(cls, settings: dict[str, Any], overrides: Overrides, folder: Location, source: str) -> "Job":
        for key, value in (overrides if isinstance(overrides, Mapping) else parse_overrides(overrides)).items():
            settings = with_override(settings, key, value)
        try:
            job = cls.model_validate(settings, context={"folder": folder})
        except ValidationError as error:
            raise UserError(f"{source}: {format_validation_error(error)}") from None
        job._origin = _Origin(folder)
        return job

    @field_validator("name")
    @classmethod
    def _fits_a_model_uri(cls, name: str) -> str:
        if not re.fullmatch(r"\w([\w .+-]{0,198}\w)?", name):
            raise ValueError("use letters, digits and inner spaces or . _ + -, since it is part of a model URI.")
        return name

    @field_validator("taxonomy", mode="before")
    @classmethod
    def _anchor_taxonomy(cls, given: Any, info: ValidationInfo) -> Any:
        if not isinstance(given, str | Path):
            return given
        return built_in(given) or resolve_path(str(given), info)

    @field_validator("plugins")
    @classmethod
    def _load_before_the_model_is_checked(cls, plugins: list[str] | None) -> list[str] | None:
        for plugin in plugins or ():
            load_plugin(plugin)
        return plugins

    @field_validator("model", "train", mode="before")
    @classmethod
    def _empty_section(cls, given: Any) -> Any:
        return {} if given is None else given

    @field_validator("model")
    @classmethod
    def _anchor_weights(cls, model: ModelConfig, info: ValidationInfo) -> ModelConfig:
        if isinstance(model.backbone.pretrained, str):
            backbone = model.backbone.model_copy(update={"pretrained": resolve_path(model.backbone.pretrained, info)})
            model = model.model_copy(update={"backbone": backbone})
        if model.source:
            method = model.method.model_copy(update={"source": resolve_model_path(model.source, info)})
            model = model.model_copy(update={"method": method})
        return model

    @property
    def task_spec(self) -> Task:
        """The job's task. Scenes whose labels are rasters or polygons are patches of that ground."""
        labels = self.data.labels
        labels_the_ground = bool(labels and labels.path and not labels.is_table)
        return get_task(self.task, patches=labels_the_ground)

    @property
    def chips(self) -> Literal["dense", "patches", "pictures", "objects"]:
        """How the images become chips. `patches` are cut from labelled ground, and `pictures` are whole images."""
        if self.task in ("segmentation", "object"):
            return "dense" if self.task == "segmentation" else "objects"
        labels = self.data.labels
        return "patches" if labels and labels.path and not labels.is_table else "pictures"

    def tree(self) -> Taxonomy:
        """The taxonomy, with the background if that is a class."""
        taxonomy = Taxonomy.load(self.taxonomy)
        if not (self.data.labels and self.data.labels.background):
            return taxonomy
        if any(node.path[0].casefold() == BACKGROUND for node in taxonomy.nodes):
            raise UserError(f"data.labels.background adds the class '{BACKGROUND}', and the taxonomy has one already.")
        return Taxonomy.from_json([*taxonomy.to_json(), {"path": [BACKGROUND], "codes": [], "colours": []}])

    @model_validator(mode="after")
    def _method_for_the_task(self) -> "Job":
        if self.task == "multilabel":
            self.__dict__["model"] = self.model.for_label_sets()
        return self

    @model_validator(mode="after")
    def _suits_the_task(self) -> "Job":
        data, labels, chips = self.data, self.data.labels, self.chips
        if self.task != "scene" and not (labels and labels.path):
            needs = {"object": "polygons", "multilabel": "label rasters, polygons or a table"}
            raise ValueError(f"data.labels: {self.task} needs {needs.get(self.task, 'label rasters or polygons')}.")
        if labels and labels.is_table and chips != "pictures":
            raise ValueError("data.labels: a table of images is for the tasks scene and multilabel.")
        limited = {
            "data.stride is for segmentation": data.stride and chips != "dense",
            "data.time is not for whole images": data.time and chips == "pictures",
            "data.split.block is not for whole images": data.split.block and chips == "pictures",
            "`by: dominant-class` is for segmentation": data.split.by == "dominant-class" and chips != "dense",
            "`by: two-blocks` is for objects": data.split.by == "two-blocks" and chips != "objects",
            "data.objects is for the task object": data.objects != ObjectConfig() and chips != "objects",
            "train.augment.rotation_steps is for objects": self.train.augment.rotation_steps and chips != "objects",
            "data.labels.background is for multi-label patches": labels
            and labels.background
            and (self.task, chips) != ("multilabel", "patches"),
        }
        if wrong := next((rule for rule, broken in limited.items() if broken), None):
            raise ValueError(f"{wrong}, and this job's task is {self.task}.")
        return self


def without_secrets(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: without_secrets(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return list(map(without_secrets, value))
    return redact_urls(value) if isinstance(value, str) else value
