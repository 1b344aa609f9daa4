"""Fitting a job to the model that it is transferred from: architecture, bands, normalisation and weights."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from landtree.bands import are_placeholder_names, band_of_channel, find_bands
from landtree.errors import ConfigError, ModelError, format_list
from landtree.models.config import BackboneConfig, ModelConfig
from landtree.models.metadata import BandInfo, SourceModel
from landtree.plugins.component import ComponentConfig
from landtree.utils import progress

if TYPE_CHECKING:
    from torch import Tensor

    from landtree.models.model import Model
    from landtree.models.network import Network

# Values are taken to be on another scale than the source's if their means lie this many of its standard deviations
# away, or if their standard deviations are this small a share of its.
_MAX_MEAN_DISTANCE = 6
_MIN_STD_RATIO = 0.01


@dataclass(frozen=True)
class PinnedModel:
    """A loaded model, with a URI that will always name it: a version, and not an alias."""

    uri: str
    model: "Model"

    @cached_property
    def checksum(self) -> str:
        return self.model.checksum()


def with_source_parts(architecture: ModelConfig, source: PinnedModel) -> ModelConfig:
    """Gives the architecture the source's backbone and decoder. Refuses a job that asks for others."""
    metadata = source.model.metadata
    if not metadata.task_spec.dense:
        raise ModelError(f"model.method.source: {source.uri} is for '{metadata.task}', and not for segmentation.")
    source_architecture = ModelConfig.model_validate(metadata.architecture)
    source_parts = {
        "backbone": source_backbone(source_architecture.backbone, architecture.backbone),
        "decoder": source_architecture.decoder,
    }
    for key, source_part in source_parts.items():
        if key in architecture.model_fields_set and contradicts(getattr(architecture, key), source_part):
            raise ConfigError(
                f"The method '{architecture.method.name}' takes its {key} from {source.uri}, which has "
                f"'{source_part.name}' with its own options. Leave model.{key} out."
            )
    return architecture.model_copy(update=source_parts)


def source_backbone(in_source: BackboneConfig, in_job: BackboneConfig) -> BackboneConfig:
    """Returns the source's backbone, without its pretrained weights. The job alone says whether it is frozen."""
    changes: dict[str, Any] = {"pretrained": False, "pretrained_statistics": "auto"}
    if in_source.is_frozen or in_job.is_frozen:
        changes["freeze"] = in_job.freeze
    return in_source.model_copy(update=changes)


def contradicts(job_part: ComponentConfig, source_part: ComponentConfig) -> bool:
    """Tells whether the job names another backbone or decoder, or sets one of its options to another value."""
    if "name" in job_part.model_fields_set and job_part.name != source_part.name:
        return True
    job_options = job_part.options().model_dump(mode="json", exclude_unset=True)
    source_options = source_part.complete()
    return any(source_options.get(key) != value for key, value in job_options.items())


def source_record(source: PinnedModel, bands: list[str]) -> SourceModel:
    """Builds what the new model stores of its source. Refuses a job that lacks one of the source's bands."""
    source_bands = source.model.bands
    matches = match_source_bands(bands, source_bands)
    missing = [band for position, band in enumerate(source_bands) if position not in matches]
    if missing:
        raise ModelError(
            f"The source {source.uri} needs the bands {format_list(missing, 12)}, "
            f"and the job has {format_list(bands, 12)}. Check data.bands and data.band_names."
        )
    return SourceModel(uri=source.uri, checksum=source.checksum, description=source.model.metadata, bands=matches)


def match_source_bands(bands: list[str], source_bands: list[str]) -> list[int | None]:
    """Finds each band's position among the source's: by name, or by order where either side has no names."""
    source_is_series = any(band != band_of_channel(band) for band in source_bands)
    if not source_is_series:
        bands = [band_of_channel(band) for band in bands]  # All dates of a band match the same one.
    if not are_placeholder_names(source_bands) and not are_placeholder_names(bands):
        return find_bands(bands, source_bands)
    distinct_bands = list(dict.fromkeys(bands))
    if len(distinct_bands) != len(source_bands):
        return [None] * len(bands)
    return [distinct_bands.index(band) for band in bands]


def with_source_normalisation(inputs: BandInfo, source: SourceModel) -> BandInfo:
    """Gives the shared bands the source's statistics, since its weights must see values as they were trained to."""
    shared = [position for position, match in enumerate(source.bands) if match is not None]
    in_source = [match for match in source.bands if match is not None]
    source_mean = np.take(source.metadata.inputs.mean, in_source)
    source_std = np.take(source.metadata.inputs.std, in_source)
    mean = np.array(inputs.mean)
    std = np.array(inputs.std)

    mean_distance = np.median(np.abs(mean[shared] - source_mean) / source_std)
    std_ratio = np.median(std[shared] / source_std)
    if mean_distance > _MAX_MEAN_DISTANCE or std_ratio < _MIN_STD_RATIO:
        progress.warn(
            f"The job's values (about {mean.mean():.4g}) are far from those that {source.uri} was trained on "
            f"(about {source_mean.mean():.4g}). If they are on another scale, the source is of no use."
        )
    mean[shared] = source_mean
    std[shared] = source_std
    return inputs.model_copy(update={"mean": mean.tolist(), "std": std.tolist()})


def source_weights(network: "Network", source: PinnedModel) -> "dict[str, Tensor]":
    """Collects the weights that the network takes from the source: all of its frozen copy, and the trained trunk."""
    frozen = network.method.get_source_network()
    frozen_path = next(path for path, module in network.named_modules() if module is frozen)
    frozen_state = frozen.state_dict()
    weights = {}
    for name, weight in source.model.weights().items():
        shape = frozen_state[name].shape
        if weight.shape != shape and name.endswith(".pos_embed") and weight.ndim == 3:
            weight = resize_position_embedding(weight, token_count=shape[1])
        if weight.shape != shape:
            chip = source.model.metadata.chip
            raise ConfigError(f"The source {source.uri} takes chips of {chip} pixels alone. Set data.chip to {chip}.")
        weights[f"{frozen_path}.{name}"] = weight
        if name.startswith("trunk."):
            weights[name] = weight
    return weights


def resize_position_embedding(embedding: "Tensor", token_count: int) -> "Tensor":
    """Fits a vision transformer's embedding to another chip size. Tokens beyond a square are prefix tokens."""
    from timm.layers import resample_abs_pos_embed

    side = int(token_count**0.5)
    return resample_abs_pos_embed(embedding, [side, side], num_prefix_tokens=token_count - side**2)
