"""Checks that a transform keeps the contract of `Transform`."""

import numpy as np
import torch
from torch import Tensor

from landtree.config.train import AugmentConfig
from landtree.errors import PluginError, UserError, describe_error
from landtree.models.metadata import BandInfo
from landtree.training.transforms.base import ChipBatch, ChipDraws, Transform

_TENSORS = ("images", "valid", "labels")


def dry_run_transforms(settings: AugmentConfig, inputs: BandInfo, batch: ChipBatch) -> None:
    """Tries each listed transform on a made-up batch, and refuses one that fails or breaks its contract."""
    for config in settings.transforms:
        try:
            _try_transform(config.name, config.registered_class()(inputs, config.options()), batch)
        except UserError:
            raise
        except Exception as error:
            raise PluginError(f"The transform '{config.name}' failed: {describe_error(error)}") from error


def _try_transform(name: str, transform: Transform, batch: ChipBatch) -> None:
    chips = len(batch.images)
    # The chips' draws run from low to high, so that a transform which acts only by chance does act on some.
    uniform = np.linspace(0.01, 0.99, chips)[:, None].repeat(transform.draws_per_chip, 1)
    results = []
    for _ in range(2):
        copy = batch.replace(**{field: getattr(batch, field).clone() for field in _TENSORS})
        results.append(transform.apply(copy, ChipDraws(uniform.copy(), np.arange(chips))))
        check_result(name, batch, results[-1])
        if not _are_equal(copy, batch):
            raise PluginError(
                f"The transform '{name}' wrote to the batch that it was given. Make new tensors, and return "
                "`batch.replace(images=...)`."
            )
    if not results[0].images.isfinite().all():
        raise PluginError(f"The transform '{name}' made values NaN or infinite. Its images are normalised, around 0.")
    if not _are_equal(*results):
        raise PluginError(
            f"The transform '{name}' gave two different results for the same draws. "
            "Take all random numbers from its argument `draws`."
        )


def _are_equal(first: ChipBatch, second: ChipBatch) -> bool:
    return all(torch.equal(getattr(first, field), getattr(second, field)) for field in _TENSORS)


def check_result(name: str, given: ChipBatch, result: object) -> None:
    """Compares shapes, types and devices. It reads no values, so it does not wait for a GPU."""
    if not isinstance(result, ChipBatch):
        raise PluginError(
            f"The transform '{name}' returned {type(result).__name__}. Return a ChipBatch, as `batch.replace` does."
        )
    for field in _TENSORS:
        before = getattr(given, field)
        after = getattr(result, field)
        if after is not before and _describe(after) != _describe(before):
            raise PluginError(
                f"The transform '{name}' must keep `{field}` as {_describe(before)}, and returned {_describe(after)}."
            )


def _describe(value: object) -> str:
    if not isinstance(value, Tensor):
        return type(value).__name__
    return f"{value.dtype} {tuple(value.shape)} on {value.device}"


def placeholder_band_info(bands: list[str], **known: object) -> BandInfo:
    """Describes bands whose statistics are not known yet, as if they were normalised already."""
    zeros = [0.0] * len(bands)
    ones = [1.0] * len(bands)
    fields = {"scale": ones, "offset": zeros, "mean": zeros, "std": ones, "nodata": None, "resolution": None}
    return BandInfo.model_validate({"bands": bands, "source_bands": bands, **fields, **known})
