"""Fitting a job to the model that it is transferred from: architecture, bands, normalisation and weights."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from landtree.bands import are_placeholder_names, band_of_channel, find_bands
from landtree.errors import UserError, format_list
from landtree.models.config import ModelConfig
from landtree.models.metadata import BandInfo, SourceModel
from landtree.utils import progress

if TYPE_CHECKING:
    from torch import Tensor

    from landtree.models.model import Model
    from landtree.models.network import Network

# Means this many standard deviations apart are of other units.
_FAR = 6


@dataclass(frozen=True)
class PinnedModel:
    """A loaded model, under a URI that will not move."""

    uri: str
    model: "Model"

    @cached_property
    def checksum(self) -> str:
        return self.model.checksum()


def with_source_parts(architecture: ModelConfig, source: PinnedModel) -> ModelConfig:
    """Both branches have the source's backbone and decoder."""
    described = source.model.description
    if not described.dense:
        raise UserError(f"model.method.source: {source.uri} is for '{described.task}', and not for segmentation.")
    theirs = ModelConfig.model_validate(described.architecture)
    parts = {"backbone": theirs.backbone.model_copy(update={"pretrained": False}), "decoder": theirs.decoder}
    for name, part in parts.items():
        given = getattr(architecture, name)
        options = given.options().model_dump(mode="json", exclude_unset=True)
        differs = given.name != part.name or any(part.complete()[key] != value for key, value in options.items())
        if name in architecture.model_fields_set and differs:
            raise UserError(
                f"The method 'translu' takes its {name} from {source.uri}, which has '{part.name}' with its own "
                f"options. Leave model.{name} out."
            )
    return architecture.model_copy(update=parts)


def source_record(source: PinnedModel, bands: list[str]) -> SourceModel:
    theirs = source.model.description.inputs
    is_series = any(band != band_of_channel(band) for band in theirs.bands)
    ours = bands if is_series else list(map(band_of_channel, bands))
    if are_placeholder_names(theirs.bands) or are_placeholder_names(ours):
        distinct = list(dict.fromkeys(ours))
        matches = [distinct.index(band) if len(distinct) == len(theirs.bands) else None for band in ours]
    else:
        matches = find_bands(ours, theirs.bands)
    if missing := [band for position, band in enumerate(theirs.bands) if position not in matches]:
        raise UserError(
            f"The source {source.uri} needs the bands {format_list(missing, 12)}, "
            f"and the job has {format_list(bands, 12)}. Check data.bands and data.band_names."
        )
    return SourceModel(uri=source.uri, checksum=source.checksum, description=source.model.description, bands=matches)


def with_source_normalisation(inputs: BandInfo, source: SourceModel) -> BandInfo:
    """The frozen branch must see values as it was trained to."""
    theirs, mean, std = source.description.inputs, np.array(inputs.mean), np.array(inputs.std)
    ours = [position for position, match in enumerate(source.bands) if match is not None]
    matches = [match for match in source.bands if match is not None]
    new_mean, new_std = np.take(theirs.mean, matches), np.take(theirs.std, matches)
    if np.median(np.abs(mean[ours] - new_mean) / new_std) > _FAR or np.median(std[ours] / new_std) < 0.01:
        progress.warn(
            f"The job's values (about {mean.mean():.4g}) are far from those that {source.uri} was trained on "
            f"(about {new_mean.mean():.4g}). If they are on another scale, the source is of no use."
        )
    mean[ours], std[ours] = new_mean, new_std
    return inputs.model_copy(update={"mean": mean.tolist(), "std": std.tolist()})


def source_weights(network: "Network", source: PinnedModel) -> "dict[str, Tensor]":
    """The network's weights that come from the source: the frozen branch, and the trained branch's trunk."""
    from timm.layers import resample_abs_pos_embed

    wanted, weights = network.state_dict(), {}
    for name, weight in source.model.weights().items():
        shape = wanted[f"method.frozen.{name}"].shape
        if shape != weight.shape and name.endswith(".pos_embed") and weight.ndim == 3:
            side = int(shape[1] ** 0.5)
            weight = resample_abs_pos_embed(weight, [side, side], num_prefix_tokens=shape[1] - side**2)
        if shape != weight.shape:
            chip = source.model.description.chip
            raise UserError(f"The source {source.uri} takes chips of {chip} pixels alone. Set data.chip to {chip}.")
        weights[f"method.frozen.{name}"] = weight
        if name.startswith("trunk."):
            weights[name] = weight
    return weights
