"""Everything about a model but its weights: the content of `model.json`."""

import json
from functools import cached_property
from typing import Any

from pydantic import (
    BaseModel,
    ConfigDict,
    SerializerFunctionWrapHandler,
    ValidationError,
    model_serializer,
    model_validator,
)

from landtree.errors import UserError, require_format
from landtree.models.input_spec import InputSpec
from landtree.models.input_spec import TimeSteps as TimeSteps
from landtree.models.postprocess.calibration import Calibration
from landtree.models.preprocessing import Preprocessing
from landtree.storage.paths import Location
from landtree.tasks import Task, get_task
from landtree.taxonomy import Taxonomy

FORMAT = 2
"""Format 2 added `preprocessing`."""
METADATA_FILE = "model.json"
WEIGHTS_FILE = "weights.safetensors"


class BandInfo(BaseModel):
    """The bands that a model reads, and what their values mean."""

    model_config = ConfigDict(frozen=True)

    bands: list[str]
    source_bands: list[str]
    """All bands of the first training file. A file without band names is taken to have these."""
    scale: list[float]
    offset: list[float]
    """In that file, a physical value is stored value × scale + offset."""
    nodata: float | None
    mean: list[float]
    std: list[float]
    """Of the physical values in the training split."""
    resolution: float | None
    """Metres per pixel, if the training images were placed."""
    time: TimeSteps | None = None
    sensor: str | None = None
    added: int = 0
    """How many of the last bands are not the image's: an object's further layers, class scores and mask."""
    scores: tuple[str, str] | None = None
    """The URI and the checksum of the model that gave those class scores."""

    @property
    def image_bands(self) -> list[str]:
        return self.bands[: len(self.bands) - self.added]

    @property
    def bands_per_date(self) -> list[str]:
        return self.time.bands if self.time else self.image_bands


class SourceModel(BaseModel):
    """The model that another was transferred from."""

    model_config = ConfigDict(frozen=True)

    uri: str
    checksum: str
    description: "ModelMetadata"
    bands: list[int | None]
    """For each band of the new model, the source's that it stands for."""

    @property
    def metadata(self) -> "ModelMetadata":
        return self.description


class ModelMetadata(BaseModel):
    model_config = ConfigDict(frozen=True)

    format: int = FORMAT
    task: str
    classes: list[dict[str, Any]]
    architecture: dict[str, Any]
    chip: int
    inputs: BandInfo
    job: dict[str, Any]
    data_fingerprint: str
    patches: bool = False
    """Whether its chips are cut from larger images, though each has one answer."""
    source: SourceModel | None = None
    calibration: Calibration | None = None
    preprocessing: Preprocessing = Preprocessing()

    @model_validator(mode="before")
    @classmethod
    def _migrate_format_1(cls, content: Any) -> Any:
        if not isinstance(content, dict) or content.get("format") != 1 or not isinstance(content.get("job"), dict):
            return content
        return content | {"preprocessing": Preprocessing.from_data_section(content["job"].get("data", {}))}

    @model_serializer(mode="wrap")
    def _keep_format_1(self, serialise: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """An older model is written as it was read. Its checksum is part of the keys of maps, runs and stores."""
        content = serialise(self)
        if self.format == 1:
            content.pop("preprocessing", None)
        return content

    @classmethod
    def load(cls, folder: Location) -> "ModelMetadata":
        try:
            return cls.parse(json.loads((folder / METADATA_FILE).read_bytes()), str(folder))
        except (FileNotFoundError, json.JSONDecodeError, UnicodeDecodeError) as error:
            raise UserError(f"{folder} is not a whole landtree model: {error}") from None

    @classmethod
    def parse(cls, content: Any, source: str) -> "ModelMetadata":
        require_format(content.get("format") if isinstance(content, dict) else None, FORMAT, f"The model {source}")
        try:
            return cls.model_validate(content)
        except ValidationError as error:
            raise UserError(f"{source} is not a whole landtree model: {error}") from None

    @cached_property
    def taxonomy(self) -> Taxonomy:
        return Taxonomy.from_json(self.classes)

    @property
    def task_spec(self) -> Task:
        return get_task(self.task, patches=self.patches)

    @property
    def dense(self) -> bool:
        return self.task_spec.dense

    @property
    def multilabel(self) -> bool:
        return self.task_spec.multilabel

    @property
    def input_spec(self) -> InputSpec:
        return InputSpec.of(self.task, self.inputs.bands, self.chip, self.inputs.sensor, self.inputs.time)

    @property
    def layout(self) -> InputSpec:
        return self.input_spec


SourceModel.model_rebuild()
