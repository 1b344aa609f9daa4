"""Pretrained backbone weights, with the first layer's filters matched to the bands by name."""

import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from landtree.bands import RGB, are_placeholder_names, band_of_channel, find_bands
from landtree.errors import UserError, format_list
from landtree.models.encoder_decoder import EncoderDecoder
from landtree.models.network import Network
from landtree.storage.paths import Location, to_location
from landtree.utils import progress


def pretrained_weights(network: Network, bands: Sequence[str]) -> dict[str, Tensor]:
    """The weights that the architecture names, for each of the network's backbones."""
    part = network.architecture.backbone
    trained_on = part.pretrained_bands or RGB
    with tempfile.TemporaryDirectory() as scratch:
        file = _local_copy(to_location(part.pretrained), Path(scratch)) if isinstance(part.pretrained, str) else None
        weights = _source_weights(network.trunk, len(trained_on), file)
    matches = find_bands(list(map(band_of_channel, bands)), trained_on)
    if all(match is None for match in matches):
        in_order = are_placeholder_names(bands) and len(bands) == len(trained_on)
        matches = list(range(len(bands))) if in_order else matches
        outcome = "They are taken to be those, in order" if in_order else "They all get the same filter"
        progress.warn(
            f"None of the bands ({format_list(bands)}) is named like those of the pretrained weights "
            f"({format_list(trained_on)}). {outcome}. Name them with data.band_names."
        )
    # The layers that read the image are those whose shape follows the band count.
    wider, fitted = network.trunk.new_backbone(replace(network.layout, bands=len(trained_on) + 1)).state_dict(), {}
    for place, trunk in ((place, own) for place, own in network.named_modules() if isinstance(own, EncoderDecoder)):
        own = [*matches, *[None] * (trunk.layout.bands - len(matches))]
        for name, weight in weights.items():
            if weight.shape != wider[name].shape and own != list(range(len(trained_on))):
                if weight.ndim < 2 or weight.shape[1] != len(trained_on):
                    raise UserError(f"The first layer of '{part.name}' has no filter per band to match by name.")
                weight = match_filters(weight, own)
            fitted[f"{place}.backbone.{name}"] = weight
    return fitted


def match_filters(weight: Tensor, matches: Sequence[int | None]) -> Tensor:
    """(out, source bands, ...) to (out, bands, ...).

    A matched band takes its own filter, divided among its dates. The other bands share the filters that are left,
    or start at zero if none is, so a network that has all of the source's bands starts as the pretrained one.
    """
    left = [band for band in range(weight.shape[1]) if band not in matches]
    shared = weight[:, left].sum(1) / max(1, list(matches).count(None))
    return torch.stack([shared if match is None else weight[:, match] / matches.count(match) for match in matches], 1)


def _local_copy(file: Location, scratch: Path) -> Path:
    if not file.is_file():
        raise UserError(f"Cannot find the pretrained weights: {file} does not exist.")
    if isinstance(file, Path):
        return file
    (scratch / file.name).write_bytes(file.read_bytes())
    return scratch / file.name


def _source_weights(trunk: EncoderDecoder, bands: int, file: Path | None) -> dict[str, Tensor]:
    layout, part = replace(trunk.layout, bands=bands), trunk.architecture.backbone
    if not part.is_timm():
        raise UserError(f"model.backbone.pretrained is for timm backbones, and '{part.name}' is not one.")
    overlay: dict[str, Any] = {}
    if file is not None:
        overlay = {"file": str(file), "custom_load": file.suffix == ".npz"}
        if part.pretrained_bands:
            overlay["input_size"] = (bands, layout.chip, layout.chip)
    source = part.pretrained if overlay else "timm's hub"
    try:
        first, second = (
            trunk.new_backbone(layout, pretrained=True, pretrained_cfg_overlay=overlay or None).state_dict()
            for _ in range(2)
        )
    except Exception as error:
        cause = " ".join(str(error).split())[:300]
        cure = (
            "Check that they are this backbone's, and give their bands in model.backbone.pretrained_bands."
            if overlay
            else "Without internet, give a file in model.backbone.pretrained."
        )
        raise UserError(f"Cannot load weights for '{part.name}' from {source}: {cause} {cure}") from None
    # timm drops the classifier by loading leniently, so it also accepts a file in which nothing matches.
    # What it did not load was drawn at random, and differs between two loads.
    if missed := [name.removeprefix("model.") for name in first if not torch.equal(first[name], second[name])]:
        raise UserError(f"The weights in {source} are not those of '{part.name}': they lack {format_list(missed, 3)}.")
    return first
