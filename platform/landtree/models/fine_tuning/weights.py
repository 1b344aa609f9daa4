"""The weights that a network takes from the model that it fine-tunes.

NaN marks the values that are not inherited, such as a new class's row. Runs with different seeds share one file of
initial weights, and each fills those gaps with its own random values.
"""

from dataclasses import replace

import torch
from torch import Tensor

from landtree.errors import ConfigError, ModelError, format_list
from landtree.models.fine_tuning.architecture import parent_record
from landtree.models.fine_tuning.heads import inherited_head_rows
from landtree.models.metadata import SourceModel
from landtree.models.network import Network
from landtree.models.pretrained import match_filters
from landtree.models.transfer_learning import PinnedModel, resize_position_embedding
from landtree.taxonomy import Taxonomy
from landtree.utils import progress

Weights = dict[str, Tensor]
_BACKBONE = "trunk.backbone."


def inherited_weights(network: Network, bands: list[str], parent: PinnedModel) -> Weights:
    """Fits the parent's weights to the network's bands and classes. The keys are those of its `state_dict`."""
    parent_network = parent.model.network
    state = network.state_dict()
    parent_state = {_spell_alike(name): weight for name, weight in parent.model.weights().items()}
    names = _inheritable_names(network, parent_network)
    weights = {name: parent_state[_spell_alike(name)] for name in names if _spell_alike(name) in parent_state}

    record = parent_record(parent, bands)
    if record.bands != list(range(len(record.metadata.inputs.bands))):
        weights |= _fit_to_bands(weights, network, record)
    for name, weight in weights.items():
        if name.endswith(".pos_embed") and weight.ndim == 3 and weight.shape != state[name].shape:
            weights[name] = resize_position_embedding(weight, token_count=state[name].shape[1])
    weights = {name: weight for name, weight in weights.items() if weight.shape == state[name].shape}
    _require_whole_backbone(weights, network, parent)

    if _has_same_features(network, parent_network):
        weights = inherited_head_rows(network, parent_network) | weights
    return weights


def fill_gaps(weights: Weights, fresh: Weights) -> Weights:
    """Returns a whole state: the given weights, and the fresh ones where those are missing or NaN."""
    filled = dict(fresh)
    for name, weight in weights.items():
        gaps = weight.isnan()
        filled[name] = torch.where(gaps, fresh[name], weight) if gaps.any() else weight
    return filled


def _spell_alike(name: str) -> str:
    """For segmentation, timm wraps some models once more, and writes `stages_0` for `stages.0` in others."""
    return name.replace("_", ".").replace(".model.model.", ".model.")


def _inheritable_names(network: Network, parent: Network) -> list[str]:
    """Names the tensors that mean the same in both networks, if the parent has them."""
    names = list(network.state_dict())
    if not _has_same_features(network, parent):
        return [name for name in names if name.startswith(_BACKBONE)]
    if network.architecture.method.name != parent.architecture.method.name:
        return [name for name in names if name.startswith("trunk.")]
    if _class_paths(network) == _class_paths(parent):
        return names
    # Equal shapes would not do here: the classes may be as many, and yet others or in another order.
    taxonomy = network.method.taxonomy
    extra_class = [f"a further class at level {level}" for level in range(taxonomy.depth)]
    larger_tree = Taxonomy.from_paths([*_class_paths(network), extra_class])
    class_axes = _changed_axes(network, Network(network.architecture, larger_tree, network.input_spec))
    return [name for name in names if name not in class_axes]


def _has_same_features(network: Network, parent: Network) -> bool:
    """Tells whether the two methods read the same thing: maps from equal decoders, or the backbone's own output."""
    if network.input_spec.dense != parent.input_spec.dense or network.trunk.width != parent.trunk.width:
        return False
    return network.trunk.decoder is None or network.architecture.decoder.name == parent.architecture.decoder.name


def _class_paths(network: Network) -> list[tuple[str, ...]]:
    return [node.path for node in network.method.taxonomy.nodes]


def _changed_axes(network: Network, other: Network) -> dict[str, int]:
    """Returns, for each tensor that has another shape in the other network, the first axis that differs."""
    other_state = other.state_dict()
    axes = {}
    for name, tensor in network.state_dict().items():
        if name in other_state and tensor.shape != other_state[name].shape:
            sizes = zip(tensor.shape, other_state[name].shape, strict=False)
            axes[name] = next(axis for axis, (size, other_size) in enumerate(sizes) if size != other_size)
    return axes


def _fit_to_bands(weights: Weights, network: Network, parent: SourceModel) -> Weights:
    """Rearranges the tensors that have an entry for each band. Refuses a backbone that has no such filters."""
    parent_bands = parent.metadata.inputs.bands
    band_axes = {}
    if not network.backbone.temporal:
        wider_spec = replace(network.input_spec, bands=network.input_spec.bands + 1)
        band_axes = _changed_axes(network, Network(network.architecture, network.method.taxonomy, wider_spec))
    band_axes = {name: axis for name, axis in band_axes.items() if name in weights}
    sizes = {weights[name].shape[axis] for name, axis in band_axes.items() if name.startswith(_BACKBONE)}
    if sizes != {len(parent_bands)}:
        raise ModelError(
            f"model.from: the backbone of {parent.uri} has no filter per band to match by name. Give the job its "
            f"bands and dates, in this order: {format_list(parent_bands, 12)}."
        )
    missing = [band for position, band in enumerate(parent_bands) if position not in parent.bands]
    if missing:
        progress.warn(
            f"{parent.uri} was also trained on the bands {format_list(missing, 12)}, which the job lacks. "
            "If the images have them, check data.bands and data.band_names."
        )
    return {name: _rearrange(weights[name], axis, parent.bands, len(parent_bands)) for name, axis in band_axes.items()}


def _rearrange(weight: Tensor, axis: int, matches: list[int | None], parent_band_count: int) -> Tensor:
    """Puts a tensor's entries for the parent's bands in the job's order. Channels that follow the bands stay last."""
    per_band, rest = weight.tensor_split([parent_band_count], axis)
    if axis == 1:  # A layer's inputs.
        return torch.cat([match_filters(per_band, matches), rest], axis)
    entries = per_band.unbind(axis)
    gap = torch.full_like(entries[0], torch.nan)
    return torch.cat([torch.stack([gap if match is None else entries[match] for match in matches], axis), rest], axis)


def _require_whole_backbone(weights: Weights, network: Network, parent: PinnedModel) -> None:
    names = [name for name in network.state_dict() if name.startswith(_BACKBONE)]
    missing = [name.removeprefix(_BACKBONE) for name in names if name not in weights]
    if not missing:
        return
    metadata = parent.model.metadata
    raise ConfigError(
        f"model.from: {parent.uri} has no weights that fit {format_list(missing, 3)} in this job's backbone. "
        f"It was trained for the task '{metadata.task}' with data.chip {metadata.chip}. Give the job the same."
    )
