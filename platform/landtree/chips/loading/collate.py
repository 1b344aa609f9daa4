"""From stored chips to what a network takes."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from landtree.models.model import Model

_CACHED_VALUES = 2**18


def to_tensors(batch: Mapping[str, Any], model: Model) -> tuple[Tensor, Tensor, Tensor]:
    """Normalised images, their masks and their labels, on the model's device."""
    # DLPack shares the object store's read-only arrays without a copy. None of them is written to.
    image, valid, label, units = (
        (own if isinstance(own, Tensor) else torch.from_dlpack(own)).to(model.device)
        for own in (batch[name] for name in ("image", "valid", "label", "units"))
    )
    scale, offset = units[..., None, None].unbind(1)
    # One product and one sum take stored values to normalised ones.
    scale, offset, valid = scale / model.std, (offset - model.mean) / model.std, valid.view(torch.bool)
    if image.is_cpu:
        values = torch.empty(image.shape, dtype=torch.float32)
        _normalise_on_cpu(*(own.numpy() for own in (values, image, scale, offset, valid)))
        return values, valid, label
    values = image.to(torch.float32, copy=True)
    return torch.addcmul(offset, values, scale, out=values).masked_fill_(~valid[:, None], 0), valid, label


def _normalise_on_cpu(
    values: np.ndarray, image: np.ndarray, scale: np.ndarray, offset: np.ndarray, valid: np.ndarray
) -> None:
    """A few chips at a time, which stay in the cache. That is faster on one core than a whole batch on two."""
    step = max(1, _CACHED_VALUES // math.prod(image.shape[1:]))
    for own in (slice(first, first + step) for first in range(0, len(image), step)):
        part = values[own]
        part[...] = image[own]
        part *= scale[own]
        part += offset[own]
        if not valid[own].all():
            np.copyto(part, 0, where=~valid[own, None])
