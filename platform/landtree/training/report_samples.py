"""What a report shows of a trained model beyond its scores: size, speed, learned matrices and sample maps."""

import time
from typing import Any

import numpy as np

from landtree.bands import visible_bands
from landtree.chips.loading.collate import to_tensors
from landtree.chips.store.store import Batch, ChipStore
from landtree.models.model import Model
from landtree.taxonomy import UNLABELLED

_MAPS, _SCENES = 3, 8
_MAP_SIDE, _LARGEST_SIDE = 128, 256


def collect_report_samples(model: Model, store: ChipStore) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Facts for the outcome, and arrays for the report. The samples are the same for every model of a store."""
    arrays = {f"matrix-{pair}": matrix.cpu().numpy() for pair, matrix in model.network.method.matrices().items()}
    facts: dict[str, Any] = {"parameters": sum(weights.numel() for weights in model.network.parameters())}
    chips, seconds = 0, 0.0
    for number, rows in enumerate(_sample_rows(store)):
        batch = store.read("test", rows)
        images, started = to_tensors(batch, model)[0], time.perf_counter()
        classes = model.decide(model.score(images)).classes.swapaxes(0, 1)
        chips, seconds = chips + len(rows), seconds + time.perf_counter() - started
        for name, array in _sample(batch, classes, store).items():
            arrays[f"{name}-{number}"] = array
    return facts | {"chips_per_second": chips / seconds if chips else None}, arrays


def _sample_rows(store: ChipStore) -> list[np.ndarray]:
    """Spread over the test split: one set of scenes, or the chips of a few squares of ground."""
    count, chip = store.rows("test"), store.manifest.chip
    if store.manifest.task != "segmentation":
        return [np.unique(np.linspace(0, count - 1, _SCENES).astype(int))] if count else []
    squares, side = {}, max(1, _MAP_SIDE // chip) * chip
    for row in np.linspace(0, count, _MAPS + 2)[1:-1].astype(int) if count else ():
        near = np.arange(max(0, row - 256), min(count, row + 256))
        places = store.read("test", near, ["origin"])["origin"] // [1, side, side]
        own = places[row - near[0]]
        squares[tuple(own)] = near[(places == own).all(1)]
    return list(squares.values())


def _sample(batch: Batch, classes: np.ndarray, store: ChipStore) -> dict[str, np.ndarray]:
    bands, valid = visible_bands(store.manifest.inputs.image_bands), batch["valid"].astype(bool)
    scale, offset = np.moveaxis(batch["units"][..., bands, None, None], 1, 0)
    values = np.moveaxis(batch["image"][:, bands] * scale + offset, 1, -1)
    low, high = np.percentile(values[valid], [1, 99]) if valid.any() else (0, 1)
    stretched = np.where(valid[..., None], (values - low) / max(high - low, 1e-12), 1)
    if store.manifest.task == "object":  # What surrounds the object is dimmed.
        stretched = stretched.clip(0, 1) * (0.5 + 0.5 * batch["image"][:, -1, ..., None])
    picture = (255 * stretched.clip(0, 1)).astype(np.uint8)
    if batch["label"].ndim < 3:
        step = -(-picture.shape[1] // _MAP_SIDE)
        return {"picture": picture[:, ::step, ::step], "labels": batch["label"], "classes": classes}
    classes = np.where(valid[..., None], np.moveaxis(classes, 1, -1), UNLABELLED)
    corners = batch["origin"][:, 1:] - batch["origin"][:, 1:].min(0)
    parts = {"picture": (picture, 255), "labels": (batch["label"], UNLABELLED), "classes": (classes, UNLABELLED)}
    return {name: _mosaic(chips, corners, blank) for name, (chips, blank) in parts.items()}


def _mosaic(chips: np.ndarray, corners: np.ndarray, blank: int) -> np.ndarray:
    side = chips.shape[1]
    whole = np.full((*(corners.max(0) + side), *chips.shape[3:]), blank, chips.dtype)
    for chip, (top, left) in zip(chips, corners, strict=True):
        whole[top : top + side, left : left + side] = chip
    return whole[:_LARGEST_SIDE, :_LARGEST_SIDE]
