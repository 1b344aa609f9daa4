"""What a report shows of a trained model beyond its scores: its speed, its learned matrices and sample predictions."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from landtree.bands import visible_bands
from landtree.chips.loading.collate import to_tensors
from landtree.chips.store.store import Batch, ChipStore
from landtree.evaluation.map_scores import MapScorer
from landtree.models.cost import scale_to_tile
from landtree.models.model import Model
from landtree.tasks import SampleKind
from landtree.taxonomy import UNLABELLED

_MAP_COUNT = 3
_THUMBNAIL_COUNT = 8
_PICTURE_SIDE = 128
_MAX_MAP_SIDE = 256
# The chips of one map are sought within this many rows of the store.
_SEARCH_ROWS = 256
_WHITE = 255

Arrays = dict[str, np.ndarray]


class ReportSamples(NamedTuple):
    arrays: Arrays
    """`matrix-LEVELS` for each learned matrix, and `picture-N`, `labels-N` and `classes-N` for each sample."""
    chips_per_second: float | None
    """The speed of prediction on those samples. None without a test split."""
    seconds_per_tile: float | None = None
    """What that speed comes to for a full tile."""


def collect_report_samples(model: Model, store: ChipStore) -> ReportSamples:
    """Predicts a few samples of the test split. They are the same for every model that is trained on this store."""
    arrays = {f"matrix-{levels}": matrix.cpu().numpy() for levels, matrix in model.network.method.matrices().items()}
    if not store.rows("test"):
        return ReportSamples(arrays, None)

    layout = _LAYOUTS[store.manifest.task_spec.sample]
    map_scorer = MapScorer(store, "test") if model.metadata.scored_on_maps else None
    chips = 0
    seconds = 0.0
    for number, rows in enumerate(layout.choose_rows(store)):
        batch = store.read("test", rows)
        images = to_tensors(batch, model)[0]
        started = time.perf_counter()
        classes = model.decide(model.score(images)).classes.swapaxes(0, 1)
        seconds += time.perf_counter() - started
        chips += len(rows)
        if map_scorer:
            classes = model.decide(map_scorer.score(model, rows, everywhere=True)[1]).classes.swapaxes(0, 1)
        for name, array in layout.arrange(batch, _render(batch, store), classes).items():
            arrays[f"{name}-{number}"] = array
    return ReportSamples(arrays, chips / seconds, scale_to_tile(model, seconds, chips * store.manifest.chip**2))


def _render(batch: Batch, store: ChipStore) -> np.ndarray:
    """Returns RGB pictures (N, S, S, 3), stretched together, and white where there is no data."""
    bands = visible_bands(store.manifest.inputs.image_bands)
    valid = batch["valid"].astype(bool)
    scale, offset = np.moveaxis(batch["units"][..., bands, None, None], 1, 0)
    values = np.moveaxis(batch["image"][:, bands] * scale + offset, 1, -1)
    low, high = np.percentile(values[valid], [1, 99]) if valid.any() else (0, 1)
    brightness = np.where(valid[..., None], (values - low) / max(high - low, 1e-12), 1).clip(0, 1)
    if store.manifest.task_spec.has_object_mask:  # What surrounds the object is dimmed.
        brightness = (brightness * (0.5 + 0.5 * batch["image"][:, -1, ..., None])).clip(0, 1)
    return (_WHITE * brightness).astype(np.uint8)


def _choose_thumbnail_rows(store: ChipStore) -> list[np.ndarray]:
    """Returns one set of chips, spread over the test split."""
    return [np.unique(np.linspace(0, store.rows("test") - 1, _THUMBNAIL_COUNT).astype(int))]


def _arrange_thumbnails(batch: Batch, pictures: np.ndarray, classes: np.ndarray) -> Arrays:
    stride = math.ceil(pictures.shape[1] / _PICTURE_SIDE)
    return {"picture": pictures[:, ::stride, ::stride], "labels": batch["label"], "classes": classes}


def _choose_map_rows(store: ChipStore) -> list[np.ndarray]:
    """Returns the chips of a few square areas, spread over the test split."""
    count = store.rows("test")
    side = max(1, _PICTURE_SIDE // store.manifest.chip) * store.manifest.chip
    rows_by_square = {}
    for row in np.linspace(0, count, _MAP_COUNT + 2)[1:-1].astype(int):
        nearby = np.arange(max(0, row - _SEARCH_ROWS), min(count, row + _SEARCH_ROWS))
        # An origin is (image, top, left).
        squares = store.read("test", nearby, ["origin"])["origin"] // [1, side, side]
        square = squares[row - nearby[0]]
        rows_by_square[tuple(square)] = nearby[(squares == square).all(1)]
    return list(rows_by_square.values())


def _arrange_map(batch: Batch, pictures: np.ndarray, classes: np.ndarray) -> Arrays:
    valid = batch["valid"].astype(bool)
    classes = np.where(valid[..., None], np.moveaxis(classes, 1, -1), UNLABELLED)
    corners = batch["origin"][:, 1:] - batch["origin"][:, 1:].min(0)
    return {
        "picture": _build_mosaic(pictures, corners, _WHITE),
        "labels": _build_mosaic(batch["label"], corners, UNLABELLED),
        "classes": _build_mosaic(classes, corners, UNLABELLED),
    }


def _build_mosaic(chips: np.ndarray, corners: np.ndarray, fill_value: int) -> np.ndarray:
    side = chips.shape[1]
    height, width = corners.max(0) + side
    mosaic = np.full((height, width, *chips.shape[3:]), fill_value, chips.dtype)
    for chip, (top, left) in zip(chips, corners, strict=True):
        mosaic[top : top + side, left : left + side] = chip
    return mosaic[:_MAX_MAP_SIDE, :_MAX_MAP_SIDE]


class _Layout(NamedTuple):
    """How the samples of one kind are chosen and shown."""

    choose_rows: Callable[[ChipStore], list[np.ndarray]]
    arrange: Callable[[Batch, np.ndarray, np.ndarray], Arrays]


_MAPS = _Layout(_choose_map_rows, _arrange_map)
_THUMBNAILS = _Layout(_choose_thumbnail_rows, _arrange_thumbnails)
_LAYOUTS: dict[SampleKind, _Layout] = {
    "pixels": _MAPS,
    "patch": _THUMBNAILS,
    "image": _THUMBNAILS,
    "object": _THUMBNAILS,
}
