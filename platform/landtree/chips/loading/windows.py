"""Training windows at random places, in place of the store's fixed chips."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from landtree.chips.loading.mosaic import Area, Mosaic
from landtree.chips.loading.sampler import BatchSampler
from landtree.chips.store.store import Batch, ChipStore
from landtree.chips.store.view import POOL
from landtree.imagery.geo.grid import Window
from landtree.taxonomy import UNLABELLED

if TYPE_CHECKING:
    from landtree.chips.loading.loader import ChipLoader

# The streams 0 to 3 of a job's seed belong to the batch sampler and the transforms.
_ANCHOR_STREAM = 4
_PLACEMENT_STREAM = 5
_ANCHORS_IN_ALL = 2**22
_MIN_ANCHORS_PER_CHIP, _MAX_ANCHORS_PER_CHIP = 8, 256
_LABELS_READ_AT_ONCE = 2**24
# Up to this size, the chips are fetched once and windows are cut straight from them.
_MAX_BYTES_KEPT = 2**29
_STEPS_PER_REQUEST = 2000


class WindowLoader:
    """Turns each chip that the sampler chose into a window near one of that chip's labels, its anchor.

    A window shows the pixels of any split, and only training labels. Its place depends on the seed, the step and the
    lane, and so not on the number of workers.

    Args:
        store: A segmentation store with its surroundings.
        loader: Fetches the chips that the windows are cut from.
        batch_sampler: Chooses the chips, and weighs their labels.
        side: The side of a window in pixels.
    """

    def __init__(self, store: ChipStore, loader: "ChipLoader", batch_sampler: BatchSampler, side: int) -> None:
        self._mosaic = Mosaic(store, "train")
        self._loader = loader
        self._batch_sampler = batch_sampler
        self._side = side
        self._anchors = _draw_anchors(store, batch_sampler.label_weights(), batch_sampler.seed)

    def batches(self, epochs: Sequence[int], rank: int, skipped_steps: int) -> Iterator[Batch]:
        """Yields a worker's batches of these epochs, without the first steps of the first."""
        mosaic = self._mosaic
        all_rows = self._reachable_rows()
        self._loader.keep(POOL, all_rows)
        is_small = len(all_rows) * mosaic.store.chip_bytes <= _MAX_BYTES_KEPT
        kept_chips = next(self._loader.batches(POOL, [all_rows])) if is_small else None
        for epoch in epochs:
            steps = self.place_windows(epoch, rank)[skipped_steps:]
            skipped_steps = 0
            if kept_chips is not None:
                yield from (mosaic.assemble(areas, all_rows, kept_chips) for areas in steps)
                continue
            for first in range(0, len(steps), _STEPS_PER_REQUEST):
                yield from self._fetch_and_assemble(steps[first : first + _STEPS_PER_REQUEST])

    def place_windows(self, epoch: int, rank: int) -> list[list[Area]]:
        """Returns a worker's windows for each step of an epoch."""
        sampler = self._batch_sampler
        rows = sampler.epoch_rows(epoch)
        generator = np.random.default_rng([sampler.seed, _PLACEMENT_STREAM, epoch])
        anchors = self._anchors[rows, generator.integers(self._anchors.shape[1], size=rows.shape)]
        # The anchor lies anywhere in the window's middle half.
        offsets = generator.integers(self._side // 4, self._side - self._side // 4, size=(*rows.shape, 2))
        origins = self._mosaic.origins[rows]
        corners = origins[..., 1:] + anchors - offsets
        places = np.concatenate([origins[..., :1], corners], -1)[:, rank :: sampler.workers]
        return [[self._inside_scene(*place) for place in step] for step in places.tolist()]

    def _inside_scene(self, scene: int, top: int, left: int) -> Area:
        height, width = self._mosaic.store.scene_shapes[scene]
        top = max(0, min(top, height - self._side))
        left = max(0, min(left, width - self._side))
        return Area(scene, Window(top, left, self._side, self._side))

    def _reachable_rows(self) -> np.ndarray:
        chip = self._mosaic.store.manifest.chip
        chips = [Area(scene, Window(top, left, chip, chip)) for scene, top, left in self._mosaic.origins.tolist()]
        return self._mosaic.rows_under([self._mosaic.widen(area, self._side) for area in chips])

    def _fetch_and_assemble(self, steps: Sequence[Sequence[Area]]) -> Iterator[Batch]:
        rows_by_step = [self._mosaic.rows_under(areas) for areas in steps]
        for areas, rows, chips in zip(steps, rows_by_step, self._loader.batches(POOL, rows_by_step), strict=True):
            yield self._mosaic.assemble(areas, rows, chips)


def _draw_anchors(store: ChipStore, label_weights: np.ndarray, seed: int) -> np.ndarray:
    """Draws labelled pixels of each training chip, by the weight of their class. The result is (chips, anchors, 2)."""
    chips = store.rows("train")
    side = store.manifest.chip
    count = int(np.clip(_ANCHORS_IN_ALL // chips, _MIN_ANCHORS_PER_CHIP, _MAX_ANCHORS_PER_CHIP))
    generator = np.random.default_rng([seed, _ANCHOR_STREAM])
    anchors = np.empty((chips, count, 2), dtype=np.int16)
    chips_at_once = max(1, _LABELS_READ_AT_ONCE // side**2)
    for first in range(0, chips, chips_at_once):
        rows = np.arange(first, min(first + chips_at_once, chips))
        for row, labels in zip(rows, store.read("train", rows, ["label"])["label"], strict=True):
            labelled = np.flatnonzero(labels != UNLABELLED)
            weights = label_weights[labels.ravel()[labelled]]
            pixels = generator.choice(labelled, count, p=weights / weights.sum())
            anchors[row] = np.stack(np.divmod(pixels, side), -1)
    return anchors
