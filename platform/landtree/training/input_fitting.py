"""Showing a backbone a sample of the training pixels before the first step."""

import numpy as np
import torch

from landtree.chips.loading.collate import to_tensors
from landtree.chips.store.store import ChipStore
from landtree.models.backbones.base import Backbone
from landtree.models.model import Model

_PIXELS = 2**16
_MIN_CHIPS = 64
_CHIPS_PER_READ_BYTES = 2**26


def fit_backbone_to_pixels(model: Model, store: ChipStore) -> None:
    """Calls the backbone's `fit_to_pixels`, if it has one and may change."""
    network = model.network
    has_hook = type(network.backbone).fit_to_pixels is not Backbone.fit_to_pixels
    # Under TransLU the backbone reads the source's bands, and not the store's.
    if not has_hook or network.architecture.backbone.is_frozen or model.metadata.source is not None:
        return
    chip_pixels = store.manifest.chip**2
    chips = min(store.rows("train"), max(_MIN_CHIPS, _PIXELS // chip_pixels))
    rows = np.linspace(0, store.rows("train") - 1, chips).astype(np.int64)
    step = max(1, chips * chip_pixels // _PIXELS) | 1  # An even step would keep to a few columns.
    chips_per_read = max(1, _CHIPS_PER_READ_BYTES // store.chip_bytes)
    pixels = []
    for first in range(0, chips, chips_per_read):
        images, valid, _ = to_tensors(store.read("train", rows[first : first + chips_per_read]), model)
        pixels.append(images.movedim(1, -1)[valid][::step].cpu().clone())
    network.backbone.fit_to_pixels(torch.cat(pixels))
