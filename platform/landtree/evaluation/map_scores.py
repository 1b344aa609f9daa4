"""A segmentation model's scores on stored chips as its map has them: with the ground around each chip in view."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from landtree.chips.loading.areas import cover, group_nearby
from landtree.chips.loading.collate import to_tensors
from landtree.chips.loading.mosaic import Area, Mosaic
from landtree.chips.store.store import Batch, ChipStore
from landtree.chips.store.surroundings import surroundings_width
from landtree.imagery.geo.grid import Window
from landtree.models.model import Model
from landtree.models.postprocess.sliding_window import overlapping_starts, window_starts
from landtree.models.predictors import blend_scores, with_local_votes
from landtree.taxonomy import UNLABELLED

# Chips within a square of this side are scored together, so that they share their margins or their windows.
_GROUP_SIDE = 256
_GROUP_SIDE_OF_WINDOWS = 512
_LABEL_COLUMNS = ("label", "unit", "compound", "origin")


def map_batches(model: Model, store: ChipStore, split: str) -> list[np.ndarray]:
    """Divides a split's rows into the batches of nearby chips that a `MapScorer` takes."""
    origins = store.read(split, np.arange(store.rows(split)), ["origin"])["origin"]
    side = _GROUP_SIDE_OF_WINDOWS if model.network.reach is None else _GROUP_SIDE
    return group_nearby(origins, store.manifest.chip, side)


class MapScorer:
    """Scores the labelled pixels of a split. Other pixels of its chips get scores that mean nothing.

    Args:
        store: A store with its surroundings.
        split: Whose chips are scored.
        select_bands: Brings a batch's `image` and `units` into the model's order of bands, if that differs.
    """

    def __init__(self, store: ChipStore, split: str, select_bands: Callable[[Batch], Batch] = dict) -> None:
        self._store = store
        self._split = split
        self._side = store.manifest.chip
        self._mosaic = Mosaic(store, split)
        self._select_bands = select_bands

    @torch.inference_mode()
    def score(self, model: Model, rows: np.ndarray, *, everywhere: bool = False) -> tuple[Batch, list[Tensor]]:
        """Returns these chips without their images, and log-probabilities (chips, classes, H, W) for each level.

        With `everywhere`, the unlabelled pixels are scored too.
        """
        batch = self._store.read(self._split, rows, _LABEL_COLUMNS)
        chip_windows = [Window(top, left, self._side, self._side) for _, top, left in batch["origin"].tolist()]
        shape = (len(rows), sum(model.taxonomy.sizes), self._side, self._side)
        scores = torch.zeros(shape, device=model.device)

        reach = model.network.reach
        if reach is None:
            area, area_scores = self._blend(model, int(batch["origin"][0, 0]), chip_windows)
            for chip_scores, window in zip(scores, chip_windows, strict=True):
                _copy_shared_pixels(area_scores, area.window, chip_scores, window)
        else:
            is_wanted = (batch["label"] != UNLABELLED) | everywhere
            for area, chips in cover(self._mosaic, batch["origin"], is_wanted, reach):
                area_scores = torch.cat(model.score(self._read(model, area)), 1)[0]
                for chip in chips:
                    _copy_shared_pixels(area_scores, area.window, scores[chip], chip_windows[chip])
        return batch, list(scores.split(list(model.taxonomy.sizes), 1))

    def _blend(self, model: Model, scene: int, chip_windows: list[Window]) -> tuple[Area, Tensor]:
        """Blends those of `predict`'s windows over the whole scene that touch the chips."""
        side, overlap = model.choose_windows()
        side = min(side, surroundings_width(self._side))  # A larger window would reach past the stored ground.
        whole = self._mosaic.scene_window(scene)
        tops = self._starts_touching({chip.top for chip in chip_windows}, whole.height, side, overlap)
        lefts = self._starts_touching({chip.left for chip in chip_windows}, whole.width, side, overlap)
        span = Window.spanning(tops, lefts, side).shared_with(whole)
        widened = self._mosaic.widen(Area(scene, span), model.network.margin)
        inner = span.within(widened.window)

        is_wanted = torch.zeros(widened.window.shape, dtype=torch.bool, device=model.device)
        for chip in chip_windows:
            is_wanted[chip.shared_with(span).within(widened.window)] = True
        image = with_local_votes(model, self._read(model, widened)[0], is_wanted)
        starts = ([top - span.top for top in tops], [left - span.left for left in lefts])
        strips = blend_scores(model, image[:, *inner], is_wanted[inner], side, starts)
        return Area(scene, span), torch.cat([torch.cat(strip, 1) for strip in strips], 2)[0]

    def _starts_touching(self, chip_starts: set[int], length: int, side: int, overlap: float) -> list[int]:
        lattice = window_starts(length, side, overlap)
        return sorted({start for chip in chip_starts for start in overlapping_starts(chip, self._side, lattice, side)})

    def _read(self, model: Model, area: Area) -> Tensor:
        return to_tensors(self._select_bands(self._mosaic.read(area)), model).images


def _copy_shared_pixels(source: Tensor, source_window: Window, target: Tensor, target_window: Window) -> None:
    shared = source_window.shared_with(target_window)
    target[:, *shared.within(target_window)] = source[:, *shared.within(source_window)]
