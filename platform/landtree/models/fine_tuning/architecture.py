"""The backbone, decoder, method and bands that a job takes from the model that it fine-tunes."""

from typing import Any

from landtree.errors import ConfigError, ModelError, format_list
from landtree.models.config import MethodConfig, ModelConfig
from landtree.models.metadata import SourceModel
from landtree.models.transfer_learning import PinnedModel, contradicts, match_source_bands, source_backbone
from landtree.taxonomy import Taxonomy


def inherit_architecture(architecture: ModelConfig, task: str, taxonomy: Taxonomy, parent: PinnedModel) -> ModelConfig:
    """Gives the architecture the parent's backbone, and its decoder and method unless the job names others."""
    metadata = parent.model.metadata
    inherited = ModelConfig.model_validate(metadata.architecture)
    given = architecture.model_fields_set
    if "backbone" in given and contradicts(architecture.backbone, inherited.backbone):
        raise ConfigError(
            f"model.from takes the backbone from {parent.uri}, which has '{inherited.backbone.name}' with its own "
            "options. Leave the name and the options of model.backbone out."
        )
    parts: dict[str, Any] = {"backbone": source_backbone(inherited.backbone, architecture.backbone)}
    if "decoder" not in given or not contradicts(architecture.decoder, inherited.decoder):
        parts["decoder"] = inherited.decoder
    if "method" not in given:
        parts["method"] = _inherit_method(inherited.method, task, taxonomy, parent)
    if "decode" not in given and parts.get("method", architecture.method).name == inherited.method.name:
        parts["decode"] = inherited.decode
    return architecture.model_copy(update=parts)


def _inherit_method(method: MethodConfig, task: str, taxonomy: Taxonomy, parent: PinnedModel) -> MethodConfig:
    if method.transfers():
        raise ConfigError(
            f"model.from: {parent.uri} has the method '{method.name}', which needs a source of its own. "
            "Name another in model.method, such as bhccm, to fine-tune the branch that it trained."
        )
    if task not in method.registered_class().tasks:
        raise ConfigError(
            f"model.from: {parent.uri} has the method '{method.name}', which does not serve the task '{task}'. "
            "Name another in model.method."
        )
    settings = method.model_dump(mode="json")
    if taxonomy.depth != parent.model.taxonomy.depth:
        settings.pop("level_weights", None)  # There is one for each of the parent's levels.
    return MethodConfig.model_validate(settings)


def parent_record(parent: PinnedModel, bands: list[str]) -> SourceModel:
    """Matches the job's bands with those that the parent's backbone reads. Refuses a job that has none of them."""
    metadata = parent.model.metadata
    if metadata.source is not None:
        metadata = metadata.source.metadata  # A transferred backbone kept the bands of its own source.
    matches = match_source_bands(bands, metadata.inputs.bands)
    if all(match is None for match in matches):
        raise ModelError(
            f"model.from: {parent.uri} reads the bands {format_list(metadata.inputs.bands, 12)}, and the job has "
            f"{format_list(bands, 12)}. Check data.bands and data.band_names."
        )
    return SourceModel(uri=parent.uri, checksum=parent.checksum, description=metadata, bands=matches)
