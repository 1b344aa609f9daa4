"""From pixel values to what a network reads, for training, prediction and export alike."""

import math

import numpy as np
import torch
from torch import Tensor

# This many float32 values fit in a core's cache.
_VALUES_PER_CHUNK = 2**18


def normalise(
    values: Tensor, valid: Tensor | None, mean: Tensor, std: Tensor, scale_offset: Tensor | None = None
) -> Tensor:
    """Computes (physical value − mean) / std for each band. Pixels without data become 0, which is the mean.

    Args:
        values: Physical values (..., bands, H, W). With `scale_offset`, stored values (N, bands, H, W) of any type.
        valid: True where there is data, (..., H, W). None if that is everywhere.
        mean: The mean of each band's physical values, (bands, 1, 1).
        std: Their standard deviation, (bands, 1, 1).
        scale_offset: Each image's scales and offsets, (N, 2, bands). A physical value is stored × scale + offset.

    Returns:
        A new tensor of the shape of `values`.
    """
    if scale_offset is None:
        normalised = (values - mean).div_(std)
    else:
        # Folding the statistics into the scale and the offset leaves one product and one sum per value.
        scale, offset = scale_offset[..., None, None].unbind(1)
        gain = scale / std
        bias = (offset - mean) / std
        if values.is_cpu:
            return _scale_in_chunks(values, valid, gain, bias)
        normalised = values.to(torch.float32, copy=True)
        torch.addcmul(bias, normalised, gain, out=normalised)
    return normalised if valid is None else normalised.masked_fill_(~valid.unsqueeze(-3), 0)


def has_data(images: Tensor) -> Tensor:
    """Finds the pixels (N, 1, H, W) with data in normalised images, where all others are 0 in every band."""
    return images.abs().amax(1, keepdim=True) > 0


def _scale_in_chunks(values: Tensor, valid: Tensor | None, gain: Tensor, bias: Tensor) -> Tensor:
    """Takes a few images at a time, which stay in the cache. That is faster on one core than a whole batch on two."""
    normalised = torch.empty(values.shape, dtype=torch.float32)
    outputs, inputs, gains, biases = (tensor.numpy() for tensor in (normalised, values, gain, bias))
    masks = None if valid is None else valid.numpy()
    images_per_chunk = max(1, _VALUES_PER_CHUNK // math.prod(values.shape[1:]))
    for start in range(0, len(values), images_per_chunk):
        images = slice(start, start + images_per_chunk)
        chunk = outputs[images]
        chunk[...] = inputs[images]
        chunk *= gains[images]
        chunk += biases[images]
        if masks is not None and not masks[images].all():
            np.copyto(chunk, 0, where=~masks[images, None])
    return normalised
